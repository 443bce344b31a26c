"""A small dense QP solver: the dual active-set method of Goldfarb and Idnani.

It starts from the unconstrained minimum and adds the most violated constraint until none is left.
It keeps nothing from one solve to the next. A row `normal x + spread |x| <= bound` stands for one
linear row per sign pattern, and only the violated patterns are ever formed.

With `H = L L'` and the active normals `N`, the rows of `basis` are the columns of `L^-T Q`, and
`triangle` is `R`, where `L^-1 N = Q R`.
"""

import math

import numpy as np

from datatanumba._base.limits import MAX_CONSTRAINTS
from datatanumba._compiler.jit import INTEGER, VECTOR, entry, inline, kernel
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Array, Matrix, Record, sized

SOLVED, INFEASIBLE, STOPPED = range(3)

# Relative to the problem's scale, so that singular and badly scaled Hessians both work.
RIDGE = 1e-9
_TOLERANCE = 1e-13
_DEPENDENT = 1e-24


def qp_sizes(
    n: int, m: int, constraints: int = MAX_CONSTRAINTS, costed: int | None = None
) -> dict[str, int]:
    """Return the lengths that the QPs of a model with `n` states and `m` inputs need.

    An export knows its number of `constraints`, and of the states in an optimistic problem.
    """
    costed = n if costed is None else costed
    size = m + max(costed, constraints)
    sizes = {"qp_dense": m + costed, "qp_rows": constraints + 4 * costed, "qp_inputs": m}
    return sizes | {"qp_size": size, "qp_size + 1": size + 1, "qp_cells": size * (size + 3) // 2}


class QP(Record):
    """Minimise `x H x / 2 + g x` over `lower <= x <= upper` and `normal x + spread |x| <= bound`.

    Among equally good points, take one near `reference`. The variables from `dense` on are slacks:
    slack `r` is subtracted from row `r` alone, and has only `slack_weight[r]` in the Hessian.
    """

    size: int
    dense: int
    rows: int
    spread_rows: int
    spread_size: int
    hessian: Matrix[float] = sized("qp_dense", "qp_dense")
    slack_weight: Array[float] = sized(MAX_CONSTRAINTS)
    gradient: Array[float] = sized("qp_size + 1")
    lower: Array[float] = sized("qp_size + 1")
    upper: Array[float] = sized("qp_size + 1")
    reference: Array[float] = sized("qp_size + 1")
    normal: Matrix[float] = sized("qp_rows", "qp_dense")
    spread: Matrix[float] = sized(MAX_CONSTRAINTS, "qp_inputs")
    bound: Array[float] = sized("qp_rows")
    # The result.
    x: Array[float] = sized("qp_size + 1")
    outcome: int
    iterations: int
    # Scratch.
    span: Array[float] = sized("qp_size + 1")
    ridge: Array[float] = sized("qp_size + 1")
    basis: Matrix[float] = sized("qp_size", "qp_size")
    triangle: Array[float] = sized("qp_cells")
    active: int
    active_normal: Matrix[float] = sized("qp_size + 1", "qp_dense")
    active_slack: Array[int] = sized("qp_size + 1")  # The one slack in the constraint, or -1.
    active_sign: Array[float] = sized("qp_size + 1")  # Its factor.
    active_bound: Array[float] = sized("qp_size + 1")
    multiplier: Array[float] = sized("qp_size + 1")
    projected: Array[float] = sized("qp_size + 1")
    primal_step: Array[float] = sized("qp_size + 1")
    dual_step: Array[float] = sized("qp_size + 1")


open_qp = opener(QP)


@inline
def _iteration_limit(qp: QP) -> int:
    """Return the most constraints that one solve adds or drops."""
    return (
        8
        + 4 * qp.size
        + 2 * qp.rows
        + (qp.spread_rows + 4) * qp.spread_size**2 * (qp.spread_rows > 0)
    )


@inline
def _dot(a: Array[float], b: Array[float], size: int) -> float:
    result = 0.0
    for i in range(size):
        result += a[i] * b[i]
    return result


@inline
def _add_scaled(target: Array[float], source: Array[float], factor: float, size: int) -> None:
    for i in range(size):
        target[i] += factor * source[i]


@inline
def _cell(i: int, j: int) -> int:
    """Locate an element of `triangle`, which is packed by columns with one below the diagonal."""
    return (j * (j + 3) >> 1) + i


@inline
def _along_active(qp: QP, a: int, v: Array[float]) -> float:
    """Return the product of `v` and the normal of the active constraint `a`."""
    result, slack = _dot(qp.active_normal[a], v, qp.dense), qp.active_slack[a]
    return result + qp.active_sign[a] * v[slack] if slack >= 0 else result


@inline
def _diagonal(qp: QP, i: int) -> float:
    return qp.hessian[i, i] if i < qp.dense else qp.slack_weight[i - qp.dense]


@kernel
def regularise(qp: QP) -> None:
    """Choose the `ridge` that makes the Hessian definite, and breaks ties toward `reference`."""
    size, largest = qp.size, 0.0
    for i in range(size):
        span = qp.upper[i] - qp.lower[i]
        qp.span[i] = span = span if span > 1e-60 else abs(qp.upper[i]) + 1.0
        # The slope at the reference; a linear cost is then as well posed as a quadratic one.
        if i < qp.dense:
            qp.projected[i] = qp.gradient[i] + _dot(qp.hessian[i], qp.reference, qp.dense)
        else:
            qp.projected[i] = qp.gradient[i] + _diagonal(qp, i) * qp.reference[i]
        qp.ridge[i] = _diagonal(qp, i) + abs(qp.projected[i]) / span
        largest = max(largest, qp.ridge[i] * span * span)
    largest = largest if largest > 1e-150 else 1.0
    for i in range(size):
        # One ridge for all, in units of the spans, unless it would swamp a weak variable.
        shared, own = largest / qp.span[i] ** 2, qp.ridge[i]
        qp.ridge[i] = RIDGE * (min(shared, 1e3 * own) if own > 1e-18 * shared else 1e-3 * shared)


@inline
def _start_unconstrained(qp: QP) -> None:
    """Factor the Hessian, invert the factor into `basis`, and go to the unconstrained minimum."""
    size = qp.size
    for i in range(size):
        qp.x[i] = qp.reference[i]
    for i in range(size):
        # Row i of L is L^-1 times column i of H, as far as L^-1 is known.
        row, pivot = qp.basis[i], _diagonal(qp, i) + qp.ridge[i]
        for j in range(size):
            row[j] = 0.0
        for j in range(i if i < qp.dense else 0):
            below = _dot(qp.basis[j], qp.hessian[i], j + 1)
            pivot -= below * below
            _add_scaled(row, qp.basis[j], -below, j + 1)
        row[i] = 1.0
        scale = 1.0 / math.sqrt(max(pivot, 0.5 * qp.ridge[i]))
        for j in range(i + 1):
            row[j] *= scale
        _add_scaled(qp.x, row, -_dot(row, qp.projected, i + 1), i + 1)
    qp.active = 0


@inline
def _most_violated(qp: QP) -> bool:
    """Put the worst violated constraint behind the active ones. Return whether there is one."""
    size, dense, worst, chosen = qp.size, qp.dense, 0.0, -1
    for i in range(size):
        x = qp.x[i]
        excess = max(x - qp.upper[i], qp.lower[i] - x) - _TOLERANCE * (abs(x) + 1e-5 * qp.span[i])
        if excess > worst * qp.span[i]:
            worst, chosen = excess / qp.span[i], i
    for r in range(qp.rows):
        excess, terms, reach = -qp.bound[r], abs(qp.bound[r]), 1e-300
        for i in range(dense):
            normal = _normal(qp, r, i)
            excess += normal * qp.x[i]
            terms += abs(normal * qp.x[i])
            reach += abs(normal) * qp.span[i]
        if dense + r < size:
            slack = qp.x[dense + r]
            excess, terms, reach = excess - slack, terms + abs(slack), reach + qp.span[dense + r]
        excess -= _TOLERANCE * (terms + 1e-5 * reach)
        if excess > worst * reach:
            worst, chosen = excess / reach, size + r
    if chosen >= 0:
        _stage(qp, chosen)
    return chosen >= 0


@inline
def _stage(qp: QP, chosen: int) -> None:
    """Write out a bound, or the row `chosen - size`, behind the active constraints."""
    a, r, dense = qp.active, chosen - qp.size, qp.dense
    for i in range(dense):
        qp.active_normal[a, i] = _normal(qp, r, i) if r >= 0 else 0.0
    if r >= 0:
        slack, sign, bound = dense + r, -1.0, qp.bound[r]
    elif qp.x[chosen] > qp.upper[chosen]:
        slack, sign, bound = chosen, 1.0, qp.upper[chosen]
    else:
        slack, sign, bound = chosen, -1.0, -qp.lower[chosen]
    if slack < dense:
        qp.active_normal[a, slack] = sign
    qp.active_slack[a], qp.active_sign[a] = slack if dense <= slack < qp.size else -1, sign
    qp.active_bound[a], qp.multiplier[a] = bound, 0.0


@inline
def _normal(qp: QP, r: int, i: int) -> float:
    if r < qp.spread_rows and i < qp.spread_size:
        return qp.normal[r, i] + math.copysign(qp.spread[r, i], qp.x[i])
    return qp.normal[r, i]


@inline
def _find_directions(qp: QP) -> float:
    """Find how `x` and the multipliers move as the new constraint enters.

    Return the squared length of its normal outside the active ones, or 0 if it depends on them.
    """
    size, active = qp.size, qp.active
    whole = free = 0.0
    for i in range(size):
        qp.primal_step[i] = 0.0
    for i in range(size):
        qp.projected[i] = part = _along_active(qp, active, qp.basis[i])
        whole += part * part
        if i >= active:
            free += part * part
            _add_scaled(qp.primal_step, qp.basis[i], part, size)
    for i in range(active - 1, -1, -1):
        value = qp.projected[i]
        for j in range(i + 1, active):
            value -= qp.triangle[_cell(i, j)] * qp.dual_step[j]
        qp.dual_step[i] = value / qp.triangle[_cell(i, i)]
    return free if free > _DEPENDENT * whole else 0.0


@inline
def _activate(qp: QP, free: float) -> None:
    """Turn the free part of `basis` by one reflection, so that the new normal is its first row."""
    size, active = qp.size, qp.active
    length = -math.copysign(math.sqrt(free), qp.projected[active])
    for i in range(active):
        qp.triangle[_cell(i, active)] = qp.projected[i]
    qp.triangle[_cell(active, active)] = length
    qp.projected[active] -= length
    _add_scaled(qp.primal_step, qp.basis[active], -length, size)
    scale = 1.0 / (length * qp.projected[active])
    for i in range(active, size):
        _add_scaled(qp.basis[i], qp.primal_step, scale * qp.projected[i], size)
    qp.active = active + 1


@inline
def _polish(qp: QP) -> None:
    """Put `x` back on the active constraints: a start far outside the box costs digits."""
    for i in range(qp.active):
        value = qp.active_bound[i] - _along_active(qp, i, qp.x)
        for j in range(i):
            value -= qp.triangle[_cell(j, i)] * qp.dual_step[j]
        qp.dual_step[i] = value / qp.triangle[_cell(i, i)]
    for i in range(qp.active):
        _add_scaled(qp.x, qp.basis[i], qp.dual_step[i], qp.size)


@inline
def _deactivate(qp: QP, dropped: int) -> None:
    """Remove an active constraint, and make `triangle` triangular again by rotations."""
    size, active = qp.size, qp.active
    for i in range(dropped, active):
        qp.multiplier[i], qp.active_bound[i] = qp.multiplier[i + 1], qp.active_bound[i + 1]
        qp.active_slack[i], qp.active_sign[i] = qp.active_slack[i + 1], qp.active_sign[i + 1]
        for j in range(qp.dense):
            qp.active_normal[i, j] = qp.active_normal[i + 1, j]
    for i in range(dropped, active - 1):
        for j in range(i + 2):
            qp.triangle[_cell(j, i)] = qp.triangle[_cell(j, i + 1)]
    for i in range(dropped, active - 1):
        a, b = qp.triangle[_cell(i, i)], qp.triangle[_cell(i + 1, i)]
        scale = 1.0 / math.sqrt(a * a + b * b)
        for j in range(i, active - 1):
            pair = qp.triangle + _cell(i, j)
            _rotate(pair, pair + 1, a * scale, b * scale, 1)
        _rotate(qp.basis[i], qp.basis[i + 1], a * scale, b * scale, size)
    qp.active = active - 1


@inline
def _rotate(
    first: Array[float], second: Array[float], cosine: float, sine: float, size: int
) -> None:
    for i in range(size):
        a, b = first[i], second[i]
        first[i], second[i] = cosine * a + sine * b, cosine * b - sine * a


@inline
def _is_rounding(qp: QP, excess: float) -> bool:
    """Say whether a violation that cannot be removed is only rounding."""
    largest = reach = 0.0
    for i in range(qp.size):
        largest = max(largest, abs(qp.x[i]))
    for i in range(qp.dense):
        reach += abs(qp.active_normal[qp.active, i]) * min(qp.span[i], largest)
    if qp.active_slack[qp.active] >= 0:
        reach += min(qp.span[qp.active_slack[qp.active]], largest)
    return excess <= 1e-10 * reach


@inline
def _iterate(qp: QP) -> int:
    entering = False
    for _ in range(_iteration_limit(qp)):
        if not entering and not _most_violated(qp):
            return SOLVED
        qp.iterations += 1
        active, free = qp.active, _find_directions(qp)
        excess = _along_active(qp, active, qp.x) - qp.active_bound[active]
        step, dropped = excess / free if free > 0.0 else math.inf, -1
        for i in range(active):
            if qp.dual_step[i] > 0.0 and qp.multiplier[i] < step * qp.dual_step[i]:
                step, dropped = max(qp.multiplier[i], 0.0) / qp.dual_step[i], i
        if free == 0.0 and _is_rounding(qp, excess):
            return SOLVED
        if not step < math.inf:
            return INFEASIBLE
        _add_scaled(qp.multiplier, qp.dual_step, -step, active)
        qp.multiplier[active] += step
        if free > 0.0:
            _add_scaled(qp.x, qp.primal_step, -step, qp.size)
        entering = dropped >= 0
        if entering:
            _deactivate(qp, dropped)
        else:
            _activate(qp, free)
            _polish(qp)
    return STOPPED


@kernel
def solve(qp: QP) -> None:
    """Solve the regularised problem. Whatever the outcome, `x` ends finite and inside the box."""
    qp.iterations = 0
    _start_unconstrained(qp)
    qp.outcome = _iterate(qp)
    for i in range(qp.size):
        if not abs(qp.x[i]) < math.inf:
            qp.x[i], qp.outcome = qp.reference[i], STOPPED
        qp.x[i] = min(max(qp.x[i], qp.lower[i]), qp.upper[i])


@entry("the QP solver", VECTOR, INTEGER)
def solve_buffer(buffer: np.ndarray, repeats: int) -> int:
    """Solve the problem in the workspace of a `QP`; repeating it serves the benchmark."""
    qp = open_qp(buffer)
    for _ in range(repeats):
        regularise(qp)
        solve(qp)
    return qp.outcome
