"""One step of the flow: the a priori enclosure, Theorem 2 and Corollary 1.

With `h = f + G u + disturbance`, and because `h` is affine in `u`,

    x(dt) = x(0) + dt h(x(0), mean of u) + integral of (theta(x(t)) - theta(x(0))) . [1, u(t)].

The integrand is `t` times a mean slope times a mean velocity, which gives the second-order term.
"""

from typing import Any

from datatanumba._base.limits import UNINFORMED
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    PAD,
    Box,
    every,
    fma,
    hi,
    hull,
    inside,
    interior,
    lo,
    mag,
    maximum,
    splat,
    widen,
)
from datatanumba.kernels.inclusion import unknown_rate, whole_rate
from datatanumba.kernels.side import (
    combine,
    combine_known,
    drift,
    lipschitz_change,
    range_bounds,
    weigh,
)
from datatanumba.kernels.tape import differentiate, evaluate

ENCLOSURE_PASSES = 12
_INFLATION = 0.06
_LEAST_INFLATION = 1e-90


@kernel
def sweep_over(w: Any, travel: Box) -> bool:
    """Enclose the dynamics at every state within `travel` of its start.

    Return whether the known part is finite there.
    """
    w.swept = w.start + travel
    lipschitz_change(w, mag(travel), w.change)
    if w.regions:
        range_bounds(w, w.swept)
    for j in range(w.m + 1):
        w.theta_swept[j] = widen(w.theta[j], w.change[j]) & w.bounds[j]
        w.swept_change[j] = w.change[j]
    return evaluate(w.tape, w.swept, w.known_swept)


@kernel
def swept_rate(w: Any, at_start: Box, u: Box) -> Box:
    """Enclose the derivative over the last sweep, given `at_start = unknown_rate(w, u)`."""
    unknown = widen(at_start, weigh(w.swept_change, u, w.m))
    if w.has_bounds:
        unknown &= combine(w.theta_swept, u, w.m)
    return widen(combine_known(w, w.known_swept, u) + unknown, w.disturbance)


@kernel
def enclose(w: Any, u: Box, dt: float) -> bool:
    """Find `w.speed`, which holds the derivative for `dt` under any input that stays in `u`.

    The guess is verified: while the state is within `travel` of its start its derivative lies in
    `speed`, which cannot take it to the edge of `travel`. So it never leaves. `w.margin` carries
    a hint from the last step to this one. Return whether the proof succeeded.
    """
    at_start = unknown_rate(w, u)
    first = hull(whole_rate(w, at_start, u) * dt, 0.0)
    needed, hint = first, w.margin
    w.margin = splat(0.0)
    if not (w.defined and every(hi(at_start) - lo(at_start) < UNINFORMED)):
        return False
    for _ in range(ENCLOSURE_PASSES):
        w.passes += 1
        travel = widen(needed, fma(hi(needed) - lo(needed), _INFLATION, hint + _LEAST_INFLATION))
        finite = sweep_over(w, travel)
        w.speed = swept_rate(w, at_start, u)
        needed = hull(w.speed * dt, 0.0)
        if finite and every(interior(needed, travel)):
            w.margin = maximum(lo(first) - lo(needed), hi(needed) - hi(first))
            w.margin = maximum(w.margin, 0.0)
            w.smooth = differentiate(w.tape)
            return every(interior(w.start + needed, w.domain))
        if not (finite and every(mag(needed) < UNINFORMED)):
            if every(hint <= 0.0):
                return False
            needed = first  # The hint may be to blame.
        hint = splat(0.0)
    return False


@kernel
def narrow(w: Any, at_start: Box, u: Box, dt: float) -> None:
    """Enclose again for inputs `u` that the last `enclose` covered (trap 9). Nothing to verify."""
    speed = w.speed & swept_rate(w, at_start, u)
    if sweep_over(w, hull(speed * dt, 0.0)):
        speed &= swept_rate(w, at_start, u)
    w.speed, w.smooth = speed, differentiate(w.tape)


@inline
def bend(w: Any, u: Box, dt: float) -> Box:
    """Enclose the second-order term, divided by `dt`."""
    drift(w, w.speed)
    return combine(w.drift, u, w.m) * (0.5 * dt)


@inline
def advance(w: Any, mean_rate: Box, dt: float) -> Box:
    """Enclose the next state, given a second-order enclosure of the mean derivative."""
    rate = mean_rate & w.speed if w.smooth else w.speed
    # The padding covers a `dt` that is the rounded difference of two times.
    return w.start + widen(rate, mag(w.speed) * PAD) * dt


@inline
def within_domain(w: Any, states: Box) -> bool:
    """Say whether the side information holds on all of `states`."""
    return every(inside(states, w.domain))
