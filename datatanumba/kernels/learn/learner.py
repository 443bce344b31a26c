"""The online form of Algorithm 1: check one sample, contract with it, and keep it."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    clip,
    empty,
    first_lane,
    fma,
    mag,
    pad,
    point,
    rad,
    some,
    splat,
    widen,
)
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Array, Record, by_sample, sized
from datatanumba.kernels.learn.bootstrap import bootstrap
from datatanumba.kernels.learn.cones import propagate, survey
from datatanumba.kernels.learn.contract import contract, refine_stored, sample_radius
from datatanumba.kernels.learn.estimate import Guess, Refit, update_estimate
from datatanumba.kernels.learn.joint import (
    Joint,
    drop_fresh,
    enclose_direction,
    factorise,
    tighten_entries,
    weigh_fresh,
    weigh_samples,
)
from datatanumba.kernels.learn.memory import Sample, Samples, claim_slot, forget, recall, store
from datatanumba.kernels.learn.patch import Patch
from datatanumba.kernels.learn.side import Side, measured, stated_change, within_domain
from datatanumba.kernels.learn.survey import Survey, empty_rows, uninformed_rows
from datatanumba.kernels.learn.tape import evaluate
from datatanumba.kernels.learn.trust import Trust, note_contradiction


class Question(Record):
    """The arguments and the result of a request from Python."""

    precision: float
    state: Box
    rate: Vec
    input: Box
    answer: Box
    ignorant: bool
    columns: Array[Box] = sized("m + 1")


class Learner(Record):
    """The workspace of an inclusion."""

    # Constants.
    side: Side
    # Proven, and kept.
    samples: Samples
    trust: Trust
    # Guessed, and kept.
    guess: Guess
    # Proven at one place, or over one box.
    here: Survey
    patch: Patch
    # Scratch.
    fresh: Sample
    joint: Joint
    refit: Refit
    suffix: Array[Box] = sized("unknowns")
    block_suffix: Array[Box] = by_sample("unknowns")
    question: Question


open_learner = opener(Learner)


@kernel
def _look_at(learner: Learner, x: Vec) -> None:
    side, samples, here = learner.side, learner.samples, learner.here
    survey(side, samples, point(x), False, here)
    weigh_samples(side, samples, here, learner.joint)


@kernel
def locate(learner: Learner, x: Vec, precision: float) -> bool:
    """Survey the measured state `x`. Return whether the side information holds around it.

    Samples and `here.unknown` speak of the measured point. `here.blur` bounds how much the unknown
    entries differ at the true one, which lies in `here.start`.
    """
    side, here = learner.side, learner.here
    here.start = measured(x, side.state_noise, precision)
    stated_change(side, rad(here.start), here.blur)
    here.defined = evaluate(here.tape, here.start, here.known)
    _look_at(learner, clip(x, side.domain))
    # Unlike `here.start`, this keeps an exact zero on the edge of the domain inside it.
    error = fma(mag(x), precision + 2.0**-51, side.state_noise * (1.0 + 2.0**-50))
    return here.defined and within_domain(side, box(x - error, x + error))


@inline
def _uncertain_radius(side: Side, here: Survey, fresh: Sample) -> Vec:
    """Bound `rho . |unknown|` for the fresh sample."""
    radius = splat(0.0)
    for s in range(side.unknowns):
        radius = fma(fresh.rho[s], mag(here.unknown[s]), radius)
    return radius


@inline
def _find_first_bounds(learner: Learner) -> None:
    side, here, found = learner.side, learner.here, learner.suffix
    bootstrap(side, learner.samples, learner.fresh, here, learner.joint, found)
    for s in range(side.unknowns):
        here.unknown[s] = found[s]
    if not some(empty_rows(side, here)):
        propagate(side, here, learner.samples)
    _look_at(learner, here.centre)
    for s in range(side.unknowns):
        here.unknown[s] &= found[s]


@kernel
def absorb(learner: Learner) -> int:
    """Check the fresh sample against the memory, then tighten every box with it.

    Return the first contradicted row, or -1.
    """
    side, here, fresh, joint = learner.side, learner.here, learner.fresh, learner.joint
    size = side.unknowns
    doubt = _uncertain_radius(side, here, fresh)
    if side.extended and some(doubt > fresh.slack) and some(uninformed_rows(side, here)):
        _find_first_bounds(learner)
        doubt = _uncertain_radius(side, here, fresh)
    agreed = widen(fresh.y, sample_radius(here.unknown, fresh.phi, fresh.rho, size, fresh.slack))
    for_boxes = point(0.0)
    for j in range(size):
        for_boxes += here.unknown[j] * fresh.phi[j]
    agreed &= for_boxes
    if side.extended:
        factorise(side, here, joint)
        agreed &= enclose_direction(side, here, joint, fresh.phi)
    broken = empty(agreed) | empty_rows(side, here)
    if some(broken):
        return first_lane(broken)
    weigh_fresh(side, here, fresh, pad(fresh.slack + doubt), joint)
    factorise(side, here, joint)
    if side.extended:
        tighten_entries(side, here, joint)
        agreed &= widen(
            fresh.y, sample_radius(here.unknown, fresh.phi, fresh.rho, size, fresh.slack)
        )
    contract(here.unknown, fresh.phi, size, agreed, learner.suffix)
    broken = empty(agreed) | empty_rows(side, here)
    if some(broken):
        return first_lane(broken)
    here.anchor, here.anchored = agreed, side.extended
    for j in range(size):
        here.anchor_phi[j] = fresh.phi[j]
    propagate(side, here, learner.samples)
    return refine_stored(side, learner.samples, learner.block_suffix)


@inline
def is_ignorant(learner: Learner) -> bool:
    """Say whether some entry has no enclosure at the surveyed place."""
    samples = learner.samples
    return samples.count < samples.needed or some(uninformed_rows(learner.side, learner.here))


@kernel
def learn(learner: Learner, has_sample: bool, missed: int) -> bool:
    """Use the fresh sample, if any, and update the estimate. Return whether it contradicted.

    `missed` is a row already known to be contradicted, or -1.
    A contradicting sample may be an outlier, or straddle the change, so only the estimate sees it.
    """
    side, samples, here = learner.side, learner.samples, learner.here
    fresh, joint = learner.fresh, learner.joint
    culprit = absorb(learner) if has_sample and missed < 0 else missed
    if culprit >= 0:
        forget(samples)
        note_contradiction(learner.trust, culprit)
        stated_change(side, rad(here.start), here.blur)  # It may rest on what is forgotten.
        _look_at(learner, here.centre)
        weigh_fresh(side, here, fresh, fresh.slack, joint)
        factorise(side, here, joint)
    elif not has_sample:
        factorise(side, here, joint)
        if side.extended:
            tighten_entries(side, here, joint)
    update_estimate(side, samples, here, learner.guess, joint, learner.refit)
    if culprit >= 0:
        drop_fresh(side, joint)
        factorise(side, here, joint)
    elif has_sample:
        learner.trust.quiet += 1
        slot = claim_slot(side, samples, joint.leverage)
        store(side, samples, slot, fresh, here.centre, here.unknown)
    if not is_ignorant(learner):
        learner.guess.informed = True
    return culprit >= 0


@inline
def relearn(learner: Learner, slot: int) -> int:
    """Contract again with a stored sample. Return the first contradicted row, or -1."""
    side, samples, here = learner.side, learner.samples, learner.here
    _look_at(learner, recall(side, samples, slot, learner.fresh))
    culprit = absorb(learner)
    if culprit < 0:
        store(side, samples, slot, learner.fresh, here.centre, here.unknown)
    return culprit
