"""A point estimate of the unknown entries and their slopes. No certificate depends on it."""

from typing import Any

from .._jit import inline, kernel
from .joint import solve
from .lanes import clip, fma, splat, total

# A slope is drawn toward zero with the weight of this many samples.
_SLOPE_PRIOR = 0.5
# A tick refits rows in turn, until it has done this many slopes.
SLOPES_PER_TICK = 5


@inline
def _find_residuals(w: Any) -> None:
    """Compare the local linear model with each sample, and project the misfit on each entry."""
    a, x, residual, blocks = w.a, w.x, w.residual, w.blocks
    for r in range(w.rows):
        k, first, end = w.row[r, 0], w.row[r, 1], w.row[r, 2]
        for b in range(blocks):
            misfit = w.t[b, r]
            for e in range(first, end):
                j, g = w.entry_column[e], w.entry_group[e]
                model = splat(w.estimate[j, k])
                for i in range(w.group_size[g]):
                    p = w.group_state[g, i]
                    model = fma(x[b, p] - w.at.centre[p], w.slope[j, p, k], model)
                misfit -= a[b, e] * model
            residual[b, r] = misfit
        for e in range(first, end):
            summed = splat(0.0)
            for b in range(blocks):
                summed = fma(a[b, e], residual[b, r], summed)
            w.joint.direction[w.entry_column[e], k] = total(summed)


@inline
def _refit_slopes(w: Any, r: int) -> int:
    """Make one sweep of coordinate descent over the slopes of a row; return their number."""
    a, x, residual, blocks = w.a, w.x, w.residual, w.blocks
    k, first, end = w.row[r, 0], w.row[r, 1], w.row[r, 2]
    for e in range(first, end):
        for b in range(blocks):
            residual[b, r] -= a[b, e] * w.joint.z[w.entry_column[e], k]
    done = 0
    for e in range(first, end):
        j, g, lipschitz = w.entry_column[e], w.entry_group[e], w.entry_lipschitz[e]
        for i in range(w.group_size[g]):
            p = w.group_state[g, i]
            centre, old = w.at.centre[p], w.slope[j, p, k]
            agreement = energy = splat(0.0)
            for b in range(blocks):
                feature = a[b, e] * (x[b, p] - centre)
                agreement = fma(feature, residual[b, r], agreement)
                energy = fma(feature, feature, energy)
            weight, square = total(energy), lipschitz * lipschitz
            new = square * (total(agreement) + weight * old) / (square * weight + _SLOPE_PRIOR)
            new = min(max(new, -lipschitz), lipschitz) if new == new else 0.0
            w.slope[j, p, k] = new
            for b in range(blocks):
                residual[b, r] -= a[b, e] * (x[b, p] - centre) * (new - old)
        done += w.group_size[g]
    return done


@kernel
def update_estimate(w: Any) -> None:
    """Move the estimate to the surveyed point and improve it, starting from the last one.

    The step is the least change that fits the samples, so what they do not show stays as it was.
    That is what lets the controller keep commanding after its memory is emptied.
    """
    joint, size = w.joint, w.m + 1
    move = w.centre - w.estimated_at
    w.estimated_at = w.centre
    for i in range(w.slots):
        j, p = w.slot[i, 0], w.slot[i, 1]
        w.estimate[j] = fma(w.slope[j, p], move[p], w.estimate[j])
    misfit = joint.fresh_t
    for j in range(size):
        w.estimate[j] = clip(w.estimate[j], w.theta[j]) * w.unknown[j]
        joint.direction[j] = splat(0.0)
        misfit -= joint.fresh_a[j] * w.estimate[j]
    _find_residuals(w)
    for j in range(size):
        joint.direction[j] = fma(joint.fresh_a[j], misfit, joint.direction[j])
    solve(joint, size)
    for j in range(size):
        improved = clip(w.estimate[j] + joint.z[j], w.theta[j]) * w.unknown[j]
        joint.z[j], w.estimate[j] = improved - w.estimate[j], improved
    done = 0
    for _ in range(w.rows):
        done += _refit_slopes(w, w.slope_row)
        w.slope_row = w.slope_row + 1 if w.slope_row + 1 < w.rows else 0
        if done >= SLOPES_PER_TICK:
            break
