"""A point estimate of the unknown entries and their slopes. No certificate depends on it."""

import math

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    BLOCK,
    Vec,
    block,
    clip,
    fma,
    mag,
    mid,
    splat,
    total,
    where,
)
from datatanumba._compiler.records import Array, Matrix, Record, by_sample, sized
from datatanumba.kernels.learn.joint import Joint, solve
from datatanumba.kernels.learn.memory import Samples
from datatanumba.kernels.learn.patch import Patch, free_slope, slope_of_known
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.learn.survey import Survey, short_way

# A tick refits rows in turn, until the squares of their feature counts add up to this.
REFIT_WORK = 40
# Even exact samples are not trusted beyond this share of their squared radius.
_LEAST_VARIANCE = 1e-7
# One refit takes at most this many of a row's slopes.
SLOPE_WINDOW = 24


class Guess(Record):
    """The local linear model of the unknown parts. Nothing here is proven."""

    informed: bool  # Whether the memory has ever enclosed every entry.
    place: Vec
    value: Array[Vec] = sized("unknowns")  # By slot.
    slope: Matrix[Vec] = sized("m + 1", "n")  # Of the free parts.
    slope_row: int  # The row to refit next.
    slope_turn: int  # The window of its slopes.


class Refit(Record):
    """Scratch for improving a guess. Lanes are samples, or the columns of `system`."""

    residual: Matrix[Vec] = by_sample("blocks", "rows")
    feature: Matrix[Vec] = by_sample("blocks", "features")
    feature_slot: Matrix[int] = sized("features", 2)  # Column, and state or -1.
    system: Matrix[Vec] = by_sample("features", "feature_blocks")
    step: Array[float] = sized("features")


@inline
def _find_residuals(
    side: Side, samples: Samples, here: Survey, guess: Guess, joint: Joint, refit: Refit
) -> None:
    """Compare the local linear model with each sample, and project the misfit on each entry."""
    a, residual, blocks = joint.a, refit.residual, here.blocks
    for r in range(side.rows):
        k, first, end = side.row[r, 0], side.row[r, 1], side.row[r, 2]
        for b in range(blocks):
            misfit = samples.y[b, r] * joint.scale[b, r]
            for e in range(first, end):
                j, g = side.entry_slot[e], side.entry_group[e]
                model = block(guess.value[j, k])
                for i in range(side.entry_fitted[e]):
                    p = side.group_state[g, i]
                    model = fma(here.offset[b, p], guess.slope[j, p, k], model)
                misfit -= a[b, e] * model
            residual[b, r] = misfit
        for e in range(first, end):
            summed = block(0.0)
            for b in range(blocks):
                summed = fma(a[b, e], residual[b, r], summed)
            joint.direction[side.entry_slot[e], k] = total(summed)


@inline
def _gather_features(
    side: Side, here: Survey, guess: Guess, joint: Joint, refit: Refit, r: int
) -> int:
    """List the entries of a row and a window of its slopes as regressors; return their number."""
    first, end, slopes = side.row[r, 1], side.row[r, 2], 0
    for e in range(first, end):
        slot = refit.feature_slot[e - first]
        slot[0], slot[1] = side.entry_slot[e], -1
        slopes += side.entry_fitted[e]
        for b in range(here.blocks):
            refit.feature[b, e - first] = joint.a[b, e]
    size, skip = end - first, 0
    if slopes > SLOPE_WINDOW:
        skip = SLOPE_WINDOW * (guess.slope_turn % ((slopes + SLOPE_WINDOW - 1) // SLOPE_WINDOW))
    for e in range(first, end):
        g = side.entry_group[e]
        for i in range(side.entry_fitted[e]):
            skip -= 1
            if -SLOPE_WINDOW <= skip < 0:
                p = side.group_state[g, i]
                refit.feature_slot[size, 0], refit.feature_slot[size, 1] = side.entry_slot[e], p
                for b in range(here.blocks):
                    refit.feature[b, size] = joint.a[b, e] * here.offset[b, p]
                size += 1
    return size


@inline
def _update_residuals(
    side: Side, samples: Samples, here: Survey, joint: Joint, refit: Refit, r: int
) -> float:
    """Take the last step of the entries out of a row's residuals. Return their likely variance.

    It is judged from the misfit, and from the share of each sample's radius that is noise.
    """
    k, variance = side.row[r, 0], block(0.0)
    for b in range(here.blocks):
        misfit, size = refit.residual[b, r], block(0.0)
        for e in range(side.row[r, 1], side.row[r, 2]):
            misfit -= joint.a[b, e] * joint.z[side.entry_slot[e], k]
            size += mag(joint.a[b, e])
        refit.residual[b, r] = misfit
        noise = where(size > 0.0, samples.slack[b, r] * joint.scale[b, r], 0.0)
        variance += fma(noise, noise, misfit * misfit * 0.1)
    return min(total(variance) / max(samples.count, 1), 1.0) + _LEAST_VARIANCE


@inline
def _get(system: Matrix[Vec], row: int, column: int) -> float:
    return system[row, column // BLOCK, column % BLOCK]


@inline
def _put(system: Matrix[Vec], row: int, column: int, value: float) -> None:
    system[row, column // BLOCK, column % BLOCK] = value


@inline
def _solve_normal_equations(system: Matrix[Vec], size: int, solution: Array[float]) -> None:
    """Eliminate on the upper triangle, whose column `size` is the right side."""
    for i in range(size):
        solution[i] = 1e-12 * _get(system, i, i) + 1e-200
    for i in range(size):
        solution[i] = inverse = 1.0 / (max(_get(system, i, i), 0.0) + solution[i])
        for row in range(i + 1, size):
            factor = -inverse * _get(system, i, row)
            for part in range(row // BLOCK, size // BLOCK + 1):
                system[row, part] = fma(system[i, part], factor, system[row, part])
    for i in range(size - 1, -1, -1):
        value = _get(system, i, size)
        for column in range(size - 1, i, -1):
            value -= _get(system, i, column) * solution[column]
        solution[i] *= value


@inline
def _refit_row(
    side: Side,
    samples: Samples,
    here: Survey,
    guess: Guess,
    joint: Joint,
    refit: Refit,
    r: int,
    fresh_misfit: float,
) -> int:
    """Fit the entries and the slopes of a row together; return the number of features.

    A slope is drawn toward the middle of its bounds, and an entry toward its last estimate, as
    strongly as the variance of the samples warrants.
    """
    k, feature, system = side.row[r, 0], refit.feature, refit.system
    variance = _update_residuals(side, samples, here, joint, refit, r)
    size = _gather_features(side, here, guess, joint, refit, r)
    for i in range(size):
        for part in range(size // BLOCK + 1):
            system[i, part] = block(0.0)
    for i in range(size):
        j, p = refit.feature_slot[i, 0], refit.feature_slot[i, 1]
        summed = block(0.0)
        for b in range(here.blocks):
            summed = fma(feature[b, i], refit.residual[b, r], summed)
        if p < 0:
            fresh = joint.fresh_a[j, k]
            for h in range(i + 1):
                column = refit.feature_slot[h, 0]
                _put(system, h, i, joint.gram[j, column, k] + fresh * joint.fresh_a[column, k])
            pull, right = variance * joint.prior_a[j, k] ** 2, fresh * fresh_misfit
        else:
            for h in range(i + 1):
                product = block(0.0)
                for b in range(here.blocks):
                    product = fma(feature[b, i], feature[b, h], product)
                _put(system, h, i, total(product))
            lower, upper = side.slope[j, p, k]
            pull = variance / ((0.5 * (upper - lower)) ** 2 + 1e-100)
            right = pull * (0.5 * (lower + upper) - guess.slope[j, p, k])
        _put(system, i, i, _get(system, i, i) + pull)
        _put(system, i, size, total(summed) + right)
    _solve_normal_equations(system, size, refit.step)
    for i in range(size):
        j, p = refit.feature_slot[i, 0], refit.feature_slot[i, 1]
        step = refit.step[i] if abs(refit.step[i]) < math.inf else 0.0
        if p < 0:
            lower, upper = here.unknown[j, k]
            guess.value[j, k] = min(max(guess.value[j, k] + step, lower), upper)
        else:
            lower, upper = side.slope[j, p, k]
            guess.slope[j, p, k] = min(max(guess.slope[j, p, k] + step, lower), upper)
    return size


@kernel
def update_estimate(
    side: Side, samples: Samples, here: Survey, guess: Guess, joint: Joint, refit: Refit
) -> None:
    """Move the estimate to the surveyed point and improve it, starting from the last one.

    The step is the least change that fits the samples, so what they do not show stays as it was.
    That is what lets the controller keep commanding after its memory is emptied.
    """
    size = side.unknowns
    move = here.centre - guess.place
    move, guess.place = where(side.angle > 0.0, short_way(move), move), here.centre
    for i in range(side.slots):
        j, p = side.slot[i, 0], side.slot[i, 1]
        guess.value[j] = fma(guess.slope[j, p], move[p], guess.value[j])
    misfit = joint.fresh_t
    for j in range(size):
        guess.value[j] = clip(guess.value[j], here.unknown[j]) * side.used[j]
        joint.direction[j] = splat(0.0)
        misfit -= joint.fresh_a[j] * guess.value[j]
    _find_residuals(side, samples, here, guess, joint, refit)
    for j in range(size):
        joint.direction[j] = fma(joint.fresh_a[j], misfit, joint.direction[j])
    solve(joint, size)
    for j in range(size):
        improved = clip(guess.value[j] + joint.z[j], here.unknown[j]) * side.used[j]
        joint.z[j], guess.value[j] = improved - guess.value[j], improved
        misfit -= joint.fresh_a[j] * joint.z[j]
    work = 0
    for _ in range(side.rows):
        r = guess.slope_row
        work += _refit_row(side, samples, here, guess, joint, refit, r, misfit[side.row[r, 0]]) ** 2
        guess.slope_row, guess.slope_turn = (
            (r + 1, guess.slope_turn) if r + 1 < side.rows else (0, guess.slope_turn + 1)
        )
        if work >= REFIT_WORK:
            break
    for i in range(side.curves):
        e, k = side.curve[i, 0], side.curve[i, 1]
        j, g = side.entry_slot[e], side.entry_group[e]
        for h in range(side.group_size[g]):
            slope = guess.value[side.entry_slot[side.entry_slopes[e] + h], k]
            guess.slope[j, side.group_state[g, h], k] = slope


@inline
def guess_column(side: Side, here: Survey, guess: Guess, j: int) -> Vec:
    """Guess the whole of column `j` at the surveyed place."""
    value = mid(here.known[j]) + guess.value[j]
    for i in range(side.shares):
        s = side.share[i, 0]
        if side.share[i, 1] == j:
            value = fma(guess.value[s] * side.share_mask[i], mid(here.known[s]), value)
    return value


@inline
def guess_slope(side: Side, patch: Patch, guess: Guess, j: int, p: int) -> Vec:
    """Guess the slope in state `p` of the whole of column `j`, after `find_slopes`."""
    slope = clip(guess.slope[j, p], free_slope(side, patch, j, p))
    if not patch.smooth:
        return slope
    for i in range(side.shares):
        s = side.share[i, 0]
        if side.share[i, 1] == j:
            slope = fma(guess.value[s] * side.share_mask[i], mid(patch.known_slope[s, p]), slope)
    return slope + mid(slope_of_known(side, patch, j, p))
