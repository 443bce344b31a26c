"""One tick of planning: shift the last plan, linearise along it, and take a Newton step."""

from datatanumba._base.limits import CEILING
from datatanumba._compiler.build import feature
from datatanumba._compiler.jit import kernel
from datatanumba._compiler.lanes import Vec, clip, every, fma, splat, total, where
from datatanumba._compiler.records import Record
from datatanumba.kernels.decide.planning.barrier import Barrier, find_step
from datatanumba.kernels.decide.planning.bounds import Bounds, set_bounds
from datatanumba.kernels.decide.planning.dense import BLOCKS, apply
from datatanumba.kernels.decide.planning.explore import Curiosity
from datatanumba.kernels.decide.planning.fit import Fit
from datatanumba.kernels.decide.planning.identify import Evidence
from datatanumba.kernels.decide.planning.objective import (
    Objective,
    expand,
    note_activity,
    priced,
    restrain,
    set_price,
)
from datatanumba.kernels.decide.planning.path import (
    Path,
    acting_of,
    command_of,
    fill,
    linearise_path,
    shift,
)
from datatanumba.kernels.decide.planning.riccati import Riccati
from datatanumba.kernels.decide.planning.search import Search, challenge
from datatanumba.kernels.decide.planning.surrogate import Surrogate, rate_at
from datatanumba.kernels.decide.task import Task
from datatanumba.kernels.learn.side import Side, plausible

PLAN = feature("plan")

# A step is taken whole if it is this small beside the cost, and never cut to less than this share.
_SMALL_STEP, _LEAST_SHARE = 1e-4, 0.05
# A plan has arrived if its end costs less than this share of its start.
_ARRIVED = 0.05


class Planner(Record):
    """Everything that planning keeps."""

    # The model.
    evidence: Evidence
    fit: Fit
    surrogate: Surrogate
    curiosity: Curiosity
    # The plan.
    path: Path
    search: Search
    has_plan: bool
    warm: bool  # Whether the next plan starts from this one.
    margin: Vec  # How far it stays from the limits on each state.
    # Its QP.
    objective: Objective
    bounds: Bounds
    barrier: Barrier
    riccati: Riccati


@kernel
def _trusted_share(p: Planner) -> float:
    """Return the share of the step that minimises the Lagrangian along it.

    The QP knows the cost's curvature. That of the dynamics shows in the error of their tangents.
    """
    path, r, o, grid, step = p.path, p.riccati, p.objective, p.path.grid, p.barrier.step
    bent = missed = before = splat(0.0)
    for i in range(grid.stages):
        for b in range(BLOCKS):
            pushed = apply(o.hessian, step[i], b, grid.size) * grid.weight[i]
            bent = fma(pushed, step[i, b], bent)
        command = command_of(grid, step[i])
        bent, before = fma(priced(o, grid, i, command - before), command - before, bent), command
    known = 0.5 * total(bent)
    if not known > _SMALL_STEP * (o.level + o.negligible) * o.tempo.horizon:
        return 1.0
    move, at = path.work, path.drift
    for i in range(grid.stages):
        for b in range(BLOCKS):
            start, end = step[i - 1, b] if i else splat(0.0), step[i, b]
            move[b] = where(grid.is_input[b] > 0.0, end, (start + end) * 0.5)
            at[b] = path.middle[i, b] + move[b]
        tangent = path.rate[i] + apply(path.jacobian[i], move, 0, grid.size)
        error = (rate_at(p.surrogate, at[0], acting_of(grid, at), False) - tangent) * grid.is_state
        costate = apply(r.hessian[i], r.state[i], 0, grid.size) + r.gradient[i, 0]
        missed = fma(error * costate, grid.length[i], missed)
    return max(known / (known + max(total(missed), 0.0)), _LEAST_SHARE)


@kernel
def replan(side: Side, task: Task, p: Planner, x: Vec, last: Vec, acting: Vec) -> Vec:
    """Improve the plan from `x`, after the command `last`. Return its first command.

    If the numbers overflow, there is no plan, and `last` is returned.
    """
    path, o, grid = p.path, p.objective, p.path.grid
    if p.warm:
        shift(path)
    for i in range(1 if p.warm else grid.stages + 1):
        fill(grid, path.node[i], x, last, acting)
    falls_short = o.last > max(_ARRIVED * o.first, o.negligible) and not p.barrier.held
    if p.warm and p.surrogate.form.winding and falls_short:
        p.warm = not challenge(side, task, p.surrogate, o, path, p.search)
    linearise_path(path, p.surrogate, side.domain, p.riccati)
    expand(side, o, path, task.goal)
    set_price(side, o, grid, p.riccati)
    restrain(o, path, p.surrogate.wariness)
    set_bounds(side, task, path, o, p.margin, p.bounds)
    find_step(o, p.bounds, grid, p.warm, p.riccati, p.barrier)
    share, finite = _trusted_share(p) if p.surrogate.form.curved else 1.0, True
    for i in range(grid.stages):
        for b in range(BLOCKS):
            path.node[i + 1, b] = node = fma(p.barrier.step[i, b], share, path.node[i + 1, b])
            finite &= every(plausible(node))
    p.warm = p.has_plan = finite
    if not (finite and o.recent < CEILING):
        o.recent = 0.0
    command = clip(command_of(grid, path.node[1]), side.limits) if finite else last
    note_activity(o, grid, command - last)
    return command
