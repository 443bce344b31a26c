"""The compiled entry behind `Inclusion`. One entry keeps the compilation short."""

from typing import Any

import numpy as np

from datatanumba._compiler.jit import entry, inline
from datatanumba._compiler.lanes import box, lo, point, some
from datatanumba.kernels.cones import survey
from datatanumba.kernels.flow import within_domain
from datatanumba.kernels.inclusion import anchor_at, rate_at_start, survey_box
from datatanumba.kernels.joint import weigh_samples
from datatanumba.kernels.layout import open_inclusion
from datatanumba.kernels.learn import (
    absorb,
    conclude,
    empty_rows,
    form_sample,
    learn,
    locate,
    measured,
)
from datatanumba.kernels.memory import in_doubt, recall, store
from datatanumba.kernels.sense import plausible
from datatanumba.kernels.tape import differentiate, evaluate

OBSERVE, ESTIMATE, SWEEP, QUERY, SLOPES = range(5)
DONE, OUTSIDE, CONTRADICTED = range(3)


@inline
def _observe(w: Any, has_sample: bool) -> int:
    if not locate(w, lo(w.given_state)):
        return OUTSIDE
    acting = measured(lo(w.given_input), w.input_noise, w.precision)
    for l in range(w.m):
        lower, upper = acting[l]
        w.fresh.input[l + 1] = box(lower, upper)
    form_sample(w, measured(w.given_rate, w.derivative_noise, w.precision), plausible(w.given_rate))
    return CONTRADICTED if learn(w, has_sample, -1) else DONE


@inline
def _sweep(w: Any) -> int:
    """Make one pass of the loop that runs Algorithm 1 to invariance."""
    for slot in range(w.count):
        recall(w, slot)
        survey(w, point(w.centre))
        weigh_samples(w)
        culprit = absorb(w)
        if culprit >= 0:
            w.culprit, w.last_slot = culprit, slot
            return CONTRADICTED
        store(w, slot)
    return DONE


@inline
def _query(w: Any) -> int:
    if in_doubt(w) or not within_domain(w, w.given_state):
        return OUTSIDE
    survey_box(w, w.given_state)
    conclude(w)
    anchor_at(w, w.given_input)
    w.answer = rate_at_start(w, w.given_input)
    for j in range(w.m + 1):
        w.theta_swept[j] = w.known[j] + w.theta[j]
    if some(empty_rows(w)):
        return CONTRADICTED
    return DONE if w.defined else OUTSIDE


@entry
def request(memory: np.ndarray, action: int) -> int:
    """Carry out `action` on the `given_*` fields."""
    w = open_inclusion(memory)
    if action == SLOPES:
        evaluate(w.tape, w.domain, w.known_swept)
        return DONE if differentiate(w.tape) else OUTSIDE
    if action == QUERY:
        return _query(w)
    return _sweep(w) if action == SWEEP else _observe(w, action == OBSERVE)
