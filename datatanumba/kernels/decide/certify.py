"""The end of a tick: issue the command, with its cost and its certificate."""

import math

from datatanumba._base.limits import UNINFORMED
from datatanumba._base.status import Status
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    clip,
    empty,
    every,
    hi,
    lo,
    mag,
    point,
    some,
    splat,
    total,
)
from datatanumba.kernels.decide.cost import bound_gap, cost_at
from datatanumba.kernels.decide.delay import come_back
from datatanumba.kernels.decide.fast_poles import FAST_POLES
from datatanumba.kernels.decide.relax import as_delivered
from datatanumba.kernels.decide.state import Control, Outcome
from datatanumba.kernels.decide.task import Constraints
from datatanumba.kernels.learn.inclusion import anchor_at, unknown_rate, whole_rate
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.side import widest
from datatanumba.kernels.predict.actuator import foresee
from datatanumba.kernels.predict.affine import image
from datatanumba.kernels.predict.flight import FIRST_STRIDE, TIMED, send
from datatanumba.kernels.predict.flow import advance, bend, enclose, narrow
from datatanumba.kernels.predict.ideal import ideal_state
from datatanumba.kernels.predict.stiff import stiff_step

_NO_ENCLOSURE, _BAD_MEASUREMENT = int(Status.NO_ENCLOSURE), int(Status.BAD_MEASUREMENT)
_CONSTRAINT_RELAXED = int(Status.CONSTRAINT_RELAXED)


@inline
def _issue(control: Control, command: Vec) -> None:
    control.outcome.command = command = clip(command, control.affine.allowed)
    control.actuators.command = as_delivered(point(command), control.reading)
    control.actuators.has_command = True
    if TIMED:
        send(control.schedule, control.actuators.command, control.flight)


@inline
def issue(control: Control) -> None:
    """Make the chosen command the tick's, and find its cost."""
    choice, ideal, outcome = control.choice, control.ideal, control.outcome
    _issue(control, ideal.centre + choice.delta)
    outcome.steady_command = outcome.command
    if control.probe.active:
        outcome.steady_command = clip(ideal.centre + choice.ideal, control.affine.allowed)
    goal, m = control.task.goal, control.task.settings.m
    y = choice.optimum if choice.has_optimum else ideal_state(ideal, choice.delta, m)
    outcome.predicted_cost = cost_at(goal, m, y, ideal.centre + choice.delta)[0]
    outcome.suboptimality = math.inf
    if control.affine.enclosed:
        outcome.suboptimality = bound_gap(
            goal, m, control.affine, ideal, choice.ideal, outcome.predicted_cost
        )


@kernel
def _enclose_next_state(learner: Learner, control: Control) -> tuple[Box, bool]:
    """Enclose the next state under the issued command, and say whether that succeeded."""
    side, here, patch, sweep = learner.side, learner.here, learner.patch, control.sweep
    actuators, affine, dt = control.actuators, control.affine, control.actuators.dt
    proven = affine.enclosed
    result = image(affine, affine.A_plus, actuators.command, side.m) if proven else widest()
    if not side.extended:
        result &= image(affine, affine.A_minus, actuators.command, side.m)
    elif control.provable:
        mean, swing = foresee(side, actuators, actuators.command)
        anchor_at(side, here, learner.joint, mean)
        at_mean = unknown_rate(side, here, mean)
        swept = affine.enclosed and not control.stiff.alone
        if swept:
            at_start = unknown_rate(side, here, swing) if actuators.lagged else at_mean
            narrow(side, here, at_start, swing, dt, patch, sweep)
        else:
            # The hint belongs to the enclosure for all commands.
            hint, sweep.hint = sweep.hint, splat(0.0)
            swept = enclose(side, here, swing, dt, patch, sweep)
            sweep.hint = hint
        if swept:
            rate = whole_rate(side, here, at_mean, mean) + bend(side, patch, sweep.speed, swing, dt)
            result, proven = result & advance(here, patch, sweep, rate, dt), True
        if FAST_POLES and control.stiff.active:
            states, found = stiff_step(side, here, mean, swing, dt, dt, patch, control.stiff)
            result, proven = result & states, proven or found
    return result, proven and not some(empty(result))


@inline
def _enclose_timed(learner: Learner, control: Control) -> tuple[Box, bool]:
    """The same, under the commands in flight. Without delay, Theorem 3 is about this period too."""
    states, proven = come_back(learner, control)
    affine = control.affine
    if affine.enclosed and control.schedule.spans == FIRST_STRIDE:
        allowed = image(affine, affine.A_plus, control.actuators.command, learner.side.m)
        states, proven = states & allowed if proven else allowed, True
    return states, proven and not some(empty(states))


@inline
def _constraints_hold(constraints: Constraints, states: Box) -> bool:
    for r in range(constraints.count):
        terms = hi(states * constraints.normal[r])
        if not total(terms) + total(mag(terms)) * 2.0**-48 <= constraints.bound[r]:
            return False
    return True


@inline
def _withhold_certificate(constraints: Constraints, outcome: Outcome) -> None:
    outcome.next_state, outcome.suboptimality = box(-math.inf, math.inf), math.inf
    if not outcome.status & _BAD_MEASUREMENT:
        outcome.status |= _NO_ENCLOSURE
    if constraints.count:
        outcome.status |= _CONSTRAINT_RELAXED


@inline
def certify(learner: Learner, control: Control) -> None:
    """Prove a box for the next state, and the constraints on it, or flag that there is none."""
    constraints, outcome = control.task.constraints, control.outcome
    if TIMED:
        outcome.next_state, proven = _enclose_timed(learner, control)
    else:
        outcome.next_state, proven = _enclose_next_state(learner, control)
    # A wider box may rest on nothing but the limit on all magnitudes.
    if not (proven and every(hi(outcome.next_state) - lo(outcome.next_state) < UNINFORMED)):
        _withhold_certificate(constraints, outcome)
    elif not _constraints_hold(constraints, outcome.next_state):
        outcome.status |= _CONSTRAINT_RELAXED


@inline
def hold(control: Control) -> None:
    """End a tick that has no usable state: repeat the last command, and promise nothing."""
    _issue(control, control.outcome.steady_command)
    control.outcome.predicted_cost = math.nan
    _withhold_certificate(control.task.constraints, control.outcome)
