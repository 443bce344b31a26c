"""Where a tick with a horizon differs: it fits the surrogate, and wants the plan's command."""

from datatanumba._base.status import Status
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Mask,
    Vec,
    fma,
    mag,
    maximum,
    mid,
    minimum,
    point,
    rad,
    some,
    where,
)
from datatanumba.kernels.decide.choose import begin_near
from datatanumba.kernels.decide.planning.explore import explore
from datatanumba.kernels.decide.planning.identify import identify
from datatanumba.kernels.decide.planning.objective import whole_turns
from datatanumba.kernels.decide.planning.path import coast
from datatanumba.kernels.decide.planning.planner import Planner, replan
from datatanumba.kernels.decide.planning.prior import consult_memory
from datatanumba.kernels.decide.state import Control
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.side import Side, plausible
from datatanumba.kernels.predict.affine import image
from datatanumba.kernels.predict.flight import FIRST_STRIDE, TIMED, over_span

_LEARNING, _ITERATION_LIMIT = int(Status.LEARNING), int(Status.ITERATION_LIMIT)
# The margin from the limits shrinks no faster than this, per tick, so that they hold still.
_MARGIN_DECAY = 0.9


@inline
def _change_branch(side: Side, p: Planner, x: Vec) -> None:
    """Follow a measured angle that has wrapped."""
    fit, jump = p.fit, whole_turns(side, x - p.fit.state)
    if some(mag(jump) > 0.0):
        fit.state, fit.anchor, fit.visited = fit.state + jump, fit.anchor + jump, fit.visited + jump
        fit.filter.mean[0] += jump
        p.surrogate.origin += jump
        for i in range(p.path.grid.stages + 1):
            p.path.node[i, 0] += jump


@kernel
def fit_surrogate(learner: Learner, control: Control, direct: Mask, changed: bool) -> None:
    """Learn from the reading, after the memory has. End blind probing as soon as possible."""
    side, p, seen = learner.side, control.planner, control.planner.evidence
    seen.x, seen.xdot = control.reading.x, where(direct, control.reading.xdot, 0.0)
    seen.direct = where(direct, p.path.grid.is_state, 0.0)
    seen.differenced, seen.changed = control.task.settings.differenced, changed
    seen.acting, seen.mean = control.reading.acting, control.past.mean
    _change_branch(side, p, seen.x)
    p.fit.reach = p.objective.reach
    consult_memory(learner, control.provable, p.fit)
    identify(side, p.fit, p.surrogate, seen)
    control.probe.blind &= not p.fit.knows_gains
    if changed:
        p.curiosity.bursts = 0


@inline
def _after_delay(side: Side, control: Control, x: Vec) -> Vec:
    """Follow the commands in flight on the surrogate, which has no offset."""
    p, schedule, value = control.planner, control.schedule, control.flight.value
    for span in range(FIRST_STRIDE, schedule.spans):
        mean, _, value = over_span(side, control.actuators, schedule, control.flight, span, value)
        later = coast(p.path, p.surrogate, x, mid(mean), schedule.duration[span], p.riccati)
        x = where(plausible(later), later, x)
    return x


@kernel
def follow_plan(side: Side, control: Control) -> None:
    """Plan from where the new command will start to act, and ask the choice for that command."""
    p, affine, probe = control.planner, control.affine, control.probe
    x = control.reading.x if p.fit.ignored else p.fit.state
    if TIMED:
        x = _after_delay(side, control, x)
    margin = side.state_noise * 2.0
    if affine.enclosed:
        next_state = image(affine, affine.A_plus, point(control.ideal.centre), side.m)
        margin = fma(rad(next_state), 1.5, margin)
    p.margin = maximum(margin, minimum(p.margin * _MARGIN_DECAY, margin * 4.0))
    explore(p.fit, p.objective, side.m, p.barrier.held, p.curiosity)
    p.objective.nudge = p.curiosity.nudge
    wanted = replan(side, control.task, p, x, control.ideal.centre, mid(control.actuators.value))
    p.warm &= not (probe.active and probe.blind) and p.fit.ignored == 0
    if p.curiosity.left:
        control.outcome.status |= _LEARNING
    if not (p.barrier.converged and p.has_plan):
        control.outcome.status |= _ITERATION_LIMIT
    begin_near(control.task, affine, control.ideal, probe, wanted, control.choice)
