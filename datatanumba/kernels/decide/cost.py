"""The quadratic one-step cost, and Theorem 4's bound on the suboptimality."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    PAD,
    Vec,
    fma,
    hi,
    hull,
    lane_mask,
    lo,
    mag,
    mid,
    pad,
    point,
    rad,
    splat,
    total,
    where,
    widen,
)
from datatanumba.kernels.decide.task import Cost, Goal
from datatanumba.kernels.predict.affine import Affine, image
from datatanumba.kernels.predict.ideal import Ideal, ideal_state


@kernel
def curvature(cost: Cost, m: int, e: Vec, v: Vec) -> tuple[Vec, Vec]:
    """Multiply `[e, v]` by the Hessian `2 [[Q, S], [S', R]]`."""
    on_state = on_input = splat(0.0)
    for i in range(cost.costed):
        p = cost.costed_state[i]
        on_state = fma(cost.Q[p], e[p], on_state)
    if cost.weighs_inputs:
        for l in range(m):
            on_state = fma(cost.S[l], v[l], on_state)
            on_input = fma(cost.R[l], v[l], on_input)
            on_input += where(lane_mask(l), total(cost.S[l] * e), 0.0)
    return on_state * 2.0, on_input * 2.0


@inline
def cost_at(goal: Goal, m: int, y: Vec, u: Vec) -> tuple[float, Vec, Vec]:
    """Return the cost, and its gradients in `y` and `u`."""
    cost, e, v = goal.cost, y - goal.target, u - goal.input_target
    on_state, on_input = curvature(cost, m, e, v)
    value = total(fma(on_state, 0.5, cost.q) * e + fma(on_input, 0.5, cost.r) * v)
    return value, on_state + cost.q, on_input + cost.r


@inline
def _gradient_size(cost: Cost, m: int, e: Vec, v: Vec) -> tuple[Vec, Vec]:
    """Multiply `[e, v]` by the absolute values of the Hessian."""
    on_state = on_input = splat(0.0)
    for i in range(cost.costed):
        p = cost.costed_state[i]
        on_state = fma(mag(cost.Q[p]), e[p], on_state)
    if cost.weighs_inputs:
        for l in range(m):
            on_state = fma(mag(cost.S[l]), v[l], on_state)
            on_input = fma(mag(cost.R[l]), v[l], on_input)
    return on_state * 2.0, on_input * 2.0


@kernel
def bound_gap(
    goal: Goal, m: int, affine: Affine, ideal: Ideal, best: Vec, predicted: float
) -> float:
    """Bound the distance of the `predicted` cost from the true one-step optimum.

    At any command, the true next state and the relaxation's differ in cost by at most `swing`:
    their distance times the magnitude of the gradient, which corrects the paper's K.
    The ideal cost is convex, so its tangent at the idealistic `best` bounds it from below. That
    makes the result hold for an inexact solve, an active constraint and a probe alike.
    """
    cost = goal.cost
    value, on_state, on_input = cost_at(goal, m, ideal_state(ideal, best, m), ideal.centre + best)
    room, offset = affine.allowed - ideal.centre, mag(affine.allowed - affine.origin)
    at_origin = point(ideal.b)
    for l in range(m):
        at_origin += point(ideal.A[l]) * (point(affine.origin) - ideal.centre)[l]
    base = hull(affine.B, at_origin)
    width = hi(base) - lo(base)
    for l in range(m):
        slope = total(on_state * ideal.A[l]) + on_input[l]
        lower, upper = room[l]
        value += min(slope * (lower - best[l]), slope * (upper - best[l]))
        width = fma(hi(affine.A_plus[l]) - lo(affine.A_plus[l]), offset[l], width)
    states = widen(image(affine, affine.A_plus, affine.allowed, m), pad(hi(base) - lo(base)))
    steepest = mag(cost_at(goal, m, mid(states), mid(affine.allowed))[1])
    steepest += _gradient_size(cost, m, rad(states), rad(affine.allowed))[0]
    # Each rounding above is relative to a term of this sum.
    e, v = mag(states) + mag(goal.target), mag(affine.allowed) + mag(goal.input_target) + mag(room)
    on_state, on_input = _gradient_size(cost, m, e, v)
    rounding = total((on_state + mag(cost.q)) * e + (on_input + mag(cost.r)) * v) * PAD
    swing = total(width * steepest)
    return (swing + max(predicted - value, 0.0)) * (1.0 + PAD) + rounding
