"""The sequence of QPs that picks the command (Algorithm 3).

`pose` writes the problem of the present stage and `collect` reads its solution, so that any
solver can sit between them. The variables are `delta = u - centre` and then the stage's own.
"""

import math

from datatanumba._base.limits import MAX_CONSTRAINTS
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    bits,
    clip,
    gather,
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
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.decide.cost import cost_at, curvature
from datatanumba.kernels.decide.probe import Probe
from datatanumba.kernels.decide.qp import INFEASIBLE, QP, SOLVED, regularise
from datatanumba.kernels.decide.task import Constraints, Goal, Task
from datatanumba.kernels.predict.affine import Affine, image
from datatanumba.kernels.predict.ideal import Ideal, ideal_state

# The idealistic problem; the least violation, if that is infeasible; the idealistic problem with
# constraints eased by it; the same with a new tangent; the optimistic problem in each orthant; the
# nearest safe probe; the safe command nearest to a plan's.
IDEAL, VIOLATION, EASED, RETAKEN, ORTHANT, PROBE, PLANNED, DONE = range(8)

# Constraints are tightened by this share of their terms, to stay proven after the solver rounds.
_BACK_OFF = 1e-10
_TIE_WEIGHT = 1e-7
# A command that moves by this share of its range is too far from the tangent's point of contact.
_FAR = 0.25


class Choice(Record):
    """The progress of one tick's QPs. Lanes are inputs, except in `optimum`."""

    stage: int
    pending: bool  # Whether an external solver has the posed problem.
    solves: int
    iterations: int
    delta: Vec  # The best so far.
    ideal: Vec  # The idealistic one.
    # The state constraints, as rows in `delta`.
    row_normal: Matrix[float] = sized(MAX_CONSTRAINTS, "inputs")
    row_bound: Array[float] = sized(MAX_CONSTRAINTS)
    # The optimistic problem. Bit l is for input l.
    split: int  # Which inputs can take both signs.
    orthant: int
    best: float
    has_optimum: bool
    optimum: Vec


@inline
def most_problems(m: int) -> int:
    """Return the most QPs that one tick solves."""
    return 4 + (1 << m)


@kernel
def find_constraint_rows(
    task: Task, affine: Affine, ideal: Ideal, precision: float, choice: Choice, qp: QP
) -> None:
    """Turn each state constraint into a row that holds it for the whole box of Theorem 3."""
    m, size = task.settings.m, mag(affine.allowed) + mag(ideal.centre)
    B = image(affine, affine.A_plus, point(ideal.centre), m) if affine.enclosed else point(ideal.b)
    for r in range(task.constraints.count):
        normal = task.constraints.normal[r]
        worst = total(normal * mid(B) + mag(normal) * rad(B))
        terms = total(mag(normal) * mag(B)) * 1e-3
        for l in range(m):
            A = affine.A_plus[l] if affine.enclosed else point(ideal.A[l])
            choice.row_normal[r, l] = total(normal * mid(A))
            qp.spread[r, l] = total(mag(normal) * rad(A))
            terms += (abs(choice.row_normal[r, l]) + qp.spread[r, l]) * size[l]
        choice.row_bound[r] = (
            task.constraints.bound[r] - worst - terms * (_BACK_OFF + 2.0 * precision)
        )


@inline
def _reset(
    task: Task, affine: Affine, ideal: Ideal, choice: Choice, extra: int, reference: Vec, qp: QP
) -> None:
    """Start a problem with the input limits, the state constraints and no cost."""
    m, rows = task.settings.m, task.constraints.count
    qp.size = qp.dense = size = m + extra
    qp.rows, qp.spread_rows, qp.spread_size = rows, rows, m
    for i in range(size):
        qp.gradient[i] = qp.reference[i] = 0.0
        for j in range(size):
            qp.hessian[i, j] = 0.0
    for l in range(m):
        lower, upper = affine.at.allowed[l]
        qp.lower[l], qp.upper[l] = lower - ideal.at.centre[l], upper - ideal.at.centre[l]
        qp.reference[l] = reference[l]
    for r in range(task.constraints.count):
        qp.bound[r] = choice.row_bound[r]
        for i in range(size):
            qp.normal[r, i] = choice.row_normal[r, i] if i < m else 0.0


@inline
def _pose_ideal(goal: Goal, m: int, ideal: Ideal, qp: QP) -> None:
    _, on_state, on_input = cost_at(goal, m, ideal.b, ideal.centre)
    for l in range(m):
        qp.gradient[l] = total(on_state * ideal.A[l]) + on_input[l]
        bent_state, bent_input = curvature(goal.cost, m, ideal.A[l], where(lane_mask(l), 1.0, 0.0))
        for i in range(l + 1):
            qp.hessian[l, i] = qp.hessian[i, l] = total(bent_state * ideal.A[i]) + bent_input[i]


@inline
def _pose_violation(constraints: Constraints, m: int, qp: QP) -> None:
    """Minimise the sum of the squared distances by which the box crosses each constraint."""
    qp.size = m + constraints.count
    for r in range(constraints.count):
        worst = -qp.bound[r]
        for l in range(m):
            worst += (abs(qp.normal[r, l]) + qp.spread[r, l]) * max(-qp.lower[l], qp.upper[l])
        qp.gradient[m + r] = qp.reference[m + r] = 0.0
        qp.lower[m + r], qp.upper[m + r] = 0.0, 2.0 * max(worst, 0.0)
        qp.slack_weight[r] = 1.0 / total(constraints.normal[r] * constraints.normal[r])


@inline
def _add_side(
    affine: Affine,
    ideal: Ideal,
    positive: int,
    variable: int,
    k: int,
    A: Array[Box],
    sign: float,
    qp: QP,
) -> None:
    """Keep state `k` below (`sign` 1) or above (-1) the box of Theorem 3, in this orthant."""
    m, r = qp.spread_size, qp.rows
    for i in range(qp.size):
        qp.normal[r, i] = sign if i == variable else 0.0
    lower, upper = affine.at.B[k]
    edge = (upper if sign > 0.0 else lower) - ideal.at.b[k]
    for l in range(m):
        lower, upper = A[l, k]
        slope = upper if (positive >> l & 1 == 1) == (sign > 0.0) else lower
        qp.normal[r, l] = -sign * slope
        edge += slope * (ideal.at.centre[l] - affine.at.origin[l])
    qp.bound[r], qp.rows = sign * edge, r + 1


@inline
def _pose_orthant(task: Task, affine: Affine, ideal: Ideal, choice: Choice, qp: QP) -> None:
    """Pose the optimistic problem where the signs of `u - origin` are fixed, which makes it convex.

    The extra variables are the costed states' distances from `b`.
    """
    cost, m = task.goal.cost, task.settings.m
    _, on_state, on_input = cost_at(task.goal, m, ideal.b, ideal.centre)
    reach = image(affine, affine.A_plus, affine.allowed, m) - ideal.b
    near, scale = ideal_state(ideal, choice.ideal, m) - ideal.b, 0.0
    positive = choice.orthant | bits(affine.origin <= lo(affine.allowed))
    for l in range(m):
        if choice.split >> l & 1:
            edge = affine.at.origin[l] - ideal.at.centre[l]
            qp.lower[l], qp.upper[l] = (
                (edge, qp.upper[l]) if choice.orthant >> l & 1 else (qp.lower[l], edge)
            )
        qp.gradient[l] = on_input[l]
        for i in range(m):
            qp.hessian[l, i] = 2.0 * cost.R[l, i]
    for i in range(cost.costed):
        k, variable = cost.costed_state[i], m + i
        qp.lower[variable], qp.upper[variable] = reach[k]
        qp.gradient[variable], qp.reference[variable] = on_state[k], near[k]
        for j in range(cost.costed):
            qp.hessian[variable, m + j] = 2.0 * cost.Q[k, cost.costed_state[j]]
        for l in range(m):
            qp.hessian[variable, l] = qp.hessian[l, variable] = 2.0 * cost.S[l, k]
        span = qp.upper[variable] - qp.lower[variable]
        scale += (qp.hessian[variable, variable] * span + abs(on_state[k])) * span
        for sign in (1.0, -1.0):
            _add_side(affine, ideal, positive, variable, k, affine.A_plus, sign, qp)
            _add_side(affine, ideal, positive, variable, k, affine.A_minus, sign, qp)
    # The optimum is often a whole set. Prefer the idealistic command, equally in all orthants.
    for l in range(m):
        lower, upper = affine.at.allowed[l]
        weight = _TIE_WEIGHT * scale / (upper - lower) ** 2 if upper - lower > 1e-60 else 0.0
        qp.hessian[l, l] += weight
        qp.gradient[l] -= weight * choice.at.ideal[l]


@kernel
def pose(task: Task, affine: Affine, ideal: Ideal, choice: Choice, qp: QP) -> None:
    """Write the QP of the present stage."""
    stage = choice.stage
    extra = task.goal.cost.costed if stage == ORTHANT else 0
    reference = clip(task.settings.resting, affine.allowed) - ideal.centre
    reference = choice.ideal if stage == ORTHANT else choice.delta if stage >= PROBE else reference
    _reset(task, affine, ideal, choice, extra, reference, qp)
    if stage == VIOLATION:
        _pose_violation(task.constraints, task.settings.m, qp)
    elif stage == ORTHANT:
        _pose_orthant(task, affine, ideal, choice, qp)
    elif stage >= PROBE:
        for l in range(task.settings.m):
            qp.hessian[l, l] = 1.0 / max(qp.upper[l] - qp.lower[l], 1e-60) ** 2
            qp.gradient[l] = -qp.hessian[l, l] * choice.at.delta[l]
    else:
        _pose_ideal(task.goal, task.settings.m, ideal, qp)
    regularise(qp)


@inline
def _objective(qp: QP) -> float:
    value = 0.0
    for i in range(qp.size):
        slope = qp.gradient[i]
        for j in range(qp.size):
            slope += 0.5 * qp.hessian[i, j] * qp.x[j]
        value += slope * qp.x[i]
    return value


@inline
def _ease_constraints(task: Task, qp: QP, delta: Vec, choice: Choice) -> None:
    """Loosen each constraint just enough for `delta` to meet it."""
    for r in range(task.constraints.count):
        value = terms = 0.0
        for l in range(task.settings.m):
            value += choice.row_normal[r, l] * delta[l] + qp.spread[r, l] * abs(delta[l])
            terms += abs(choice.row_normal[r, l]) * (qp.upper[l] - qp.lower[l])
        choice.row_bound[r] = max(choice.row_bound[r], value + _BACK_OFF * terms)


@inline
def _minds_constraints(task: Task, affine: Affine, probe: Probe) -> bool:
    """With neither an enclosure nor an estimate, nothing says which commands are safe."""
    return task.constraints.count > 0 and (affine.enclosed or not probe.blind)


@inline
def _after_ideal(task: Task, affine: Affine, ideal: Ideal, probe: Probe, choice: Choice) -> int:
    choice.ideal = choice.delta
    if probe.active:
        around = probe.trim if probe.blind else ideal.centre + choice.ideal
        choice.delta = clip(around + probe.dither, affine.allowed) - ideal.centre
        return PROBE if _minds_constraints(task, affine, probe) else DONE
    if not (task.settings.optimistic and affine.enclosed):
        return DONE
    choice.orthant, choice.best = 0, math.inf
    choice.split = bits((lo(affine.allowed) < affine.origin) & (affine.origin < hi(affine.allowed)))
    return ORTHANT


@inline
def _collect_orthant(
    task: Task, affine: Affine, ideal: Ideal, qp: QP, delta: Vec, choice: Choice
) -> int:
    m, value = task.settings.m, _objective(qp)
    if qp.outcome == SOLVED and value < choice.best:
        y = ideal_state(ideal, delta, m)
        for i in range(task.goal.cost.costed):
            k = task.goal.cost.costed_state[i]
            y = where(lane_mask(k), ideal.at.b[k] + qp.x[m + i], y)
        choice.best, choice.delta, choice.has_optimum = value, delta, True
        choice.optimum = clip(y, image(affine, affine.A_plus, point(ideal.centre + delta), m))
    choice.orthant = (
        choice.orthant - choice.split
    ) & choice.split  # The next subset of the bits of `split`.
    return ORTHANT if choice.orthant else DONE


@kernel
def collect(task: Task, affine: Affine, ideal: Ideal, probe: Probe, qp: QP, choice: Choice) -> None:
    """Read the solution of the present stage, and move to the next."""
    stage = choice.stage
    delta = gather(qp.x, task.settings.m)
    choice.solves += 1
    choice.iterations += qp.iterations
    if stage == ORTHANT:
        choice.stage = _collect_orthant(task, affine, ideal, qp, delta, choice)
    elif stage == VIOLATION:
        _ease_constraints(task, qp, delta, choice)
        choice.delta, choice.stage = delta, EASED
    elif stage == PROBE:
        choice.delta, choice.stage = delta if qp.outcome == SOLVED else choice.ideal, DONE
    elif stage == PLANNED:
        # Where no command proves the constraints, the plan knows best how to get back.
        choice.delta = delta if qp.outcome == SOLVED else choice.delta
        choice.stage = _after_ideal(task, affine, ideal, probe, choice)
    elif stage == IDEAL and qp.outcome != SOLVED and task.constraints.count:
        choice.stage = VIOLATION
    else:
        if qp.outcome == SOLVED or (qp.outcome != INFEASIBLE and not task.constraints.count):
            choice.delta = delta
        far = some(mag(choice.delta) > task.settings.span * _FAR)
        if stage != RETAKEN and far and task.settings.bilinear:
            # Where one input sets the effect of another, a stale tangent can cycle forever.
            choice.stage = RETAKEN
        else:
            choice.stage = _after_ideal(task, affine, ideal, probe, choice)


@inline
def begin_choice(task: Task, affine: Affine, ideal: Ideal, probe: Probe, choice: Choice) -> None:
    """Go to the first stage. With no estimate to steer by, probe around the trim instead."""
    choice.delta, choice.has_optimum, choice.stage = splat(0.0), False, IDEAL
    if probe.active and probe.blind and not _minds_constraints(task, affine, probe):
        choice.delta = clip(probe.trim, affine.allowed) - ideal.centre
        choice.stage = _after_ideal(task, affine, ideal, probe, choice)


@inline
def begin_near(
    task: Task, affine: Affine, ideal: Ideal, probe: Probe, wanted: Vec, choice: Choice
) -> None:
    """Like `begin_choice`, for a command that is `wanted` unless its box crosses a constraint."""
    wanted = probe.trim if probe.active and probe.blind else wanted
    choice.delta, choice.has_optimum = clip(wanted, affine.allowed) - ideal.centre, False
    choice.stage = PLANNED
    if not (task.constraints.count and affine.enclosed):
        choice.stage = _after_ideal(task, affine, ideal, probe, choice)
