"""The limits of a plan, in groups of one to a lane.

The groups are the upper and the lower limits on each block of a node, the same on the change of
the command, and then the user's constraints.
"""

from datatanumba._base.limits import CEILING, LARGEST, MAX_CONSTRAINTS
from datatanumba._compiler.build import Build
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    LANES,
    Vec,
    box,
    clip,
    fma,
    hi,
    lane_mask,
    lo,
    mag,
    maximum,
    minimum,
    some,
    splat,
    total,
    where,
)
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.decide.planning.dense import BLOCKS, vector
from datatanumba.kernels.decide.planning.objective import Objective
from datatanumba.kernels.decide.planning.path import Path, fill
from datatanumba.kernels.decide.planning.riccati import Riccati
from datatanumba.kernels.decide.task import Constraints, Task
from datatanumba.kernels.learn.side import Side

# How far a limit gives under the whole cost, as a share of its scale.
_STATE_GIVE, _INPUT_GIVE = 1e-6, 1e-9
# The shares of the room that later stages leave unused, so that feedback has some to work with.
_STATE_RESERVE, _INPUT_RESERVE = 0.1, 0.2


def groups(build: Build) -> int:
    """Return the most groups."""
    return 2 * vector(build) + 2 + MAX_CONSTRAINTS // build.lanes


class Bounds(Record):
    """The limits `row <= bound` of this tick."""

    used: int
    group: Array[int] = sized(groups)  # Those in use.
    count: float  # Of the limits on one stage.
    live: Array[Vec] = sized(groups)  # 1 where there is a limit.
    on_state: Array[Vec] = sized(groups)  # 1 where it is on states.
    scale: Array[Vec] = sized(groups)  # A large change of the row.
    give: Array[Vec] = sized(groups)
    room: Matrix[Vec] = sized("stages", groups)  # bound - row, on the path.
    constraints: int
    normal: Array[Vec] = sized(MAX_CONSTRAINTS)
    across: Matrix[Vec] = sized(lambda build: MAX_CONSTRAINTS // build.lanes, "states")
    work: Matrix[Vec] = sized(4, vector)


@inline
def row_of(bounds: Bounds, g: int, n: int, node: Array[Vec], change: Vec) -> Vec:
    """Return the limited quantities of a group."""
    if g < 2 * BLOCKS + 2:
        value = node[g >> 1] if g < 2 * BLOCKS else change
        return -value if g & 1 else value
    value = splat(0.0)
    for p in range(n):
        value = fma(bounds.across[g - 2 * BLOCKS - 2, p], node[0, p], value)
    return value


@kernel
def _enlist(
    bounds: Bounds, path: Path, o: Objective, g: int, bound: Vec, give: Vec, scale: Vec, rest: Vec
) -> None:
    """Add a group, unless it is empty. Later stages keep a reserve between `rest` and `bound`."""
    grid, live = path.grid, (give > 0.0) & (mag(bound) < 0.5 * LARGEST)
    if not some(live):
        return
    bounds.group[bounds.used] = g
    bounds.used += 1
    bounds.live[g] = where(live, 1.0, 0.0)
    bounds.on_state[g] = where(live & (give >= _STATE_GIVE), 1.0, 0.0)
    bounds.count += total(bounds.live[g])
    bounds.scale[g] = scale = where(live, scale + maximum(rest - bound, 0.0) + 1e-30, 1.0)
    reserve = maximum(bound - rest, 0.0) * where(give < _STATE_GIVE, _INPUT_RESERVE, _STATE_RESERVE)
    most_room = splat(0.0)
    for i in range(grid.stages):
        edge = bound * grid.spacing[i] if g >> 1 == BLOCKS else bound - reserve * grid.caution[i]
        row = row_of(bounds, g, grid.n, path.node[i + 1], o.change[i])
        bounds.room[i, g] = room = where(live, edge - row, 1.0)
        most_room = maximum(most_room, mag(room))
    # The inputs may reach far beyond the range that the plan and the limit are about.
    used = where(give < _STATE_GIVE, scale, clip(most_room, box(scale * 0.01, scale)))
    bounds.give[g] = used * used * give / (o.level + o.swing)


@inline
def _list_constraints(
    bounds: Bounds, path: Path, o: Objective, constraints: Constraints, margin: Vec, reach: Vec
) -> None:
    n = path.grid.n
    bounds.constraints = constraints.count
    for first in range(0, constraints.count, LANES):
        across, g = bounds.across[first // LANES], 2 * BLOCKS + 2 + first // LANES
        bound = scale = give = splat(0.0)
        for p in range(n):
            across[p] = splat(0.0)
        for r in range(first, min(first + LANES, constraints.count)):
            bounds.normal[r] = normal = constraints.normal[r]
            lane = lane_mask(r - first)
            bound = where(lane, constraints.bound[r] - total(mag(normal) * margin), bound)
            scale = where(lane, total(mag(normal) * reach), scale)
            give = where(lane, _STATE_GIVE, give)
            for p in range(n):
                across[p] = where(lane, normal[p], across[p])
        _enlist(bounds, path, o, g, bound, give, scale, row_of(bounds, g, n, path.node[0], bound))


@kernel
def set_bounds(
    side: Side, task: Task, path: Path, o: Objective, margin: Vec, bounds: Bounds
) -> None:
    """List the domain, the input and rate limits, and the constraints.

    Limits on states are drawn in by `margin`, which leaves room for the certificate's box.
    """
    grid, span, zero = path.grid, o.tempo.span, splat(0.0)
    bound, scale, give, rest = bounds.work[0], bounds.work[1], bounds.work[2], bounds.work[3]
    start, reach = path.node[0, 0], o.reach
    for b in range(BLOCKS):
        mean = zero
        for i in range(grid.stages):
            mean = fma(path.node[i + 1, b], grid.length[i] / o.tempo.horizon, mean)
        rest[b] = where(grid.is_input[b] > 0.0, mean, path.node[0, b])
    for i in range(grid.stages):
        reach = maximum(reach, mag(path.node[i + 1, 0] - start))
    reach = fma(mag(start), 1e-6, reach) * grid.is_state
    width = hi(side.domain) - lo(side.domain)
    margin = minimum(minimum(margin, fma(side.state_noise, 4.0, reach * 0.1)), width * 0.25)
    fill(grid, scale, minimum(reach, width), span, zero)
    fill(grid, give, splat(_STATE_GIVE), splat(_INPUT_GIVE), zero)
    rate = where(
        task.settings.rate_step < span, task.settings.rate_step / task.settings.dt, CEILING
    )
    inputs = clip(side.input_domain, side.limits)
    bounds.used, bounds.count = 0, 0.0
    for lower in range(2):
        if lower:
            fill(grid, bound, -lo(side.domain) - margin, -lo(inputs), zero)
        else:
            fill(grid, bound, hi(side.domain) - margin, hi(inputs), zero)
        for b in range(BLOCKS):
            at = -rest[b] if lower else rest[b]
            _enlist(bounds, path, o, 2 * b + lower, bound[b], give[b], scale[b], at)
        rate_give, rate_scale = where(span > 0.0, _INPUT_GIVE, 0.0), rate * o.tempo.smoothing
        _enlist(bounds, path, o, 2 * BLOCKS + lower, rate, rate_give, rate_scale, zero)
    _list_constraints(bounds, path, o, task.constraints, margin, reach)


@inline
def add_penalty(bounds: Bounds, r: Riccati, i: int, g: int, stiffness: Vec, force: Vec) -> None:
    """Add `stiffness row^2 / 2 + force row` to the cost of stage `i`, for each row of a group."""
    hessian = r.hessian[i]
    if g < 2 * BLOCKS:
        b = g >> 1
        r.gradient[i, b] += -force if g & 1 else force
        for lane in range(LANES):
            hessian[(b * LANES + lane) * BLOCKS + b] += where(lane_mask(lane), stiffness, 0.0)
    elif g < 2 * BLOCKS + 2:
        r.control_gradient[i] += -force if g & 1 else force
        for l in range(r.m):
            r.control_hessian[i, l] += where(lane_mask(l), stiffness, 0.0)
    else:
        first = (g - 2 * BLOCKS - 2) * LANES
        for lane in range(min(LANES, bounds.constraints - first)):
            normal = bounds.normal[first + lane]
            r.gradient[i, 0] = fma(normal, force[lane], r.gradient[i, 0])
            stiff = normal * stiffness[lane]
            for p in range(r.first_input):
                hessian[p * BLOCKS] = fma(stiff, normal[p], hessian[p * BLOCKS])
