"""The fallback: a gentle law that steers a path toward rest, and a firm one that holds it there."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    clip,
    every,
    fma,
    greatest,
    hi,
    lo,
    mag,
    maximum,
    minimum,
    rad,
    where,
)
from datatanumba._compiler.records import Constants, Record
from datatanumba.kernels.decide.guarding.fences import Fences
from datatanumba.kernels.decide.guarding.nominal import (
    Nominal,
    guess_constants,
    nominal_rate,
    nominal_slopes,
)
from datatanumba.kernels.decide.guarding.regulator import Plant, Regulator, design
from datatanumba.kernels.decide.guarding.rest import Rest, find_rest, rest_for
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.sense import turns
from datatanumba.kernels.learn.side import Side, plausible
from datatanumba.kernels.predict.exponential import size_times, times
from datatanumba.kernels.predict.zonotopes.linearisation import Form

# The firm law may spend this share of an input's half range, or of its rate, on noise.
_NOISE_SHARE, _RATE_SHARE = 0.15, 0.3
# The radians of phase that each law may lose to the hold, the delay and the lag.
_FIRM_PHASE, _GENTLE_PHASE = 0.45, 0.3
_GENTLE = 0.5  # The gentle law's greatest pace, over the firm one's.
_SLOWEST = 1.0 / 32.0  # The least pace of either, over its greatest.
_INSET = 1.5
COLD_PASSES = 5


class Clock(Constants):
    """The fallback's timing. It takes a new command once a slice."""

    seconds: float  # The horizon that was asked for.
    periods: int  # In a slice.
    slices: int
    slice: float
    slices_late: int  # A command arrives this many slices later, and this share of one.
    share_late: float
    top_pace: float
    # An eased law: its greatest pace and phase, and the multiple of a drift that it ignores.
    eased_pace: float
    eased_phase: float
    ease: float
    eased_margin: float  # Over the tube's spread.
    eased_inset: float
    eased_growth: float  # Of a margin, in one proof.
    spare: float  # The share of its spread by which a bold command's tube must then clear a fence.
    shortest: float  # Of the periods.
    sliver: float  # Bounds how early or late jitter lets a command arrive, on the ticks' clock.


class Fallback(Record):
    """The two laws, and the guesses behind them."""

    warm: bool  # Whether `rest` and `pace` come from the last tick.
    pace: float
    gentle_pace: float
    softness: float  # The share of its greatest pace that the firm law gives up, under strain.
    eased: bool  # Whether it lets states drift that it could hold only by straining the inputs.
    nominal: Nominal
    plant: Plant
    firm: Regulator
    gentle: Regulator
    rest: Rest


@kernel
def _phase(side: Side, clock: Clock, plant: Plant, law: Regulator) -> float:
    """Return about the phase that a law loses at its crossover."""
    latency, phase = (0.5 + clock.slices_late + clock.share_late) * clock.slice, 0.0
    for l in range(side.m):
        crossover = -times(law.gain, plant.B[l], side.n)[l]
        phase = max(phase, crossover * (latency + side.at.lag_range[l][1]))
    return phase


@inline
def _adjusted(pace: float, demand: float, top: float) -> float:
    """Move a pace toward the one at which its demand is 1."""
    return min(max(pace * min(max(demand, 0.5), 8.0) ** -0.3, top * _SLOWEST), top)


@inline
def _top_pace(clock: Clock, fallback: Fallback) -> float:
    return clock.eased_pace if fallback.eased else clock.top_pace * (1.0 - fallback.softness)


@inline
def _adjust_paces(side: Side, clock: Clock, fences: Fences, fallback: Fallback) -> None:
    plant, step = fallback.plant, maximum(fences.rate_step, 1e-50)
    noise = size_times(fallback.firm.gain, side.state_noise, side.n)
    demand = greatest(noise / minimum(plant.half_span * _NOISE_SHARE, step * (0.5 * _RATE_SHARE)))
    most = clock.eased_phase if fallback.eased else _FIRM_PHASE
    demand = max(demand, _phase(side, clock, plant, fallback.firm) / most)
    fallback.pace = _adjusted(fallback.pace, demand, _top_pace(clock, fallback))
    # A law that is faster than its input can cross its range would only overshoot.
    crossing = greatest(plant.half_span / step) * clock.slice
    top = min(clock.top_pace * _GENTLE, 0.5 / max(crossing, 1e-50))
    demand = _phase(side, clock, plant, fallback.gentle) / _GENTLE_PHASE
    fallback.gentle_pace = _adjusted(fallback.gentle_pace, demand, top)


@kernel
def prepare(
    learner: Learner, form: Form, clock: Clock, fences: Fences, x: Vec, u: Vec, fallback: Fallback
) -> bool:
    """Move the place of rest and the pace toward what suits `x`. Return whether there is a law.

    `u` is the last command, from which a cold start looks for rest.
    """
    side, plant, rest, nominal = learner.side, fallback.plant, fallback.rest, fallback.nominal
    guess_constants(learner, form, nominal)
    fences.inset = clock.eased_inset if fallback.eased else _INSET
    plant.half_span, passes = rad(fences.inputs), 1 if fallback.warm else COLD_PASSES
    if not fallback.warm:
        rest.x, rest.u = x, u
        fallback.pace, fallback.gentle_pace = clock.top_pace, clock.top_pace * _GENTLE
    rest.x += turns(side, x, rest.x)
    fallback.warm = False
    for i in range(passes):
        if i or passes == 1:
            place, rest.u = rest_for(side, fences, rest, x)
            rest.x = clip(place, side.domain)
            _adjust_paces(side, clock, fences, fallback)
        plant.rate = nominal_rate(learner, form, nominal, rest.x, rest.u)
        nominal_slopes(learner, form, nominal, rest.x, rest.u, plant.exponential.matrix, plant.B)
        if not design(
            side, plant, fallback.pace, clock.ease * fallback.eased, rest.x, fallback.firm
        ):
            return False
        if not design(side, plant, fallback.gentle_pace, 0.0, rest.x, fallback.gentle):
            return False
        find_rest(side, plant, fallback.gentle, fallback.gentle_pace, fences, rest)
    place, resting = rest_for(side, fences, rest, x)
    fallback.warm = every(plausible(place) & plausible(resting))
    return fallback.warm


@kernel
def steer(side: Side, fences: Fences, fallback: Fallback, x: Vec, room: Box) -> tuple[Vec, bool]:
    """Return the gentle law's command at `x`, and whether it had to be cut to fit `room`.

    All inputs are cut by the same share, which keeps the balance between them.
    """
    place, resting = rest_for(side, fences, fallback.rest, x)
    resting = clip(resting, room)
    push = times(fallback.gentle.gain, x - place, side.n)
    space = where(push > 0.0, hi(room) - resting, resting - lo(room))
    # An input that rests at its limit must not hold the others back.
    space = where(space > rad(room) * 0.1, space, mag(push))
    over = greatest(mag(push) / (space + 1e-50))
    return clip(fma(push, 1.0 / max(over, 1.0), resting), room), over > 1.0
