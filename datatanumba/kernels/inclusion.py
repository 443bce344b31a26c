"""Theorem 1: the enclosure of `f + G u` at the surveyed place."""

from typing import Any

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    fma,
    mag,
    mid,
    pad,
    point,
    splat,
    where,
    widen,
)
from datatanumba.kernels.cones import survey
from datatanumba.kernels.joint import enclose_direction, weigh_samples
from datatanumba.kernels.side import combine, combine_known
from datatanumba.kernels.tape import evaluate


@inline
def survey_box(w: Any, states: Box) -> None:
    """Survey a box of true states."""
    w.start = states
    w.defined = evaluate(w.tape, states, w.known)
    survey(w, states)
    for j in range(w.m + 1):
        w.blur[j] = splat(0.0)
    if w.extended:
        weigh_samples(w)


@inline
def _blur_along(w: Any, phi: Any) -> Vec:
    radius = splat(0.0)
    for j in range(w.m + 1):
        radius = fma(mag(phi[j]), w.blur[j], radius)
    return pad(radius)


@inline
def move_to_true_state(w: Any) -> None:
    """Make `w.theta` and the anchor hold at the true state, and not only the measured one."""
    for j in range(w.m + 1):
        w.theta[j] = widen(w.theta[j], w.blur[j])
    w.anchor = widen(w.anchor, _blur_along(w, w.anchor_phi))


@kernel
def unknown_rate(w: Any, u: Box) -> Box:
    """Enclose the unknown part of `f + G u`: from the boxes, and from any anchor."""
    rate = combine(w.theta, u, w.m)
    if w.anchored:
        nearby = where(w.anchor_phi[0] > 0.0, w.anchor, w.anchor + w.theta[0])  # It is 0 or 1.
        for l in range(w.m):
            lower, upper = u[l]
            nearby += w.theta[l + 1] * (box(lower, upper) - w.anchor_phi[l + 1])
        rate &= nearby
    return rate


@kernel
def anchor_at(w: Any, u: Box) -> None:
    """Enclose the unknown part jointly at the middle of `u`, for `unknown_rate` to start from."""
    if not w.extended:
        return
    centre = mid(u)
    rate = unknown_rate(w, point(centre))
    w.anchor_phi[0] = splat(1.0)
    for l in range(w.m):
        w.anchor_phi[l + 1] = splat(centre[l])
    w.anchor = rate & widen(enclose_direction(w, w.anchor_phi), _blur_along(w, w.anchor_phi))
    w.anchored = 1


@inline
def whole_rate(w: Any, unknown: Box, u: Box) -> Box:
    """Add the known part and the disturbance to `unknown = unknown_rate(w, u)`."""
    return widen(combine_known(w, w.known, u) + unknown, w.disturbance)


@inline
def rate_at_start(w: Any, u: Box) -> Box:
    """Enclose the derivative anywhere in `w.start`, the disturbance included."""
    return whole_rate(w, unknown_rate(w, u), u)
