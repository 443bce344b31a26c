"""Theorem 3: the next state as a box that is affine in the command."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Box, Vec, box, hull, point, where
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.learn.inclusion import unknown_rate, whole_rate
from datatanumba.kernels.learn.patch import Patch, find_drift
from datatanumba.kernels.learn.side import Side, combine, widest
from datatanumba.kernels.learn.survey import Survey
from datatanumba.kernels.predict.actuator import Actuators, bow, mix
from datatanumba.kernels.predict.flow import Sweep, bend, swept_rate


class Affine(Record):
    """The next state lies in `B + A (u - origin)`, for either `A` and every allowed command."""

    enclosed: bool  # If not, the boxes are the widest.
    allowed: Box  # Lanes are inputs, as in `origin`.
    origin: Vec
    B: Box
    A_plus: Array[Box] = sized("inputs")
    A_minus: Array[Box] = sized("inputs")


@inline
def at_origin(side: Side, actuators: Actuators, affine: Affine) -> tuple[Box, Box, Box, Box]:
    """Write the actuator as `offset + gain * (u - origin)`: for its mean, and for any instant."""
    origin, now = point(affine.origin), actuators.value
    if not actuators.lagged:
        return origin, point(1.0), origin, point(1.0)
    lagged, sag = side.lag > 0.0, bow(now, affine.allowed)
    mean = mix(now, origin, actuators.mean_weights[0]) - actuators.mean_weights[1] * sag
    share = hull(actuators.end_weights[0], 0.0)
    # The weight of the bow is e (1 - e) at each instant, which is below `share` and 1/4.
    bow_weight = where(side.squared > 0.0, share & box(0.0, 0.25), point(0.0))
    instant = hull(now, mix(now, origin, actuators.end_weights[0])) - bow_weight * sag
    return (
        where(lagged, mean, origin),
        actuators.mean_weights[0],
        where(lagged, instant, origin),
        where(lagged, share, point(1.0)),
    )


@kernel
def linearise(
    side: Side,
    here: Survey,
    patch: Patch,
    sweep: Sweep,
    actuators: Actuators,
    reachable: Box,
    both: bool,
    affine: Affine,
) -> None:
    """Find `B`, `A_plus` and, if `both`, `A_minus`, after `enclose` has covered `reachable`.

    The paper's origin is `u = 0`. Around the last command the joint enclosure is much tighter.
    """
    dt, m = actuators.dt, side.m
    mean, mean_gain, instant, gain = at_origin(side, actuators, affine)
    at_instant = unknown_rate(side, here, instant)
    speed = swept_rate(side, patch, sweep, at_instant, instant)
    if not patch.smooth:  # Corollary 1, for a known part whose slope has no bound.
        affine.B = here.start + speed * dt
        for l in range(m):
            affine.A_plus[l] = (patch.known[l + 1] + sweep.theta[l + 1]) * gain[l] * dt
            affine.A_minus[l] = affine.A_plus[l]
        return
    if both:
        find_drift(side, patch, sweep.speed)
        for l in range(m):
            affine.A_minus[l] = patch.drift[l + 1] * gain[l]
    at_mean = unknown_rate(side, here, mean) if actuators.lagged else at_instant
    rate = whole_rate(side, here, at_mean, mean) + bend(side, patch, speed, instant, dt)
    affine.B = here.start + rate * dt
    for l in range(m):
        affine.A_plus[l] = patch.drift[l + 1] * gain[l]
    for l in range(m):
        find_drift(side, patch, (patch.known[l + 1] + sweep.theta[l + 1]) * gain[l])
        first = (here.known[l + 1] + here.theta[l + 1]) * mean_gain[l]
        second = affine.A_plus[l] + combine(patch.drift, reachable, m)
        affine.A_plus[l] = (first + second * (0.5 * dt)) * dt
        if both:
            second = affine.A_minus[l] + combine(patch.drift, instant, m)
            affine.A_minus[l] = (first + second * (0.5 * dt)) * dt


@inline
def know_nothing(affine: Affine, m: int) -> None:
    """Make the boxes hold every state."""
    affine.enclosed, affine.B = False, widest()
    for l in range(m):
        affine.A_plus[l] = widest()


@inline
def image(affine: Affine, A: Array[Box], u: Box, m: int) -> Box:
    """Enclose the next state under the commands `u`, with one of the two `A`."""
    result, offset = affine.B, u - affine.origin
    for l in range(m):
        result += A[l] * offset[l]
    return result
