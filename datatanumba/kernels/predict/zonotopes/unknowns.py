"""What the memory proves about the unknown parts, in the form that a linearisation takes."""

from datatanumba._base.limits import CEILING
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    LANES,
    Box,
    Mask,
    Vec,
    clip,
    fma,
    lane_mask,
    lane_of,
    mag,
    mid,
    point,
    rad,
    some,
    splat,
    total,
    where,
    widen,
)
from datatanumba.kernels.learn.inclusion import free_rate, survey_box
from datatanumba.kernels.learn.joint import enclose_direction
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.patch import Patch, cover, free_change, free_slope
from datatanumba.kernels.learn.side import Side, weigh
from datatanumba.kernels.learn.survey import empty_rows
from datatanumba.kernels.predict.exponential import inflate
from datatanumba.kernels.predict.zonotopes.linearisation import (
    CONSTANTS,
    INPUTS,
    STATES,
    Linearisation,
    evaluate_centre,
)
from datatanumba.kernels.predict.zonotopes.secants import take_secants

# A grid takes many surveys, so it is tried only where a tangent multiplies the error by this.
_WORTH_A_GRID = 1.5


@kernel
def survey_at(learner: Learner, states: Box, tighten: bool) -> bool:
    """Survey `states`. Return whether the memory agrees with itself there."""
    side, here = learner.side, learner.here
    survey_box(side, learner.samples, states, tighten, here, learner.joint, learner.patch)
    return not some(empty_rows(side, here))


@kernel
def read_constants(learner: Learner, lin: Linearisation) -> None:
    """Take the range of each unknown constant from the last survey."""
    form = lin.form
    for c in range(form.constants):
        slot, k = form.constant[c, 0], form.constant[c, 1]
        lin.region[lane_of(CONSTANTS * LANES + c)] = learner.here.unknown[slot, k]
    for b in range(CONSTANTS, form.blocks):
        lin.centre[b] = mid(lin.region[b])
        lin.extent[b] = mag(lin.region[b] - lin.centre[b])


@kernel
def anchor_constants(learner: Learner, lin: Linearisation, x: Vec, u: Vec, gain: float) -> None:
    """Give a symbol to each row's sum of constants at `x` and `u`, if that is `gain` times tighter.

    Data from near one point proves that sum far better than each constant. Adding the symbol and
    taking the sum away again changes nothing, and leaves the constants only the way from there.
    """
    side, form, direction = learner.side, lin.form, learner.joint.direction
    if not form.anchors:
        return
    lin.centre[STATES], lin.centre[INPUTS] = x, u
    evaluate_centre(lin)
    for slot in range(side.unknowns):
        direction[slot] = splat(0.0)
    apart = point(0.0)
    for c in range(form.constants):
        slot, k = form.constant[c, 0], form.constant[c, 1]
        lin.shift[c] = factor = where(
            lane_mask(k), mid(lin.at_centre[1 + side.n + side.m + c]), 0.0
        )
        direction[slot] += factor
        apart += point(factor) * lin.region[lane_of(CONSTANTS * LANES + c)]
    together = enclose_direction(side, learner.here, learner.joint, direction)
    chosen = (form.anchored > 0.0) & (rad(together) * gain < rad(apart))
    lin.anchor = where(chosen, point(mid(together)), 0.0)
    for c in range(form.constants):
        lin.shift[c] = where(chosen, lin.shift[c], 0.0)
        lin.anchor -= point(lin.shift[c]) * lin.centre[lane_of(CONSTANTS * LANES + c)]
    a = form.constants
    for k in range(side.n):
        if form.at.anchored[k] > 0.0:
            lin.drive[a], a = where(chosen & lane_mask(k), rad(together), 0.0), a + 1


@inline
def _flat_bound(learner: Learner, lin: Linearisation, value: Box) -> tuple[Box, Box]:
    """Enclose the free part over the region: by its ranges, and by its `value` and its cones."""
    side, here, inputs = learner.side, learner.here, lin.region[INPUTS]
    free_change(side, learner.patch, lin.extent[STATES], lin.change)
    radius, ranged = weigh(lin.change, inputs, side.m), point(0.0)
    for j in range(side.m + 1):
        column = widen(here.free[j], lin.change[j]) & learner.patch.free_bounds[j]
        ranged += column * (inputs[j - 1] if j else (1.0, 1.0))
        radius += rad(here.free[j]) * (lin.extent[INPUTS, j - 1] if j else 0.0)
    return ranged, widen(value, radius)


@inline
def _find_tangents(side: Side, patch: Patch, lin: Linearisation) -> None:
    """Enclose the slopes at the centre itself, of the parts that have a curvature."""
    cover(side, point(lin.centre[STATES]), patch)
    for p in range(side.n):
        tangent = where(side.curved[0] > 0.0, free_slope(side, patch, 0, p), 0.0)
        for l in range(side.m):
            column = where(side.curved[l + 1] > 0.0, free_slope(side, patch, l + 1, p), 0.0)
            tangent += column * lin.region[INPUTS, l]
        lin.tangent[p] = tangent


@kernel
def _look(learner: Learner, lin: Linearisation) -> bool:
    """Survey the centre, and cover the region."""
    side, patch = learner.side, learner.patch
    if not survey_at(learner, point(lin.centre[STATES]), False):
        return False
    if side.curves:
        _find_tangents(side, patch, lin)
    cover(side, lin.region[STATES] & side.domain, patch)
    return True


@inline
def _try_secants(learner: Learner, lin: Linearisation, value: Box) -> tuple[Box, Mask]:
    """Return what a grid proves, and the rows in which it beats the tangent."""
    side, error = learner.side, rad(value)
    for p in range(side.n):
        error = fma(rad(lin.tangent[p]), lin.extent[STATES, p], error)
    extent = lin.extent[STATES] * lin.secants.grid.states
    curvature = weigh(lin.secants.grid.curvature, lin.region[INPUTS], side.m)
    error = fma(curvature, 0.5 * total(extent * extent), error)
    rows = (lin.secants.grid.rows > 0.0) & (error > rad(value) * _WORTH_A_GRID)
    if not some(rows):
        return value, rows
    region, x, u = lin.region[STATES] & side.domain, lin.centre[STATES], lin.centre[INPUTS]
    wanted = where(rows, rad(value) * 0.25, CEILING)
    found = take_secants(learner, region, x, u, wanted, lin.secants)
    _look(learner, lin)
    return found, rows & (rad(found) < error)


@inline
def _add_slopes(learner: Learner, lin: Linearisation, sloped: Mask, gridded: Mask) -> None:
    side, patch, inputs = learner.side, learner.patch, lin.region[INPUTS]
    curved = side.curved[0] > 0.0
    if some(gridded):
        free_change(side, patch, lin.extent[STATES], lin.change)
    for l in range(side.m):
        column = widen(learner.here.free[l + 1], where(gridded, lin.change[l + 1], 0.0))
        column = where(sloped | gridded, column, 0.0) + lin.B[l]
        lin.B[l], lin.input_slack[l] = mid(column), lin.input_slack[l] + rad(column)
        curved |= side.curved[l + 1] > 0.0
    for p in range(side.n):
        slope, formula = free_slope(side, patch, 0, p), lin.exponential.matrix[p]
        for l in range(side.m):
            slope += free_slope(side, patch, l + 1, p) * inputs[l]
        whole = where(sloped, slope, where(gridded, lin.secants.slope[p], 0.0)) + formula
        tangent, chosen = point(formula), mid(whole)
        if side.curves:
            tangent += lin.tangent[p]
            chosen = where(curved, clip(mid(tangent), whole), chosen)
        lin.exponential.matrix[p] = chosen
        lin.slack[p] += mag(whole - chosen)
        lin.cone_slack[p] += where(sloped, mag(tangent - chosen), lin.slack[p])


@kernel
def add_free_part(learner: Learner, lin: Linearisation) -> bool:
    """Add the free parts: by their slopes around the centre, by a grid, or by their ranges alone.

    Return whether the memory agrees with itself there.
    """
    side = learner.side
    if not lin.form.has_free_part:
        return True
    if not _look(learner, lin):
        return False
    sloped = free = lin.form.free_rows > 0.0
    value = at_centre = free_rate(side, learner.here, learner.joint, lin.centre[INPUTS])
    gridded = ~free & free
    if side.curves:
        found, gridded = _try_secants(learner, lin, at_centre)
        value, sloped = where(gridded, found, value), sloped & ~gridded
    if side.has_bounds:
        ranged, coned = _flat_bound(learner, lin, at_centre)
        flat = sloped & (rad(ranged) < rad(coned))
        value, sloped = where(flat, ranged, value), sloped & ~flat
    value = where(free, value, 0.0) + lin.rate
    lin.rate, lin.doubt, lin.has_slack = mid(value), inflate(lin.doubt + rad(value)), True
    _add_slopes(learner, lin, sloped, gridded)
    return True
