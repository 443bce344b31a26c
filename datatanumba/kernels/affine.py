"""The next state as an affine function of the command: Theorem 3 and the idealistic point."""

from typing import Any

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    clip,
    fma,
    greatest,
    hull,
    lane_mask,
    mag,
    mid,
    point,
    splat,
    where,
)
from datatanumba.kernels.actuator import bow, mix
from datatanumba.kernels.flow import bend, swept_rate
from datatanumba.kernels.inclusion import unknown_rate, whole_rate
from datatanumba.kernels.side import combine, drift

MOST_SUBSTEPS = 16


@inline
def _at_origin(w: Any, c: Any) -> tuple[Box, Box, Box, Box]:
    """Write the actuator as `offset + gain * (u - origin)`: for its mean, and for any instant."""
    h, origin = c.history, point(c.origin)
    if not h.lagged:
        return origin, point(1.0), origin, point(1.0)
    lagged, sag = w.lag > 0.0, bow(h.actuator, c.allowed)
    mean = mix(h.actuator, origin, h.mean_weights[0]) - h.mean_weights[1] * sag
    share = hull(h.end_weights[0], 0.0)
    # The weight of the bow is e (1 - e) at each instant, which is below `share` and 1/4.
    bow_weight = where(w.squared > 0.0, share & box(0.0, 0.25), point(0.0))
    instant = hull(h.actuator, mix(h.actuator, origin, h.end_weights[0])) - bow_weight * sag
    return (
        where(lagged, mean, origin),
        h.mean_weights[0],
        where(lagged, instant, origin),
        where(lagged, share, point(1.0)),
    )


@kernel
def linearise(w: Any, c: Any, reachable: Box) -> None:
    """Find `B`, `A_plus` and `A_minus`, after `enclose` has covered the inputs `reachable`.

    The paper's origin is `u = 0`. Around the last command the joint enclosure is much tighter.
    """
    dt, m = c.history.dt, w.m
    mean, mean_gain, instant, gain = _at_origin(w, c)
    if not w.smooth:  # Corollary 1, for a known part whose slope has no bound.
        c.B = w.start + swept_rate(w, unknown_rate(w, instant), instant) * dt
        for l in range(m):
            c.A_plus[l] = (w.known_swept[l + 1] + w.theta_swept[l + 1]) * gain[l] * dt
            c.A_minus[l] = c.A_plus[l]
        return
    both = c.optimistic or not w.extended
    if both:
        drift(w, w.speed)
        for l in range(m):
            c.A_minus[l] = w.drift[l + 1] * gain[l]
    at_mean = unknown_rate(w, mean)
    at_instant = unknown_rate(w, instant) if c.history.lagged else at_mean
    whole_speed, w.speed = w.speed, swept_rate(w, at_instant, instant)
    c.B = w.start + (whole_rate(w, at_mean, mean) + bend(w, instant, dt)) * dt
    w.speed = whole_speed
    for l in range(m):
        c.A_plus[l] = w.drift[l + 1] * gain[l]
    for l in range(m):
        drift(w, (w.known_swept[l + 1] + w.theta_swept[l + 1]) * gain[l])
        first = (w.known[l + 1] + w.theta[l + 1]) * mean_gain[l]
        c.A_plus[l] = (first + (c.A_plus[l] + combine(w.drift, reachable, m)) * (0.5 * dt)) * dt
        if both:
            second = c.A_minus[l] + combine(w.drift, instant, m)
            c.A_minus[l] = (first + second * (0.5 * dt)) * dt


@inline
def _times_jacobian(w: Any, c: Any, v: Vec) -> Vec:
    result = splat(0.0)
    for p in range(w.n):
        result = fma(c.jacobian[p], v[p], result)
    return result


@inline
def _count_substeps(w: Any, c: Any) -> int:
    """A Taylor step diverges where a state decays within the period, so split it there."""
    decay = splat(0.0)
    for p in range(w.n):
        decay = where(lane_mask(p), c.jacobian[p], decay)
    return 1 + int(min(greatest(mag(decay)) * c.history.dt, MOST_SUBSTEPS - 1.0))


@inline
def _integrate(w: Any, c: Any, push: Vec, ramp: Vec, substeps: int) -> Vec:
    """Follow `y' = J y + push + t ramp` from zero for one period, by third-order Taylor steps."""
    y, h = splat(0.0), c.history.dt / substeps
    for i in range(substeps):
        first = fma(ramp, i * h, push + _times_jacobian(w, c, y)) if i else push
        second = _times_jacobian(w, c, first) + ramp
        y = fma(fma(fma(_times_jacobian(w, c, second), h / 3.0, second), 0.5 * h, first), h, y)
    return y


@kernel
def idealise(w: Any, c: Any, delta: Vec) -> None:
    """Choose `b` and `A`: the tangent at `delta` of a third-order Taylor step of the estimate.

    The slope and the point of contact are clipped into the enclosure of Theorem 3.
    """
    h, m = c.history, w.m
    gain, command = mid(h.mean_weights[0]), c.centre + delta
    u = fma(command - mid(h.actuator), gain, mid(h.actuator)) if h.lagged else command
    for j in range(m + 1):
        c.estimate[j], c.cross[j] = mid(w.known[j]) + w.estimate[j], splat(0.0)
    rate = c.estimate[0]
    for l in range(m):
        rate = fma(c.estimate[l + 1], u[l], rate)
    for p in range(w.n):
        c.jacobian[p] = splat(0.0)
    for i in range(w.slots):
        j, p = w.slot[i, 0], w.slot[i, 1]
        slope = w.slope[j, p]
        if w.gradient_columns >> j & 1:
            slope = where(w.gradient_valid[j] > 0.0, clip(slope, w.gradient[j, p]), slope)
        if i < w.known_slots and w.smooth:
            slope += mid(w.tape.slope[j, p])
        c.jacobian[p] = fma(slope, u[j - 1] if j > 0 else 1.0, c.jacobian[p])
        c.cross[j] = fma(slope, rate[p], c.cross[j])
    substeps = _count_substeps(w, c)
    for j in range(m + 1):
        step = _integrate(w, c, c.estimate[j] if j else rate, c.cross[j] * min(j, 1), substeps)
        if j == 0:
            c.b = clip(mid(w.start) + step, image(c, c.A_plus, point(command), m))
        else:
            c.A[j - 1] = clip(step * gain[j - 1], c.A_plus[j - 1])
            c.b -= c.A[j - 1] * delta[j - 1]


@inline
def image(c: Any, A: Any, u: Box, m: int) -> Box:
    """Enclose the next state under the commands `u` by Theorem 3, with one of its two `A`."""
    result, offset = c.B, u - c.origin
    for l in range(m):
        result += A[l] * offset[l]
    return result


@inline
def ideal_state(c: Any, delta: Vec, m: int) -> Vec:
    """Return `b + A delta`."""
    y = c.b
    for l in range(m):
        y = fma(c.A[l], delta[l], y)
    return y
