"""A primal-dual interior-point method for the plan's QP, which goes on from tick to tick.

Each limit reads `row + slack = bound + give * multiplier`, so one that cannot be kept gives way,
at a steep quadratic price. The barrier stays at a fixed share of the cost: small enough to cost
nothing, and large enough that the last tick's solution is a good start.
"""

from datatanumba._compiler.jit import kernel
from datatanumba._compiler.lanes import (
    Vec,
    box,
    clip,
    fma,
    greatest,
    maximum,
    minimum,
    splat,
    total,
    where,
)
from datatanumba._compiler.records import Matrix, Record, sized
from datatanumba.kernels.decide.planning.bounds import Bounds, add_penalty, groups, row_of
from datatanumba.kernels.decide.planning.dense import BLOCKS, vector
from datatanumba.kernels.decide.planning.objective import Objective, pose_cost
from datatanumba.kernels.decide.planning.path import Grid
from datatanumba.kernels.decide.planning.riccati import Riccati, follow, sweep

MOST_ITERATIONS = 8
# The product of slack and multiplier to end at, as a share of the cost; and to start cold from.
_BARRIER, _COLD = 1e-3, 100.0
# A warm start leaves at least this share of a row's scale as slack, unless its multiplier is large.
_LEAST_SLACK = 1e-2
_TO_BOUNDARY, _CENTRING = 0.99, 0.1


class Barrier(Record):
    """The solver's state. Multipliers are for each unit of their stage's weight."""

    target: float
    product: float  # The mean of slack times multiplier.
    iterations: int
    converged: bool
    held: bool  # Whether limits on the state press on the end of the plan.
    step: Matrix[Vec] = sized("stages", vector)  # The result: how far to move each node.
    slack: Matrix[Vec] = sized("stages", groups)
    multiplier: Matrix[Vec] = sized("stages", groups)
    # The multiplier after a Newton step is force + stiffness * row.
    stiffness: Matrix[Vec] = sized("stages", groups)
    force: Matrix[Vec] = sized("stages", groups)
    slack_step: Matrix[Vec] = sized("stages", groups)


@kernel
def _warm_start(bounds: Bounds, grid: Grid, warm: bool, barrier: Barrier) -> None:
    """Shift the multipliers by one period, and put them and the slacks well inside their cone."""
    target, product = barrier.target * (1.0 if warm else _COLD), splat(0.0)
    for e in range(bounds.used):
        g = bounds.group[e]
        kept, least = bounds.live[g] * (1.0 if warm else 0.0) > 0.0, bounds.scale[g] * _LEAST_SLACK
        for i in range(grid.stages):
            old = barrier.multiplier[i, g]
            if i + 1 < grid.stages:
                old = fma(barrier.multiplier[i + 1, g] - old, grid.advance[i + 1], old)
            old = where(kept, old, 0.0)
            gap = fma(bounds.give[g], old, bounds.room[i, g])
            barrier.multiplier[i, g] = multiplier = maximum(old, target / maximum(gap, least))
            barrier.slack[i, g] = slack = maximum(gap, target / multiplier)
            product = fma(slack * multiplier, bounds.live[g], product)
    barrier.product = total(product) / (bounds.count * grid.stages)


@kernel
def _impose(bounds: Bounds, grid: Grid, barrier: Barrier, aim: float, r: Riccati) -> None:
    """Add the penalty whose minimiser is the Newton step toward the product `aim`."""
    for e in range(bounds.used):
        g = bounds.group[e]
        for i in range(grid.stages):
            slack, multiplier = barrier.slack[i, g], barrier.multiplier[i, g]
            inverse = bounds.live[g] / fma(bounds.give[g], multiplier, slack)
            barrier.stiffness[i, g] = stiffness = multiplier * inverse
            barrier.force[i, g] = force = fma(multiplier, slack - bounds.room[i, g], aim) * inverse
            add_penalty(bounds, r, i, g, stiffness * grid.weight[i], force * grid.weight[i])


@kernel
def _take_step(bounds: Bounds, grid: Grid, r: Riccati, barrier: Barrier) -> float:
    """Move toward the solution in `r`, as far as the slacks allow. Return that share.

    Each multiplier goes as far as it can by itself, so that a limit newly met stiffens at once.
    """
    worst = product = splat(0.0)
    for e in range(bounds.used):
        g = bounds.group[e]
        for i in range(grid.stages):
            row = row_of(bounds, g, grid.n, r.state[i], r.control[i])
            barrier.force[i, g] = wanted = fma(barrier.stiffness[i, g], row, barrier.force[i, g])
            slack = fma(bounds.give[g], wanted, bounds.room[i, g] - row)
            barrier.slack_step[i, g] = step = (slack - barrier.slack[i, g]) * bounds.live[g]
            worst = maximum(worst, -step / barrier.slack[i, g])
    share = _TO_BOUNDARY / max(greatest(worst), _TO_BOUNDARY)
    for e in range(bounds.used):
        g = bounds.group[e]
        for i in range(grid.stages):
            old = barrier.multiplier[i, g]
            barrier.slack[i, g] = slack = fma(barrier.slack_step[i, g], share, barrier.slack[i, g])
            least = minimum(old, maximum(old * 0.01, barrier.target * 0.3 / slack))
            barrier.multiplier[i, g] = multiplier = clip(barrier.force[i, g], box(least, old * 1e6))
            product = fma(slack * multiplier, bounds.live[g], product)
    barrier.product = total(product) / (bounds.count * grid.stages)
    for i in range(grid.stages):
        for b in range(BLOCKS):
            barrier.step[i, b] = fma(r.state[i, b] - barrier.step[i, b], share, barrier.step[i, b])
    return share


@kernel
def find_step(
    o: Objective, bounds: Bounds, grid: Grid, warm: bool, r: Riccati, barrier: Barrier
) -> None:
    """Solve the QP of a step away from the path, as far as the cap on iterations allows."""
    barrier.target = _BARRIER * (o.level + 1e-4 * o.negligible)
    _warm_start(bounds, grid, warm, barrier)
    for i in range(grid.stages):
        for b in range(BLOCKS):
            barrier.step[i, b] = splat(0.0)
    left, aim = 1.0, barrier.target
    for iteration in range(MOST_ITERATIONS):
        pose_cost(o, grid, r)
        _impose(bounds, grid, barrier, aim, r)
        sweep(r)
        follow(r)
        share = _take_step(bounds, grid, r, barrier)
        left, aim = left * (1.0 - share), max(barrier.target, _CENTRING * barrier.product)
        barrier.iterations = iteration + 1
        barrier.converged = left < 0.05 and share > 0.5 and aim <= barrier.target
        if barrier.converged:
            break
    barrier.held = False
    for e in range(bounds.used):
        g = bounds.group[e]
        force = barrier.multiplier[grid.stages - 1, g] * bounds.scale[g] * bounds.on_state[g]
        barrier.held |= greatest(force) > 0.1 * o.level
