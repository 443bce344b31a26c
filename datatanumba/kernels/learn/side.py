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
    pad,
    splat,
    total,
    widen,
)
from datatanumba._compiler.records import Array, Constants, Matrix, Record, sized
from datatanumba.interval import round_down, round_up


class Side(Constants):
    """A model, as the kernels read it."""

    n: int
    m: int
    extended: bool  # False for method="paper".
    domain: Box
    angle: Vec  # 1 for a state whose measurement may wrap.
    state_noise: Vec
    derivative_noise: Vec
    disturbance: Vec

    # Lanes are inputs.
    limits: Box
    input_noise: Vec
    lag: Vec
    squared: Vec

    # Which parts are known, and which unknown.
    known_columns: int  # Bit j is set if column j has a known part.
    unknown: Array[Vec] = sized("columns")  # 1 where there is an unknown part.
    rows: int
    row: Matrix[int] = sized("states", 3)  # k, first entry, end of entries.
    entry_of: Matrix[int] = sized("columns", "states")  # -1 where there is no unknown part.
    entry_column: Array[int] = sized("entries")
    slots: int
    known_slots: int
    slot: Matrix[int] = sized("slots", 2)  # Column and state of each nonzero slope; known first.
    has_self_slopes: bool

    # Lipschitz bounds.
    entry_group: Array[int] = sized("entries")
    entry_lipschitz: Array[float] = sized("entries")
    groups: int
    group_size: Array[int] = sized("groups")
    group_state: Matrix[int] = sized("groups", "states")
    group_mask: Array[Vec] = sized("groups")  # Lanes are states.
    norms: int
    norm: Matrix[int] = sized("norms", 2)  # A column and a group that some entry pairs.
    norm_lipschitz: Array[Vec] = sized("norms")
    steepest: Matrix[Vec] = sized("m + 1", "n")  # The Lipschitz bound, or 0 where decoupled.

    # Range and gradient bounds.
    has_bounds: bool
    gradient_columns: int  # Bit j is set if column j has a gradient bound.
    gradient: Matrix[Box] = sized("m + 1", "n")
    regions: int
    region: Array[Box] = sized("regions")
    region_entry: Matrix[int] = sized("regions", 2)  # Entry, row.
    region_bounds: Matrix[float] = sized("regions", 2)


class Ranges(Record):
    """What the stated ranges say over one box of states. Written by `range_bounds` alone."""

    bounds: Array[Box] = sized("columns")
    gradient_valid: Array[Vec] = sized("columns")  # 1 where the gradient bound holds.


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


@kernel
def lipschitz_change(side: Side, move: Vec, out: Array[Vec]) -> None:
    """Bound the change of each unknown entry when state `p` moves by up to `move[p]`."""
    for j in range(side.m + 1):
        out[j] = splat(0.0)
    size = pad(move)  # Its excess covers the roundings below, and any underflow.
    squares = size * size
    for i in range(side.norms):
        j, g = side.norm[i, 0], side.norm[i, 1]
        norm = math.sqrt(total(squares * side.group_mask[g]))
        out[j] = fma(side.norm_lipschitz[i], norm, out[j])


@kernel
def range_bounds(side: Side, states: Box, out: Ranges) -> None:
    """Enclose the unknown entries over `states` by their stated ranges (side information 2).

    A range holds inside its region, and Lipschitz continuity carries it outward. A gradient bound
    is marked valid only if all of `states` lies inside. Without regions `out` never changes.
    """
    for i in range(side.regions):
        e, k, region = side.region_entry[i, 0], side.region_entry[i, 1], side.region[i]
        j = side.entry_column[e]
        gap = pad(maximum(maximum(lo(region) - lo(states), hi(states) - hi(region)), 0.0))
        distance = math.sqrt(total(gap * gap * side.group_mask[side.entry_group[e]]))
        radius = side.entry_lipschitz[e] * distance + ETA
        out.bounds[j, k] = (
            max(round_down(side.region_bounds[i, 0] - radius), -LARGEST),
            min(round_up(side.region_bounds[i, 1] + radius), LARGEST),
        )
        out.gradient_valid[j, k] = 1.0 if every(inside(states, region)) else 0.0
