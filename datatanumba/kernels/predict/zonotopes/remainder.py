"""What the linear part leaves out, along the paths of one step.

With `tau` running from -1 to 1 over the step, each variable differs from the centre of the
linearisation by

    offset + move * tau + (the curved symbols' share) + (a constant) + (something that varies).

Products of the first two are known, and products of the third become generators. The rest is
bounded, twice: at any instant, and on average, where all that is odd in `tau` drops out.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Vec, fma, lane_of, mag, minimum, splat
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.predict.exponential import times
from datatanumba.kernels.predict.zonotopes.linearisation import (
    INPUTS,
    STATES,
    Linearisation,
    slope_errors,
)
from datatanumba.kernels.predict.zonotopes.zonotope import Zonotope


class Paths(Record):
    """The five parts above, by block of variables."""

    offset: Array[Vec] = sized("blocks")
    move: Array[Vec] = sized("blocks")
    share: Matrix[Vec] = sized("curved", "blocks")  # Of each curved symbol.
    curved: Array[Vec] = sized("blocks")  # Bounds their sum.
    rest: Array[Vec] = sized("blocks")  # Bounds the last two parts together.
    varying: Array[Vec] = sized("blocks")


class Remainder(Record):
    """The remainder is `shift`, plus the products of the symbols, plus an error."""

    shift: Vec
    size: Vec  # Bounds the terms behind `shift` and the products.
    mean_error: Vec
    any_error: Vec
    # For choosing steps and splits: about how much of the error is due to the set's size alone.
    bent: Vec


@inline
def _parts(paths: Paths, variable: int) -> tuple[float, float, float, float, float]:
    at = lane_of(variable)
    return paths.offset[at], paths.move[at], paths.curved[at], paths.rest[at], paths.varying[at]


@kernel
def bound_remainder(side: Side, lin: Linearisation, paths: Paths, out: Remainder) -> None:
    """Fill `out`, for paths that stay in the region."""
    shift = size = bent = mean = worst = splat(0.0)
    for i in range(lin.form.pairs):
        p, q, bend, slack = lin.form.pair[i, 0], lin.form.pair[i, 1], lin.bend[i], lin.bend_slack[i]
        offset_p, move_p, curved_p, rest_p, varying_p = _parts(paths, p)
        offset_q, move_q, curved_q, rest_q, varying_q = _parts(paths, q)
        square = 0.5 * rest_p * rest_q if p == q else 0.0  # A square errs to one side only.
        shift = fma(bend, offset_p * offset_q + move_p * move_q / 3.0 + square, shift)
        offset_p, offset_q, move_p, move_q = abs(offset_p), abs(offset_q), abs(move_p), abs(move_q)
        spread_p, spread_q = curved_p + rest_p, curved_q + rest_q
        own = curved_p * rest_q + rest_p * curved_q + (rest_p * rest_q - square)
        even = own + offset_p * spread_q + offset_q * spread_p
        odd = move_p * (spread_q + offset_q) + move_q * (spread_p + offset_p)
        whole = (offset_p + move_p + spread_p) * (offset_q + move_q + spread_q)
        bend, third = mag(bend), slack * whole
        mean += fma(bend, even + 0.5 * (move_p * varying_q + move_q * varying_p), third)
        worst += fma(bend, even + odd + move_p * move_q * (2.0 / 3.0), third)
        steady = (spread_p - varying_p) * (spread_q - varying_q)
        bent += fma(
            slack, steady * steady / (whole + 1e-250), bend * (steady - curved_p * curved_q)
        )
        size = fma(bend, whole, size)
    if lin.has_slack:
        near = mag(paths.offset[STATES]) + paths.curved[STATES] + paths.rest[STATES]
        inputs = mag(paths.offset[INPUTS]) + paths.curved[INPUTS] + paths.rest[INPUTS]
        least = slope_errors(side, lin, near, inputs)
        most = slope_errors(side, lin, near + mag(paths.move[STATES]), inputs)
        mean += minimum(least[0] + most[0], least[1] + most[1]) * 0.5
        worst += minimum(most[0], most[1])
    out.shift, out.size, out.bent = shift, size, bent
    out.mean_error, out.any_error = mean + lin.doubt, worst + lin.doubt


@kernel
def add_products(side: Side, lin: Linearisation, paths: Paths, z: Zonotope) -> tuple[Vec, Vec]:
    """Add the response to the symbols' products to the next page.

    Return the response of the centre, since `x^2 = (1 + (2 x^2 - 1)) / 2`, and the new radius.
    """
    form, g, product = lin.form, z.generator[1 - z.page], z.symbols
    centre = radius = splat(0.0)
    for i in range(z.curved):
        first = paths.share[i]
        for j in range(i + 1):
            second, rate = paths.share[j], splat(0.0)
            for pair in range(form.pairs):
                p, q = lane_of(form.pair[pair, 0]), lane_of(form.pair[pair, 1])
                rate = fma(lin.bend[pair], first[p] * second[q] + first[q] * second[p], rate)
            response = times(lin.exponential.gain, rate, side.n)
            if i == j:
                response = response * 0.25
                centre += response
            g[product] += response
            radius, product = radius + mag(g[product]), product + 1
    return centre, radius
