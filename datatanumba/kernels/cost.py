"""The quadratic one-step cost, and Theorem 4's bound on the suboptimality."""

import math
from typing import Any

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
from datatanumba.kernels.affine import ideal_state, image


@kernel
def curvature(cost: Any, m: int, e: Vec, v: Vec) -> tuple[Vec, Vec]:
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
def cost_at(cost: Any, m: int, y: Vec, u: Vec) -> tuple[float, Vec, Vec]:
    """Return the cost, and its gradients in `y` and `u`."""
    e, v = y - cost.target, u - cost.input_target
    on_state, on_input = curvature(cost, m, e, v)
    value = total(fma(on_state, 0.5, cost.q) * e + fma(on_input, 0.5, cost.r) * v)
    return value, on_state + cost.q, on_input + cost.r


@inline
def _gradient_size(cost: Any, m: int, e: Vec, v: Vec) -> tuple[Vec, Vec]:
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
def assess(w: Any, c: Any) -> None:
    """Find the predicted cost, and bound its distance from the true one-step optimum.

    At any command, the true next state and the relaxation's differ in cost by at most `swing`:
    their distance times the magnitude of the gradient, which corrects the paper's K.
    The ideal cost is convex, so its
    tangent at the ideal command bounds it from below. That makes the result hold for an inexact
    solve, an active constraint and a probe alike.
    """
    cost, m = c.cost, w.m
    value, on_state, on_input = cost_at(cost, m, ideal_state(c, c.ideal, m), c.centre + c.ideal)
    c.predicted_cost, c.suboptimality = value, math.inf
    if c.has_optimum or c.probing:
        y = c.optimum if c.has_optimum else ideal_state(c, c.delta, m)
        c.predicted_cost = cost_at(cost, m, y, c.centre + c.delta)[0]
    if not c.enclosed:
        return
    room, offset = c.allowed - c.centre, mag(c.allowed - c.origin)
    at_origin = point(c.b)
    for l in range(m):
        at_origin += point(c.A[l]) * (point(c.origin) - c.centre)[l]
    base = hull(c.B, at_origin)
    width = hi(base) - lo(base)
    for l in range(m):
        slope = total(on_state * c.A[l]) + on_input[l]
        lower, upper = room[l]
        value += min(slope * (lower - c.at.ideal[l]), slope * (upper - c.at.ideal[l]))
        width = fma(hi(c.A_plus[l]) - lo(c.A_plus[l]), offset[l], width)
    states = widen(image(c, c.A_plus, c.allowed, m), pad(hi(base) - lo(base)))
    steepest = mag(cost_at(cost, m, mid(states), mid(c.allowed))[1])
    steepest += _gradient_size(cost, m, rad(states), rad(c.allowed))[0]
    # Each rounding above is relative to a term of this sum.
    e, v = mag(states) + mag(cost.target), mag(c.allowed) + mag(cost.input_target) + mag(room)
    on_state, on_input = _gradient_size(cost, m, e, v)
    rounding = total((on_state + mag(cost.q)) * e + (on_input + mag(cost.r)) * v) * PAD
    swing = total(width * steepest)
    c.suboptimality = (swing + max(c.predicted_cost - value, 0.0)) * (1.0 + PAD) + rounding
