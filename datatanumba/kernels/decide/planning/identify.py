"""Fit the surrogate to each measurement, and smooth the measured state.

Each row of the dynamics has a Kalman filter. Its unknown 0 is the row's state, unknown `1 + j` is
the value of column `j` at the origin, and the rest are slopes and the coefficients of terms. Every
variance is relative to a stated bound or to a size seen in the data, so no unit enters.
"""

from datatanumba._base.limits import CEILING
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    clip,
    fma,
    hi,
    hull,
    lo,
    mag,
    maximum,
    mid,
    minimum,
    point,
    rad,
    some,
    splat,
    where,
)
from datatanumba._compiler.records import Record
from datatanumba.kernels.decide.planning.fit import (
    Fit,
    add_regressors,
    clear_regressors,
    grow_sizes,
    has_diverged,
    publish,
    spread_over_slopes,
    squared,
    start_over,
)
from datatanumba.kernels.decide.planning.kalman import (
    TINY,
    carry,
    discount,
    foretell,
    loosen,
    measure,
)
from datatanumba.kernels.decide.planning.prior import DIFFUSE, set_prior
from datatanumba.kernels.decide.planning.surrogate import Surrogate, rate_at
from datatanumba.kernels.learn.side import Side

# A surprise is a squared error of this many variances.
_SURPRISING = 9.0
# Not even exact data is trusted beyond this share of the largest rate.
_FINEST = 1e-5
# The share of a surprise that enters the misfit on each tick.
_MISFIT_GAIN = 0.2
# The shares of the misfit that are blamed on a change of `f`, and of each other coefficient.
_BLAME_VALUE, _BLAME_OTHERS = 0.3, 0.003
# A slope changes by about this share of itself while its state crosses the range seen so far.
_BEND = 0.05
# The weight of a measured state against the predicted one, where the derivative is measured.
_SMOOTHING = 0.3
# A measurement this many times further off than any before it is ignored for a few ticks.
_OUTLANDISH, _QUARANTINE = 1e3, 5


class Evidence(Record):
    """What one tick has measured."""

    x: Vec
    xdot: Vec
    direct: Vec  # 1 in the rows where `xdot` counts.
    differenced: Vec  # 1 in the rows that learn from consecutive states.
    acting: Box  # The input behind `xdot`. Lanes are inputs.
    mean: Box  # The mean input of the last period.
    changed: bool  # Whether the system has just been found to have changed.


@kernel
def _move_origin(side: Side, fit: Fit, s: Surrogate, x: Vec) -> None:
    """Take the values at `x`, and find how much of its range each state has just covered."""
    which, f, noise = fit.unknowns, fit.filter, side.state_noise
    spread_over_slopes(fit, x - s.origin, fit.moved)
    for i in range(side.m + 2, f.size):
        carry(f, 1 + which.column[i], i, fit.moved[i])
    s.origin, fit.visited = x, hull(fit.visited, x)
    anchor = clip(fit.anchor, box(x - noise, x + noise))
    travel = hi(fit.visited) - lo(fit.visited) + noise
    spread_over_slopes(fit, mag(anchor - fit.anchor) / (travel + noise * 20.0 + TINY), fit.moved)
    spread_over_slopes(fit, travel + mag(x) * 1e-6, fit.basis)
    fit.anchor = anchor
    grow_sizes(fit)


@kernel
def _age(fit: Fit, wander: Vec, changed: bool) -> None:
    """Let the coefficients wander: slopes as the state moves, and all where the model misfits."""
    which, f = fit.unknowns, fit.filter
    fit.turn = fit.turn + 1 if fit.turn + 1 < which.stride else 0
    loosen(f, 1, fma(fit.misfit, _BLAME_VALUE, wander))
    for i in range(2 + fit.turn, f.size, which.stride):
        bend = squared(minimum(mag(f.mean[i]), which.steepest[i]) * _BEND) * fit.moved[i]
        blame = fit.misfit * _BLAME_OTHERS / (squared(fit.size[i]) + 1e-60)
        loosen(f, i, (bend + blame) * which.present[i] * float(which.stride))
    if changed:
        for i in range(1, f.size):
            loosen(f, i, squared(f.mean[i]) + squared(fit.scale * (1.0 if i == 1 else 0.0)))


@inline
def _rescale(fit: Fit, size: Vec) -> None:
    """Samples from when the rates were smaller must not outweigh later ones beyond all digits."""
    fit.scale = maximum(fit.scale, size + 1e-30)
    finest = squared(fit.scale * _FINEST) * 0.1
    if some(finest > fit.finest):
        discount(fit.filter, minimum(fit.finest / finest, 1.0))
        fit.finest = maximum(fit.finest, finest)


@inline
def _unmodelled(side: Side, fit: Fit, s: Surrogate, seen: Evidence) -> Vec:
    """Return the variance of the true rate about the model's, at the measured state and input."""
    # A stated disturbance is mostly loose or slow. The misfit takes up what is left.
    bounds = squared(side.disturbance * 0.25) + squared(fit.scale * _FINEST)
    for p in range(side.n):
        bounds += squared(s.jacobian[p] * side.at.state_noise[p])
    acting, mean = rad(seen.acting), rad(seen.mean)
    for l in range(side.m):
        gain = squared(s.entry[l + 1]) + minimum(
            fit.variance[l + 2], squared(fit.scale * (DIFFUSE / fit.size[l + 2, 0]))
        )
        bounds += gain * where(seen.direct > 0.0, acting[l] ** 2, mean[l] ** 2)
    return fma(bounds, 1.0 / 3.0, fit.misfit)  # A uniform error has a third of its bound's square.


@inline
def _is_outlandish(side: Side, fit: Fit, seen: Evidence, expected: Vec, rate: Vec) -> bool:
    if not (fit.linked and fit.knows_gains and fit.samples > 2 * fit.filter.size):
        return False
    usual = hi(fit.visited) - lo(fit.visited) + side.state_noise + mag(expected - fit.state)
    off = where(seen.direct > 0.0, mag(seen.xdot - rate), 0.0)
    return some((mag(seen.x - expected) > usual * _OUTLANDISH) | (off > fit.scale * _OUTLANDISH))


@kernel
def _absorb(side: Side, fit: Fit, s: Surrogate, seen: Evidence, before: Vec, after: Vec) -> None:
    """Update the filter. `before` and `after` are the model's rates at the period's ends."""
    which, f, dt, x = fit.unknowns, fit.filter, fit.unknowns.dt, seen.x
    direct, noise = seen.direct > 0.0, side.state_noise
    stepped = seen.differenced * (1.0 if fit.linked else 0.0) > 0.0
    clear_regressors(fit)
    known = splat(0.0)
    if some(stepped):
        known += add_regressors(fit, s, fit.state, mid(seen.mean), where(stepped, 0.5, 0.0))
        known += add_regressors(fit, s, s.origin, mid(seen.mean), where(stepped, 0.5, 0.0))
    if some(direct):
        known += add_regressors(fit, s, s.origin, mid(seen.acting), seen.direct)
    rate = where(direct, seen.xdot, where(stepped, (x - fit.state) / dt, known))
    error = where(direct, side.derivative_noise, noise / dt)
    _rescale(fit, mag(rate - known) + error + mag(rate) * 1e-3)
    white = _unmodelled(side, fit, s, seen)
    # The trapezoid is not how every plant, or every simulator, takes a step.
    slip = (
        white * (dt * dt) + squared((after - before) * (0.5 * dt)) + squared(after * which.jitter)
    )
    blur = where(direct, squared(error) * (1.0 / 3.0) + white, squared(noise) / 3.0 + slip * 0.01)
    used = where(direct, blur, slip / (dt * dt))
    fit.finest = where(direct | stepped, minimum(fit.finest * (1.0 + which.pace), used), fit.finest)
    pace = which.pace**2
    _age(fit, where(direct, blur, white + squared(error) * (pace / 3.0)) * pace, seen.changed)

    f.mean[0] = where(stepped, fma(known, dt, f.mean[0]), x)
    loosen(f, 0, where(stepped, slip, CEILING))
    for i in range(1, f.size):
        if some(stepped):
            carry(f, 0, i, where(stepped, f.regressor[i] * dt, 0.0))
        f.regressor[i] *= seen.direct
    f.regressor[0] = 1.0 - seen.direct
    set_prior(side, fit, x)
    foretold, doubt = foretell(f)
    surprise = where(direct, seen.xdot - known, x) - foretold
    excess = maximum(surprise * surprise - (doubt + blur) * _SURPRISING, 0.0)
    measure(f, direct | (seen.differenced > 0.0), surprise, doubt, blur + excess)

    excess = where(direct, excess, where(stepped, excess / (dt * dt), 0.0))
    fit.misfit = fma(minimum(excess, squared(fit.scale)) - fit.misfit, _MISFIT_GAIN, fit.misfit)
    fit.misfit += TINY
    fit.worst_misfit = maximum(fit.worst_misfit, fit.misfit)
    fit.state = where(stepped, clip(f.mean[0], box(x - noise, x + noise)), s.origin)
    fit.samples += some(direct | stepped)


@kernel
def identify(side: Side, fit: Fit, s: Surrogate, seen: Evidence) -> None:
    """Learn from one tick. Afterwards `fit.state` is the best guess of the present state."""
    x, noise, dt = seen.x, side.state_noise, fit.unknowns.dt
    if not fit.linked:
        fit.state = fit.anchor = x
    if fit.samples == 0:
        s.origin, fit.visited, fit.finest = x, point(x), splat(CEILING)
    before = rate_at(s, fit.state, mid(seen.mean), False)
    after = rate_at(s, x, mid(seen.mean), True)
    expected = fma(before + after, 0.5 * dt, fit.state)
    if _is_outlandish(side, fit, seen, fma(before, dt, fit.state), before):
        fit.ignored += 1
        if fit.ignored <= _QUARANTINE:
            f = fit.filter
            f.mean[0] = fit.state = fma(before, dt, fit.state)
            loosen(f, 0, splat(CEILING))
            return
    fit.ignored = 0
    smoothed = clip(fma(x - expected, _SMOOTHING, expected), box(x - noise, x + noise))
    _move_origin(side, fit, s, smoothed if fit.linked else x)
    _absorb(side, fit, s, seen, before, after)
    fit.linked = True
    if has_diverged(fit):
        start_over(fit)
        fit.state = x
    else:
        publish(fit, s, mid(seen.acting))
