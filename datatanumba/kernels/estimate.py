"""A point estimate of the unknown entries and their slopes. No certificate depends on it."""

import math
from typing import Any

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import LANES, clip, fma, mag, splat, total, where
from datatanumba.kernels.joint import solve
from datatanumba.kernels.layout import SLOPE_WINDOW

# A tick refits rows in turn, until the squares of their feature counts add up to this.
REFIT_WORK = 40
# Even exact samples are not trusted beyond this share of their squared radius.
_LEAST_VARIANCE = 1e-7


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
def _gather_features(w: Any, r: int) -> int:
    """List the entries of a row and a window of its slopes as regressors; return their number."""
    first, end, slopes = w.row[r, 1], w.row[r, 2], 0
    for e in range(first, end):
        w.feature_slot[e - first, 0], w.feature_slot[e - first, 1] = w.entry_column[e], -1
        slopes += w.group_size[w.entry_group[e]]
        for b in range(w.blocks):
            w.feature[b, e - first] = w.a[b, e]
    size, skip = end - first, 0
    if slopes > SLOPE_WINDOW:
        skip = SLOPE_WINDOW * (w.slope_turn % ((slopes + SLOPE_WINDOW - 1) // SLOPE_WINDOW))
    for e in range(first, end):
        g = w.entry_group[e]
        for i in range(w.group_size[g]):
            skip -= 1
            if -SLOPE_WINDOW <= skip < 0:
                p = w.group_state[g, i]
                w.feature_slot[size, 0], w.feature_slot[size, 1] = w.entry_column[e], p
                for b in range(w.blocks):
                    w.feature[b, size] = w.a[b, e] * (w.x[b, p] - w.at.centre[p])
                size += 1
    return size


@inline
def _update_residuals(w: Any, r: int) -> float:
    """Take the last step of the entries out of a row's residuals. Return their likely variance.

    It is judged from the misfit, and from the share of each sample's radius that is noise.
    """
    k, variance = w.row[r, 0], splat(0.0)
    for b in range(w.blocks):
        misfit, size = w.residual[b, r], splat(0.0)
        for e in range(w.row[r, 1], w.row[r, 2]):
            misfit -= w.a[b, e] * w.joint.z[w.entry_column[e], k]
            size += mag(w.a[b, e])
        w.residual[b, r] = misfit
        noise = where(size > 0.0, w.slack[b, r] * w.scale[b, r], 0.0)
        variance += fma(noise, noise, misfit * misfit * 0.1)
    return min(total(variance) / max(w.count, 1), 1.0) + _LEAST_VARIANCE


@inline
def _get(system: Any, row: int, column: int) -> float:
    return system[row, column >> 4, column & (LANES - 1)]


@inline
def _put(system: Any, row: int, column: int, value: float) -> None:
    system[row, column >> 4, column & (LANES - 1)] = value


@inline
def _solve_normal_equations(system: Any, size: int, solution: Any) -> None:
    """Eliminate on the upper triangle, whose column `size` is the right side."""
    for i in range(size):
        solution[i] = 1e-12 * _get(system, i, i) + 1e-200
    for i in range(size):
        solution[i] = inverse = 1.0 / (max(_get(system, i, i), 0.0) + solution[i])
        for row in range(i + 1, size):
            factor = -inverse * _get(system, i, row)
            for block in range(row >> 4, (size >> 4) + 1):
                system[row, block] = fma(system[i, block], factor, system[row, block])
    for i in range(size - 1, -1, -1):
        value = _get(system, i, size)
        for column in range(size - 1, i, -1):
            value -= _get(system, i, column) * solution[column]
        solution[i] *= value


@inline
def _refit_row(w: Any, r: int, fresh_misfit: float) -> int:
    """Fit the entries and the slopes of a row together; return the number of features.

    A slope is drawn toward zero, and an entry toward its last estimate, as strongly as the
    variance of the samples warrants.
    """
    k, joint, feature, system = w.row[r, 0], w.joint, w.feature, w.regression
    variance, size = _update_residuals(w, r), _gather_features(w, r)
    for i in range(size):
        for block in range((size >> 4) + 1):
            system[i, block] = splat(0.0)
    for i in range(size):
        j, p = w.feature_slot[i, 0], w.feature_slot[i, 1]
        summed = splat(0.0)
        for b in range(w.blocks):
            summed = fma(feature[b, i], w.residual[b, r], summed)
        if p < 0:
            fresh = joint.fresh_a[j, k]
            for h in range(i + 1):
                column = w.feature_slot[h, 0]
                _put(system, h, i, joint.gram[j, column, k] + fresh * joint.fresh_a[column, k])
            pull, right = variance * joint.prior_a[j, k] ** 2, fresh * fresh_misfit
        else:
            for h in range(i + 1):
                product = splat(0.0)
                for b in range(w.blocks):
                    product = fma(feature[b, i], feature[b, h], product)
                _put(system, h, i, total(product))
            pull = variance / (w.steepest[j, p, k] ** 2 + 1e-100)
            right = -pull * w.slope[j, p, k]
        _put(system, i, i, _get(system, i, i) + pull)
        _put(system, i, size, total(summed) + right)
    _solve_normal_equations(system, size, w.regression_step)
    for i in range(size):
        j, p = w.feature_slot[i, 0], w.feature_slot[i, 1]
        step = w.regression_step[i] if abs(w.regression_step[i]) < math.inf else 0.0
        if p < 0:
            lower, upper = w.theta[j, k]
            w.estimate[j, k] = min(max(w.estimate[j, k] + step, lower), upper)
        else:
            steepest = w.steepest[j, p, k]
            w.slope[j, p, k] = min(max(w.slope[j, p, k] + step, -steepest), steepest)
    return size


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
        misfit -= joint.fresh_a[j] * joint.z[j]
    work = 0
    for _ in range(w.rows):
        r = w.slope_row
        work += _refit_row(w, r, misfit[w.row[r, 0]]) ** 2
        w.slope_row, w.slope_turn = (
            (r + 1, w.slope_turn) if r + 1 < w.rows else (0, w.slope_turn + 1)
        )
        if work >= REFIT_WORK:
            break
