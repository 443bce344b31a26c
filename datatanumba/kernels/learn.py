"""The online form of Algorithm 1: check one sample, contract with it, and keep it."""

from typing import Any

from datatanumba._base.limits import LARGEST, NOISE_FLOOR, UNINFORMED
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Mask,
    Vec,
    box,
    clip,
    empty,
    every,
    first_lane,
    fma,
    hi,
    inside,
    lo,
    mag,
    mid,
    pad,
    point,
    rad,
    some,
    splat,
    where,
    widen,
)
from datatanumba.kernels.cones import propagate, survey
from datatanumba.kernels.contract import contract, refine_stored, sample_radius
from datatanumba.kernels.estimate import update_estimate
from datatanumba.kernels.joint import (
    drop_fresh,
    enclose_direction,
    factorise,
    tighten_entries,
    weigh_fresh,
    weigh_samples,
)
from datatanumba.kernels.memory import claim_slot, forget, store
from datatanumba.kernels.side import lipschitz_change
from datatanumba.kernels.tape import evaluate

# A smaller input is stored as zero, within its radius, which keeps subnormals out of the memory.
_NEGLIGIBLE = 1e-60


@inline
def measured(value: Vec, noise: Vec, precision: float) -> Box:
    """Enclose the truth behind a measurement."""
    return widen(value, pad(fma(mag(value), precision, noise)))


@kernel
def locate(w: Any, x: Vec) -> bool:
    """Survey the measured state `x`. Return whether the side information holds around it.

    Samples and `w.theta` speak of the measured point. `w.blur` bounds how much the unknown
    entries differ at the true one, which lies in `w.start`.
    """
    w.start = measured(x, w.state_noise, w.precision)
    lipschitz_change(w, rad(w.start), w.blur)
    w.defined = evaluate(w.tape, w.start, w.known)
    survey(w, point(clip(x, w.domain)))
    weigh_samples(w)
    return w.defined != 0 and every(inside(box(x - w.state_noise, x + w.state_noise), w.domain))


@kernel
def form_sample(w: Any, rate: Box, observed: Mask) -> None:
    """Build the fresh sample from `rate`, which encloses the true derivative.

    `w.fresh.input` must enclose the input behind each row. A row that is not `observed` gets a
    constraint that says nothing.
    """
    fresh = w.fresh
    fresh.input[0] = point(1.0)
    y, size, blur = rate, mag(rate), splat(0.0)
    for j in range(w.m + 1):
        u = fresh.input[j]
        if w.known_columns >> j & 1:
            term = w.known[j] * u
            y, size = y - term, size + mag(term)
        used = observed & (w.unknown[j] > 0.0)
        negligible = mag(mid(u)) < _NEGLIGIBLE
        fresh.phi[j] = where(used & ~negligible, mid(u), 0.0)
        fresh.rho[j] = where(used, where(negligible, mag(u), rad(u)), 0.0)
        blur = fma(mag(u), w.blur[j], blur)
    fresh.rho[0] = splat(0.0)
    slack = pad(rad(y) + w.disturbance + blur + (size + 1.0) * NOISE_FLOOR)
    observed &= slack < LARGEST
    fresh.y, fresh.slack = where(observed, mid(y), 0.0), where(observed, slack, 1.0)
    if not every(observed):
        for j in range(w.m + 1):
            fresh.phi[j] = where(observed, fresh.phi[j], 0.0)


@inline
def empty_rows(w: Any) -> Mask:
    """Mark the rows in which the box of some entry is empty."""
    rows = empty(w.theta[0])
    for l in range(w.m):
        rows |= empty(w.theta[l + 1])
    return rows


@inline
def uninformed_rows(w: Any) -> Mask:
    """Mark the rows in which the box of some entry still rests on the paper's M."""
    width = splat(0.0)
    for j in range(w.m + 1):
        width += hi(w.theta[j]) - lo(w.theta[j])
    return ~(width < UNINFORMED)


@kernel
def absorb(w: Any) -> int:
    """Check the fresh sample against the memory, then tighten every box with it.

    Return the first contradicted row, or -1.
    """
    fresh, size = w.fresh, w.m + 1
    radius = sample_radius(w.theta, fresh.rho, size, fresh.slack)
    agreed = widen(fresh.y, radius)
    for_boxes = point(0.0)
    for j in range(size):
        for_boxes += w.theta[j] * fresh.phi[j]
    agreed &= for_boxes
    if w.extended:
        factorise(w)
        agreed &= enclose_direction(w, fresh.phi)
    broken = empty(agreed) | empty_rows(w)
    if some(broken):
        return first_lane(broken)
    weigh_fresh(w, radius)
    factorise(w)
    if w.extended:
        tighten_entries(w)
        agreed &= widen(fresh.y, sample_radius(w.theta, fresh.rho, size, fresh.slack))
    contract(w.theta, fresh.phi, size, agreed, w.suffix)
    broken = empty(agreed) | empty_rows(w)
    if some(broken):
        return first_lane(broken)
    w.anchor, w.anchored = agreed, w.extended
    for j in range(size):
        w.anchor_phi[j] = fresh.phi[j]
    propagate(w)
    return refine_stored(w)


@inline
def conclude(w: Any) -> None:
    """Finish a survey that has no fresh sample."""
    factorise(w)
    if w.extended:
        tighten_entries(w)


@kernel
def learn(w: Any, has_sample: bool, missed: int) -> bool:
    """Use the fresh sample, if any, and update the estimate. Return whether it contradicted.

    `missed` is a row already known to be contradicted, or -1.
    A contradicting sample may be an outlier, or straddle the change, so only the estimate sees it.
    """
    culprit = absorb(w) if has_sample and missed < 0 else missed
    if culprit >= 0:
        forget(w, culprit)
        survey(w, point(w.centre))
        weigh_samples(w)
        weigh_fresh(w, w.fresh.slack)
        factorise(w)
    elif not has_sample:
        conclude(w)
    update_estimate(w)
    if culprit >= 0:
        drop_fresh(w)
        factorise(w)
    elif has_sample:
        w.quiet += 1
        store(w, claim_slot(w))
    if w.count >= w.samples_needed and not some(uninformed_rows(w)):
        w.has_estimate = 1
    return culprit >= 0
