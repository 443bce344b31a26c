"""A derivative from two consecutive states, with a proven bound on the error.

The difference quotient is the mean of `xdot` over the period. The derivative at any time differs
from that mean by at most `dt / 2` times its rate of change, which in turn is bounded by the
derivative itself. No model is needed to start: docs/guarantees.md shows that a bound which this
relation maps into its own interior is true.
"""

from typing import Any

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
from datatanumba.kernels.side import combine, combine_known, drift, range_bounds, widest
from datatanumba.kernels.tape import differentiate, evaluate

DIFFERENCE_PASSES = 16
_NARROWING_PASSES = 2
_INFLATION = 1.25


@kernel
def _assume_within(w: Any, h: Any, states: Box) -> Box:
    """Prepare the slopes for a path in `states`; return the derivative that bounds alone allow."""
    evaluate(w.tape, states, w.known_swept)
    w.smooth = differentiate(w.tape)
    if w.regions:
        range_bounds(w, states)
    rate = combine_known(w, w.known_swept, h.swing) + combine(w.bounds, h.swing, w.m)
    return widen(rate, w.disturbance)


@kernel
def _deviation(w: Any, h: Any, speed: Box) -> Vec:
    """Bound `|xdot(t) - mean of xdot|`, given that `xdot` stays in `speed`."""
    drift(w, speed)
    width = pad(hi(h.swing) - lo(h.swing))
    size = mag(h.swing) + width
    turning, pushing = mag(w.drift[0]), splat(0.0)
    for l in range(w.m):
        turning = fma(mag(w.drift[l + 1]), size[l], turning)
        if w.at.lag[l] > 0.0:
            gain = mag(w.known[l + 1]) + mag(w.theta[l + 1]) + w.blur[l + 1]
            pushing = fma(gain, width[l], pushing)
    return pad(fma(turning, 0.5 * h.dt, pushing + w.disturbance * 2.0))


@inline
def _bound_speed(w: Any, h: Any, quotient: Box, allowed: Box) -> Vec:
    """Bound `|xdot|` over the period, or return `CEILING`."""
    guess = mag(quotient)
    for _ in range(DIFFERENCE_PASSES):
        guess = pad(guess * _INFLATION)
        needed = pad(mag(quotient) + _deviation(w, h, box(-guess, guess)))
        needed = minimum(needed, mag(allowed))
        if every(needed < guess):
            return needed
        guess = minimum(needed, CEILING)
    return splat(CEILING)


@kernel
def difference(w: Any, h: Any) -> Box:
    """Enclose `f + G u + disturbance` at the present state, for the period's mean input."""
    quotient = (w.start - h.state) / h.dt
    quotient = widen(quotient, mag(quotient) * PAD)  # For a rounded `dt`.
    allowed = _assume_within(w, h, w.domain)
    size = _bound_speed(w, h, quotient, allowed) if w.smooth else splat(CEILING)
    if not every(size < CEILING):
        h.failures += 1
        return widest()
    h.failures = 0
    speed = box(-size, size)
    for _ in range(_NARROWING_PASSES):
        path = (h.state + hull(speed * h.dt, 0.0)) & (w.start - hull(speed * h.dt, 0.0))
        allowed = _assume_within(w, h, widen(path, mag(speed) * (h.dt * PAD)) & w.domain)
        speed &= widen(quotient, _deviation(w, h, speed))
        # Data that is at odds with the bounds must reach the check, so it is not intersected.
        speed = where(empty(speed & allowed), speed, speed & allowed)
    drift(w, speed)
    return quotient + combine(w.drift, h.swing, w.m) * (0.5 * h.dt)
