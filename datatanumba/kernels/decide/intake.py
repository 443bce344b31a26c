"""The start of a tick: check the measurements, learn from them, and decide whether to probe."""

from datatanumba._base.limits import PRECISION
from datatanumba._base.status import Status
from datatanumba._compiler.jit import inline
from datatanumba._compiler.lanes import Box, Vec, box, every, mag, mid, rad, some, splat, where
from datatanumba.kernels.decide.acting import (
    CONFIRMED,
    REFUTED,
    follow_actuators,
    is_override,
    knows_what_acted,
    last_command,
    take_override,
    under_hidden_commands,
)
from datatanumba.kernels.decide.delay import look_ahead, set_uncertain_period
from datatanumba.kernels.decide.guarding.promise import withdraw
from datatanumba.kernels.decide.guarding.state import GUARDED
from datatanumba.kernels.decide.misses import check_box
from datatanumba.kernels.decide.plan import fit_surrogate
from datatanumba.kernels.decide.planning.objective import is_usable
from datatanumba.kernels.decide.planning.planner import PLAN
from datatanumba.kernels.decide.probe import plan_probe
from datatanumba.kernels.decide.rough import estimate_roughly
from datatanumba.kernels.decide.state import Control
from datatanumba.kernels.decide.task import Settings
from datatanumba.kernels.learn.learner import Learner, is_ignorant
from datatanumba.kernels.learn.pool import pool_samples
from datatanumba.kernels.learn.sense import learn_more, on_branch, sense, turns
from datatanumba.kernels.learn.side import Side, measured, plausible, widest
from datatanumba.kernels.learn.survey import empty_rows
from datatanumba.kernels.learn.trust import in_doubt
from datatanumba.kernels.predict.actuator import set_period
from datatanumba.kernels.predict.flight import TIMED

_LEARNING, _MODEL_CHANGED = int(Status.LEARNING), int(Status.MODEL_CHANGED)
_BAD_MEASUREMENT = int(Status.BAD_MEASUREMENT)


@inline
def _within_rate(side: Side, settings: Settings, last: Vec) -> Box:
    # A little short of the rate limit, so that rounding cannot cross it.
    step = settings.rate_step - (mag(last) + settings.rate_step) * (2.0 * PRECISION)
    step = where(step > 0.0, step, 0.0)
    return box(last - step, last + step) & side.limits


@inline
def _begin(side: Side, control: Control) -> None:
    if control.past.dt == 0.0:
        control.past.dt = control.task.settings.dt
        if TIMED:
            set_uncertain_period(side, control)
        else:
            set_period(side, control.actuators, control.past.dt)
    control.choice.solves = control.choice.iterations = control.sweep.passes = 0


@inline
def _review_period(
    side: Side, control: Control, u: Vec, has_u: bool, usable: bool
) -> tuple[Box, bool]:
    """Find what acted and which commands are allowed, and check the last box.

    Return a box that the state can only have left if the model is wrong, and whether the given
    inputs were plausible.
    """
    reading, override = control.reading, control.override
    expected, good = control.outcome.next_state, every(plausible(u))
    trusted, declared = has_u and good, override.given
    if declared:
        if GUARDED and is_override(control):
            withdraw(control.guard.promise)
        override.given, good = False, good and every(plausible(override.command))
        expected = expected if take_override(side, control) else widest()
    control.affine.allowed = side.limits
    if control.actuators.has_command or trusted:
        last = last_command(side, control, u)
        control.affine.allowed = _within_rate(side, control.task.settings, last)
    seen = measured(u, side.input_noise, reading.precision)
    verdict = follow_actuators(side, control, seen, trusted)
    reading.acting = control.actuators.value
    if GUARDED and verdict == REFUTED:
        withdraw(control.guard.promise)
    if usable:
        if some(side.angle > 0.0):
            # A narrow box tells the branch, however far the angle has moved.
            last, is_narrow = mid(control.past.state), rad(expected) < 1.0
            control.past.turned = where(is_narrow, mid(expected) - last, 0.0)
            expected = on_branch(side, expected, last + control.past.turned, reading)
        state = measured(reading.x, side.state_noise, reading.precision)
        check_box(expected, state, verdict == REFUTED, side.n, control.misses)
    if verdict == REFUTED:
        expected = widest()
    elif verdict != CONFIRMED and not declared:
        expected = under_hidden_commands(side, control, expected, seen)
    return expected, good


@inline
def _learn(learner: Learner, control: Control, has_xdot: bool, expected: Box, good: bool) -> None:
    settings, past, probe = control.task.settings, control.past, control.probe
    differenced = settings.differenced > 0.0
    direct = ~differenced & (splat(1.0 if has_xdot else 0.0) > 0.0)
    valid, learned, contradicted = sense(
        learner, past, control.reading, direct, differenced, expected
    )
    ignorant = is_ignorant(learner)
    curious = ignorant and (valid or not learner.guess.informed)
    plan_probe(learner, control.pattern, curious, learned, contradicted, probe)
    emptied = contradicted and learner.samples.count == 0
    if emptied or control.rough.running:
        rows = ~(past.known_rows > 0.0)
        estimate_roughly(learner, settings.span, rows, learned, emptied, probe.wary, control.rough)
    if contradicted:
        control.outcome.status |= _MODEL_CHANGED
    if ignorant or probe.active:
        control.outcome.status |= _LEARNING
    doubted = in_doubt(learner.trust) or some(empty_rows(learner.side, learner.here))
    control.provable = valid and good and not doubted
    if PLAN:
        fit_surrogate(learner, control, direct, contradicted and not probe.wary)
    if GUARDED and some(control.guard.pool.pooling.rows > 0.0):
        pooled = pool_samples(learner, learned and not contradicted, control.guard.pool)
        if pooled and learn_more(learner, control.reading):
            control.outcome.status |= _MODEL_CHANGED | _LEARNING
            control.provable = False


@inline
def take_in(learner: Learner, control: Control, has_xdot: bool, u: Vec, has_u: bool) -> bool:
    """Learn from `control.reading`. Return whether the state and the set-point are usable."""
    side, goal, reading = learner.side, control.task.goal, control.reading
    _begin(side, control)
    usable = every(plausible(reading.x) & plausible(goal.target) & plausible(goal.input_target))
    if PLAN:
        usable &= is_usable(control.planner.objective.reference, control.planner.path.grid.stages)
    expected, good = _review_period(side, control, u, has_u, usable)
    good &= usable and every(plausible(reading.xdot) | (control.task.settings.differenced > 0.0))
    control.outcome.status = 0 if good else _BAD_MEASUREMENT
    learning = good and (has_u or knows_what_acted(control))
    control.past.has_state &= learning
    if PLAN:
        control.planner.fit.linked &= learning
    if not usable:
        control.rough.has_last = splat(0.0)
        return False
    _learn(learner, control, learning and has_xdot, expected, good)
    control.start = mid(learner.here.start)
    if TIMED:
        look_ahead(learner, control)
    if some(side.angle > 0.0):  # The cost takes the short way.
        goal.target += turns(side, control.start, goal.target)
    return True
