"""Outward-rounded interval arithmetic, callable from Python and from `@njit` code.

An interval is a tuple `(lo, hi)`. Every result contains the exact result for every point of the
arguments at which the operation is defined, as in IEEE 1788. Infinite ends are allowed. The empty
set is `EMPTY`; any pair that fails `lo <= hi`, NaNs included, is read as empty and propagates.

Vectors and matrices of intervals are C-contiguous float64 arrays whose last axis holds `lo, hi`.
Functions on them write to a preallocated `out`.
"""

import enum
import math

import numpy as np

from datatanumba._compiler.jit import primitive, scalar

__all__ = [
    "EMPTY", "ENTIRE", "Op", "abs", "add", "apply", "atan", "contains", "cos", "div",
    "elementwise", "exp", "hull", "intersect", "is_empty", "log", "matmul", "matvec", "mul",
    "neg", "norm2", "power", "round_down", "round_up", "sign", "sin", "sqr", "sqrt", "sub", "tan",
    "tanh",
]  # fmt: skip

Interval = tuple[float, float]

EMPTY = (math.inf, -math.inf)
ENTIRE = (-math.inf, math.inf)

# |x| * _PHI + _ETA exceeds half an ulp of x, so adding it moves x to the next float at least.
_PHI = 2.0**-53 * (1.0 + 2.0**-40)
_ETA = 2.0**-1022
_LARGEST = float(np.finfo(np.float64).max)
# The C library's elementary functions are trusted to 8 ulps; glibc's stay within 3.
_LIBM = 2.0**-49


@scalar
def _down(x: float) -> float:
    x = _LARGEST if x > _LARGEST else x  # An overflow is still a finite number.
    return x - (math.fabs(x) * _PHI + _ETA)


@scalar
def _up(x: float) -> float:
    x = -_LARGEST if x < -_LARGEST else x
    return x + (math.fabs(x) * _PHI + _ETA)


@scalar
def _min(a: float, b: float) -> float:
    return a if a < b else b


@scalar
def _max(a: float, b: float) -> float:
    return a if a > b else b


@scalar
def _ends(a: Interval) -> Interval:
    return np.float64(a[0]), np.float64(a[1])


@scalar
def _library(lo: float, hi: float) -> Interval:
    """Widen two results of the C library by its error."""
    lo, hi = _min(lo, _LARGEST), _max(hi, -_LARGEST)
    return _down(lo - math.fabs(lo) * _LIBM), _up(hi + math.fabs(hi) * _LIBM)


@scalar
def _times(a: float, b: float) -> float:
    """Multiply two ends. An infinite end stands for finite numbers, so zero wins."""
    product = a * b
    return product if product == product else 0.0


@primitive
def round_down(x: float) -> float:
    """Return a float below every real number that rounds to `x`."""
    return _down(np.float64(x))


@primitive
def round_up(x: float) -> float:
    """Return a float above every real number that rounds to `x`."""
    return _up(np.float64(x))


@scalar
def _empty(a: Interval) -> bool:
    return not (a[0] <= a[1] and a[0] < math.inf and a[1] > -math.inf)


@primitive
def is_empty(a: Interval) -> bool:
    """Say whether `a` holds no real number."""
    return _empty(a)


@primitive
def contains(a: Interval, x: float) -> bool:
    """Say whether `x` lies in `a`."""
    return a[0] <= x <= a[1]


@primitive
def intersect(a: Interval, b: Interval) -> Interval:
    """Return the common part, which may be `EMPTY`."""
    a, b = _ends(a), _ends(b)
    common = _max(a[0], b[0]), _min(a[1], b[1])
    return EMPTY if _empty(a) or _empty(b) or _empty(common) else common


@primitive
def hull(a: Interval, b: Interval) -> Interval:
    """Return the smallest interval that holds both."""
    a, b = _ends(a), _ends(b)
    if _empty(a):
        return EMPTY if _empty(b) else b
    return a if _empty(b) else (_min(a[0], b[0]), _max(a[1], b[1]))


@primitive
def neg(a: Interval) -> Interval:
    """Enclose `-a`."""
    a = _ends(a)
    return EMPTY if _empty(a) else (-a[1], -a[0])


@primitive
def add(a: Interval, b: Interval) -> Interval:
    """Enclose `a + b`."""
    a, b = _ends(a), _ends(b)
    return EMPTY if _empty(a) or _empty(b) else (_down(a[0] + b[0]), _up(a[1] + b[1]))


@primitive
def sub(a: Interval, b: Interval) -> Interval:
    """Enclose `a - b`."""
    a, b = _ends(a), _ends(b)
    return EMPTY if _empty(a) or _empty(b) else (_down(a[0] - b[1]), _up(a[1] - b[0]))


@primitive
def mul(a: Interval, b: Interval) -> Interval:
    """Enclose `a * b`."""
    a, b = _ends(a), _ends(b)
    if _empty(a) or _empty(b):
        return EMPTY
    p, q = _times(a[0], b[0]), _times(a[0], b[1])
    r, s = _times(a[1], b[0]), _times(a[1], b[1])
    return _down(_min(_min(p, q), _min(r, s))), _up(_max(_max(p, q), _max(r, s)))


@primitive
def div(a: Interval, b: Interval) -> Interval:
    """Enclose `a / b` over the nonzero points of `b`."""
    a, b = _ends(a), _ends(b)
    if _empty(a) or _empty(b) or (b[0] == 0.0 and b[1] == 0.0):
        return EMPTY
    if a[0] == 0.0 and a[1] == 0.0:
        return 0.0, 0.0
    if b[0] < 0.0 < b[1]:
        return ENTIRE
    if b[1] <= 0.0:
        a, b = (-a[1], -a[0]), (-b[1], -b[0])
    near, far = math.fabs(b[0]), b[1]  # fabs turns -0.0 into the 0.0 that gives the right infinity.
    lo = _max(_down(a[0] / far), 0.0) if a[0] >= 0.0 else _down(a[0] / near)
    hi = _min(_up(a[1] / far), 0.0) if a[1] <= 0.0 else _up(a[1] / near)
    return lo, hi


@primitive
def abs(a: Interval) -> Interval:
    """Enclose `|a|`."""
    a = _ends(a)
    return EMPTY if _empty(a) else (_max(_max(a[0], -a[1]), 0.0), _max(-a[0], a[1]))


@primitive
def sign(a: Interval) -> Interval:
    """Enclose the slopes of `|x|` on `a`."""
    if _empty(_ends(a)):
        return EMPTY
    return (1.0 if a[0] > 0.0 else -1.0), (-1.0 if a[1] < 0.0 else 1.0)


@primitive
def sqr(a: Interval) -> Interval:
    """Enclose `a ** 2`."""
    lo, hi = abs(a)
    return EMPTY if lo > hi else (_max(_down(lo * lo), 0.0), _up(hi * hi))


@scalar
def _point_power(x: float, exponent: int) -> Interval:
    """Enclose `x ** exponent` for `exponent >= 1`, by repeated squaring."""
    negative = x < 0.0 and exponent & 1 == 1
    lo = hi = 1.0
    base_lo = base_hi = math.fabs(x)
    for _ in range(63):
        if exponent & 1:
            lo, hi = _max(_down(lo * base_lo), 0.0), _up(hi * base_hi)
        exponent >>= 1
        if exponent == 0:
            break
        base_lo, base_hi = _max(_down(base_lo * base_lo), 0.0), _up(base_hi * base_hi)
    if x == 0.0:
        return 0.0, 0.0
    return (-hi, -lo) if negative else (lo, hi)


@primitive
def power(a: Interval, exponent: int) -> Interval:
    """Enclose `a ** exponent` for an integer exponent of either sign."""
    a = _ends(a) if exponent & 1 else abs(a)
    if _empty(a):
        return EMPTY
    if exponent == 0:
        return 1.0, 1.0
    size = -exponent if exponent < 0 else exponent
    result = _point_power(a[0], size)[0], _point_power(a[1], size)[1]
    return div((1.0, 1.0), result) if exponent < 0 else result


@primitive
def sqrt(a: Interval) -> Interval:
    """Enclose the square root of the non-negative part of `a`."""
    a = _ends(a)
    if _empty(a) or a[1] < 0.0:
        return EMPTY
    return _max(_down(math.sqrt(_max(a[0], 0.0))), 0.0), _up(math.sqrt(a[1]))


@primitive
def exp(a: Interval) -> Interval:
    """Enclose `e ** a`."""
    a = _ends(a)
    lo, hi = _library(math.exp(a[0]), math.exp(a[1]))
    return EMPTY if _empty(a) else (_max(lo, 0.0), hi)


@primitive
def log(a: Interval) -> Interval:
    """Enclose the natural logarithm of the positive part of `a`."""
    a = _ends(a)
    if _empty(a) or a[1] <= 0.0:
        return EMPTY
    return _library(math.log(a[0]) if a[0] > 0.0 else -math.inf, math.log(a[1]))


@scalar
def _wave(a: Interval, at_lo: float, at_hi: float, phase: float) -> Interval:
    """Enclose a wave with the given end values, whose peaks lie at `pi * (2 k + phase)`."""
    # The margin covers the error of 1/pi and of both operations: an extremum is never missed.
    first, last = a[0] * (1.0 / math.pi) - phase, a[1] * (1.0 / math.pi) - phase
    first = np.ceil(first - (math.fabs(first) + 1.0) * _LIBM)
    last = np.floor(last + (math.fabs(last) + 1.0) * _LIBM)
    if not last <= first:
        return -1.0, 1.0
    lo, hi = _library(_min(at_lo, at_hi), _max(at_lo, at_hi))
    if first == last:
        if np.floor(0.5 * first) == 0.5 * first:
            hi = 1.0
        else:
            lo = -1.0
    return _max(lo, -1.0), _min(hi, 1.0)


@primitive
def sin(a: Interval) -> Interval:
    """Enclose the sine."""
    a = _ends(a)
    return EMPTY if _empty(a) else _wave(a, math.sin(a[0]), math.sin(a[1]), 0.5)


@primitive
def cos(a: Interval) -> Interval:
    """Enclose the cosine."""
    a = _ends(a)
    return EMPTY if _empty(a) else _wave(a, math.cos(a[0]), math.cos(a[1]), 0.0)


@primitive
def tan(a: Interval) -> Interval:
    """Enclose the tangent; `ENTIRE` if `a` may hold a pole."""
    a = _ends(a)
    if _empty(a):
        return EMPTY
    lo, hi = math.tan(a[0]), math.tan(a[1])
    # Across a pole, and clearly short of one period, the tangent ends below where it began.
    return _library(lo, hi) if a[1] - a[0] < 3.1415926 and lo <= hi else ENTIRE


@primitive
def atan(a: Interval) -> Interval:
    """Enclose the arctangent."""
    a = _ends(a)
    return EMPTY if _empty(a) else _library(math.atan(a[0]), math.atan(a[1]))


@primitive
def tanh(a: Interval) -> Interval:
    """Enclose the hyperbolic tangent."""
    a = _ends(a)
    lo, hi = _library(math.tanh(a[0]), math.tanh(a[1]))
    return EMPTY if _empty(a) else (_max(lo, -1.0), _min(hi, 1.0))


class Op(enum.IntEnum):
    """The operations of `apply` and `elementwise`. Those after `POWER` take one argument."""

    ADD, SUB, MUL, DIV, INTERSECT, HULL, POWER = range(7)
    NEG, ABS, SIGN, SQR, SQRT, EXP, LOG, SIN, COS, TAN, ATAN, TANH = range(7, 19)


@primitive
def apply(op: int, a: Interval, b: Interval) -> Interval:
    """Apply the operation `op`. `POWER` reads its integer exponent from `b[0]`."""
    if op == Op.MUL:
        return mul(a, b)
    if op == Op.ADD:
        return add(a, b)
    if op == Op.SUB:
        return sub(a, b)
    if op == Op.DIV:
        return div(a, b)
    if op == Op.INTERSECT:
        return intersect(a, b)
    if op == Op.HULL:
        return hull(a, b)
    if op == Op.POWER:
        return power(a, int(b[0]))
    if op == Op.NEG:
        return neg(a)
    if op == Op.ABS:
        return abs(a)
    if op == Op.SIGN:
        return sign(a)
    if op == Op.SQR:
        return sqr(a)
    if op == Op.SQRT:
        return sqrt(a)
    if op == Op.EXP:
        return exp(a)
    if op == Op.LOG:
        return log(a)
    if op == Op.SIN:
        return sin(a)
    if op == Op.COS:
        return cos(a)
    if op == Op.TAN:
        return tan(a)
    if op == Op.ATAN:
        return atan(a)
    return tanh(a) if op == Op.TANH else EMPTY


@primitive
def elementwise(op: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Apply `op` to every entry of vectors or matrices. Pass `a` twice to a one-argument `op`."""
    if a.shape != out.shape or b.shape != out.shape or out.shape[-1] != 2:
        raise ValueError("a, b and out must have one shape, with lo and hi on the last axis")
    for i in range(0, out.size, 2):
        left, right = (a.flat[i], a.flat[i + 1]), (b.flat[i], b.flat[i + 1])
        out.flat[i], out.flat[i + 1] = apply(op, left, right)


@primitive
def norm2(a: np.ndarray) -> Interval:
    """Enclose the 2-norm of the vector `a`, of shape (n, 2)."""
    if a.shape[1] != 2:
        raise ValueError("a must have the shape (n, 2)")
    total = (0.0, 0.0)
    for i in range(a.shape[0]):
        total = add(total, sqr((a[i, 0], a[i, 1])))
    return sqrt(total)


@primitive
def matvec(a: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Enclose `a @ x` for shapes (n, m, 2), (m, 2) and (n, 2). `out` must not overlap `x`."""
    if a.shape != (out.shape[0], x.shape[0], 2) or x.shape[1] != 2 or out.shape[1] != 2:
        raise ValueError("a, x and out must have the shapes (n, m, 2), (m, 2) and (n, 2)")
    for i in range(a.shape[0]):
        total = (0.0, 0.0)
        for j in range(a.shape[1]):
            total = add(total, mul((a[i, j, 0], a[i, j, 1]), (x[j, 0], x[j, 1])))
        out[i, 0], out[i, 1] = total


@primitive
def matmul(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Enclose `a @ b` for shapes (n, m, 2), (m, p, 2), (n, p, 2). `out` must overlap neither."""
    if b.shape[1] != out.shape[1]:
        raise ValueError("b and out must have the same number of columns")
    for column in range(b.shape[1]):
        matvec(a, b[:, column], out[:, column])
