"""The point model that a plan follows.

Each entry of `[f, G]` is an affine function of the state plus a weighted sum of pieces. A piece is
an expression: the entry's known part, with weight 1, or one of its terms.
"""

import math

from datatanumba._base.limits import LARGEST
from datatanumba._compiler.jit import inline, kernel, scalar
from datatanumba._compiler.lanes import Vec, fma, lane_mask, splat, where
from datatanumba._compiler.records import Array, Constants, Matrix, Record, sized
from datatanumba.interval import Op


class Form(Constants):
    """Which parts the model has."""

    n: int
    m: int
    curved: bool  # Whether the derivative is other than affine in the state and the input.
    winding: bool  # Whether it has nonlinear pieces, which hold far from the origin too.
    slots: int
    slot: Matrix[int] = sized("affine_slots", 2)  # Column and state of each slope.
    first_step: int
    first_slope_step: int
    end_step: int
    code: Matrix[int] = sized("registers", 3)  # The operation and the operands of a register.
    pieces: int
    piece: Matrix[int] = sized("pieces", 3)  # Register, column, row.
    piece_slopes: int
    piece_slope: Matrix[int] = sized("piece_slopes", 3)  # Register, piece, state.


class Surrogate(Record):
    """The model's numbers, and its tangent at the place last evaluated. Lanes are rows."""

    form: Form
    origin: Vec
    wariness: Vec  # The inverse square of how far from the origin the gains can be trusted.
    value: Array[Vec] = sized("columns")  # Of the affine part, at the origin.
    slope: Array[Vec] = sized("affine_slots")
    weight: Array[float] = sized("pieces")
    register: Array[float] = sized("registers")
    entry: Array[Vec] = sized("columns")  # f and the columns of G.
    jacobian: Array[Vec] = sized("states")
    factor: Array[float] = sized("columns")  # [1, u]


@scalar
def _operate(op: int, a: float, b: float) -> float:
    if op == Op.MUL:
        return a * b
    if op == Op.ADD:
        return a + b
    if op == Op.SUB:
        return a - b
    if op == Op.NEG:
        return -a
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.DIV:
        return a / b
    if op == Op.SQR:
        return a * a
    if op == Op.POWER:
        return math.pow(a, b)
    if op == Op.ABS:
        return abs(a)
    if op == Op.SIGN:
        return 1.0 if a > 0.0 else -1.0 if a < 0.0 else 0.0
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.TAN:
        return math.tan(a)
    return math.atan(a) if op == Op.ATAN else math.tanh(a)


@kernel
def _run(s: Surrogate, end: int) -> None:
    for r in range(s.form.first_step, end):
        step = s.form.code[r]
        s.register[r] = _operate(step[0], s.register[step[1]], s.register[step[2]])


@inline
def read(s: Surrogate, register: int) -> float:
    """Return a result. A plan may stray to where an expression is undefined; it is zero there."""
    value = s.register[register]
    return value if abs(value) < LARGEST else 0.0


@inline
def run_pieces(s: Surrogate, x: Vec, with_slopes: bool) -> None:
    """Evaluate the expressions at `x`."""
    form = s.form
    for p in range(form.n):
        s.register[p] = x[p]
    end = form.end_step if with_slopes else form.first_slope_step
    if end > form.first_step:
        _run(s, end)


@kernel
def rate_at(s: Surrogate, x: Vec, u: Vec, with_slopes: bool) -> Vec:
    """Return `f + G u`, and leave `[f, G]` in `s.entry`. Perhaps find `s.jacobian` too."""
    form, away = s.form, x - s.origin
    run_pieces(s, x, with_slopes)
    for j in range(form.m + 1):
        s.entry[j], s.factor[j] = s.value[j], u[j - 1] if j else 1.0
    for i in range(form.slots):
        j = form.slot[i, 0]
        s.entry[j] = fma(s.slope[i], away[form.slot[i, 1]], s.entry[j])
    for i in range(form.pieces):
        piece = form.piece[i]
        s.entry[piece[1]] += where(lane_mask(piece[2]), s.weight[i] * read(s, piece[0]), 0.0)
    if with_slopes:
        _differentiate(s)
    rate = s.entry[0]
    for j in range(1, form.m + 1):
        rate = fma(s.entry[j], s.factor[j], rate)
    return rate


@inline
def _differentiate(s: Surrogate) -> None:
    form = s.form
    for p in range(form.n):
        s.jacobian[p] = splat(0.0)
    for i in range(form.slots):
        p = form.slot[i, 1]
        s.jacobian[p] = fma(s.slope[i], s.factor[form.slot[i, 0]], s.jacobian[p])
    for i in range(form.piece_slopes):
        register, which, p = form.piece_slope[i, 0], form.piece_slope[i, 1], form.piece_slope[i, 2]
        slope = s.weight[which] * s.factor[form.piece[which, 1]] * read(s, register)
        s.jacobian[p] += where(lane_mask(form.piece[which, 2]), slope, 0.0)
