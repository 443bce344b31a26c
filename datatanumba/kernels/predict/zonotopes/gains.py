"""The uncertain effect of the inputs, enclosed along axes and not input by input.

Data often proves what a combination of inputs does far better than the boxes of the constants
allow. With `S d` the change of the constants' factors for a move `d` of the inputs from `origin`,

    sum(effect[j] (dual d)[j]) - constants . S d

is zero but for rounding, where `effect[j]` is `constants . S direction[j]`. Adding it to the
dynamics leaves the constants only what varies with the state.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    LANES,
    Box,
    Vec,
    fma,
    lane_mask,
    lane_of,
    mag,
    mid,
    point,
    rad,
    some,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.learn.joint import enclose_direction
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.predict.exponential import ROUNDING, inflate, size_times, times
from datatanumba.kernels.predict.zonotopes.axes import Axes
from datatanumba.kernels.predict.zonotopes.drive import Drive
from datatanumba.kernels.predict.zonotopes.linearisation import (
    CONSTANTS,
    INPUTS,
    STATES,
    Linearisation,
    evaluate_centre,
)
from datatanumba.kernels.predict.zonotopes.zonotope import Zonotope, driven

# A row is taken along the axes if that makes its effects this many times tighter.
_WORTH_IT = 1.3


class Gains(Record):
    """Written by `anchor_gains`. All is zero in the rows that it leaves alone."""

    active: bool
    axes: Axes
    origin: Vec
    factor: Array[Vec] = sized("constants")  # The constant's entry of `S`, in its row.
    middle: Array[Vec] = sized("inputs")  # Of each effect.
    radius: Array[Vec] = sized("inputs")
    change: Array[Vec] = sized("inputs")  # What the middles add to the slope in each input.
    size: Array[Vec] = sized("inputs")  # Bounds `|constants| . |S|`.


@inline
def _enclose_effect(learner: Learner, lin: Linearisation, gains: Gains, j: int) -> tuple[Box, Box]:
    """Enclose an effect: by all that is known, and by the constants' boxes alone."""
    side, form, direction = learner.side, lin.form, learner.joint.direction
    for slot in range(side.unknowns):
        direction[slot] = splat(0.0)
    apart = point(0.0)
    for c in range(form.constants):
        if form.constant[c, 2]:
            factor = gains.factor[c] * gains.axes.direction[j, form.constant[c, 2] - 1]
            direction[form.constant[c, 0]] += factor
            apart += point(factor) * lin.region[lane_of(CONSTANTS * LANES + c)]
    together = enclose_direction(side, learner.here, learner.joint, direction)
    return where(rad(together) < rad(apart), together, apart), apart


@kernel
def anchor_gains(learner: Learner, lin: Linearisation, x: Vec, u: Vec, gains: Gains) -> None:
    """Enclose the effects at `x`. The caller has chosen the axes, and read the constants."""
    side, form, m = learner.side, lin.form, learner.side.m
    gains.active, gains.origin = False, u
    if not (m > 1 and form.anchors and form.has_bends):
        return
    lin.centre[STATES], lin.centre[INPUTS] = x, splat(1.0)
    evaluate_centre(lin)
    for c in range(form.constants):
        own = lane_mask(form.constant[c, 1] if form.constant[c, 2] else -1)
        gains.factor[c] = where(own, mid(lin.at_centre[1 + side.n + m + c]), 0.0)
    tight = loose = splat(0.0)
    for j in range(m):
        together, apart = _enclose_effect(learner, lin, gains, j)
        gains.middle[j], gains.radius[j] = mid(together), rad(together)
        tight, loose = tight + rad(together), loose + rad(apart)
    chosen = (form.anchored > 0.0) & (tight * _WORTH_IT < loose)
    for j in range(m):
        gains.middle[j] = where(chosen, gains.middle[j], 0.0)
        gains.radius[j] = where(chosen, gains.radius[j], 0.0)
    for l in range(m):
        gains.change[l], gains.size[l] = times(gains.middle, gains.axes.dual[l], m), splat(0.0)
    for c in range(form.constants):
        gains.factor[c] = factor = where(chosen, gains.factor[c], 0.0)
        if form.constant[c, 2]:
            l, at = form.constant[c, 2] - 1, lane_of(CONSTANTS * LANES + c)
            gains.change[l] -= factor * lin.centre[at]
            gains.size[l] += mag(factor) * (abs(lin.centre[at]) + lin.extent[at])
    gains.active = some(chosen)


@kernel
def add_gains(side: Side, gains: Gains, lin: Linearisation) -> None:
    """Add the sum to an expansion, but for the effects' radii, which `bound_effects` takes."""
    form, m, move = lin.form, side.m, lin.centre[INPUTS] - gains.origin
    farthest = mag(move) + lin.extent[INPUTS]
    lin.rate += times(gains.change, move, m)
    for l in range(m):
        lin.B[l] += gains.change[l]
    rounded = mag(lin.rate) + size_times(lin.B, farthest, m) + times(gains.size, farthest, m)
    rounded += size_times(gains.middle, size_times(gains.axes.dual, farthest, m), m)
    for i in range(form.pairs):
        c, l = form.pair[i, 0] - CONSTANTS * LANES, form.pair[i, 1] - INPUTS * LANES
        if c >= 0 and 0 <= l < m:
            lin.drive[c] -= gains.factor[c] * (move[l] * lin.extent[lane_of(form.pair[i, 0])])
            lin.bend[i] -= gains.factor[c]
            lin.bend_slack[i] = fma(mag(lin.bend[i]), ROUNDING, lin.bend_slack[i])
            rounded += mag(lin.drive[c])
    slop = times(gains.size, times(gains.axes.slop, farthest, m), m)
    lin.doubt = inflate(fma(rounded, ROUNDING, lin.doubt + slop))


@kernel
def bound_effects(side: Side, gains: Gains, z: Zonotope, drive: Drive) -> tuple[Vec, Vec]:
    """Bound what the radii of the effects add to the rate: on average, and at any time."""
    dual, m, move = gains.axes.dual, side.m, drive.centre - gains.origin
    along = mag(times(dual, move, m))
    for i in range(driven(z)):
        along += mag(times(dual, drive.generator[i], m))
    rounding = (mag(move) + drive.curved_radius + drive.other_radius) * ROUNDING
    mean = times(gains.radius, along + size_times(dual, drive.mean_error + rounding, m), m)
    most = times(gains.radius, along + size_times(dual, drive.any_error + rounding, m), m)
    return inflate(mean), inflate(most)
