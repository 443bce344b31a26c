"""The sequence of QPs that picks the command (Algorithm 3).

`pose` writes the problem of the present stage and `collect` reads its solution, so that any
solver can sit between them. The variables are `delta = u - centre` and then the stage's own.
"""

import math
from typing import Any

from datatanumba._base.status import Status
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Vec,
    bits,
    clip,
    hi,
    lane_mask,
    lo,
    mag,
    mid,
    point,
    rad,
    some,
    splat,
    total,
    where,
)
from datatanumba.kernels.affine import ideal_state, idealise, image
from datatanumba.kernels.cost import cost_at, curvature
from datatanumba.kernels.qp import INFEASIBLE, SOLVED, STOPPED, regularise
from datatanumba.kernels.sense import gather

# The idealistic problem; the least violation, if that is infeasible; the idealistic problem with
# constraints eased by it; the same with a new tangent; the optimistic problem in each orthant; the
# nearest safe probe.
IDEAL, VIOLATION, EASED, RETAKEN, ORTHANT, PROBE, DONE = range(7)

_ITERATION_LIMIT = int(Status.ITERATION_LIMIT)
# Constraints are tightened by this share of their terms, to stay proven after the solver rounds.
_BACK_OFF = 1e-10
_TIE_WEIGHT = 1e-7
# A command that moves by this share of its range is too far from the tangent's point of contact.
_FAR = 0.25


@inline
def most_problems(m: int) -> int:
    """Return the most QPs that one tick solves."""
    return 4 + (1 << m)


@kernel
def find_constraint_rows(w: Any, c: Any) -> None:
    """Turn each state constraint into a row that holds it for the whole box of Theorem 3."""
    qp, size = c.qp, mag(c.allowed) + mag(c.centre)
    B = image(c, c.A_plus, point(c.centre), w.m) if c.enclosed else point(c.b)
    for r in range(c.constraints):
        normal = c.constraint[r]
        worst = total(normal * mid(B) + mag(normal) * rad(B))
        terms = total(mag(normal) * mag(B)) * 1e-3
        for l in range(w.m):
            A = c.A_plus[l] if c.enclosed else point(c.A[l])
            c.row_normal[r, l] = total(normal * mid(A))
            qp.spread[r, l] = total(mag(normal) * rad(A))
            terms += (abs(c.row_normal[r, l]) + qp.spread[r, l]) * size[l]
        c.row_bound[r] = c.constraint_bound[r] - worst - terms * (_BACK_OFF + 2.0 * c.precision)


@inline
def _reset(w: Any, c: Any, extra: int, reference: Vec) -> None:
    """Start a problem with the input limits, the state constraints and no cost."""
    qp, m = c.qp, w.m
    size = m + extra
    qp.size, qp.rows, qp.spread_rows, qp.spread_size = size, c.constraints, c.constraints, m
    for i in range(size):
        qp.gradient[i] = qp.reference[i] = 0.0
        for j in range(size):
            qp.hessian[i, j] = 0.0
    for l in range(m):
        lower, upper = c.at.allowed[l]
        qp.lower[l], qp.upper[l] = lower - c.at.centre[l], upper - c.at.centre[l]
        qp.reference[l] = reference[l]
    for r in range(c.constraints):
        qp.bound[r] = c.row_bound[r]
        for i in range(size):
            qp.normal[r, i] = c.row_normal[r, i] if i < m else 0.0


@inline
def _pose_ideal(w: Any, c: Any) -> None:
    qp, m = c.qp, w.m
    _, on_state, on_input = cost_at(c.cost, m, c.b, c.centre)
    for l in range(m):
        qp.gradient[l] = total(on_state * c.A[l]) + on_input[l]
        bent_state, bent_input = curvature(c.cost, m, c.A[l], where(lane_mask(l), 1.0, 0.0))
        for i in range(l + 1):
            qp.hessian[l, i] = qp.hessian[i, l] = total(bent_state * c.A[i]) + bent_input[i]


@inline
def _pose_violation(w: Any, c: Any) -> None:
    """Minimise the sum of the squared distances by which the box crosses each constraint."""
    qp, m = c.qp, w.m
    for r in range(c.constraints):
        worst = -qp.bound[r]
        for l in range(m):
            worst += (abs(qp.normal[r, l]) + qp.spread[r, l]) * max(-qp.lower[l], qp.upper[l])
        qp.normal[r, m + r] = -1.0
        qp.lower[m + r], qp.upper[m + r] = 0.0, 2.0 * max(worst, 0.0)
        qp.hessian[m + r, m + r] = 1.0 / total(c.constraint[r] * c.constraint[r])


@inline
def _add_side(c: Any, m: int, variable: int, k: int, A: Any, sign: float) -> None:
    """Keep state `k` below (`sign` 1) or above (-1) the box of Theorem 3, in this orthant."""
    qp, r = c.qp, c.qp.rows
    for i in range(qp.size):
        qp.normal[r, i] = sign if i == variable else 0.0
    lower, upper = c.at.B[k]
    edge = (upper if sign > 0.0 else lower) - c.at.b[k]
    for l in range(m):
        lower, upper = A[l, k]
        slope = upper if (c.positive >> l & 1 == 1) == (sign > 0.0) else lower
        qp.normal[r, l] = -sign * slope
        edge += slope * (c.at.centre[l] - c.at.origin[l])
    qp.bound[r], qp.rows = sign * edge, r + 1


@inline
def _pose_orthant(w: Any, c: Any) -> None:
    """Pose the optimistic problem where the signs of `u - origin` are fixed, which makes it convex.

    The extra variables are the costed states' distances from `b`.
    """
    qp, cost, m = c.qp, c.cost, w.m
    _, on_state, on_input = cost_at(cost, m, c.b, c.centre)
    reach = image(c, c.A_plus, c.allowed, m) - c.b
    ideal, scale = ideal_state(c, c.ideal, m) - c.b, 0.0
    c.positive = c.orthant | bits(c.origin <= lo(c.allowed))
    for l in range(m):
        if c.split >> l & 1:
            edge = c.at.origin[l] - c.at.centre[l]
            qp.lower[l], qp.upper[l] = (
                (edge, qp.upper[l]) if c.orthant >> l & 1 else (qp.lower[l], edge)
            )
        qp.gradient[l] = on_input[l]
        for i in range(m):
            qp.hessian[l, i] = 2.0 * cost.R[l, i]
    for i in range(cost.costed):
        k, variable = cost.costed_state[i], m + i
        qp.lower[variable], qp.upper[variable] = reach[k]
        qp.gradient[variable], qp.reference[variable] = on_state[k], ideal[k]
        for j in range(cost.costed):
            qp.hessian[variable, m + j] = 2.0 * cost.Q[k, cost.costed_state[j]]
        for l in range(m):
            qp.hessian[variable, l] = qp.hessian[l, variable] = 2.0 * cost.S[l, k]
        span = qp.upper[variable] - qp.lower[variable]
        scale += (qp.hessian[variable, variable] * span + abs(on_state[k])) * span
        for sign in (1.0, -1.0):
            _add_side(c, m, variable, k, c.A_plus, sign)
            _add_side(c, m, variable, k, c.A_minus, sign)
    # The optimum is often a whole set. Prefer the idealistic command, equally in all orthants.
    for l in range(m):
        lower, upper = c.at.allowed[l]
        weight = _TIE_WEIGHT * scale / (upper - lower) ** 2 if upper - lower > 1e-60 else 0.0
        qp.hessian[l, l] += weight
        qp.gradient[l] -= weight * c.at.ideal[l]


@kernel
def pose(w: Any, c: Any) -> None:
    """Write the QP of the present stage."""
    stage = c.stage
    extra = c.constraints if stage == VIOLATION else c.cost.costed if stage == ORTHANT else 0
    reference = clip(c.resting, c.allowed) - c.centre
    _reset(w, c, extra, c.ideal if stage == ORTHANT else c.delta if stage == PROBE else reference)
    if stage == VIOLATION:
        _pose_violation(w, c)
    elif stage == ORTHANT:
        _pose_orthant(w, c)
    elif stage == PROBE:
        for l in range(w.m):
            c.qp.hessian[l, l] = 1.0 / max(c.qp.upper[l] - c.qp.lower[l], 1e-60) ** 2
            c.qp.gradient[l] = -c.qp.hessian[l, l] * c.at.delta[l]
    else:
        _pose_ideal(w, c)
    regularise(c.qp)


@inline
def _objective(qp: Any) -> float:
    value = 0.0
    for i in range(qp.size):
        slope = qp.gradient[i]
        for j in range(qp.size):
            slope += 0.5 * qp.hessian[i, j] * qp.x[j]
        value += slope * qp.x[i]
    return value


@inline
def _ease_constraints(w: Any, c: Any, delta: Vec) -> None:
    """Loosen each constraint just enough for `delta` to meet it."""
    for r in range(c.constraints):
        value = terms = 0.0
        for l in range(w.m):
            value += c.row_normal[r, l] * delta[l] + c.qp.spread[r, l] * abs(delta[l])
            terms += abs(c.row_normal[r, l]) * (c.qp.upper[l] - c.qp.lower[l])
        c.row_bound[r] = max(c.row_bound[r], value + _BACK_OFF * terms)


@inline
def _minds_constraints(c: Any) -> bool:
    """With neither an enclosure nor an estimate, nothing says which commands are safe."""
    return c.constraints > 0 and (c.enclosed != 0 or not c.blind)


@inline
def _after_ideal(w: Any, c: Any) -> int:
    c.ideal = c.delta
    if c.probing:
        around = c.trim if c.blind else c.centre + c.ideal
        c.delta = clip(around + c.dither, c.allowed) - c.centre
        return PROBE if _minds_constraints(c) else DONE
    if not (c.optimistic and c.enclosed):
        return DONE
    c.orthant, c.best = 0, math.inf
    c.split = bits((lo(c.allowed) < c.origin) & (c.origin < hi(c.allowed)))
    return ORTHANT


@inline
def _collect_orthant(w: Any, c: Any, delta: Vec) -> int:
    qp, m = c.qp, w.m
    value = _objective(qp)
    if qp.outcome == SOLVED and value < c.best:
        y = ideal_state(c, delta, m)
        for i in range(c.cost.costed):
            k = c.cost.costed_state[i]
            y = where(lane_mask(k), c.at.b[k] + qp.x[m + i], y)
        c.best, c.delta, c.has_optimum = value, delta, 1
        c.optimum = clip(y, image(c, c.A_plus, point(c.centre + delta), m))
    c.orthant = (c.orthant - c.split) & c.split  # The next subset of the bits of `split`.
    return ORTHANT if c.orthant else DONE


@kernel
def collect(w: Any, c: Any) -> None:
    """Read the solution of the present stage, and move to the next."""
    qp, stage = c.qp, c.stage
    delta = gather(qp.x, w.m)
    c.solves += 1
    c.iterations += qp.iterations
    if qp.outcome == STOPPED:
        c.status |= _ITERATION_LIMIT
    if stage == ORTHANT:
        c.stage = _collect_orthant(w, c, delta)
    elif stage == VIOLATION:
        _ease_constraints(w, c, delta)
        c.delta, c.stage = delta, EASED
    elif stage == PROBE:
        c.delta, c.stage = delta if qp.outcome == SOLVED else c.ideal, DONE
    elif stage == IDEAL and qp.outcome != SOLVED and c.constraints:
        c.stage = VIOLATION
    else:
        if qp.outcome == SOLVED or (qp.outcome != INFEASIBLE and not c.constraints):
            c.delta = delta
        far = some(mag(c.delta) > (hi(w.limits) - lo(w.limits)) * _FAR)
        if stage != RETAKEN and far and c.bilinear:
            # Where one input sets the effect of another, a stale tangent can cycle forever.
            idealise(w, c, c.delta)
            c.stage = RETAKEN
        else:
            c.stage = _after_ideal(w, c)


@inline
def begin_choice(w: Any, c: Any) -> None:
    """Go to the first stage. With no estimate to steer by, probe around the trim instead."""
    c.delta, c.has_optimum, c.stage = splat(0.0), 0, IDEAL
    if c.probing and c.blind and not _minds_constraints(c):
        c.delta = clip(c.trim, c.allowed) - c.centre
        c.stage = _after_ideal(w, c)
