"""Theorem 1: the enclosure of `f + G u` at the surveyed place."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    ETA,
    PAD,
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
from datatanumba._compiler.records import Array
from datatanumba.kernels.learn.cones import survey
from datatanumba.kernels.learn.joint import (
    Joint,
    enclose_direction,
    factorise,
    tighten_entries,
    weigh_samples,
)
from datatanumba.kernels.learn.memory import Samples
from datatanumba.kernels.learn.patch import Patch
from datatanumba.kernels.learn.side import Side, combine, combine_known, group_norm
from datatanumba.kernels.learn.survey import Survey
from datatanumba.kernels.learn.tape import evaluate
from datatanumba.kernels.learn.terms import add_terms


@inline
def _blur_along(side: Side, here: Survey, phi: Array[Vec]) -> Vec:
    radius = splat(0.0)
    for j in range(side.m + 1):
        radius = fma(mag(phi[j]), here.blur[j], radius)
    return pad(radius)


@kernel
def _blur_curves(side: Side, here: Survey, alone: bool) -> None:
    """Bound how far a free part with a curvature is, in `here.start`, from its value at the centre.

    Unless `alone`, `here.blur` holds another such bound.
    """
    gap = mag(here.start - here.centre)
    for i in range(side.curves):
        e, k = side.curve[i, 0], side.curve[i, 1]
        j, g, slopes = side.entry_slot[e], side.entry_group[e], side.entry_slopes[e]
        distance = group_norm(side, g, gap)
        blur = 0.5 * side.entry_lipschitz[slopes] * distance * distance
        for h in range(side.group_size[g]):
            lower, upper = here.unknown[side.entry_slot[slopes + h], k]
            blur += max(-lower, upper) * gap[side.group_state[g, h]]
        other = side.entry_lipschitz[e] * distance if alone else here.blur[j, k]
        here.blur[j, k] = min(blur, other) * (1.0 + PAD) + ETA


@kernel
def settle(side: Side, here: Survey, patch: Patch, over_box: bool) -> None:
    """Turn the unknowns into `here.free` and `here.theta`, which hold anywhere in `here.start`.

    `over_box` says that the survey was of all of `here.start`, and not of a measured point.
    """
    if side.curves:
        _blur_curves(side, here, over_box)
    for j in range(side.m + 1):
        here.free[j] = here.theta[j] = widen(here.unknown[j], here.blur[j])
    add_terms(side, here.unknown, here.known, here.theta)
    patch.origin = here.centre
    for s in range(side.m + 1, side.unknowns):
        patch.unknown[s] = here.unknown[s]


@inline
def move_to_true_state(side: Side, here: Survey, patch: Patch) -> None:
    """After learning at a measured state, make `here.theta` and the anchor hold at the true one."""
    settle(side, here, patch, False)
    here.anchor = widen(here.anchor, _blur_along(side, here, here.anchor_phi))


@inline
def survey_box(
    side: Side,
    samples: Samples,
    states: Box,
    tighten: bool,
    here: Survey,
    joint: Joint,
    patch: Patch,
) -> None:
    """Survey a box of true states. `tighten` costs time, and narrows the box of each unknown."""
    here.start = states
    here.defined = evaluate(here.tape, states, here.known)
    survey(side, samples, states, False, here)
    if side.extended:
        weigh_samples(side, samples, here, joint)
        factorise(side, here, joint)
        if tighten or side.curves:
            tighten_entries(side, here, joint)
    for j in range(side.m + 1):
        here.blur[j] = splat(0.0)
    settle(side, here, patch, True)


@kernel
def unknown_rate(side: Side, here: Survey, u: Box) -> Box:
    """Enclose all that is not known of `f + G u`: from the boxes, and from any anchor."""
    rate = combine(here.theta, u, side.m)
    if here.anchored:
        has_f = here.anchor_phi[0] > 0.0  # It is 0 or 1.
        nearby = where(has_f, here.anchor, here.anchor + here.free[0])
        for l in range(side.m):
            lower, upper = u[l]
            nearby += here.free[l + 1] * (box(lower, upper) - here.anchor_phi[l + 1])
        for i in range(side.shares):
            s, j = side.share[i, 0], side.share[i, 1]
            factor = here.known[s] * u[j - 1] if j > 0 else here.known[s]
            beyond = here.unknown[s] * (factor - here.anchor_phi[s])
            nearby = where(side.share_mask[i] > 0.0, nearby + beyond, nearby)
        rate &= nearby
    return rate


@inline
def _aim(side: Side, here: Survey, u: Vec, with_terms: bool, phi: Array[Vec]) -> None:
    """Write the factors of the unknowns under the input `u`, roughly for the terms."""
    phi[0] = splat(1.0)
    for s in range(1, side.unknowns):
        phi[s] = splat(u[s - 1] if s <= side.m else 0.0)
    for i in range(side.shares if with_terms else 0):
        s, j = side.share[i, 0], side.share[i, 1]
        phi[s] = where(side.share_mask[i] > 0.0, mid(here.known[s]) * phi[j], phi[s])


@kernel
def anchor_at(side: Side, here: Survey, joint: Joint, u: Box) -> None:
    """Enclose the unknown part jointly at the middle of `u`, for `unknown_rate` to start from."""
    if not side.extended:
        return
    rate = unknown_rate(side, here, point(mid(u)))
    _aim(side, here, mid(u), True, here.anchor_phi)
    # `rate` is for the terms at any one state, and the anchor for their middles.
    for i in range(side.shares):
        s, j = side.share[i, 0], side.share[i, 1]
        slip = here.unknown[s] * (here.anchor_phi[s] - here.known[s] * here.anchor_phi[j])
        rate = where(side.share_mask[i] > 0.0, rate + slip, rate)
    jointly = enclose_direction(side, here, joint, here.anchor_phi)
    here.anchor = rate & widen(jointly, _blur_along(side, here, here.anchor_phi))
    here.anchored = True


@kernel
def free_rate(side: Side, here: Survey, joint: Joint, u: Vec) -> Box:
    """Enclose the free parts' share of `f + G u`, anywhere in `here.start`."""
    rate = combine(here.free, point(u), side.m)
    if side.extended:
        _aim(side, here, u, False, joint.direction)
        blur = _blur_along(side, here, joint.direction)
        rate &= widen(enclose_direction(side, here, joint, joint.direction), blur)
    return rate


@inline
def whole_rate(side: Side, here: Survey, unknown: Box, u: Box) -> Box:
    """Add the known part and the disturbance to `unknown = unknown_rate(side, here, u)`."""
    return widen(combine_known(side, here.known, u) + unknown, side.disturbance)


@inline
def rate_at_start(side: Side, here: Survey, u: Box) -> Box:
    """Enclose the derivative anywhere in `here.start`, the disturbance included."""
    return whole_rate(side, here, unknown_rate(side, here, u), u)
