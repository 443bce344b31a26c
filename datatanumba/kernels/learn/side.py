"""The side information, and what it says without any data."""

import math

from datatanumba._base.limits import CEILING, LARGEST
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    ETA,
    Box,
    Mask,
    Vec,
    box,
    every,
    fma,
    hi,
    inside,
    lo,
    mag,
    maximum,
    minimum,
    pad,
    splat,
    total,
    widen,
)
from datatanumba._compiler.records import Array, Constants, Matrix, sized
from datatanumba.interval import round_down, round_up


class Side(Constants):
    """A model, as the kernels read it."""

    n: int
    m: int
    extended: bool  # False for method="paper".
    domain: Box
    angle: Vec  # 1 for a state whose measurement may wrap.
    periodic: Vec  # 1 for an angle in which every unknown repeats.
    state_noise: Vec
    derivative_noise: Vec
    disturbance: Vec

    # Lanes are inputs.
    limits: Box
    input_domain: Box
    input_noise: Vec
    lag: Vec  # The time constant that guesses use; 0 without lag.
    lag_range: Box  # Holds the true one.
    squared: Vec

    # The unknowns. Each has a slot in its row, and is an entry.
    unknowns: int  # The slots of the fullest row.
    used: Array[Vec] = sized("unknowns")  # 1 where a row has an unknown in this slot.
    unknown: Array[Vec] = sized("m + 1")  # 1 where a column has a free part or terms.
    rows: int
    row: Matrix[int] = sized("rows", 3)  # k, first entry, end of entries.
    entry_of: Matrix[int] = sized("unknowns", "n")  # -1 where a slot is not used.
    entry_slot: Array[int] = sized("entries")
    entry_fitted: Array[int] = sized("entries")  # How many of its slopes the estimate fits.

    # The expressions.
    known_columns: int  # Bit j is set if column j has a known part.
    slots: int
    known_slots: int
    slot: Matrix[int] = sized("slots", 2)  # Column and state of each nonzero slope; known first.
    has_self_slopes: bool
    sloped_slots: int  # The expressions of later slots are all constant.
    shares: int
    share: Matrix[int] = sized("shares", 2)  # A coefficient's slot, and the column of its term.
    share_mask: Array[Vec] = sized("shares")  # 1 in the rows that pair the two.
    term_slots: int
    term_slot: Matrix[int] = sized("term_slots", 2)  # Slot and state of a term's nonzero slope.

    # Lipschitz bounds. That of a slope is the curvature.
    entry_group: Array[int] = sized("entries")
    entry_lipschitz: Array[float] = sized("entries")
    groups: int
    group_size: Array[int] = sized("groups")
    group_state: Matrix[int] = sized("groups", "n")
    group_mask: Array[Vec] = sized("groups")  # Lanes are states.
    group_at_centre: Array[bool] = sized("groups")  # Set for entries with a curvature.
    norms: int
    norm: Matrix[int] = sized("norms", 2)  # A column and a group that a free part pairs, by group.
    norm_lipschitz: Array[Vec] = sized("norms")

    # Finer bounds on the slopes of the free parts.
    slope: Matrix[Box] = sized("m + 1", "n")  # These hold everywhere.
    sloped_columns: int  # Bit j is set if they say more of column j than a Lipschitz bound.
    shifted_columns: int  # The same, if learning uses them too.
    shifted: bool
    entry_shifted: Array[bool] = sized("entries")
    curves: int
    curve: Matrix[int] = sized("curves", 2)  # Entry and row of a free part with a curvature.
    curved: Array[Vec] = sized("m + 1")  # 1 for those.
    entry_slopes: Array[int] = sized("entries")  # The entry of its first slope, or -1.

    # Ranges, and what holds in a region.
    has_bounds: bool
    regions: int
    region: Array[Box] = sized("regions")
    region_entry: Matrix[int] = sized("regions", 2)  # Entry, row.
    region_bounds: Matrix[float] = sized("regions", 2)
    region_slope: Array[Box] = sized("regions")  # Lanes are states.
    entry_region: Array[int] = sized("entries")  # Counted from 1; 0 for none.


@inline
def widest() -> Box:
    """Return a box that holds every value the method can meet."""
    return box(-CEILING, CEILING)


@inline
def plausible(values: Vec) -> Mask:
    """Mark the lanes that are finite and within the size limit."""
    return mag(values) < LARGEST


@inline
def measured(value: Vec, noise: Vec, precision: float) -> Box:
    """Enclose the truth behind a measurement."""
    return widen(value, pad(fma(mag(value), precision, noise)))


@inline
def within_domain(side: Side, states: Box) -> bool:
    """Say whether the side information holds on all of `states`."""
    return every(inside(states, side.domain))


@inline
def within_input_domain(side: Side, u: Box) -> bool:
    """Say whether the side information holds under all of the acting inputs `u`."""
    return every(inside(u, side.input_domain))


@inline
def combine(columns: Array[Box], u: Box, m: int) -> Box:
    """Enclose `f + G u`, given boxes for the columns of `[f, G]`."""
    result = columns[0]
    for l in range(m):
        result += columns[l + 1] * u[l]
    return result


@inline
def combine_known(side: Side, columns: Array[Box], u: Box) -> Box:
    """Like `combine`, skipping the columns that have no known part."""
    return combine(columns, u, side.m if side.known_columns > 1 else 0)


@inline
def weigh(radii: Array[Vec], u: Box, m: int) -> Vec:
    """Bound the change of `f + G u` when column `j` changes by up to `radii[j]`."""
    result, size = radii[0], mag(u)
    for l in range(m):
        result = fma(radii[l + 1], size[l], result)
    return pad(result)


@inline
def group_norm(side: Side, g: int, move: Vec) -> float:
    """Bound the 2-norm of `move` over a group, with room for the rounding of a few products."""
    size = pad(move)  # Its excess covers the roundings below, and any underflow.
    if side.group_size[g] == 1:
        return size[side.group_state[g, 0]]
    return math.sqrt(total(size * size * side.group_mask[g]))


@kernel
def lipschitz_change(side: Side, move: Vec, out: Array[Vec]) -> None:
    """Bound the change of each free part when state `p` moves by up to `move[p]`."""
    for j in range(side.m + 1):
        out[j] = splat(0.0)
    last, norm = -1, 0.0
    for i in range(side.norms):
        j, g = side.norm[i, 0], side.norm[i, 1]
        if g != last:
            last, norm = g, group_norm(side, g, move)
        out[j] = fma(side.norm_lipschitz[i], norm, out[j])


@inline
def stated_change(side: Side, move: Vec, out: Array[Vec]) -> None:
    """Like `lipschitz_change`, with the bounds by state too."""
    lipschitz_change(side, move, out)
    for j in range(side.m + 1 if side.shifted_columns else 0):
        out[j] = minimum(_sum_over_states(side, j, move), out[j])


@inline
def _sum_over_states(side: Side, j: int, move: Vec) -> Vec:
    summed = splat(0.0)
    for p in range(side.n):
        summed = fma(mag(side.slope[j, p]), move[p], summed)
    return pad(summed)


@kernel
def range_bounds(side: Side, states: Box, out: Array[Box]) -> None:
    """Enclose the free parts that have a region over `states` (side information 2).

    A range holds inside its region, and the bounds on the slopes carry it outward.
    """
    for i in range(side.regions):
        e, k, region = side.region_entry[i, 0], side.region_entry[i, 1], side.region[i]
        j = side.entry_slot[e]
        gap = maximum(maximum(lo(region) - lo(states), hi(states) - hi(region)), 0.0)
        radius = side.entry_lipschitz[e] * group_norm(side, side.entry_group[e], gap) + ETA
        if side.entry_shifted[e]:
            radius = min(radius, _sum_over_states(side, j, gap)[k])
        out[j, k] = (
            max(round_down(side.region_bounds[i, 0] - radius), -LARGEST),
            min(round_up(side.region_bounds[i, 1] + radius), LARGEST),
        )
