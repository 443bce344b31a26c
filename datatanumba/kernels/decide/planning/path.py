"""The planned path, and the linear model of each stage along it.

A node holds the states, then the command that led to it, then the actuators that lag.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    clip,
    fma,
    lane_mask,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Constants, Matrix, Record, sized
from datatanumba.kernels.decide.planning.dense import (
    BLOCKS,
    apply,
    column,
    get,
    multiply,
    put,
    square,
    transpose,
    unit,
    vector,
)
from datatanumba.kernels.decide.planning.riccati import Riccati
from datatanumba.kernels.decide.planning.surrogate import Surrogate, rate_at

MOST_SQUARINGS = 24
# A stage ends early once a state has grown this much, as the sweep would lose all its digits.
_MOST_GROWTH = 100.0


class Grid(Constants):
    """The stages, and the parts of a node."""

    stages: int
    n: int
    m: int
    size: int
    is_state: Vec
    is_input: Array[Vec] = sized(vector)
    actuator: Array[int] = sized("inputs")  # Where a node holds the input that acts.
    quickness: Array[float] = sized("inputs")  # The inverse of the lag, or 0.
    length: Array[float] = sized("stages")
    spacing: Array[float] = sized("stages")  # From the middle of the stage before.
    weight: Array[float] = sized("stages")  # Of the cost at the stage's end.
    advance: Array[float] = sized("stages")  # The share of the stage that one period is.
    stiffening: Array[float] = sized("stages")  # Of the price, where a stage could hide a zigzag.
    caution: Array[float] = sized("stages")  # Rises from 0 to 1 early in the horizon.


class Path(Record):
    """The nodes, of which the first is the start."""

    grid: Grid
    node: Matrix[Vec] = sized("nodes", vector)
    middle: Matrix[Vec] = sized("stages", vector)  # Where each stage was linearised.
    rate: Array[Vec] = sized("stages")  # There.
    jacobian: Matrix[Vec] = sized("stages", square)
    power: Matrix[Vec] = sized(3, square)
    series: Matrix[Vec] = sized(4, vector)
    drift: Array[Vec] = sized(vector)
    work: Array[Vec] = sized(vector)


@inline
def command_of(grid: Grid, node: Array[Vec]) -> Vec:
    """Return a node's command."""
    u = splat(0.0)
    for l in range(grid.m):
        u = where(lane_mask(l), get(node, grid.n + l), u)
    return u


@inline
def acting_of(grid: Grid, node: Array[Vec]) -> Vec:
    """Return the input that acts at a node."""
    u = splat(0.0)
    for l in range(grid.m):
        u = where(lane_mask(l), get(node, grid.actuator[l]), u)
    return u


@inline
def fill(grid: Grid, node: Array[Vec], x: Vec, command: Vec, acting: Vec) -> None:
    """Write a node."""
    for b in range(BLOCKS):
        node[b] = splat(0.0) if b else x * grid.is_state
    for l in range(grid.m):
        put(node, grid.actuator[l], acting[l])
        put(node, grid.n + l, command[l])


@inline
def shift(path: Path) -> None:
    """Move every node but the first and the last one period along the path."""
    for i in range(1, path.grid.stages):
        for b in range(BLOCKS):
            here = path.node[i, b]
            path.node[i, b] = fma(path.node[i + 1, b] - here, path.grid.advance[i], here)


@inline
def _take_tangent(path: Path, s: Surrogate, i: int) -> None:
    """Find the derivative of a whole node at the stage's middle, and its Jacobian."""
    grid, middle, jacobian, rate = path.grid, path.middle[i], path.jacobian[i], path.series[0]
    for b in range(BLOCKS):
        rate[b] = splat(0.0)
    rate[0] = path.rate[i] = rate_at(s, middle[0], acting_of(grid, middle), True)
    for p in range(grid.n):
        jacobian[p * BLOCKS] = s.jacobian[p]
    for l in range(grid.m):
        at, quickness = grid.actuator[l], grid.quickness[l]
        jacobian[at * BLOCKS] = s.entry[l + 1]
        if quickness > 0.0:
            put(column(jacobian, at), at, -quickness)
            put(column(jacobian, grid.n + l), at, quickness)
            put(rate, at, quickness * (get(middle, grid.n + l) - get(middle, at)))


@inline
def _count_squarings(path: Path, length: float) -> int:
    """Halve a step until no mode outruns it, judged by diagonals of powers, which have no unit."""
    third = fourth = 0.0
    for j in range(path.grid.size):
        third = max(third, abs(get(column(path.power[1], j), j)))
        fourth = max(fourth, abs(get(column(path.power[2], j), j)))
    third, fourth = third * length**3, fourth * length**4
    for squarings in range(MOST_SQUARINGS):
        if third <= 2.0 and fourth <= 1.0:
            return squarings
        third, fourth = third / 8.0, fourth / 16.0
    return MOST_SQUARINGS


@inline
def _growth(path: Path, flow: Array[Vec]) -> float:
    largest = 0.0
    for p in range(path.grid.n):
        largest = max(largest, abs(flow[p * BLOCKS, p]))
    return largest


@kernel
def _exponentiate(path: Path, jacobian: Array[Vec], length: float, flow: Array[Vec]) -> None:
    """Solve `y' = jacobian y + series[0]`: after `length`, `y` is `flow y + drift`.

    A fourth-order Taylor step is doubled until it spans the stage, so fast poles do no harm.
    """
    size, power, series = path.grid.size, path.power, path.series
    multiply(jacobian, jacobian, power[0], size)
    multiply(power[0], jacobian, power[1], size)
    multiply(power[0], power[0], power[2], size)
    for b in range(BLOCKS):
        series[1, b] = apply(jacobian, series[0], b, size)
        series[2, b] = apply(power[0], series[0], b, size)
        series[3, b] = apply(power[1], series[0], b, size)
    squarings = _count_squarings(path, length)
    h = length / (1 << squarings)
    second, third, fourth = h * h / 2.0, h * h * h / 6.0, h * h * h * h / 24.0
    for b in range(BLOCKS):
        low = fma(series[1, b], second, series[0, b] * h)
        path.drift[b] = fma(series[3, b], fourth, fma(series[2, b], third, low))
        for j in range(size):
            at = j * BLOCKS + b
            low = fma(power[0, at], second, fma(jacobian[at], h, unit(j, b)))
            flow[at] = fma(power[2, at], fourth, fma(power[1, at], third, low))
    for _ in range(squarings):
        if _growth(path, flow) > _MOST_GROWTH:
            break
        multiply(flow, flow, power[0], size)
        for b in range(BLOCKS):
            path.work[b] = apply(flow, path.drift, b, size)
        for b in range(BLOCKS):
            path.drift[b] += path.work[b]
        for at in range(size * BLOCKS):
            flow[at] = power[0, at]


@kernel
def linearise_path(path: Path, s: Surrogate, domain: Box, r: Riccati) -> None:
    """Give each stage its transition, and the defect by which it misses the next node."""
    grid = path.grid
    for i in range(grid.stages):
        middle = path.middle[i]
        for b in range(BLOCKS):
            end = path.node[i + 1, b]
            middle[b] = where(grid.is_input[b] > 0.0, end, (path.node[i, b] + end) * 0.5)
        middle[0] = where(grid.is_state > 0.0, clip(middle[0], domain), middle[0])
        _take_tangent(path, s, i)
        _exponentiate(path, path.jacobian[i], grid.length[i], r.transition[i])
        r.growth[i] = _growth(path, r.transition[i])
        transpose(r.transition[i], r.transposed[i], grid.size)
        for b in range(BLOCKS):
            path.work[b] = where(grid.is_input[b] > 0.0, 0.0, path.node[i, b] - path.middle[i, b])
        for b in range(BLOCKS):
            moved = apply(r.transition[i], path.work, b, grid.size) + path.drift[b]
            r.defect[i, b] = moved + (path.middle[i, b] - path.node[i + 1, b])


@kernel
def coast(path: Path, s: Surrogate, x: Vec, u: Vec, length: float, r: Riccati) -> Vec:
    """Return the state after `u` has acted for a short time. The first stage serves as scratch."""
    fill(path.grid, path.middle[0], x, u, u)
    _take_tangent(path, s, 0)
    _exponentiate(path, path.jacobian[0], length, r.transition[0])
    return fma(path.drift[0], path.grid.is_state, x)
