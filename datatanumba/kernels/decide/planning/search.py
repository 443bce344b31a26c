"""A way out of a local optimum, such as a pendulum that leans on its torque and never swings.

While a plan does not arrive, each tick tries a few commands that switch between the limits at
quasi-random times. One that is clearly cheaper becomes the path that the Newton step refines.
"""

from datatanumba._base.limits import CEILING
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Vec,
    box,
    clip,
    every,
    fma,
    hi,
    inside,
    lane_mask,
    lo,
    nearest_integer,
    splat,
    total,
    where,
)
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.decide.cost import curvature
from datatanumba.kernels.decide.planning.dense import BLOCKS, vector
from datatanumba.kernels.decide.planning.objective import Objective, errors_at, stake
from datatanumba.kernels.decide.planning.path import Grid, Path, acting_of, command_of, fill
from datatanumba.kernels.decide.planning.surrogate import Surrogate, rate_at
from datatanumba.kernels.decide.task import Constraints, Task
from datatanumba.kernels.learn.side import Side, plausible

TRIALS = 6
# A trial must cost less than this share of the plan.
_CLEARLY = 0.95
# Irrational steps, which spread the switching times of consecutive trials evenly.
_STEPS = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)


class Search(Record):
    """The path on trial."""

    trials: int  # So far.
    node: Matrix[Vec] = sized("nodes", vector)


@inline
def _stage_cost(
    side: Side, task: Task, o: Objective, grid: Grid, i: int, node: Array[Vec]
) -> float:
    cost = task.goal.cost
    e, v = errors_at(
        side, o.reference, task.goal, i, node[0] * grid.is_state, command_of(grid, node)
    )
    on_state, on_input = curvature(cost, grid.m, e, v)
    return total(fma(on_state, 0.5, cost.q) * e + fma(on_input, 0.5, cost.r) * v) * grid.weight[i]


@inline
def _is_allowed(side: Side, constraints: Constraints, x: Vec) -> bool:
    allowed = every(inside(x, side.domain) & plausible(x))
    for r in range(constraints.count):
        allowed &= total(constraints.normal[r] * x) <= constraints.bound[r]
    return allowed


@inline
def _fraction(a: Vec) -> Vec:
    return a - nearest_integer(a) + 0.5


@kernel
def _runge_kutta(s: Surrogate, x: Vec, u: Vec, length: float) -> Vec:
    slope = mean = splat(0.0)
    for part in range(4):
        ahead = 0.0 if part == 0 else 1.0 if part == 3 else 0.5
        slope = rate_at(s, fma(slope, ahead * length, x), u, False)
        mean = fma(slope, 1.0 / 3.0 if ahead == 0.5 else 1.0 / 6.0, mean)
    return fma(mean, length, x)


@kernel
def _try(side: Side, task: Task, s: Surrogate, o: Objective, path: Path, search: Search) -> float:
    """Follow the next trial's commands from the path's start. Return their cost."""
    grid, seed, quickness = path.grid, splat(0.0), splat(0.0)
    search.trials = (search.trials + 1) & 0xFFFFF
    for l in range(grid.m):
        seed = where(lane_mask(l), float(search.trials * (l + 1)), seed)
        quickness = where(lane_mask(l), grid.quickness[l], quickness)
    upward = _fraction(seed * _STEPS[0]) > 0.5
    switch = _fraction(seed * _STEPS[1]) * (0.5 * o.tempo.horizon)
    hold = fma(_fraction(seed * _STEPS[2]), 0.6, 0.1) * o.tempo.horizon
    start, limits = path.node[0, 0] * grid.is_state, clip(side.input_domain, side.limits)
    x, u, acting = start, command_of(grid, path.node[0]), acting_of(grid, path.node[0])
    cost = time = 0.0
    for i in range(grid.stages):
        length = grid.length[i]
        due = switch < time + 0.5 * length
        upward, switch = (upward & ~due) | (due & ~upward), where(due, switch + hold, switch)
        step = task.settings.rate_step * (grid.spacing[i] / task.settings.dt)
        u = clip(where(upward, hi(limits), lo(limits)), box(u - step, u + step))
        before, left = acting, where(quickness > 0.0, 1.0 / fma(quickness, length, 1.0), 0.0)
        acting = fma(before - u, left, u)
        x, time = _runge_kutta(s, x, acting, length), time + length
        if not _is_allowed(side, task.constraints, x):
            return CEILING
        fill(grid, search.node[i + 1], x, u, acting)
        cost += _stage_cost(side, task, o, grid, i, search.node[i + 1])
        cost += 0.5 * total(s.wariness * (x - start) * (x - start)) * stake(o) * grid.weight[i]
    return cost


@kernel
def challenge(
    side: Side, task: Task, s: Surrogate, o: Objective, path: Path, search: Search
) -> bool:
    """Replace the path by the best of a few trials, if that is clearly cheaper. Say if it was."""
    grid, replaced = path.grid, False
    best = -(1.0 - _CLEARLY) * o.level * o.tempo.horizon
    for i in range(grid.stages):
        best += _stage_cost(side, task, o, grid, i, path.node[i + 1])
    for _ in range(TRIALS):
        cost = _try(side, task, s, o, path, search)
        if cost < best:
            best, replaced = cost, True
            for i in range(1, grid.stages + 1):
                for b in range(BLOCKS):
                    path.node[i, b] = search.node[i, b]
    return replaced
