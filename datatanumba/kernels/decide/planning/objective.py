"""The cost of a plan: the user's, summed over time, and what keeps the plan well behaved.

Each addition is scaled by the user's cost itself, and is zero at rest. So none depends on units,
and none leaves an offset.
"""

import math

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Vec,
    every,
    fma,
    greatest,
    lane_mask,
    mag,
    maximum,
    nearest_integer,
    splat,
    total,
    where,
)
from datatanumba._compiler.records import Array, Constants, Matrix, Record, sized
from datatanumba.kernels.decide.planning.dense import (
    BLOCKS,
    apply,
    column,
    extent,
    get,
    put,
    square,
    unit,
    vector,
)
from datatanumba.kernels.decide.planning.kalman import TINY
from datatanumba.kernels.decide.planning.path import Grid, Path, command_of, fill
from datatanumba.kernels.decide.planning.riccati import Riccati
from datatanumba.kernels.decide.task import Goal
from datatanumba.kernels.learn.side import Side, plausible

_TURN = 2.0 * math.pi
# Added to the price's diagonal: a share of itself, of the largest effect, and of the present cost.
_OWN_RIDGE, _SHARED_RIDGE, _LEVEL_RIDGE = 1e-2, 1e-5, 0.4
# A command that crosses its range more often than this in a horizon is hunting.
_CALM, _FRANTIC = 3.5, 10.0


class Tempo(Constants):
    """The times that scale the additions."""

    horizon: float
    smoothing: float
    near: int  # The stages that `smoothing` spans.
    far: int  # Those of a quarter of the horizon.
    span: Vec  # Of the input limits.


class Reference(Record):
    """Set-points that vary over the horizon, in place of the goal's."""

    has_states: bool
    has_inputs: bool
    states: Array[Vec] = sized("nodes")
    inputs: Array[Vec] = sized("nodes")


class Objective(Record):
    """The cost in the layout of a node, and its expansion about the path."""

    tempo: Tempo
    reference: Reference
    hessian: Array[Vec] = sized(square)
    linear: Array[Vec] = sized(vector)
    price: Array[Vec] = sized("inputs")  # The Hessian in the rate of the command.
    flat_price: Vec  # A diagonal that is added to it, alike in all stages.
    gradient: Matrix[Vec] = sized("stages", vector)
    change: Array[Vec] = sized("stages")  # Of the command.
    nudge: Vec  # What the price takes off the first change.
    # Sizes of the cost per second: at the path's ends, on average, and one that is only noise.
    first: float
    last: float
    level: float
    negligible: float
    recent: float  # The largest at the start, fading.
    activity: float  # How many times the command has lately crossed its range.
    swing: float  # The cost of what the inputs can do within the smoothing time.
    reach: Vec  # How far they can move each state within a quarter of the horizon.
    response: Matrix[Vec] = sized("inputs", vector)
    error: Array[Vec] = sized(vector)
    work: Array[Vec] = sized(vector)


@inline
def whole_turns(side: Side, difference: Vec) -> Vec:
    """Round the lanes that are angles to whole turns. The others become zero."""
    return nearest_integer(difference * (1.0 / _TURN)) * side.angle * _TURN


@inline
def is_usable(reference: Reference, stages: int) -> bool:
    """Say whether every set-point in use is finite."""
    usable = True
    if reference.has_states:
        for i in range(stages + 1):
            usable &= every(plausible(reference.states[i]))
    if reference.has_inputs:
        for i in range(stages):
            usable &= every(plausible(reference.inputs[i]))
    return usable


@inline
def errors_at(
    side: Side, reference: Reference, goal: Goal, i: int, x: Vec, u: Vec
) -> tuple[Vec, Vec]:
    """Return how far the end of stage `i` and its command are from their set-points."""
    error = x - (reference.states[i + 1] if reference.has_states else goal.target)
    effort = u - (reference.inputs[i] if reference.has_inputs else goal.input_target)
    return error - whole_turns(side, error), effort


@inline
def _lay_out(o: Objective, grid: Grid, goal: Goal) -> None:
    cost, n, hessian = goal.cost, grid.n, o.hessian
    for at in range(grid.size * BLOCKS):
        hessian[at] = splat(0.0)
    for p in range(n):
        hessian[p * BLOCKS] = cost.Q[p] * 2.0
    fill(grid, o.linear, cost.q, cost.r, splat(0.0))
    if cost.weighs_inputs:
        for l in range(grid.m):
            fill(grid, column(hessian, n + l), cost.S[l] * 2.0, cost.R[l] * 2.0, splat(0.0))
            for p in range(n):
                put(column(hessian, p), n + l, 2.0 * cost.S[l, p])


@kernel
def expand(side: Side, o: Objective, path: Path, goal: Goal) -> None:
    """Find the user's cost along the path, and its gradient at each node."""
    grid, level = path.grid, 0.0
    _lay_out(o, grid, goal)
    before = command_of(grid, path.node[0])
    for i in range(grid.stages):
        node, size = path.node[i + 1], splat(0.0)
        command = command_of(grid, node)
        error, effort = errors_at(side, o.reference, goal, i, node[0], command)
        fill(grid, o.error, error, effort, splat(0.0))
        for b in range(BLOCKS):
            bent = apply(o.hessian, o.error, b, grid.size)
            o.gradient[i, b] = (bent + o.linear[b]) * grid.weight[i]
            size += fma(bent * 0.5, o.error[b], mag(o.linear[b] * (node[b] - path.node[0, b])))
        o.change[i], before, o.last = command - before, command, total(size)
        o.first = o.first if i else o.last
        level += o.last * grid.weight[i]
    o.level = max(level, 0.0) / o.tempo.horizon


@inline
def _add_effect(o: Objective, grid: Grid, weight: float) -> None:
    for l in range(grid.m):
        bent = splat(0.0)
        for p in range(grid.n):
            bent = fma(o.hessian[p * BLOCKS], o.response[l, 0, p], bent)
        bent *= grid.is_state * weight
        for h in range(grid.m):
            o.price[l] += where(lane_mask(h), total(bent * o.response[h, 0]), 0.0)


@inline
def _follow_steps(o: Objective, grid: Grid, r: Riccati) -> None:
    """Follow a unit step of each input. Leave the mean cost of the responses in `o.price`."""
    tempo, elapsed = o.tempo, 0.0
    o.reach = splat(0.0)
    for l in range(grid.m):
        o.price[l] = splat(0.0)
        for b in range(BLOCKS):
            o.response[l, b] = unit(grid.n + l, b)
    for i in range(tempo.far):
        reach = splat(0.0)
        for l in range(grid.m):
            for b in range(BLOCKS):
                o.work[b] = apply(r.transition[i], o.response[l], b, grid.size)
            for b in range(BLOCKS):
                o.response[l, b] = o.work[b]
            reach = fma(mag(o.response[l, 0]), tempo.span[l], reach)
        o.reach = maximum(o.reach, reach * grid.is_state)
        if i < tempo.near:
            elapsed += grid.length[i]
            _add_effect(o, grid, grid.weight[i] if i + 1 < tempo.near else 0.5 * grid.length[i])
    for l in range(grid.m):
        o.price[l] /= elapsed


@kernel
def set_price(side: Side, o: Objective, grid: Grid, r: Riccati) -> None:
    """Price a change of the command by what a step of that size does to the cost, soon after.

    That puts the loop's bandwidth near the inverse of the smoothing time, whatever the weights,
    the gains and the order of the plant.
    """
    span, direct, noise = o.tempo.span, total(mag(o.linear[0]) * o.reach), 0.0
    _follow_steps(o, grid, r)
    o.swing = TINY
    for l in range(grid.m):
        at = grid.n + l
        o.swing += o.price[l, l] * span[l] ** 2
        direct += (get(column(o.hessian, at), at) * span[l] + abs(get(o.linear, at))) * span[l]
    o.swing += 1e-6 * direct
    for p in range(grid.n):
        noise += o.hessian[p * BLOCKS, p] * side.at.state_noise[p] ** 2
    o.negligible = 0.01 * o.swing + 25.0 * noise
    o.recent = max(o.first, o.recent * (1.0 - 0.25 * grid.length[0] / o.tempo.smoothing))
    hunting = max(min(o.activity, _FRANTIC) - _CALM, 0.0) ** 2 * o.recent
    per_range = o.tempo.smoothing**2 / (span * span + 1e-60)
    o.flat_price = per_range * (_SHARED_RIDGE * o.swing + _LEVEL_RIDGE * o.level + hunting)
    for l in range(grid.m):
        ridge = where(lane_mask(l), _OWN_RIDGE * o.price[l, l], 0.0)
        o.price[l] = (o.price[l] + ridge) * o.tempo.smoothing**2


@inline
def note_activity(o: Objective, grid: Grid, change: Vec) -> None:
    """Count a change of the command. Where the model errs, a saturated loop can hunt for ever."""
    fading = min(grid.length[0] / o.tempo.horizon, 0.5)
    o.activity = o.activity * (1.0 - fading) + greatest(mag(change) / (o.tempo.span + 1e-30)) + TINY


@inline
def stake(o: Objective) -> float:
    """Return the cost per second that a manoeuvre is about, however long the horizon goes on."""
    return max(o.level, 0.2 * o.first, 0.1 * o.swing)


@inline
def restrain(o: Objective, path: Path, wariness: Vec) -> None:
    """Charge the present cost again for straying as far as the model's gains can be trusted."""
    grid, wary = path.grid, wariness * stake(o)
    for i in range(grid.stages):
        away = path.node[i + 1, 0] - path.node[0, 0]
        o.gradient[i, 0] = fma(away, wary * grid.weight[i], o.gradient[i, 0])
    for p in range(grid.n):
        o.hessian[p * BLOCKS] += where(lane_mask(p), wary, 0.0)


@inline
def price_column(o: Objective, grid: Grid, i: int, l: int) -> Vec:
    """Return a column of the Hessian in the change of the command at stage `i`."""
    flat = where(lane_mask(l), o.flat_price, 0.0)
    return fma(o.price[l], grid.stiffening[i], flat) * (1.0 / grid.spacing[i])


@inline
def priced(o: Objective, grid: Grid, i: int, change: Vec) -> Vec:
    """Multiply a change by that Hessian."""
    result = splat(0.0)
    for l in range(grid.m):
        result = fma(price_column(o, grid, i, l), change[l], result)
    return result


@inline
def pose_cost(o: Objective, grid: Grid, r: Riccati) -> None:
    """Write the cost of a step away from the path."""
    for i in range(grid.stages):
        for at in range(extent(grid.size) * BLOCKS):
            r.hessian[i, at] = o.hessian[at] * grid.weight[i]
        for b in range(BLOCKS):
            r.gradient[i, b] = o.gradient[i, b]
        for l in range(grid.m):
            r.control_hessian[i, l] = price_column(o, grid, i, l)
        r.control_gradient[i] = priced(o, grid, i, o.change[i] if i else o.change[0] - o.nudge)
