"""The middle of a tick: model the next state for every allowed command, and choose one."""

from datatanumba._base.status import Status
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Box, Vec, clip, hi, hull, lo, point, splat
from datatanumba.kernels.decide.choose import (
    DONE,
    RETAKEN,
    begin_choice,
    collect,
    find_constraint_rows,
    most_problems,
    pose,
)
from datatanumba.kernels.decide.delay import at_any_period
from datatanumba.kernels.decide.fast_poles import FAST_POLES, add_stiff_rows, mind_fast_poles
from datatanumba.kernels.decide.plan import follow_plan
from datatanumba.kernels.decide.planning.planner import PLAN
from datatanumba.kernels.decide.qp import STOPPED, solve
from datatanumba.kernels.decide.state import Control
from datatanumba.kernels.learn.inclusion import anchor_at
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.patch import cover, find_slopes
from datatanumba.kernels.learn.sense import Reading
from datatanumba.kernels.learn.side import measured
from datatanumba.kernels.predict.actuator import foresee
from datatanumba.kernels.predict.affine import know_nothing, linearise
from datatanumba.kernels.predict.flight import TIMED
from datatanumba.kernels.predict.flow import enclose
from datatanumba.kernels.predict.ideal import guess_dynamics, idealise, mean_input

_ITERATION_LIMIT = int(Status.ITERATION_LIMIT)


@inline
def as_delivered(u: Box, reading: Reading) -> Box:
    """Enclose commands as the actuator gets them, which may be in single precision."""
    error, precision = splat(reading.resolution), reading.precision
    return hull(measured(lo(u), error, precision), measured(hi(u), error, precision))


@kernel
def _take_tangent(learner: Learner, control: Control, delta: Vec) -> None:
    side, here, actuators = learner.side, learner.here, control.actuators
    u = mean_input(actuators, control.ideal.centre + delta)
    guess_dynamics(side, here, learner.patch, learner.guess, u, control.dynamics)
    idealise(side, control.dynamics, actuators, control.affine, control.start, delta, control.ideal)


@inline
def _linearise(learner: Learner, control: Control, reachable: Box) -> None:
    side, here, affine = learner.side, learner.here, control.affine
    both = control.task.settings.optimistic or not side.extended
    linearise(side, here, learner.patch, control.sweep, control.actuators, reachable, both, affine)
    if TIMED:
        affine.B = at_any_period(control, affine.B)


@kernel
def model_next_state(learner: Learner, control: Control) -> None:
    """Enclose the next state for all allowed commands, and choose the idealistic one."""
    side, here, patch, task = learner.side, learner.here, learner.patch, control.task
    actuators, sweep, affine, ideal = (
        control.actuators,
        control.sweep,
        control.affine,
        control.ideal,
    )
    optimistic, precision = task.settings.optimistic, control.reading.precision
    ideal.centre = clip(control.outcome.steady_command, affine.allowed)
    # Around the last command, optimism would reward every change of the command.
    centred = side.extended and (task.constraints.count > 0 or not optimistic)
    affine.origin = ideal.centre if centred else splat(0.0)
    reachable = foresee(side, actuators, as_delivered(affine.allowed, control.reading))[1]
    if control.provable and not here.anchored:
        anchor_at(side, here, learner.joint, foresee(side, actuators, point(ideal.centre))[0])
    affine.enclosed = control.provable and enclose(
        side, here, reachable, actuators.dt + control.schedule.jitter, patch, sweep
    )
    if affine.enclosed:
        _linearise(learner, control, reachable)
    else:
        know_nothing(affine, side.m)
        finite = cover(side, here.start, patch)
        find_slopes(patch)
        patch.smooth &= finite
    _take_tangent(learner, control, splat(0.0))
    control.stiff.has_affine = control.stiff.alone = False
    if FAST_POLES and mind_fast_poles(learner, control, reachable):
        add_stiff_rows(learner, control)
        _take_tangent(learner, control, splat(0.0))
    if task.constraints.count:
        find_constraint_rows(task, affine, ideal, precision, control.choice, control.qp)
    if centred and optimistic and affine.enclosed:
        affine.origin = splat(0.0)
        if not control.stiff.alone:
            _linearise(learner, control, reachable)
        if FAST_POLES and control.stiff.has_affine:
            add_stiff_rows(learner, control)
        _take_tangent(learner, control, splat(0.0))
    if PLAN:
        follow_plan(side, control)
    else:
        begin_choice(task, affine, ideal, control.probe, control.choice)


@inline
def choose(learner: Learner, control: Control) -> bool:
    """Solve the tick's QPs. Return false if one is left waiting for an external solver."""
    task, affine, ideal = control.task, control.affine, control.ideal
    choice, qp = control.choice, control.qp
    for _ in range(most_problems(task.settings.m)):
        if choice.stage == DONE:
            break
        if not choice.pending:
            if choice.stage == RETAKEN:
                _take_tangent(learner, control, choice.delta)
            pose(task, affine, ideal, choice, qp)
            if task.settings.external:
                choice.pending = True
                return False
            solve(qp)
        choice.pending = False
        if qp.outcome == STOPPED:
            control.outcome.status |= _ITERATION_LIMIT
        collect(task, affine, ideal, control.probe, qp, choice)
    return True
