"""A derivative from two consecutive states, with a proven bound on the error.

The difference quotient is the mean of `xdot` over the period. The derivative at any time differs
from that mean by at most `dt / 2` times its rate of change, which in turn is bounded by the
derivative itself. No model is needed to start: docs/guarantees.md shows that a bound which this
relation maps into its own interior is true.
"""

from datatanumba._base.limits import CEILING
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    PAD,
    Box,
    Vec,
    box,
    empty,
    every,
    fma,
    hi,
    hull,
    lo,
    mag,
    minimum,
    pad,
    splat,
    where,
    widen,
)
from datatanumba._compiler.records import Record
from datatanumba.kernels.learn.inclusion import settle
from datatanumba.kernels.learn.patch import Patch, cover, find_drift, find_slopes
from datatanumba.kernels.learn.side import Side, combine, combine_known, widest, within_input_domain
from datatanumba.kernels.learn.survey import Survey

DIFFERENCE_PASSES = 16
_NARROWING_PASSES = 2
_INFLATION = 1.25


class Period(Record):
    """What is proven about the period that has just ended."""

    dt: float
    jitter: float  # Bounds the error of `dt`.
    varying: Vec  # 1 for an input that can change within a period. One with lag always can.
    has_state: bool
    state: Box  # At its start.
    turned: Vec  # About how far each angle was proven to move, or else 0.
    mean: Box  # Of the acting input. Lanes are inputs.
    swing: Box  # The range of the acting input.
    failures: int  # Differences in a row whose error had no bound.
    # 1 for a row with no unknown part, if it may contradict the model without emptying the memory.
    known_rows: Vec
    excess: Vec  # The most by which a sample missed such a row.


@kernel
def _assume_within(side: Side, past: Period, states: Box, patch: Patch) -> Box:
    """Prepare the slopes for a path in `states`; return the derivative that bounds alone allow."""
    cover(side, states, patch)
    find_slopes(patch)
    rate = combine_known(side, patch.known, past.swing)
    return widen(rate + combine(patch.bounds, past.swing, side.m), side.disturbance)


@kernel
def _deviation(side: Side, here: Survey, past: Period, patch: Patch, speed: Box) -> Vec:
    """Bound `|xdot(t) - mean of xdot|`, given that `xdot` stays in `speed`."""
    find_drift(side, patch, speed)
    width = pad(hi(past.swing) - lo(past.swing))
    size = mag(past.swing) + width
    turning, pushing = mag(patch.drift[0]), splat(0.0)
    for l in range(side.m):
        turning = fma(mag(patch.drift[l + 1]), size[l], turning)
        if side.at.lag[l] + past.at.varying[l] > 0.0:
            gain = mag(here.known[l + 1]) + mag(here.theta[l + 1])
            pushing = fma(gain, width[l], pushing)
    return pad(fma(turning, 0.5 * (past.dt + past.jitter), pushing + side.disturbance * 2.0))


@inline
def _bound_speed(
    side: Side, here: Survey, past: Period, patch: Patch, quotient: Box, allowed: Box
) -> Vec:
    """Bound `|xdot|` over the period, or return `CEILING`."""
    guess = mag(quotient)
    for _ in range(DIFFERENCE_PASSES):
        guess = pad(guess * _INFLATION)
        needed = pad(mag(quotient) + _deviation(side, here, past, patch, box(-guess, guess)))
        needed = minimum(needed, mag(allowed))
        if every(needed < guess):
            return needed
        guess = minimum(needed, CEILING)
    return splat(CEILING)


@kernel
def difference(side: Side, here: Survey, past: Period, patch: Patch) -> Box:
    """Enclose `f + G u + disturbance` at the present state, for the period's mean input."""
    shortest, dt = past.dt - past.jitter, past.dt + past.jitter
    settle(side, here, patch, False)  # What the memory says so far.
    quotient = (here.start - past.state) / dt
    if past.jitter > 0.0:
        quotient = hull(quotient, (here.start - past.state) / shortest)
    quotient = widen(quotient, mag(quotient) * PAD)  # For a rounded `dt`.
    allowed = _assume_within(side, past, side.domain, patch)
    size = splat(CEILING)
    if patch.smooth and within_input_domain(side, past.swing):
        size = _bound_speed(side, here, past, patch, quotient, allowed)
    if not every(size < CEILING):
        past.failures += 1
        return widest()
    past.failures = 0
    speed = box(-size, size)
    for _ in range(_NARROWING_PASSES):
        travel = hull(speed * dt, 0.0)
        path = widen((past.state + travel) & (here.start - travel), mag(speed) * (dt * PAD))
        allowed = _assume_within(side, past, path & side.domain, patch)
        speed &= widen(quotient, _deviation(side, here, past, patch, speed))
        # Data that is at odds with the bounds must reach the check, so it is not intersected.
        speed = where(empty(speed & allowed), speed, speed & allowed)
    find_drift(side, patch, speed)
    return quotient + combine(patch.drift, past.swing, side.m) * (0.5 * shortest, 0.5 * dt)
