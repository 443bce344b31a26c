"""The compiled entry behind `Inclusion`. One entry keeps the compilation short."""

import numpy as np

from datatanumba._compiler.jit import INTEGER, VECTOR, entry, inline
from datatanumba._compiler.lanes import box, lo, some
from datatanumba.kernels.learn.inclusion import anchor_at, rate_at_start, survey_box
from datatanumba.kernels.learn.learner import Learner, learn, locate, open_learner, relearn
from datatanumba.kernels.learn.patch import cover, find_slopes
from datatanumba.kernels.learn.sample import form_sample
from datatanumba.kernels.learn.side import measured, plausible, within_domain, within_input_domain
from datatanumba.kernels.learn.survey import empty_rows, uninformed_rows
from datatanumba.kernels.learn.trust import in_doubt

OBSERVE, ESTIMATE, SWEEP, QUERY, SLOPES = range(5)
DONE, OUTSIDE, CONTRADICTED = range(3)


@inline
def _observe(learner: Learner, has_sample: bool) -> int:
    side, question = learner.side, learner.question
    if not locate(learner, lo(question.state), question.precision):
        return OUTSIDE
    acting = measured(lo(question.input), side.input_noise, question.precision)
    if not within_input_domain(side, acting):
        return OUTSIDE
    for l in range(side.m):
        lower, upper = acting[l]
        learner.fresh.input[l + 1] = box(lower, upper)
    rate = measured(question.rate, side.derivative_noise, question.precision)
    form_sample(side, learner.here, rate, plausible(question.rate), learner.fresh)
    contradicted = learn(learner, has_sample, -1)
    question.ignorant = some(uninformed_rows(side, learner.here))
    return CONTRADICTED if contradicted else DONE


@inline
def _sweep(learner: Learner) -> int:
    """Make one pass of the loop that runs Algorithm 1 to invariance."""
    for slot in range(learner.samples.count):
        culprit = relearn(learner, slot)
        if culprit >= 0:
            learner.trust.culprit, learner.samples.last_slot = culprit, slot
            return CONTRADICTED
    return DONE


@inline
def _query(learner: Learner) -> int:
    side, here, joint, question = learner.side, learner.here, learner.joint, learner.question
    if in_doubt(learner.trust) or not within_domain(side, question.state):
        return OUTSIDE
    survey_box(side, learner.samples, question.state, True, here, joint, learner.patch)
    anchor_at(side, here, joint, question.input)
    question.answer = rate_at_start(side, here, question.input)
    for j in range(side.m + 1):
        question.columns[j] = here.known[j] + here.theta[j]
    if some(empty_rows(side, here)):
        return CONTRADICTED
    return DONE if here.defined and within_input_domain(side, question.input) else OUTSIDE


@entry("the learner", VECTOR, INTEGER)
def request(memory: np.ndarray, action: int) -> int:
    """Carry out `action` on the fields of the `Question`."""
    learner = open_learner(memory)
    if action == SLOPES:
        cover(learner.side, learner.side.domain, learner.patch)
        find_slopes(learner.patch)
        return DONE if learner.patch.smooth else OUTSIDE
    if action == QUERY:
        return _query(learner)
    return _sweep(learner) if action == SWEEP else _observe(learner, action == OBSERVE)
