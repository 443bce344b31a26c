"""One step of the flow: the a priori enclosure, Theorem 2 and Corollary 1.

With `h = f + G u + disturbance`, and because `h` is affine in `u`,

    x(dt) = x(0) + dt h(x(0), mean of u) + integral of (theta(x(t)) - theta(x(0))) . [1, u(t)].

The integrand is `t` times a mean slope times a mean velocity, which gives the second-order term.
"""

from datatanumba._base.limits import UNINFORMED
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    PAD,
    Box,
    Vec,
    every,
    fma,
    hi,
    hull,
    interior,
    lo,
    mag,
    maximum,
    splat,
    widen,
)
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.learn.inclusion import unknown_rate, whole_rate
from datatanumba.kernels.learn.patch import Patch, cover, find_drift, find_slopes, unknown_change
from datatanumba.kernels.learn.side import Side, combine, combine_known, weigh, within_input_domain
from datatanumba.kernels.learn.survey import Survey

ENCLOSURE_PASSES = 12
_INFLATION = 0.06
_LEAST_INFLATION = 1e-90


class Sweep(Record):
    """What holds throughout one step. Written by `enclose` and `narrow` alone."""

    states: Box  # The paper's S.
    speed: Box  # Encloses xdot.
    theta: Array[Box] = sized("columns")
    change: Array[Vec] = sized("columns")  # How far theta can be from its value at the start.
    hint: Vec  # The margin that the last step needed. Any value is sound.
    passes: int


@kernel
def _sweep_over(side: Side, here: Survey, travel: Box, patch: Patch, sweep: Sweep) -> bool:
    """Enclose the dynamics at every state within `travel` of its start.

    Return whether the known part is finite there.
    """
    sweep.states = here.start + travel
    finite = cover(side, sweep.states, patch)
    unknown_change(side, here, patch, mag(travel), sweep.change)
    for j in range(side.m + 1):
        sweep.theta[j] = widen(here.theta[j], sweep.change[j]) & patch.bounds[j]
    return finite


@kernel
def swept_rate(side: Side, patch: Patch, sweep: Sweep, at_start: Box, u: Box) -> Box:
    """Enclose the derivative over the last sweep. `at_start` is the `unknown_rate` under `u`."""
    unknown = widen(at_start, weigh(sweep.change, u, side.m))
    if side.has_bounds:
        unknown &= combine(sweep.theta, u, side.m)
    return widen(combine_known(side, patch.known, u) + unknown, side.disturbance)


@kernel
def enclose(side: Side, here: Survey, u: Box, dt: float, patch: Patch, sweep: Sweep) -> bool:
    """Find `sweep.speed`, which holds the derivative for `dt` under any input that stays in `u`.

    The guess is verified: while the state is within `travel` of its start its derivative lies in
    `speed`, which cannot take it to the edge of `travel`. So it never leaves. Return whether the
    proof succeeded.
    """
    at_start = unknown_rate(side, here, u)
    first = hull(whole_rate(side, here, at_start, u) * dt, 0.0)
    needed, hint = first, sweep.hint
    sweep.hint = splat(0.0)
    if not (here.defined and within_input_domain(side, u)):
        return False
    if not (every(hi(at_start) - lo(at_start) < UNINFORMED)):
        return False
    for _ in range(ENCLOSURE_PASSES):
        sweep.passes += 1
        travel = widen(needed, fma(hi(needed) - lo(needed), _INFLATION, hint + _LEAST_INFLATION))
        finite = _sweep_over(side, here, travel, patch, sweep)
        sweep.speed = swept_rate(side, patch, sweep, at_start, u)
        needed = hull(sweep.speed * dt, 0.0)
        if finite and every(interior(needed, travel)):
            sweep.hint = maximum(maximum(lo(first) - lo(needed), hi(needed) - hi(first)), 0.0)
            find_slopes(patch)
            return every(interior(here.start + needed, side.domain))
        if not (finite and every(mag(needed) < UNINFORMED)):
            if every(hint <= 0.0):
                return False
            needed = first  # The hint may be to blame.
        hint = splat(0.0)
    return False


@kernel
def narrow(
    side: Side, here: Survey, at_start: Box, u: Box, dt: float, patch: Patch, sweep: Sweep
) -> None:
    """Enclose again for some of the inputs that the last `enclose` covered. Nothing to verify.

    The paper's S covers every command. Once one is chosen, its own sweep is much smaller.
    """
    speed = sweep.speed & swept_rate(side, patch, sweep, at_start, u)
    if _sweep_over(side, here, hull(speed * dt, 0.0), patch, sweep):
        speed &= swept_rate(side, patch, sweep, at_start, u)
    sweep.speed = speed
    find_slopes(patch)


@inline
def bend(side: Side, patch: Patch, speed: Box, u: Box, dt: float) -> Box:
    """Enclose the second-order term, divided by `dt`."""
    find_drift(side, patch, speed)
    return combine(patch.drift, u, side.m) * (0.5 * dt)


@inline
def advance(here: Survey, patch: Patch, sweep: Sweep, mean_rate: Box, dt: float) -> Box:
    """Enclose the next state, given a second-order enclosure of the mean derivative."""
    rate = mean_rate & sweep.speed if patch.smooth else sweep.speed
    # The padding covers a `dt` that is the rounded difference of two times.
    return here.start + widen(rate, mag(sweep.speed) * PAD) * dt
