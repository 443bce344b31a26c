"""One step of a plant whose poles are too fast for a Taylor step.

With `y` the state less the middle `z` of its start, `a` the acting input, and any matrix `A`,

    y' = A y + r(a) + (J - A) y,

where `r` is the derivative at `z` and `J` a mean slope. `A` is the middle of the slopes and is
integrated exactly, so only their spread, the `slack`, has to be small beside the poles.
"""

import math

from datatanumba._base.limits import UNINFORMED
from datatanumba._compiler.jit import kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    every,
    fma,
    greatest,
    hi,
    hull,
    interior,
    lo,
    mag,
    maximum,
    mid,
    point,
    rad,
    splat,
    where,
    widen,
)
from datatanumba._compiler.records import Array, Record, sized
from datatanumba._compiler.workspace import Workspace
from datatanumba.kernels.learn.inclusion import unknown_rate
from datatanumba.kernels.learn.patch import Patch, cover, find_slopes, slope_of_known, unknown_slope
from datatanumba.kernels.learn.side import Side, combine_known, widest, within_input_domain
from datatanumba.kernels.learn.survey import Survey
from datatanumba.kernels.predict.actuator import Actuators
from datatanumba.kernels.predict.affine import Affine, at_origin
from datatanumba.kernels.predict.exponential import (
    Exponential,
    exponentiate,
    inflate,
    size_times,
    slip,
    times,
)

STIFF_PASSES = 8
# A step is stiff if some state decays by about this share within it.
STIFF = 0.15
_INFLATION = 0.1


class Stiff(Record):
    """What holds throughout one step."""

    # The caller's notes: whether the step is stiff, whether all commands were covered, and whether
    # only by this.
    active: bool
    has_affine: bool
    alone: bool
    # Written by `enclose_until`.
    exponential: Exponential
    slack: Array[Vec] = sized("order")
    known: Array[Box] = sized("stiff columns")  # At the middle of the start.
    travel: Box  # Holds y.
    speed: Box  # Encloses xdot.
    contraction: float  # The slack's effect on y is at most this share of `mag(travel)`.
    A: Array[Box] = sized("stiff columns")  # Scratch.


def stiff_sizes(memory: Workspace, needed: bool = True) -> dict[str, int]:
    """Return the lengths of a `Stiff`, which takes no room unless a state's own slope is known."""
    wanted = int(needed and memory["side.has_self_slopes"] and memory["side.extended"])
    n, columns = int(memory["side.n"]), int(memory["side.m"]) + 1
    return {"stiff.order": n * wanted, "stiff columns": columns * wanted}


@kernel
def _slope(side: Side, patch: Patch, p: int, u: Box) -> Box:
    slope = unknown_slope(side, patch, 0, p) + slope_of_known(side, patch, 0, p)
    for l in range(side.m):
        slope += (unknown_slope(side, patch, l + 1, p) + slope_of_known(side, patch, l + 1, p)) * u[
            l
        ]
    return slope


@kernel
def is_stiff(side: Side, patch: Patch, u: Box, dt: float) -> bool:
    """Say whether a state decays fast, judging by the slopes last found."""
    fastest = 0.0
    for p in range(side.n):
        fastest = min(fastest, mid(_slope(side, patch, p, u))[p])
    return fastest * dt < -STIFF


@kernel
def _rate(side: Side, here: Survey, stiff: Stiff, u: Box) -> Box:
    """Enclose `r`, the disturbance included."""
    known = combine_known(side, stiff.known, u)
    return widen(known + unknown_rate(side, here, u), side.disturbance)


@kernel
def _response(e: Exponential, rate: Box, n: int) -> Box:
    """Enclose, at every instant of the step, the response to a push that stays in `rate`."""
    up, down = maximum(hi(rate), 0.0), maximum(-lo(rate), 0.0)
    even, odd = times(e.reach, up + down, n), times(e.gain, up - down, n)
    return widen(box((odd - even) * 0.5, (odd + even) * 0.5), slip(e, splat(0.0), up + down) * 2.0)


@kernel
def _through_slack(stiff: Stiff, distance: Vec, n: int) -> Vec:
    """Bound the effect of the slack, while `|y|` stays below `distance`."""
    e, push = stiff.exponential, times(stiff.slack, distance, n)
    return inflate(times(e.reach, push, n) + slip(e, splat(0.0), push))


@kernel
def _free_motion(e: Exponential, radius: Vec, n: int) -> Vec:
    """Bound, at every instant, what is left of an offset of up to `radius` at the start."""
    push = size_times(e.matrix, radius, n)
    return inflate(radius + times(e.reach, push, n) + slip(e, splat(0.0), push))


@kernel
def _enclose(side: Side, here: Survey, u: Box, dt: float, patch: Patch, stiff: Stiff) -> bool:
    """Prove `stiff.travel` for `dt`, under any input that stays in `u`. Return whether it did."""
    n, e, centre, radius = side.n, stiff.exponential, mid(here.start), rad(here.start)
    if not (here.defined and within_input_domain(side, u) and cover(side, point(centre), patch)):
        return False
    for j in range(side.m + 1):
        stiff.known[j] = patch.known[j]
    rate, travel = _rate(side, here, stiff, u), widen(splat(0.0), radius)
    if not every(hi(rate) - lo(rate) < UNINFORMED):
        return False
    for _ in range(STIFF_PASSES):
        finite = cover(side, travel + centre, patch)
        find_slopes(patch)
        if not (finite and patch.smooth):
            return False
        speed = rate
        for p in range(n):
            slope = _slope(side, patch, p, u)
            e.matrix[p], stiff.slack[p] = mid(slope), rad(slope)
            speed += slope * travel[p]
        if not exponentiate(e, n, dt, fma(mag(rate), dt, radius), 1e-13):
            return False
        linear = widen(_response(e, rate, n), _free_motion(e, radius, n))
        effect = _through_slack(stiff, mag(travel), n)
        needed = hull(widen(linear, effect), 0.0)
        if every(interior(needed, travel)):
            stiff.travel, stiff.speed = travel, speed
            stiff.contraction = greatest(inflate(effect) / mag(travel))
            return stiff.contraction < 1.0 and every(interior(needed + centre, side.domain))
        for _ in range(8):  # With the slopes as they are, go most of the way to the fixed point.
            needed = hull(widen(linear, _through_slack(stiff, mag(needed) * 1.1, n)), 0.0)
        if not every(mag(needed) < UNINFORMED):
            return False
        travel = widen(needed, fma(mag(needed), _INFLATION, 1e-90))
    return False


@kernel
def enclose_until(
    side: Side, here: Survey, u: Box, dt: float, longest: float, patch: Patch, stiff: Stiff
) -> bool:
    """Prepare a step of `dt` under inputs in `u`, with a `speed` that holds up to `longest`."""
    speed = widest()
    if longest > dt:
        if not _enclose(side, here, u, longest, patch, stiff):
            return False
        speed = stiff.speed
    proven = _enclose(side, here, u, dt, patch, stiff)
    stiff.speed = speed if longest > dt else stiff.speed
    return proven


@kernel
def _slack_error(stiff: Stiff, linear: Vec, n: int) -> Vec:
    """Bound the effect of the slack on paths that would stay within `linear` without it.

    That is the sum of a geometric series, of which all but two terms are bounded together.
    """
    first = _through_slack(stiff, linear, n)
    second, size = _through_slack(stiff, first, n), mag(stiff.travel)
    tail = greatest(second / size) * stiff.contraction / (1.0 - stiff.contraction)
    return inflate(first + second + size * (tail * 1.001))


@kernel
def _at_end(e: Exponential, mean: Box, uneven: Vec, n: int) -> Box:
    """Enclose the response to a push with this mean, which strays `uneven` from a constant."""
    radius = size_times(e.gain, rad(mean), n) + times(e.ripple, uneven, n)
    radius += slip(e, splat(0.0), mag(mean) + uneven) * 2.0
    return widen(times(e.gain, mid(mean), n), inflate(radius))


@kernel
def _advance(side: Side, here: Survey, stiff: Stiff, mean: Box, swing: Box) -> Box:
    """Enclose the next state, for an input in `swing` whose mean is in `mean`."""
    n, e, radius = side.n, stiff.exponential, rad(here.start)
    uneven = side.disturbance
    for l in range(side.m):
        uneven = fma(mag(stiff.known[l + 1] + here.theta[l + 1]), rad(swing)[l], uneven)
    linear = mag(_response(e, _rate(side, here, stiff, swing), n)) + _free_motion(e, radius, n)
    left = size_times(e.flow, radius, n) + slip(e, radius, splat(0.0))
    moved = _at_end(e, _rate(side, here, stiff, mean), inflate(uneven), n)
    return widen(moved, inflate(left + _slack_error(stiff, inflate(linear), n))) + mid(here.start)


@kernel
def stiff_step(
    side: Side,
    here: Survey,
    mean: Box,
    swing: Box,
    dt: float,
    longest: float,
    patch: Patch,
    stiff: Stiff,
) -> tuple[Box, bool]:
    """Enclose the state after `dt`, and say whether that succeeded."""
    if not enclose_until(side, here, swing, dt, longest, patch, stiff):
        return widest(), False
    return _advance(side, here, stiff, mean, swing), True


@kernel
def linearise_stiff(
    side: Side, here: Survey, stiff: Stiff, actuators: Actuators, late: Vec, affine: Affine
) -> None:
    """Replace the rows of `affine` that this narrows, after all allowed commands were enclosed.

    `late` is added to the radius of `B`.
    """
    n, e, offset = side.n, stiff.exponential, mag(affine.allowed - affine.origin)
    mean, mean_gain, instant, gain = at_origin(side, actuators, affine)
    B = widen(_advance(side, here, stiff, mean, instant), late)
    saved = rad(affine.B) - rad(B)
    for l in range(side.m):
        column = stiff.known[l + 1] + here.theta[l + 1]
        moved = _at_end(e, column * mean_gain[l], inflate(mag(column) * rad(gain)[l]), n)
        error = _slack_error(stiff, mag(_response(e, column * gain[l], n)), n)
        stiff.A[l] = widen(moved, error)
        saved = fma(rad(affine.A_plus[l]) - rad(stiff.A[l]), offset[l], saved)
    better = saved > (-math.inf if stiff.alone else 0.0)
    affine.B = where(better, B, affine.B)
    for l in range(side.m):
        affine.A_plus[l] = where(better, stiff.A[l], affine.A_plus[l])
        affine.A_minus[l] = where(better, stiff.A[l], affine.A_minus[l])
