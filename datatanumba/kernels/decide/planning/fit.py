"""The unknowns of the surrogate: their regressors, and the model that they make."""

import math

from datatanumba._base.limits import CEILING, LARGEST, UNINFORMED
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    clip,
    every,
    fma,
    hi,
    lane_mask,
    lo,
    mag,
    maximum,
    some,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Constants, Matrix, Record, sized
from datatanumba.kernels.decide.planning.kalman import TINY, Filter, variance_along, variance_of
from datatanumba.kernels.decide.planning.surrogate import Surrogate, rate_at, read, run_pieces


class Unknowns(Constants):
    """What each unknown of the filter stands for. Lanes are rows."""

    dt: float
    jitter: float
    pace: float  # How fast a constant disturbance is followed through noise, per tick.
    stride: int  # A tick attends to one in this many coefficients.
    column: Array[int] = sized("unknowns")
    span: Array[float] = sized("unknowns")  # The range of the input that multiplies it, or 1.
    present: Array[Vec] = sized("unknowns")  # 1 in the rows that have this unknown.
    steepest: Array[Vec] = sized("unknowns")  # The bound of a slope, and 0 for the others.
    slopes: int
    slope: Matrix[int] = sized("slopes", 4)  # Unknown, row, state, slot of the surrogate.
    terms: int
    term: Matrix[int] = sized("terms", 4)  # Unknown, row, piece, slot of the memory.
    # A constant term is a part of its column's value.
    constants: int
    constant: Matrix[int] = sized("constants", 3)  # Column, row, slot of the memory.
    constant_factor: Array[float] = sized("constants")
    known: int  # The pieces before this one are known parts.


class Fit(Record):
    """What the measurements so far say. Lanes are rows."""

    unknowns: Unknowns
    filter: Filter
    samples: int
    turn: int
    ignored: int  # Ticks in a row.
    linked: bool  # Whether `state` is of the tick before this one.
    knows_gains: bool  # Whether each input has a row in which its effect stands out.
    state: Vec
    anchor: Vec  # Follows the state where it moves by more than its noise.
    visited: Box
    reach: Vec  # How far the inputs could move each state, by the last plan.
    scale: Vec  # The largest unknown rate so far.
    finest: Vec  # The smallest variance that a remembered sample was given.
    misfit: Vec  # The recent square of what neither noise nor doubt explained.
    worst_misfit: Vec
    # The prior: its mean, its standard deviation or `CEILING`, and hard limits.
    guess: Array[Vec] = sized("unknowns")
    leeway: Array[Vec] = sized("unknowns")
    allowed: Array[Box] = sized("unknowns")
    basis: Array[Vec] = sized("unknowns")  # What multiplies an unknown, apart from the input.
    moved: Array[Vec] = sized("unknowns")
    size: Array[Vec] = sized("unknowns")  # How large its regressor gets.
    variance: Array[Vec] = sized("unknowns")


@inline
def squared(a: Vec) -> Vec:
    """Return a square that is neither zero nor subnormal."""
    return fma(a, a, TINY)


@inline
def clear_regressors(fit: Fit) -> None:
    """Zero the filter's regressor."""
    for i in range(fit.filter.size):
        fit.filter.regressor[i] = splat(0.0)


@inline
def spread_over_slopes(fit: Fit, by_state: Vec, out: Array[Vec]) -> None:
    """Give each slope the value of the state that it is taken along, and the rest zero."""
    which = fit.unknowns
    for i in range(fit.filter.size):
        out[i] = splat(0.0)
    for e in range(which.slopes):
        i = which.slope[e, 0]
        out[i] = where(lane_mask(which.slope[e, 1]), by_state[which.slope[e, 2]], out[i])


@inline
def grow_sizes(fit: Fit) -> None:
    """Note how large `fit.basis` makes each regressor."""
    for i in range(1, fit.filter.size):
        fit.size[i] = maximum(fit.size[i], mag(fit.basis[i]) * fit.unknowns.span[i])


@kernel
def add_regressors(fit: Fit, s: Surrogate, x: Vec, u: Vec, share: Vec) -> Vec:
    """Add `share` times the regressors at `x` and `u`. Return that share of the known rate."""
    which, form, f = fit.unknowns, s.form, fit.filter
    run_pieces(s, x, False)
    known = splat(0.0)
    for i in range(which.known):
        j = form.piece[i, 1]
        value = read(s, form.piece[i, 0]) * (u[j - 1] if j else 1.0)
        known += where(lane_mask(form.piece[i, 2]), value, 0.0)
    spread_over_slopes(fit, x - s.origin, fit.basis)
    for j in range(form.m + 1):
        fit.basis[j + 1] = splat(1.0)
    for e in range(which.terms):
        i, value = which.term[e, 0], read(s, form.piece[which.term[e, 2], 0])
        fit.basis[i] = where(lane_mask(which.term[e, 1]), value, fit.basis[i])
    grow_sizes(fit)
    for i in range(1, f.size):
        j = which.column[i]
        factor = which.present[i] * (u[j - 1] if j else 1.0)
        f.regressor[i] = fma(fit.basis[i] * share, factor, f.regressor[i])
    return known * share


@inline
def has_diverged(fit: Fit) -> bool:
    """Say whether rounding has ruined the filter."""
    f = fit.filter
    sane = mag(f.mean[0]) < LARGEST
    for i in range(1, f.size):
        steepest = fit.unknowns.steepest[i]
        sane &= mag(f.mean[i] - fit.guess[i]) * fit.size[i] < fma(fit.scale, 1e6, 1e-12)
        sane &= ~(steepest > 0.0) | (mag(f.mean[i]) < steepest * 1e3)
    return not every(sane)


@kernel
def start_over(fit: Fit) -> None:
    """Forget every sample. The surrogate stays as it was until the next one."""
    f, zero = fit.filter, splat(0.0)
    for i in range(f.size):
        f.mean[i], f.pull[i], fit.variance[i] = fit.guess[i], zero, splat(CEILING)
        for j in range(i + 1):
            f.information[i, j] = zero
    fit.scale = fit.misfit = fit.worst_misfit = zero
    fit.samples, fit.linked = 0, False


@inline
def _find_wariness(fit: Fit, s: Surrogate) -> None:
    """A gain is taken to be linear in a state only until its change rivals its size.

    Over its Lipschitz bound, a gain is a distance in the state, which makes the rows comparable.
    A gain that could not change much within the inputs' reach has no say.
    """
    which, f = fit.unknowns, fit.filter
    size = steepness = splat(0.0)
    for e in range(which.slopes):
        i, k, p = which.slope[e, 0], which.slope[e, 1], which.slope[e, 2]
        j, steepest = which.column[i], which.steepest[i, k]
        distance = abs(s.entry[j, k]) / steepest
        if j and steepest < UNINFORMED and distance < fit.at.reach[p]:
            likely = min((abs(f.work[i, k]) + math.sqrt(fit.variance[i, k])) / steepest, 1.0)
            size = maximum(size, where(lane_mask(p), distance, 0.0))
            steepness = maximum(steepness, where(lane_mask(p), likely, 0.0))
    least = maximum((hi(fit.visited) - lo(fit.visited)) * 0.1, fit.reach * 1e-4)
    s.wariness = steepness * steepness / (squared(size) + squared(steepness * least))


@kernel
def _check_gains(fit: Fit, s: Surrogate) -> None:
    """Find whether each input's effect on some row is three standard deviations from zero."""
    which, f = fit.unknowns, fit.filter
    rate_at(s, s.origin, splat(0.0), False)
    fit.knows_gains = fit.samples > 0
    for j in range(1, s.form.m + 1):
        for i in range(f.size):
            f.work[i] = fit.basis[i] * which.present[i] * (1.0 if which.column[i] == j else 0.0)
        fit.knows_gains &= some(s.entry[j] * s.entry[j] > variance_along(f, 0) * 9.0)


@kernel
def publish(fit: Fit, s: Surrogate, u: Vec) -> None:
    """Write the surrogate. A term or an unbounded slope counts as far as it exceeds its error.

    Whatever that, or a bound, takes from the present rate goes to `f`, so no offset comes of it.
    """
    which, f, m = fit.unknowns, fit.filter, s.form.m
    for i in range(2 + fit.turn, f.size, which.stride):
        fit.variance[i] = variance_of(f, i)
    clear_regressors(fit)
    add_regressors(fit, s, s.origin, u, splat(1.0))
    offset = f.mean[1]
    for i in range(2, f.size):
        value = f.mean[i]
        if i > m + 1:
            least = clip(splat(0.0), fit.allowed[i])
            bounded = (which.steepest[i] > 0.0) & (which.steepest[i] < UNINFORMED)
            gap, doubt = value - least, where(bounded, 0.0, fit.variance[i])
            value = fma(gap, gap * gap / (squared(gap) + doubt), least)
        f.work[i] = value = clip(value, fit.allowed[i]) * which.present[i]
        offset = fma(f.mean[i] - value, f.regressor[i], offset)
    s.value[0] = offset
    for l in range(m):
        s.value[l + 1] = f.work[l + 2]
    for e in range(which.slopes):
        k, slot = which.slope[e, 1], which.slope[e, 3]
        s.slope[slot] = where(lane_mask(k), f.work[which.slope[e, 0]], s.slope[slot])
    for e in range(which.terms):
        s.weight[which.term[e, 2]] = f.work[which.term[e, 0], which.term[e, 1]]
    _find_wariness(fit, s)
    if not fit.knows_gains:
        _check_gains(fit, s)


@inline
def is_unsure(fit: Fit, m: int) -> bool:
    """Say whether some slope or term is known neither to 30% nor to be small beside its bound."""
    f = fit.filter
    for i in range(m + 2, f.size):
        small = squared(fit.unknowns.steepest[i] * 0.05)
        small = where(small < UNINFORMED, small, TINY)
        doubt = fit.variance[i] * fit.unknowns.present[i]
        if some((doubt > squared(f.mean[i] * 0.3)) & (doubt > small)):
            return True
    return False
