"""The dynamics over a region, as a linear part and a bound on the rest.

With `d` the variables less `centre`, the derivative at any point of `region` is

    rate + A d_x + B d_u + sum(drive[c] * number[c]) + sum(bend[pair] d_p d_q) + error,

where `c` runs over the unknown constants. `slope_errors` and `bend_slack` bound the error, with
`doubt`. Each row is expanded to the order that suits it there: two where it is smooth, one at a
kink, and none where it has no slope.
"""

from datatanumba._base.limits import CEILING, UNINFORMED
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    LANES,
    Box,
    Mask,
    Vec,
    every,
    fma,
    hull,
    lane_of,
    mag,
    mid,
    minimum,
    point,
    rad,
    some,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Constants, Matrix, Record, sized
from datatanumba.kernels.learn.side import Side, group_norm, lipschitz_change, weigh
from datatanumba.kernels.learn.tape import Tape, differentiate, evaluate
from datatanumba.kernels.predict.exponential import (
    Exponential,
    exponentiate,
    inflate,
    size_times,
    times,
)
from datatanumba.kernels.predict.zonotopes.secants import Secants

STATES, INPUTS, CONSTANTS = range(3)  # The first block of each kind of variable.


class Form(Constants):
    """How a model falls into a formula with unknown constants, and a free part."""

    real: Vec  # 1 in the lanes that are states.
    blocks: int
    constants: int
    constant: Matrix[int] = sized("constants", 3)  # Slot, row and column.
    anchors: int
    anchored: Vec  # 1 in the rows that have several constants.
    has_free_part: bool
    free_rows: Vec  # 1 where the Lipschitz parts are not among the constants.
    has_bends: bool  # False if the second derivatives were too large to write down.
    drives: int
    pairs: int
    pair: Matrix[int] = sized("pairs", 2)  # The variables of each second derivative.


class Linearisation(Record):
    """The caller writes `region` and `centre`."""

    form: Form
    region: Array[Box] = sized("blocks")
    centre: Array[Vec] = sized("blocks")
    extent: Array[Vec] = sized("blocks")  # Bounds `|d|`.
    graded: bool  # Whether to spend two more runs of the tape on tighter bends.

    # Written by `anchor_constants`: what the anchors take from each factor, and add to the rate.
    shift: Array[Vec] = sized("constants")
    anchor: Box

    rate: Vec
    exponential: Exponential  # Of A.
    B: Array[Vec] = sized("inputs")
    drive: Array[Vec] = sized("drives")  # Of each constant, and then of each anchor.
    bend: Array[Vec] = sized("pairs")

    doubt: Vec
    has_slack: bool  # False if the three below are zero.
    slack: Array[Vec] = sized("states")
    input_slack: Array[Vec] = sized("inputs")
    cone_slack: Array[Vec] = sized("states")  # The slack that is left beside cones and parabolas.
    bend_slack: Array[Vec] = sized("pairs")

    # Written by `integrate`.
    worst: Vec  # Bounds the bends and the error over the region.
    drive_radius: Vec
    pushed: Array[Vec] = sized("drives")  # The response to each drive, and to each input.
    pushed_input: Array[Vec] = sized("inputs")

    # Scratch. The tape gives the formula, then its slope in each variable, then the bends.
    tape: Tape
    at_centre: Array[Box] = sized("results")
    over_region: Array[Box] = sized("results")
    second: Matrix[Box] = sized(1, "pairs")
    nearer: Array[Box] = sized("pairs")
    change: Array[Vec] = sized("columns")
    secants: Secants
    tangent: Array[Box] = sized("states")


@inline
def _variable(side: Side, i: int) -> int:
    """Return the index, counted in lanes, of the `i`th variable."""
    if i < side.n:
        return i
    return LANES + i - side.n if i < side.n + side.m else 2 * LANES + i - side.n - side.m


@kernel
def _evaluate(tape: Tape, states: Box, out: Array[Box]) -> None:
    evaluate(tape, states, out)


@inline
def evaluate_centre(lin: Linearisation) -> None:
    """Fill `at_centre`."""
    for b in range(lin.form.blocks):
        lin.tape.register[b] = point(lin.centre[b])
    _evaluate(lin.tape, point(lin.centre[STATES]), lin.at_centre)


@inline
def _shrunk(lin: Linearisation, b: int, share: float) -> Box:
    if share == 1.0:
        return lin.region[b]
    return hull((lin.region[b] - lin.centre[b]) * share + lin.centre[b], lin.centre[b])


@kernel
def _differentiate_within(lin: Linearisation, share: float) -> None:
    """Fill `over_region` and `second`, for a `share` of the way from the centre to the edge."""
    for b in range(lin.form.blocks):
        lin.tape.register[b] = _shrunk(lin, b, share)
    _evaluate(lin.tape, _shrunk(lin, STATES, share), lin.over_region)
    differentiate(lin.tape, lin.second)


@inline
def _run_tape(lin: Linearisation) -> None:
    """Taylor's remainder weighs the bends at the share `t` of the way by `2 (1 - t)`."""
    evaluate_centre(lin)
    for b in range(lin.form.blocks):
        lin.extent[b] = mag(lin.region[b] - lin.centre[b])
    if lin.graded:
        _differentiate_within(lin, 0.25)
        for i in range(lin.form.pairs):
            lin.nearer[i] = lin.second[0, i] * (7.0 / 16.0)
        _differentiate_within(lin, 0.5)
        for i in range(lin.form.pairs):
            lin.nearer[i] += lin.second[0, i] * (5.0 / 16.0)
    _differentiate_within(lin, 1.0)


@inline
def _choose_orders(side: Side, lin: Linearisation) -> tuple[Mask, Mask]:
    """Mark the rows to expand to the second order, and those to leave flat."""
    form, first, second = lin.form, splat(0.0), splat(0.0)
    sloped = mag(lin.at_centre[0]) < CEILING
    for i in range(side.n + side.m + form.constants):
        slope = lin.over_region[1 + i]
        first = fma(rad(slope), lin.extent[lane_of(_variable(side, i))], first)
        sloped &= mag(slope) < CEILING
    smooth = sloped & (splat(1.0 if form.has_bends else 0.0) > 0.0)
    for i in range(form.pairs):
        p, q, size = form.pair[i, 0], form.pair[i, 1], mag(lin.second[0, i])
        second = fma(size, lin.extent[lane_of(p)] * lin.extent[lane_of(q)], second)
        smooth &= size < CEILING
    smooth &= second <= first * 4.0
    flat = ~sloped | (rad(lin.over_region[0]) * 2.0 < where(smooth, second * 0.5, first))
    return smooth & ~flat, flat


@kernel
def expand(side: Side, lin: Linearisation) -> bool:
    """Linearise the formula. Return whether it is finite over the region."""
    form, n, m = lin.form, side.n, side.m
    _run_tape(lin)
    smooth, flat = _choose_orders(side, lin)
    kinked = ~(smooth | flat)
    value = where(flat, lin.over_region[0], lin.at_centre[0]) + lin.anchor
    lin.rate, doubt, lin.has_slack = mid(value), rad(value) + side.disturbance, some(kinked)
    for i in range(n + m + form.constants):
        slope = where(smooth, lin.at_centre[1 + i], where(flat, 0.0, lin.over_region[1 + i]))
        extent, slack = lin.extent[lane_of(_variable(side, i))], where(kinked, rad(slope), 0.0)
        if i < n:
            lin.exponential.matrix[i], lin.slack[i], lin.cone_slack[i] = mid(slope), slack, slack
        elif i < n + m:
            lin.B[i - n], lin.input_slack[i - n] = mid(slope), slack
        else:
            lin.drive[i - n - m], slack = (mid(slope) - lin.shift[i - n - m]) * extent, splat(0.0)
        doubt = fma(rad(slope) - slack, extent, doubt)
    for i in range(form.pairs):
        second = lin.nearer[i] + lin.second[0, i] * 0.25 if lin.graded else lin.second[0, i]
        second = where(smooth, second, 0.0)
        half = 0.5 if form.pair[i, 0] == form.pair[i, 1] else 1.0
        lin.bend[i], lin.bend_slack[i] = mid(second) * half, rad(second) * half
    lin.doubt = inflate(doubt)
    return every(mag(lin.over_region[0]) < CEILING)


@kernel
def slope_errors(side: Side, lin: Linearisation, states: Vec, inputs: Vec) -> tuple[Vec, Vec]:
    """Give two bounds on the error that the slopes leave, at these distances from the centre.

    One goes by the slopes' boxes. The other goes by the Lipschitz cones, or by the parabolas around
    the tangent where there is a curvature. Each is convex in the distances.
    """
    shared = times(lin.input_slack, inputs, side.m)
    by_boxes = shared + times(lin.slack, states, side.n)
    if not lin.form.has_free_part:
        return by_boxes, by_boxes
    lipschitz_change(side, states, lin.change)
    for i in range(side.curves):
        e, k = side.curve[i, 0], side.curve[i, 1]
        distance = group_norm(side, side.entry_group[e], states)
        curvature = side.entry_lipschitz[side.entry_slopes[e]]
        lin.change[side.entry_slot[e], k] = 0.5 * curvature * distance * distance
    cone = weigh(lin.change, lin.region[INPUTS], side.m)
    return by_boxes, shared + cone + times(lin.cone_slack, states, side.n)


@kernel
def integrate(side: Side, lin: Linearisation, h: float, tolerance: float) -> bool:
    """Find the linear part's response over `h`. Return whether it rests on real knowledge."""
    form, e, n, m = lin.form, lin.exponential, side.n, side.m
    worst, driving = lin.doubt, splat(0.0)
    if lin.has_slack:
        by_boxes, by_cones = slope_errors(side, lin, lin.extent[STATES], lin.extent[INPUTS])
        worst += minimum(by_boxes, by_cones)
    for i in range(form.pairs):
        extent = lin.extent[lane_of(form.pair[i, 0])] * lin.extent[lane_of(form.pair[i, 1])]
        worst = fma(mag(lin.bend[i]) + lin.bend_slack[i], extent, worst)
    for c in range(form.drives):
        driving += mag(lin.drive[c])
    lin.worst, lin.drive_radius = inflate(worst), inflate(driving)
    rates = mag(lin.rate) + worst + driving + size_times(lin.B, lin.extent[INPUTS], m)
    if not every(worst + driving < UNINFORMED):
        return False
    if not exponentiate(e, n, h, fma(rates, h, lin.extent[STATES]), tolerance):
        return False
    for c in range(form.drives):
        lin.pushed[c] = times(e.gain, lin.drive[c], n)
    for l in range(m):
        lin.pushed_input[l] = times(e.gain, lin.B[l], n)
    return True
