"""The dynamics over a box that the state moves in: their values, and their slopes."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Box, Vec, box, mag, point, where
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.learn.side import Ranges, Side, lipschitz_change, range_bounds
from datatanumba.kernels.learn.tape import Tape, differentiate, evaluate


class Patch(Record):
    """What holds throughout the box last given to `cover`."""

    tape: Tape
    ranges: Ranges
    known: Array[Box] = sized("columns")
    # Written by `find_slopes`.
    smooth: bool  # Whether every known slope is finite.
    known_slope: Matrix[Box] = sized("m + 1", "n")
    # Written by `find_drift`.
    drift: Array[Box] = sized("columns")
    change: Array[Vec] = sized("columns")


@inline
def cover(side: Side, states: Box, patch: Patch) -> bool:
    """Enclose the known parts and the ranges over `states`. Return whether the first are finite."""
    if side.regions:
        range_bounds(side, states, patch.ranges)
    return evaluate(patch.tape, states, patch.known)


@inline
def find_slopes(patch: Patch) -> None:
    """Enclose the slopes of the known parts over the covered box."""
    patch.smooth = differentiate(patch.tape, patch.known_slope)


@kernel
def find_drift(side: Side, patch: Patch, velocity: Box) -> None:
    """Enclose `(d theta_j / dx) velocity` for every column: the paper's `J_f v` and `J_G v`."""
    lipschitz_change(side, mag(velocity), patch.change)
    for j in range(side.m + 1):
        result = box(-patch.change[j], patch.change[j])
        if side.gradient_columns >> j & 1:
            stated = point(0.0)
            for p in range(side.n):
                stated += side.gradient[j, p] * velocity[p]
            result = where(patch.ranges.gradient_valid[j] > 0.0, result & stated, result)
        patch.drift[j] = result
    for i in range(side.known_slots):
        j, p = side.slot[i, 0], side.slot[i, 1]
        patch.drift[j] += patch.known_slope[j, p] * velocity[p]


@inline
def unknown_slope(side: Side, patch: Patch, j: int, p: int) -> Box:
    """Enclose the slope in state `p` of the unknown part of column `j`, over the covered box."""
    loose = box(-side.steepest[j, p], side.steepest[j, p])
    return where(patch.ranges.gradient_valid[j] > 0.0, side.gradient[j, p], loose)
