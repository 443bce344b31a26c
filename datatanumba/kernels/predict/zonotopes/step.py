"""One step of a zonotope: try it on the other page, then keep it."""

from datatanumba._base.limits import UNINFORMED
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    LANES,
    Box,
    Vec,
    clip,
    empty,
    every,
    fma,
    hull,
    inside,
    interior,
    lane_of,
    mag,
    mid,
    minimum,
    point,
    rad,
    splat,
    widen,
)
from datatanumba._compiler.records import Array, Record
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.side import Side, within_input_domain
from datatanumba.kernels.predict.actuator import Actuators
from datatanumba.kernels.predict.exponential import inflate, size_times, slip, times
from datatanumba.kernels.predict.zonotopes.drive import Drive, move_actuators
from datatanumba.kernels.predict.zonotopes.gains import Gains, add_gains, bound_effects
from datatanumba.kernels.predict.zonotopes.linearisation import (
    CONSTANTS,
    INPUTS,
    STATES,
    Linearisation,
    expand,
    integrate,
)
from datatanumba.kernels.predict.zonotopes.remainder import (
    Paths,
    Remainder,
    add_products,
    bound_remainder,
)
from datatanumba.kernels.predict.zonotopes.unknowns import add_free_part
from datatanumba.kernels.predict.zonotopes.zonotope import (
    Zonotope,
    add_error,
    append,
    close_symbols,
    curved_range,
    driven,
)

REGION_PASSES = 4
_FIRST_INFLATION = 0.1
_LEAST_WIDTH = 1e-80


class Step(Record):
    """The result of `attempt`. Its generators are on the zonotope's other page."""

    centre: Vec
    radius: Vec
    error: Vec  # The radius of the box that the step adds.
    states: Box
    swept: Box  # Holds the state throughout.
    outline: Box  # The first, looser bound, which the region must hold.
    move: Vec  # Of the centre, by the linear part.
    first_rate: Vec  # The size of the centre's.
    bulge: Vec  # Bounds the distance of any path from its own chord.
    # Bounds on the generators' sizes: after the step, of the curved symbols, their products and the
    # others; at the middle of the step, of the last two; and on half the change of all.
    curved_radius: Vec
    product_radius: Vec
    other_radius: Vec
    middle_radius: Vec
    drift: Vec


class Flow(Record):
    """A zonotope, with all that moving it takes."""

    zonotope: Zonotope
    actuators: Actuators
    drive: Drive
    gains: Gains
    warp: float  # The step's clock may run fast or slow by this share.
    linearisation: Linearisation
    paths: Paths
    remainder: Remainder
    step: Step


@kernel
def append_constants(flow: Flow, most_curved: int) -> None:
    """End the symbols with those of the unknown constants, whose ranges have been read."""
    z, lin, paths = flow.zonotope, flow.linearisation, flow.paths
    form, first = lin.form, z.count
    for _ in range(lin.form.drives):
        append(z, splat(0.0))
    close_symbols(z, min(first + form.constants, most_curved) if form.pairs else 0)
    for b in range(CONSTANTS, form.blocks):
        paths.curved[b], paths.rest[b] = splat(0.0), lin.extent[b]
        for i in range(z.curved):
            paths.share[i, b] = splat(0.0)
    for i in range(first, z.curved):
        b, lane = lane_of(CONSTANTS * LANES + i - first)
        paths.share[i, b, lane] = paths.curved[b, lane] = lin.extent[b, lane]
        paths.rest[b, lane] = 0.0


@inline
def _sizes(old: Array[Vec], new: Array[Vec], first: int, end: int) -> tuple[Vec, Vec, Vec]:
    """Sum the sizes of some new generators, and of their sums and differences with the old."""
    ends = sums = differences = splat(0.0)
    for i in range(first, end):
        ends, sums = ends + mag(new[i]), sums + mag(new[i] + old[i])
        differences += mag(new[i] - old[i])
    return ends, sums, differences


@inline
def _move_generators(side: Side, flow: Flow) -> None:
    """Map each generator by the linear part, and measure them."""
    z, lin, step, n, m = flow.zonotope, flow.linearisation, flow.step, side.n, side.m
    old, new, matrix = z.generator[z.page], z.generator[1 - z.page], lin.exponential.flow
    first_drive, last_driven = z.symbols - lin.form.drives, driven(z)
    for i in range(z.count):
        moved = times(matrix, old[i], n)
        if i < last_driven:
            moved += times(lin.pushed_input, flow.drive.generator[i], m)
        new[i] = moved
    for c in range(lin.form.drives):
        new[first_drive + c] += lin.pushed[c]
    shares = splat(0.0)
    for i in range(z.curved):
        flow.paths.share[i, STATES] = share = (old[i] + new[i]) * 0.5
        flow.paths.share[i, INPUTS] = flow.drive.generator[i]
        shares += mag(share)
    flow.paths.curved[STATES] = inflate(shares)
    curved, straight = _sizes(old, new, 0, z.curved), _sizes(old, new, z.curved, z.symbols)
    products = _sizes(old, new, z.symbols, z.first_loose)
    loose = _sizes(old, new, z.first_loose, z.count)
    step.curved_radius, step.product_radius = inflate(curved[0]), inflate(products[0])
    step.other_radius = inflate(straight[0] + loose[0])
    step.middle_radius = inflate((straight[1] + products[1] + loose[1]) * 0.5)
    step.drift = inflate((curved[2] + straight[2] + products[2] + loose[2]) * 0.5)


@inline
def _describe_paths(flow: Flow, start: Vec, end: Vec, bulge: Vec) -> None:
    paths, drive, step = flow.paths, flow.drive, flow.step
    paths.offset[STATES], paths.move[STATES] = (start + end) * 0.5, (end - start) * 0.5
    paths.varying[STATES] = varying = step.drift + bulge
    paths.rest[STATES] = step.middle_radius + varying
    paths.offset[INPUTS] = drive.centre - flow.linearisation.centre[INPUTS]
    paths.curved[INPUTS], paths.varying[INPUTS] = drive.curved_radius, drive.any_error
    paths.rest[INPUTS] = drive.other_radius + drive.any_error


@inline
def _end_box(side: Side, flow: Flow, end: Vec) -> None:
    """Add the products to the next page, and find the centre and the box there."""
    z, lin, step = flow.zonotope, flow.linearisation, flow.step
    own = point(0.0)
    if z.curved:
        lifted, products = add_products(side, lin, flow.paths, z)
        end, own, step.product_radius = end + lifted, curved_range(z, 1 - z.page), inflate(products)
    step.centre = lin.centre[STATES] + end
    step.error = inflate(fma(mag(step.centre), 2.0**-52, step.error))
    step.other_radius = inflate(step.other_radius + step.error)
    step.radius = inflate(step.curved_radius + step.product_radius + step.other_radius)
    step.states = widen(own + step.centre, step.other_radius)


@inline
def _input_errors(side: Side, flow: Flow, driving: Vec) -> tuple[Vec, Vec]:
    """Bound what errors of the inputs and of the clock add to the rate: on average, and at most.

    `driving` bounds the linear part's rate at the centre of the linearisation.
    """
    lin, drive, m = flow.linearisation, flow.drive, side.m
    mean, most = size_times(lin.B, drive.mean_error, m), size_times(lin.B, drive.any_error, m)
    if flow.gains.active:
        effects = bound_effects(side, flow.gains, flow.zonotope, drive)
        mean, most = mean + effects[0], most + effects[1]
    if flow.warp > 0.0:
        moving = size_times(lin.exponential.matrix, lin.extent[STATES], side.n)
        slipped = inflate((driving + moving + lin.worst + most) * flow.warp)
        mean, most = mean + slipped, most + slipped
    return mean, most


@kernel
def attempt(side: Side, flow: Flow, cage: Box) -> bool:
    """Step under `flow.drive` with the present linearisation. Return whether that is proven.

    `cage` is any box that is known to hold the state throughout. While the state is in the region,
    it stays in `step.swept`. If that lies inside the region, it can never reach the edge.
    """
    z, lin, drive, step = flow.zonotope, flow.linearisation, flow.drive, flow.step
    e, rest, n, m = lin.exponential, flow.remainder, side.n, side.m
    _move_generators(side, flow)
    start, push = z.centre - lin.centre[STATES], drive.centre - lin.centre[INPUTS]
    rate = lin.rate + times(lin.B, push, m)
    end = times(e.flow, start, n) + times(e.gain, rate, n)

    # The first rate of any path of the linear part, and the size of what the matrices are given.
    spread = size_times(lin.B, drive.curved_radius + drive.other_radius, m) + lin.drive_radius
    step.move = end - start
    step.first_rate = mag(rate + times(e.matrix, start, n))
    speed = step.first_rate + size_times(e.matrix, z.radius, n) + spread
    mean_input_error, input_error = _input_errors(side, flow, mag(rate) + spread)
    states, rates = mag(start) + z.radius, mag(lin.rate) + size_times(lin.B, mag(push), m)
    rates += spread + speed + size_times(e.matrix, states, n) + input_error

    worst = lin.worst + input_error
    bulge = fma(times(e.ripple, speed, n), 0.5, times(e.reach, worst, n))
    bulge = inflate(fma(slip(e, states, rates + worst), 3.0, bulge))
    radius = inflate(step.curved_radius + step.product_radius + step.other_radius)
    reached = widen(point(lin.centre[STATES]) + end, radius)
    step.swept = step.outline = widen(hull(z.states, reached), bulge) & cage
    if not every(interior(step.swept, lin.region[STATES])):
        return False

    _describe_paths(flow, start, end, bulge)
    bound_remainder(side, lin, flow.paths, rest)
    mean_error = rest.mean_error + mean_input_error
    any_error = rest.any_error + input_error
    rounding = slip(e, states, fma(rest.size, 4.0, rates + any_error)) * 3.0
    uneven, anyhow = times(e.ripple, any_error, n), times(e.reach, any_error, n)
    step.error = minimum(size_times(e.gain, mean_error, n) + uneven, anyhow) + rounding
    _end_box(side, flow, end + times(e.gain, rest.shift, n))

    stray = minimum(fma(size_times(e.gain, any_error, n), 0.25, uneven), anyhow) + rounding
    step.bulge = inflate(fma(times(e.ripple, fma(rest.size, 2.0, speed), n), 0.5, stray * 2.0))
    step.states &= step.swept
    step.swept &= widen(hull(z.states, step.states), step.bulge)
    return every(~empty(step.states) & (step.radius < UNINFORMED))


@inline
def holds_inputs(flow: Flow) -> bool:
    """Say whether the linearisation covers the inputs of `flow.drive`."""
    return every(inside(flow.drive.range, flow.linearisation.region[INPUTS]))


@kernel
def attempt_anew(learner: Learner, flow: Flow, cage: Box, tolerance: float) -> bool:
    """Linearise and `attempt`, widening the region until it holds the step.

    The caller has written a first guess of the region of the states and the inputs, and its centre.
    """
    side, lin, step = learner.side, flow.linearisation, flow.step
    lin.region[INPUTS] = hull(lin.region[INPUTS], flow.drive.range)
    lin.centre[INPUTS] = clip(lin.centre[INPUTS], lin.region[INPUTS])
    inflation = _FIRST_INFLATION
    for _ in range(REGION_PASSES):
        region = hull(lin.region[STATES], flow.zonotope.states)
        lin.region[STATES] = region = widen(region, fma(mag(region), 2.0**-44, _LEAST_WIDTH))
        lin.centre[STATES] = clip(clip(lin.centre[STATES], region), side.domain)
        if not (expand(side, lin) and add_free_part(learner, lin)):
            return False
        if flow.gains.active:
            add_gains(side, flow.gains, lin)
        if not integrate(side, lin, flow.actuators.dt, tolerance):
            return False
        if attempt(side, flow, cage):
            return True
        if not every(mag(step.swept) < UNINFORMED * 1e4) or every(interior(step.swept, region)):
            return False
        lin.centre[STATES] = mid(step.swept)
        lin.region[STATES] = widen(step.swept, rad(step.swept) * inflation)
        inflation *= 3.0
    return False


@inline
def is_covered(side: Side, flow: Flow) -> bool:
    """Say whether the side information holds along the step that was attempted."""
    inside_domain = every(interior(flow.step.swept, side.domain))
    return inside_domain and within_input_domain(side, flow.drive.range)


@kernel
def keep(side: Side, flow: Flow) -> None:
    """Make the step that was attempted the present."""
    z, step = flow.zonotope, flow.step
    if flow.actuators.lagged:
        move_actuators(flow.actuators, flow.drive, z)
    z.page, z.centre, z.radius, z.states = 1 - z.page, step.centre, step.radius, step.states
    add_error(z, step.error, side.n, flow.actuators.lagged)
