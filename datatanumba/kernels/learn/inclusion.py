"""Theorem 1: the enclosure of `f + G u` at the surveyed place."""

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
from datatanumba.kernels.learn.cones import Survey, survey
from datatanumba.kernels.learn.joint import Joint, enclose_direction, factorise, weigh_samples
from datatanumba.kernels.learn.memory import Samples
from datatanumba.kernels.learn.side import Side, combine, combine_known
from datatanumba.kernels.learn.tape import evaluate


@inline
def survey_box(side: Side, samples: Samples, states: Box, here: Survey, joint: Joint) -> None:
    """Survey a box of true states."""
    here.start = states
    here.defined = evaluate(here.tape, states, here.known)
    survey(side, samples, states, here)
    for j in range(side.m + 1):
        here.blur[j] = splat(0.0)
    if side.extended:
        weigh_samples(side, samples, here, joint)
        factorise(side, here, joint)


@inline
def _blur_of_anchor(side: Side, here: Survey) -> Vec:
    radius = splat(0.0)
    for j in range(side.m + 1):
        radius = fma(mag(here.anchor_phi[j]), here.blur[j], radius)
    return pad(radius)


@inline
def move_to_true_state(side: Side, here: Survey) -> None:
    """Make `here.theta` and the anchor hold at the true state, and not only the measured one."""
    for j in range(side.m + 1):
        here.theta[j] = widen(here.theta[j], here.blur[j])
    here.anchor = widen(here.anchor, _blur_of_anchor(side, here))


@kernel
def unknown_rate(side: Side, here: Survey, u: Box) -> Box:
    """Enclose the unknown part of `f + G u`: from the boxes, and from any anchor."""
    rate = combine(here.theta, u, side.m)
    if here.anchored:
        has_f = here.anchor_phi[0] > 0.0  # It is 0 or 1.
        nearby = where(has_f, here.anchor, here.anchor + here.theta[0])
        for l in range(side.m):
            lower, upper = u[l]
            nearby += here.theta[l + 1] * (box(lower, upper) - here.anchor_phi[l + 1])
        rate &= nearby
    return rate


@kernel
def anchor_at(side: Side, here: Survey, joint: Joint, u: Box) -> None:
    """Enclose the unknown part jointly at the middle of `u`, for `unknown_rate` to start from."""
    if not side.extended:
        return
    centre = mid(u)
    rate = unknown_rate(side, here, point(centre))
    here.anchor_phi[0] = splat(1.0)
    for l in range(side.m):
        here.anchor_phi[l + 1] = splat(centre[l])
    jointly = enclose_direction(side, here, joint, here.anchor_phi)
    here.anchor, here.anchored = rate & widen(jointly, _blur_of_anchor(side, here)), True


@inline
def whole_rate(side: Side, here: Survey, unknown: Box, u: Box) -> Box:
    """Add the known part and the disturbance to `unknown = unknown_rate(side, here, u)`."""
    return widen(combine_known(side, here.known, u) + unknown, side.disturbance)


@inline
def rate_at_start(side: Side, here: Survey, u: Box) -> Box:
    """Enclose the derivative anywhere in `here.start`, the disturbance included."""
    return whole_rate(side, here, unknown_rate(side, here, u), u)
