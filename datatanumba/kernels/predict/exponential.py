"""The exact response of `y' = A y + w` over one step, however fast the poles of `A` are.

    y(h) = flow y(0) + gain mean(w) + e,    |e| <= ripple sup|w|,

where `flow = exp(A h)`, `gain` is the integral of `exp(A s)`, and `ripple` bounds that of
`|exp(A s) - gain / h|`. `reach` bounds the integral of `|exp(A s)|`. A Taylor series gives all four
for a short step, which is then doubled. Errors are bounded in a weighted maximum norm, so that the
units of the states do not matter.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    ETA,
    Vec,
    every,
    fma,
    greatest,
    lane_mask,
    mag,
    minimum,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Record, sized

MOST_DOUBLINGS = 40
MOST_TERMS = 14
# The relative error granted to any chain of operations: 32,768 roundings.
ROUNDING = 2.0**-38
# The series is used where the norm of `A h` is below this.
_SHORT = 0.25
# For every k, the mean of |s^k - 1 / (k + 1)| over [0, 1] is below this.
_UNEVEN = 0.26
# The rounding of the series, and of one product of matrices, relative to their norms.
_MATRIX_ROUNDING = 2.0**-46


class Exponential(Record):
    """Matrices by columns. The caller writes `matrix`, and `exponentiate` the rest."""

    matrix: Array[Vec] = sized("order")
    flow: Array[Vec] = sized("order")
    gain: Array[Vec] = sized("order")
    reach: Array[Vec] = sized("order")
    ripple: Array[Vec] = sized("order")
    weight: Vec
    inverse_weight: Vec
    flow_error: float
    gain_error: float  # Also that of `reach` and `ripple`.
    power: Array[Vec] = sized("order")


@inline
def times(matrix: Array[Vec], v: Vec, n: int) -> Vec:
    """Return `matrix v`."""
    result = splat(0.0)
    for p in range(n):
        result = fma(matrix[p], v[p], result)
    return result


@inline
def size_times(matrix: Array[Vec], v: Vec, n: int) -> Vec:
    """Return `|matrix| v`."""
    result = splat(0.0)
    for p in range(n):
        result = fma(mag(matrix[p]), v[p], result)
    return result


@inline
def inflate(a: Vec) -> Vec:
    """Like `pad`, for sums as long as a zonotope."""
    return fma(a, 1.0 + ROUNDING, ETA)


@inline
def slip(e: Exponential, states: Vec, rates: Vec) -> Vec:
    """Bound the error of `flow` applied to at most `states`, and of the others to `rates`."""
    error = e.flow_error * greatest(states * e.inverse_weight)
    return inflate(e.weight * (error + e.gain_error * greatest(rates * e.inverse_weight)))


@inline
def _norm(e: Exponential, matrix: Array[Vec], n: int) -> float:
    return greatest(size_times(matrix, e.weight, n) * e.inverse_weight) * (1.0 + ROUNDING)


@inline
def _find_weights(e: Exponential, n: int, h: float, scale: Vec) -> bool:
    """Look for weights, no smaller than `scale`, under which `A h` is short."""
    weight = scale
    for _ in range(n + 1):
        moved = size_times(e.matrix, weight, n) * h
        if every(inflate(moved) <= weight * _SHORT):
            e.weight, e.inverse_weight = weight, 1.0 / weight
            return True
        weight = fma(moved, 2.0 / _SHORT, scale)
    return False


@inline
def _sum_series(e: Exponential, n: int, h: float, tolerance: float) -> float:
    """Fill the matrices for a short step. Return `flow`'s error; the others' is `2 h` times."""
    for p in range(n):
        unit = where(lane_mask(p), 1.0, 0.0)
        e.power[p] = e.flow[p] = unit
        e.gain[p] = e.reach[p] = unit * h
        e.ripple[p] = splat(0.0)
    tail = 1.0
    for k in range(1, MOST_TERMS + 1):
        size, factor, share = splat(0.0), h / k, h / (k + 1)
        for p in range(n):
            term = times(e.matrix, e.power[p], n) * factor
            e.power[p] = term
            e.flow[p] += term
            e.gain[p] = fma(term, share, e.gain[p])
            e.reach[p] = fma(mag(term), share, e.reach[p])
            e.ripple[p] = fma(mag(term), _UNEVEN * h, e.ripple[p])
            size = fma(mag(term), e.at.weight[p], size)
        # Each later term is at most `_SHORT / (k + 1)` times the one before.
        tail = greatest(size * e.inverse_weight) * (2.0 * _SHORT / (k + 1))
        if tail <= tolerance:
            break
    for p in range(n):
        e.reach[p] = minimum(e.reach[p], mag(e.gain[p]) + e.ripple[p])
    return tail + _MATRIX_ROUNDING


@inline
def _integral_norm(e: Exponential, n: int) -> float:
    """Bound the norms of `gain`, `reach` and `ripple`."""
    size = splat(0.0)
    for p in range(n):
        size = fma(mag(e.gain[p]) + e.reach[p] + e.ripple[p], e.at.weight[p], size)
    return greatest(size * e.inverse_weight) * (1.0 + ROUNDING)


@inline
def _double(e: Exponential, n: int) -> None:
    for p in range(n):
        later = times(e.flow, e.gain[p], n)
        e.ripple[p] += size_times(e.flow, e.ripple[p], n) + mag(e.gain[p] - later)
        e.reach[p] += size_times(e.flow, e.reach[p], n)
        e.gain[p] += later
        e.power[p] = times(e.flow, e.flow[p], n)
    for p in range(n):
        e.flow[p] = e.power[p]


@kernel
def exponentiate(e: Exponential, n: int, h: float, scale: Vec, tolerance: float) -> bool:
    """Fill `e` for a step of `h`, which may be rounded. Return whether the errors are small.

    `scale` is about the size of the states, and of `h` times the rates, that `e` is meant for.
    """
    fastest, doublings = 0.0, 0
    for p in range(n):
        fastest = max(fastest, abs(e.matrix[p, p]))
    while not (fastest * h <= _SHORT and _find_weights(e, n, h, scale + 1e-90)):
        h, tolerance, doublings = 0.5 * h, 0.5 * tolerance, doublings + 1
        if doublings > MOST_DOUBLINGS:
            return False
    flow_error = _sum_series(e, n, h, tolerance)
    gain_error = ripple_error = 2.0 * h * flow_error
    flow, integral = _norm(e, e.flow, n), _integral_norm(e, n)
    for _ in range(doublings):
        rounding = _MATRIX_ROUNDING * (1.0 + flow) * integral
        gain_error += (flow + flow_error) * gain_error + flow_error * integral + rounding
        ripple_error += (flow + flow_error) * ripple_error + flow_error * integral + rounding
        ripple_error += gain_error
        flow_error = (2.0 * flow + flow_error) * flow_error + _MATRIX_ROUNDING * flow * flow + ETA
        _double(e, n)
        flow, integral = _norm(e, e.flow, n), _integral_norm(e, n)
    # These also cover the rounding of the products that the matrices enter, and of their factors.
    e.flow_error = 1.01 * flow_error + ROUNDING * (1.0 + flow)
    e.gain_error = 1.01 * ripple_error + ROUNDING * integral
    return e.flow_error < 1e-3 and integral < 1e30
