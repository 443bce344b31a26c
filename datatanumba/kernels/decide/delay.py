"""A delayed command is chosen for the state that it will meet.

`look_ahead` moves the survey, the estimate and the actuators to the instant when the new command
starts to act. The choice then runs as it does without delay, and `come_back` undoes the move.
"""

from datatanumba._base.limits import UNINFORMED
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    clip,
    empty,
    fma,
    hi,
    lo,
    mag,
    mid,
    pad,
    point,
    some,
    where,
    widen,
)
from datatanumba.kernels.decide.state import Control
from datatanumba.kernels.learn.inclusion import anchor_at, rate_at_start, survey_box
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.patch import cover, find_slopes
from datatanumba.kernels.learn.side import Side, plausible, widest
from datatanumba.kernels.learn.survey import empty_rows
from datatanumba.kernels.predict.actuator import include_period, set_period
from datatanumba.kernels.predict.flight import FIRST_STRIDE, SHORTEST, over_period, over_span
from datatanumba.kernels.predict.flow import advance, bend, enclose
from datatanumba.kernels.predict.ideal import guess_dynamics, guess_step
from datatanumba.kernels.predict.stiff import stiff_step


@inline
def set_uncertain_period(side: Side, control: Control) -> None:
    """Like `set_period`, for any period within the jitter. The mean ahead stays that over `dt`."""
    actuators, schedule = control.actuators, control.schedule
    set_period(side, actuators, control.task.settings.dt)
    linear, bow = actuators.mean_weights[0], actuators.mean_weights[1]
    include_period(side, actuators, schedule.duration[SHORTEST])
    include_period(side, actuators, schedule.longest)
    actuators.mean_weights[0], actuators.mean_weights[1] = linear, bow


@inline
def at_any_period(control: Control, states: Box) -> Box:
    """Widen a box for the state after `dt` to any period. The sweep must cover the longest."""
    return widen(states, pad(mag(control.sweep.speed) * control.schedule.jitter))


@kernel
def _move(learner: Learner, states: Box, x: Vec) -> None:
    """Survey `states`, and carry the estimate along its slopes to `x`."""
    side, here, guess = learner.side, learner.here, learner.guess
    survey_box(side, learner.samples, states, True, here, learner.joint, learner.patch)
    move, guess.place = x - guess.place, x
    for i in range(side.slots):
        j, p = side.slot[i, 0], side.slot[i, 1]
        guess.value[j] = fma(guess.slope[j, p], move[p], guess.value[j])


@kernel
def _stride(
    learner: Learner, control: Control, mean: Box, swing: Box, dt: float, longest: float
) -> tuple[Box, bool]:
    """Enclose the state `dt` after the surveyed one, sweeping for `longest`. Say if that worked."""
    side, here, patch, sweep = learner.side, learner.here, learner.patch, control.sweep
    if not control.provable or some(empty_rows(side, here)):
        return here.start, False
    anchor_at(side, here, learner.joint, mean)
    states, proven = widest(), enclose(side, here, swing, longest, patch, sweep)
    if proven:
        rate = rate_at_start(side, here, mean) + bend(side, patch, sweep.speed, swing, dt)
        states = advance(here, patch, sweep, rate, dt)
    if control.stiff.active:
        exact, found = stiff_step(side, here, mean, swing, dt, longest, patch, control.stiff)
        if found:
            sweep.speed = sweep.speed & control.stiff.speed if proven else control.stiff.speed
            states, proven = states & exact, True
    return states if proven else here.start, proven and not some(empty(states))


@inline
def _with_room_for_a_box(states: Box, last: Box) -> Box:
    """The tick in which the command acts will test a box of its own, from a new measurement.

    That box can reach past the true state by its width, so keep as far from the constraints.
    """
    width = hi(last) - lo(last)
    return widen(states, where(width < UNINFORMED, width, 0.0))


@kernel
def look_ahead(learner: Learner, control: Control) -> None:
    """Follow the commands in flight: with a proven box while that works, and with a guess."""
    side, here, patch, schedule = learner.side, learner.here, learner.patch, control.schedule
    control.present, control.provable_now = here.start, control.provable
    value, x = control.flight.value, control.start
    for span in range(FIRST_STRIDE, schedule.spans):
        dt = schedule.duration[span]
        mean, swing, value = over_span(
            side, control.actuators, schedule, control.flight, span, value
        )
        states, control.provable = _stride(learner, control, mean, swing, dt, dt)
        if not control.provable:
            finite = cover(side, point(x), patch)
            find_slopes(patch)
            patch.smooth &= finite
        guess_dynamics(side, here, patch, learner.guess, mid(mean), control.dynamics)
        later = x + guess_step(side, control.dynamics, mid(mean), dt)
        x = where(plausible(later), later, x)
        x = clip(x, states) if control.provable else x
        if span + 1 == schedule.spans and control.task.constraints.count:
            states = _with_room_for_a_box(states, control.outcome.next_state)
        _move(learner, states if control.provable else point(x), x)
    control.start, control.actuators.value = x, value


@kernel
def come_back(learner: Learner, control: Control) -> tuple[Box, bool]:
    """Return to the measurement, and enclose the state at the next. Say if that worked."""
    side, here, schedule = learner.side, learner.here, control.schedule
    mean, swing, _ = over_period(side, control.actuators, schedule, control.flight)
    if schedule.spans > FIRST_STRIDE:
        control.provable = control.provable_now
        _move(learner, control.present, mid(control.present))
        guess_dynamics(side, here, learner.patch, learner.guess, mid(mean), control.dynamics)
    states, proven = _stride(learner, control, mean, swing, control.past.dt, schedule.longest)
    return at_any_period(control, states), proven
