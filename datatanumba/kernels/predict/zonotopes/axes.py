"""A basis of the inputs along which a law's answers lie.

A box around such answers mixes inputs that the law keeps apart: the noise of a quadrotor's thrust
would count as torque. Along these axes it does not.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Vec,
    first_lane,
    fma,
    greatest,
    lane_mask,
    mag,
    rad,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.predict.exponential import ROUNDING, inflate, size_times, times

# An answer becomes an axis only if this share of it lies beside the axes so far.
_NEW = 0.1


class Axes(Record):
    """Any `u` is within `|slop| |u|` of `direction (dual u)`. Matrices are by columns."""

    direction: Array[Vec] = sized("inputs")
    dual: Array[Vec] = sized("inputs")
    slop: Array[Vec] = sized("inputs")
    answer: Array[Vec] = sized("order")  # Scratch.


@inline
def _exchange(side: Side, p: int, j: int, axes: Axes) -> None:
    """Make answer `p` the axis `j`."""
    column = axes.answer[p] / axes.answer[p, j]
    axes.direction[j] = times(axes.direction, column, side.m)
    others = where(lane_mask(j), 0.0, -column)
    for l in range(side.m):
        axes.dual[l] = fma(others, axes.dual[l, j], axes.dual[l])
    for k in range(side.n):
        axes.answer[k] = fma(others, axes.answer[k, j], axes.answer[k])


@kernel
def choose_axes(side: Side, gain: Array[Vec], errors: Vec, axes: Axes) -> None:
    """Take the largest independent answers of `gain` to `errors` in single states."""
    m, span = side.m, where(rad(side.limits) > 1e-50, rad(side.limits), 1.0)
    for l in range(m):
        axes.direction[l] = where(lane_mask(l), span, 0.0)
        axes.dual[l] = where(lane_mask(l), 1.0 / span, 0.0)
    for p in range(side.n):
        axes.answer[p] = gain[p] * errors[p] / span
    free = splat(1.0)
    for _ in range(m):
        best, chosen = 1e-100, -1
        for p in range(side.n):
            size = greatest(mag(axes.answer[p]) * free)
            if size > max(best, _NEW * greatest(mag(axes.answer[p]))):
                best, chosen = size, p
        if chosen < 0:
            break
        j = first_lane(mag(axes.answer[chosen]) * free >= best)
        _exchange(side, chosen, j, axes)
        free = where(lane_mask(j), 0.0, free)
    for l in range(m):
        missed = times(axes.direction, axes.dual[l], m) - where(lane_mask(l), 1.0, 0.0)
        sizes = size_times(axes.direction, mag(axes.dual[l]), m)
        axes.slop[l] = inflate(fma(sizes, ROUNDING, mag(missed)))


@kernel
def along_axes(side: Side, axes: Axes, gain: Array[Vec], errors: Vec) -> tuple[Vec, Vec]:
    """Bound the answer of `gain` to `errors`: along each axis, and what is left in each input."""
    along = splat(0.0)
    for p in range(side.n):
        along = fma(mag(times(axes.dual, gain[p], side.m)), errors[p], along)
    return inflate(along), inflate(times(axes.slop, size_times(gain, errors, side.n), side.m))
