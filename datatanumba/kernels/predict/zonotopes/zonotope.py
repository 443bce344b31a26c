"""A set of states and commands that is linear in unknown numbers between -1 and 1.

Each number has a generator. The first ones are *symbols*, which stand for an uncertain start,
offset or constant throughout. Next come the products of the first `curved` symbols, in pairs. The
rest are *loose*: they hold the errors of past steps, and are merged when room runs out.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Mask,
    Vec,
    box,
    greatest,
    lane_mask,
    mag,
    maximum,
    mid,
    minimum,
    rad,
    splat,
    total,
    where,
    widen,
)
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.predict.exponential import ROUNDING, inflate

# The inputs that a zonotope holds beside the state. Commands in flight follow these.
ACTUATOR, COMMAND, HELD = range(3)

_LEAST_THRESHOLD = 1e-12
_THRESHOLD_STEP = 1.5
_THRESHOLD_PASSES = 80  # Enough to rise from the least threshold past every score.
_NEGLIGIBLE = 1e-200


class Zonotope(Record):
    """The state is `centre + sum(generator[page, i] * number[i])`, and lies in `states`.

    Each held input is such a sum over the same numbers, give or take its `held_error`.
    """

    centre: Vec
    radius: Vec  # Bounds the sum of the generators' sizes.
    states: Box
    count: int
    symbols: int
    curved: int
    first_loose: int
    capacity: int
    page: int  # A step writes the other page, so that it can be taken back.
    generator: Matrix[Vec] = sized(2, "generators")

    # Lanes are inputs.
    closed: bool  # Without feedback, only symbols have a share in the held inputs.
    holds: int
    pending: int  # How many parts from `HELD` on may hold a command that has yet to act.
    held: Matrix[Vec] = sized("holds", "generators")
    held_centre: Array[Vec] = sized("holds")
    held_error: Array[Vec] = sized("holds")

    # Scratch.
    threshold: float
    score: Array[float] = sized("generators")
    slope: Matrix[Vec] = sized(2, "curved")


@inline
def driven(z: Zonotope) -> int:
    """Return how many generators have a share in the held inputs."""
    return z.count if z.closed else z.symbols


@inline
def clear(z: Zonotope, states: Box) -> None:
    """Start from the middle of `states`, with no generators."""
    z.centre, z.radius, z.states = mid(states), inflate(rad(states)), states
    z.count = z.symbols = z.curved = z.first_loose = z.page = 0
    z.threshold = _LEAST_THRESHOLD
    for part in range(z.holds):
        z.held_centre[part] = z.held_error[part] = splat(0.0)


@inline
def append(z: Zonotope, generator: Vec) -> None:
    """Add a generator that has no share in the held inputs."""
    z.generator[z.page, z.count] = generator
    for part in range(z.holds):
        z.held[part, z.count] = splat(0.0)
    z.count += 1


@inline
def append_box(z: Zonotope, radius: Vec, n: int) -> None:
    """Add a generator along each state."""
    for k in range(n):
        append(z, where(lane_mask(k), radius, 0.0))


@inline
def close_symbols(z: Zonotope, curved: int) -> None:
    """Make the generators so far the symbols, and add the products of the first `curved`."""
    z.symbols, z.curved = z.count, curved
    for _ in range(curved * (curved + 1) // 2):
        append(z, splat(0.0))
    z.first_loose = z.count


@inline
def held_radius(z: Zonotope, part: int) -> Vec:
    """Bound the distance of a held input from its centre."""
    radius, row = z.held_error[part], z.held[part]
    for i in range(driven(z)):
        radius += mag(row[i])
    return inflate(radius)


@kernel
def curved_range(z: Zonotope, page: int) -> Box:
    """Enclose the share of the curved symbols and their products, which are not independent.

    Expanding around the corner where the linear part is extreme loses nothing where it dominates.
    The generator of a symbol with itself multiplies `2 x^2 - 1`.
    """
    g, rise, fall = z.generator[page], z.slope[0], z.slope[1]
    linear = corner = size = splat(0.0)
    for i in range(z.curved):
        linear += mag(g[i])
        rise[i] = fall[i] = -mag(g[i])
    product = z.symbols
    for i in range(z.curved):
        sign = where(g[i] < 0.0, -1.0, 1.0)
        for j in range(i + 1):
            term = g[product] * where(g[j] < 0.0, -sign, sign)
            corner, size, product = corner + term, size + mag(term), product + 1
            share = 2.0 if i == j else 1.0
            up, down = maximum(-term, 0.0) * share, maximum(term, 0.0) * share
            rise[i], fall[i] = rise[i] + up, fall[i] + down
            rise[j], fall[j] = rise[j] + up, fall[j] + down
    above, below = corner, -corner
    for i in range(z.curved):
        above += maximum(rise[i], 0.0) * 2.0
        below += maximum(fall[i], 0.0) * 2.0
    ends = box(-linear - minimum(below, size), linear + minimum(above, size))
    return widen(ends, (linear + size) * ROUNDING)


@inline
def _score(z: Zonotope, lagged: bool) -> None:
    """Say how much each loose generator would lose by becoming a box, relative to the set."""
    g, inverse = z.generator[z.page], 1.0 / z.radius
    for i in range(z.first_loose, z.count):
        size = mag(g[i]) * inverse
        z.score[i] = total(size) - greatest(size)
    if lagged and z.closed:
        inverse = 1.0 / held_radius(z, ACTUATOR)
        for i in range(z.first_loose, z.count):
            z.score[i] += total(mag(z.held[ACTUATOR, i]) * inverse)
    for part in range(HELD, HELD + z.pending):
        inverse = 1.0 / (held_radius(z, part) * float(z.pending))
        for i in range(z.first_loose, z.count):
            z.score[i] += total(mag(z.held[part, i]) * inverse)


@inline
def _find_threshold(z: Zonotope, wanted: int) -> float:
    """Return a score that at least `wanted` loose generators do not exceed."""
    threshold = max(z.threshold / _THRESHOLD_STEP**2, _LEAST_THRESHOLD)
    for _ in range(_THRESHOLD_PASSES):
        below = 0
        for i in range(z.first_loose, z.count):
            below += 0 if z.score[i] > threshold else 1
        if below >= wanted:
            break
        threshold *= _THRESHOLD_STEP
    z.threshold = threshold
    return threshold


@kernel
def make_room(z: Zonotope, n: int, lagged: bool) -> Vec:
    """Remove the loose generators that are nearest to boxes. Return the radius that they had."""
    _score(z, lagged)
    needed = z.count + n - z.capacity  # A caller may have appended some of its own.
    threshold = _find_threshold(z, max((z.count - z.first_loose) // 3, 2 * n, needed))
    g, kept, radius = z.generator[z.page], z.first_loose, splat(0.0)
    for i in range(z.first_loose, z.count):
        if z.score[i] > threshold:
            g[kept] = g[i]
            if z.closed:
                for part in range(z.holds):
                    z.held[part, kept] = z.held[part, i]
            kept += 1
        else:
            radius += mag(g[i])
            if z.closed:
                for part in range(z.holds):
                    z.held_error[part] += mag(z.held[part, i])
    z.count = kept
    for part in range(z.holds):
        z.held_error[part] = inflate(z.held_error[part])
    for i in range(z.first_loose):  # Subnormals are slow, and the result's padding covers them.
        g[i] = where(mag(g[i]) < _NEGLIGIBLE, 0.0, g[i])
    return inflate(radius)


@inline
def add_error(z: Zonotope, radius: Vec, n: int, lagged: bool) -> None:
    """Add a box, which `z.radius` already counts."""
    if z.count + n > z.capacity:
        radius = inflate(radius + make_room(z, n, lagged))
        z.radius = inflate(inflate(inflate(z.radius)))
    append_box(z, radius, n)


@kernel
def forget_shape(z: Zonotope, states: Mask, n: int, lagged: bool) -> None:
    """Replace the marked states by their ranges in `z.states`."""
    g = z.generator[z.page]
    for i in range(z.count):
        g[i] = where(states, 0.0, g[i])
    z.centre = where(states, mid(z.states), z.centre)
    z.radius = inflate(where(states, rad(z.states), z.radius))
    add_error(z, where(states, rad(z.states), 0.0), n, lagged)
