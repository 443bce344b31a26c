"""The start of a tick: check the measurements, learn from them, and decide whether to probe."""

from datatanumba._base.status import Status
from datatanumba._compiler.jit import inline
from datatanumba._compiler.lanes import Box, Vec, box, clip, empty, every, mag, some, splat, where
from datatanumba.kernels.decide.probe import plan_probe
from datatanumba.kernels.decide.state import Control
from datatanumba.kernels.decide.task import Settings
from datatanumba.kernels.learn.learner import Learner, is_ignorant
from datatanumba.kernels.learn.sense import sense
from datatanumba.kernels.learn.side import Side, measured, plausible, widest
from datatanumba.kernels.learn.survey import empty_rows
from datatanumba.kernels.learn.trust import in_doubt
from datatanumba.kernels.predict.actuator import blend, set_period, track

_LEARNING, _MODEL_CHANGED = int(Status.LEARNING), int(Status.MODEL_CHANGED)
_BAD_MEASUREMENT = int(Status.BAD_MEASUREMENT)


@inline
def _within_rate(side: Side, settings: Settings, last: Vec, precision: float) -> Box:
    # A little short of the rate limit, so that rounding cannot cross it.
    step = settings.rate_step - (mag(last) + settings.rate_step) * (2.0 * precision)
    step = where(step > 0.0, step, 0.0)
    return box(last - step, last + step) & side.limits


@inline
def _follow_actuators(side: Side, control: Control, u: Vec, has_u: bool) -> Box:
    """Find what acted, and which commands are allowed. Return where the state should now be."""
    actuators, precision = control.actuators, control.reading.precision
    trusted = has_u and every(plausible(u))
    control.affine.allowed = side.limits
    if actuators.has_command or trusted:
        last = control.outcome.command if actuators.has_command else clip(u, side.limits)
        control.affine.allowed = _within_rate(side, control.task.settings, last, precision)
    seen, expected = measured(u, side.input_noise, precision), control.outcome.next_state
    if has_u:
        due = blend(side, actuators, actuators.value, actuators.command, actuators.end_weights)
        if some(empty(seen & due)):
            expected = widest()  # The last box was for a command that did not act.
    track(side, actuators, seen, trusted, control.past)
    control.reading.acting = actuators.value
    return expected


@inline
def take_in(learner: Learner, control: Control, has_xdot: bool, u: Vec, has_u: bool) -> bool:
    """Learn from `control.reading`. Return whether the state and the set-point are usable."""
    side, goal, settings = learner.side, control.task.goal, control.task.settings
    reading, past, outcome = control.reading, control.past, control.outcome
    if past.dt == 0.0:
        past.dt = settings.dt
        set_period(side, control.actuators, settings.dt)
    outcome.status = control.choice.solves = control.choice.iterations = control.sweep.passes = 0
    expected, differenced = _follow_actuators(side, control, u, has_u), settings.differenced > 0.0
    usable = every(plausible(reading.x) & plausible(goal.target) & plausible(goal.input_target))
    good = usable and every(plausible(u) & (plausible(reading.xdot) | differenced))
    if not good:
        outcome.status = _BAD_MEASUREMENT
    if not usable:
        past.has_state = False
        return False
    learning = good and (has_u or control.actuators.has_command)
    direct = ~differenced & (splat(1.0 if learning and has_xdot else 0.0) > 0.0)
    past.has_state &= learning
    valid, learned, contradicted = sense(learner, past, reading, direct, differenced, expected)
    ignorant = is_ignorant(learner)
    if contradicted:
        control.probe.attempts = 0
        outcome.status |= _MODEL_CHANGED
    curious = ignorant and (valid or not learner.guess.informed)
    plan_probe(learner, control.pattern, curious, learned, control.probe)
    if ignorant or control.probe.active:
        outcome.status |= _LEARNING
    doubted = in_doubt(learner.trust) or some(empty_rows(side, learner.here))
    control.provable = valid and good and not doubted
    return True
