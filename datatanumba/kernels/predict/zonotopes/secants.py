"""A linear bound on a free part with a curvature, from its values on a grid over the region.

A tangent's error grows with the square of the region, however much data lies there, and so a tube
would end in finite time. Between the points of a grid, a function with the curvature `M` is within
`M / 8` times the sum of the squared spacings of its multilinear interpolant.
"""

from datatanumba._base.limits import CEILING, LARGEST
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    clip,
    every,
    first_lane,
    fma,
    greatest,
    hi,
    hull,
    lane_mask,
    lo,
    mag,
    mid,
    pad,
    point,
    some,
    splat,
    total,
    where,
    widen,
)
from datatanumba._compiler.records import Array, Constants, Record, sized
from datatanumba.kernels.learn.inclusion import free_rate, survey_box
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.side import weigh, widest
from datatanumba.kernels.learn.survey import empty_rows

MOST_POINTS = 64
MOST_GRID_STATES = 6


class Grid(Constants):
    """Which free parts a grid can bound."""

    rows: Vec  # 1 where each is constant or has a curvature.
    states: Vec  # 1 for the states that those depend on.
    curvature: Array[Vec] = sized("columns")


class Secants(Record):
    """The slopes that `take_secants` chose, and its scratch."""

    grid: Grid
    slope: Array[Vec] = sized("states")
    place: Array[Vec] = sized("points")
    value: Array[Box] = sized("points")


@inline
def _count_cells(grid: Grid, width: Vec, curvature: Vec, wanted: Vec) -> tuple[Vec, int]:
    """Return the cells along each state, and the points in all, for an error of about `wanted`."""
    used, cells = grid.states > 0.0, splat(1.0)
    points = 1 << int(total(grid.states))
    for _ in range(MOST_POINTS):
        spacing = where(used, width / cells, 0.0)
        p = first_lane(spacing >= greatest(spacing))
        more = points + points // int(cells[p] + 1.0)
        if more > MOST_POINTS or every(curvature * (total(spacing * spacing) / 8.0) <= wanted):
            break
        cells, points = where(lane_mask(p), cells + 1.0, cells), more
    return cells, points


@kernel
def take_secants(
    learner: Learner, region: Box, x: Vec, u: Vec, wanted: Vec, secants: Secants
) -> Box:
    """Enclose, over `region`, the free parts' rate under `u`, less `slope (state - x)`."""
    side, here, grid, n = learner.side, learner.here, secants.grid, learner.side.n
    curvature, width = weigh(grid.curvature, point(u), side.m), hi(region) - lo(region)
    cells, points = _count_cells(grid, width, curvature, wanted)
    moment = splat(0.0)
    for p in range(n):
        secants.slope[p] = splat(0.0)
    for i in range(points):
        share, rest = splat(0.0), i
        for p in range(n):
            if grid.at.states[p] > 0.0:
                count = int(cells[p]) + 1
                share, rest = where(lane_mask(p), (rest % count) / cells[p], share), rest // count
        place = where(share < 1.0, clip(fma(width, share, lo(region)), region), hi(region))
        secants.place[i] = place = where(grid.states > 0.0, place, x)
        survey_box(side, learner.samples, point(place), False, here, learner.joint, learner.patch)
        if some(empty_rows(side, here)):
            return widest()
        secants.value[i] = value = free_rate(side, here, learner.joint, u)
        # On a full grid, least squares fits each slope by itself.
        lever = where(grid.states > 0.0, (share - 0.5) * width, 0.0)
        moment = fma(lever, lever, moment)
        for p in range(n):
            secants.slope[p] = fma(mid(value) - mid(secants.value[0]), lever[p], secants.slope[p])
    for p in range(n):
        secants.slope[p] = clip(secants.slope[p] / (moment[p] + 1e-200), box(-LARGEST, LARGEST))
    residuals = box(CEILING, -CEILING)
    for i in range(points):
        residual, offset = secants.value[i], point(secants.place[i]) - x
        for p in range(n):
            residual -= point(secants.slope[p]) * offset[p]
        residuals = hull(residuals, residual)
    spacing = fma(mag(region), 2.0**-49, width / cells) * grid.states
    return widen(residuals, pad(curvature * (total(spacing * spacing) / 8.0)))
