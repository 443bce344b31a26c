"""The best guess of the dynamics at any state and input. Nothing here is proven."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import LANES, Box, Vec, fma, lane_of, mid, point, where
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.side import plausible
from datatanumba.kernels.learn.tape import Tape, evaluate
from datatanumba.kernels.predict.zonotopes.linearisation import CONSTANTS, INPUTS, Form


class Nominal(Record):
    """The model's formula with guessed constants, on one tape with its slopes and one without."""

    values: Tape
    value: Array[Box] = sized(1)
    slopes: Tape
    result: Array[Box] = sized("results")


@kernel
def guess_constants(learner: Learner, form: Form, nominal: Nominal) -> None:
    """Take the present guess of each constant."""
    for c in range(form.constants):
        slot, k = form.constant[c, 0], form.constant[c, 1]
        lower, upper = learner.here.unknown[slot, k]
        value, at = (
            min(max(learner.guess.value[slot, k], lower), upper),
            lane_of(CONSTANTS * LANES + c),
        )
        nominal.values.register[at] = nominal.slopes.register[at] = (value, value)


@inline
def _free_column(learner: Learner, j: int, move: Vec) -> Vec:
    column = learner.guess.value[j]
    for p in range(learner.side.n):
        column = fma(learner.guess.slope[j, p], move[p], column)
    return column


@kernel
def nominal_rate(learner: Learner, form: Form, nominal: Nominal, x: Vec, u: Vec) -> Vec:
    """Guess the derivative."""
    nominal.values.register[INPUTS] = point(u)
    evaluate(nominal.values, point(x), nominal.value)
    rate = mid(nominal.value[0])
    if form.has_free_part:
        for j in range(learner.side.m + 1):
            column = _free_column(learner, j, x - learner.guess.place) * form.free_rows
            rate = fma(column, u[j - 1] if j else 1.0, rate)
    return rate


@kernel
def nominal_slopes(
    learner: Learner, form: Form, nominal: Nominal, x: Vec, u: Vec, A: Array[Vec], B: Array[Vec]
) -> None:
    """Guess the slopes in the states and in the inputs, by columns."""
    n, m, free = learner.side.n, learner.side.m, form.free_rows
    nominal.slopes.register[INPUTS] = point(u)
    evaluate(nominal.slopes, point(x), nominal.result)
    for p in range(n):
        A[p] = mid(nominal.result[1 + p])
        for j in range(m + 1 if form.has_free_part else 0):
            A[p] = fma(learner.guess.slope[j, p] * free, u[j - 1] if j else 1.0, A[p])
        A[p] = where(plausible(A[p]), A[p], 0.0)
    for l in range(m):
        column = _free_column(learner, l + 1, x - learner.guess.place)
        B[l] = fma(column, free, mid(nominal.result[1 + n + l]))
