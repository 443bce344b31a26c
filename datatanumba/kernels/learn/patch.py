"""The dynamics over a box that the state moves in: their values, and their slopes."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    every,
    fma,
    inside,
    mag,
    minimum,
    pad,
    point,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.interval import round_down, round_up
from datatanumba.kernels.learn.side import Side, group_norm, lipschitz_change, range_bounds
from datatanumba.kernels.learn.survey import Survey
from datatanumba.kernels.learn.tape import Tape, differentiate, evaluate
from datatanumba.kernels.learn.terms import add_term_change, add_terms


class Patch(Record):
    """What holds throughout the box last given to `cover`."""

    # From the last survey, by `settle`.
    origin: Vec
    unknown: Array[Box] = sized("unknowns")  # Of these, the coefficients and the slopes are read.
    # Written by `cover`.
    tape: Tape
    known: Array[Box] = sized("unknowns")  # The known parts, and then the terms.
    free_bounds: Array[Box] = sized("m + 1")  # What the stated ranges allow of the free parts.
    bounds: Array[Box] = sized("m + 1")  # The same with the terms.
    slope: Matrix[Box] = sized("varying_columns", "n")  # Of the free parts; see `free_slope`.
    # Written by `find_slopes`.
    smooth: bool  # Whether every slope of `known` is finite.
    known_slope: Matrix[Box] = sized("sloped_slots", "n")  # See `slope_of_known`.
    # Written by `find_drift`, which also keeps that of each term.
    drift: Array[Box] = sized("unknowns")
    change: Array[Vec] = sized("m + 1")


@inline
def free_slope(side: Side, patch: Patch, j: int, p: int) -> Box:
    """Enclose the slope in `p` of the free part of column `j`, over the covered box."""
    return patch.slope[j, p] if side.regions or side.curves else side.slope[j, p]


@inline
def slope_of_known(side: Side, patch: Patch, j: int, p: int) -> Box:
    """Enclose the same for the known part, after `find_slopes`."""
    return patch.known_slope[j, p] if j < side.sloped_slots else point(0.0)


@kernel
def _bound_free_slopes(side: Side, states: Box, patch: Patch) -> None:
    """A gradient bound needs `states` inside its region. A proven slope fades with distance."""
    for i in range(side.regions):
        e, k = side.region_entry[i, 0], side.region_entry[i, 1]
        j, valid = side.entry_slot[e], every(inside(states, side.region[i]))
        for p in range(side.n):
            patch.slope[j, p, k] = side.region_slope[i, p] if valid else side.slope[j, p, k]
    gap = mag(states - patch.origin)
    for i in range(side.curves):
        e, k = side.curve[i, 0], side.curve[i, 1]
        j, g, slopes = side.entry_slot[e], side.entry_group[e], side.entry_slopes[e]
        radius = round_up(side.entry_lipschitz[slopes] * group_norm(side, g, gap))
        for h in range(side.group_size[g]):
            p = side.group_state[g, h]
            stated = patch.slope[j, p, k] if side.entry_region[e] else side.slope[j, p, k]
            lower, upper = patch.unknown[side.entry_slot[slopes + h], k]
            # Clipping keeps the box in order even if the data is at odds with the bounds.
            patch.slope[j, p, k] = (
                min(max(round_down(lower - radius), stated[0]), stated[1]),
                max(min(round_up(upper + radius), stated[1]), stated[0]),
            )


@kernel
def cover(side: Side, states: Box, patch: Patch) -> bool:
    """Enclose the known parts and the ranges over `states`. Return whether the first are finite."""
    finite = evaluate(patch.tape, states, patch.known)
    if side.regions:
        range_bounds(side, states, patch.free_bounds)
    if side.regions or side.curves:
        _bound_free_slopes(side, states, patch)
    if side.regions or side.shares:
        for j in range(side.m + 1):
            patch.bounds[j] = patch.free_bounds[j]
        add_terms(side, patch.unknown, patch.known, patch.bounds)
    return finite


@inline
def find_slopes(patch: Patch) -> None:
    """Enclose the slopes of the known parts and the terms over the covered box."""
    patch.smooth = differentiate(patch.tape, patch.known_slope)


@inline
def free_change(side: Side, patch: Patch, move: Vec, out: Array[Vec]) -> None:
    """Bound the change of each free part when state `p` moves by `move[p]` in the covered box."""
    lipschitz_change(side, move, out)
    for j in range(side.m + 1 if side.shifted_columns else 0):
        if side.shifted_columns >> j & 1:
            summed = splat(0.0)
            for p in range(side.n):
                summed = fma(mag(free_slope(side, patch, j, p)), move[p], summed)
            out[j] = minimum(pad(summed), out[j])


@inline
def unknown_change(side: Side, here: Survey, patch: Patch, move: Vec, out: Array[Vec]) -> None:
    """Like `free_change`, for `here.theta` on a path from `here.start`, the terms included."""
    free_change(side, patch, move, out)
    add_term_change(side, patch.unknown, here.known, patch.known, out)


@kernel
def find_drift(side: Side, patch: Patch, velocity: Box) -> None:
    """Enclose `(d theta_j / dx) velocity` for every column: the paper's `J_f v` and `J_G v`."""
    lipschitz_change(side, mag(velocity), patch.change)
    for j in range(side.m + 1):
        result = box(-patch.change[j], patch.change[j])
        if side.sloped_columns >> j & 1:
            stated = point(0.0)
            for p in range(side.n):
                stated += free_slope(side, patch, j, p) * velocity[p]
            result &= stated
        patch.drift[j] = result
    for i in range(side.known_slots):
        j, p = side.slot[i, 0], side.slot[i, 1]
        patch.drift[j] += patch.known_slope[j, p] * velocity[p]
    if side.term_slots:
        for s in range(side.m + 1, side.unknowns):
            patch.drift[s] = point(0.0)
        for i in range(side.term_slots):
            s, p = side.term_slot[i, 0], side.term_slot[i, 1]
            patch.drift[s] += patch.known_slope[s, p] * velocity[p]
        add_terms(side, patch.unknown, patch.drift, patch.drift)


@inline
def unknown_slope(side: Side, patch: Patch, j: int, p: int) -> Box:
    """Enclose the slope in `p` of all that is not known of column `j`, after `find_slopes`."""
    slope = free_slope(side, patch, j, p)
    for i in range(side.shares):
        s = side.share[i, 0]
        if side.share[i, 1] == j:
            slope += where(
                side.share_mask[i] > 0.0, patch.unknown[s] * patch.known_slope[s, p], 0.0
            )
    return slope
