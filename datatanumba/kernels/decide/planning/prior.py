"""The filter's prior: what the memory proves, and otherwise next to nothing."""

from datatanumba._base.limits import CEILING, UNINFORMED
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Mask,
    Vec,
    clip,
    fma,
    lane_mask,
    mag,
    maximum,
    mid,
    point,
    rad,
    root,
    where,
    widen,
)
from datatanumba.kernels.decide.planning.fit import Fit, squared
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.side import Side

# Without a bound, a coefficient may account for this many times the largest rate so far.
DIFFUSE = 10.0
# A prior that claimed more than this share of that rate would drown the data in rounding.
_TIGHTEST = 1e-3


@inline
def _adopt(fit: Fit, i: int, rows: Mask, proven: Box, guess: Vec, informed: bool) -> None:
    finite = rad(proven) < UNINFORMED
    guess = clip(where(finite, guess if informed else mid(proven), 0.0), proven)
    fit.allowed[i] = where(rows, proven, fit.allowed[i])
    fit.leeway[i] = where(rows, where(finite, rad(proven), CEILING), fit.leeway[i])
    fit.guess[i] = where(rows, guess, fit.guess[i])


@kernel
def consult_memory(learner: Learner, trusted: bool, fit: Fit) -> None:
    """Take the proven ranges, or else the stated ones. An older memory also lends its slopes."""
    side, here, guess, which = learner.side, learner.here, learner.guess, fit.unknowns
    informed = trusted and guess.informed
    for j in range(side.m + 1):
        used = side.used[j] > 0.0
        proven = widen(here.free[j], here.blur[j]) if trusted else here.bounds[j]
        proven, value = where(used, proven, point(0.0)), guess.value[j] * side.used[j]
        for e in range(which.constants):
            if which.constant[e, 0] == j:
                slot, factor = which.constant[e, 2], which.constant_factor[e]
                row = lane_mask(which.constant[e, 1])
                own = here.unknown[slot] if trusted else here.bounds[slot]
                proven = where(row, proven + own * factor, proven)
                used, value = used | row, where(row, fma(guess.value[slot], factor, value), value)
        _adopt(fit, j + 1, used, proven, value, informed)
    for e in range(which.terms):
        slot, row = which.term[e, 3], lane_mask(which.term[e, 1])
        proven = here.unknown[slot] if trusted else here.bounds[slot]
        _adopt(fit, which.term[e, 0], row, proven, guess.value[slot], informed)
    if fit.samples == 0 and informed and learner.samples.count > fit.filter.size:
        for e in range(which.slopes):
            i, k = which.slope[e, 0], which.slope[e, 1]
            fit.guess[i, k] = slope = guess.slope[which.column[i], which.slope[e, 2], k]
            fit.leeway[i, k] = min(fit.leeway[i, k], 0.5 * abs(slope) + 0.05 * which.steepest[i, k])


@kernel
def set_prior(side: Side, fit: Fit, x: Vec) -> None:
    """Write the filter's prior. Any row may have an offset, once a misfit has called for one."""
    which, f = fit.unknowns, fit.filter
    f.prior_mean[0], f.prior_weight[0] = x, 1e-6 / squared(fit.scale * which.dt)
    for i in range(1, f.size):
        leeway, typical = fit.leeway[i], fit.scale / (fit.size[i] + 1e-30)
        if i == 1:
            leeway += fma(root(fit.worst_misfit), DIFFUSE, side.disturbance)
        floor = where((leeway > 1e-40) & ~(which.steepest[i] > 0.0), typical * _TIGHTEST, 0.0)
        diffuse = fma(typical, DIFFUSE, mag(fit.guess[i]))
        leeway = where(leeway < UNINFORMED, maximum(leeway, floor), diffuse)
        f.prior_mean[i], f.prior_weight[i] = fit.guess[i], 1.0 / squared(leeway)
