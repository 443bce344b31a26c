"""From the measurements of one tick to a sample in the memory."""

from datatanumba._compiler.jit import kernel
from datatanumba._compiler.lanes import Box, Mask, Vec, empty, first_lane, some, where
from datatanumba._compiler.records import Record
from datatanumba.kernels.learn.difference import Period, difference
from datatanumba.kernels.learn.inclusion import move_to_true_state
from datatanumba.kernels.learn.learner import Learner, learn, locate
from datatanumba.kernels.learn.sample import form_sample
from datatanumba.kernels.learn.side import measured


class Reading(Record):
    """The measurements of one tick."""

    precision: float  # Their relative rounding error.
    x: Vec
    xdot: Vec
    acting: Box  # Holds the input behind `xdot`. Lanes are inputs.


@kernel
def sense(
    learner: Learner, past: Period, reading: Reading, direct: Mask, differenced: Mask, expected: Box
) -> tuple[bool, bool, bool]:
    """Learn from the `direct` rows of the measured derivative, and from the `differenced` ones.

    Differencing takes the ticks to be consecutive, and so a state outside `expected` is a
    contradiction too. That test is sharper, having no error from the measured input.

    Return whether the side information holds at the state, whether there was a sample, and whether
    it was a contradiction.
    """
    side, here, fresh = learner.side, learner.here, learner.fresh
    valid = locate(learner, reading.x, reading.precision)
    if not past.has_state:
        differenced &= ~differenced
    has_sample = valid and some(direct | differenced)
    missed = -1
    if has_sample:
        rate = measured(where(direct, reading.xdot, 0.0), side.derivative_noise, reading.precision)
        if some(differenced):
            rate = where(differenced, difference(side, here, past, learner.patch), rate)
            outside = empty(here.start & expected)
            missed = first_lane(outside) if some(outside) else -1
        for l in range(side.m):
            fresh.input[l + 1] = where(differenced, past.at.mean[l], reading.at.acting[l])
        form_sample(side, here, rate, direct | differenced, fresh)
    contradicted = learn(learner, has_sample, missed)
    move_to_true_state(side, here, learner.patch)
    past.state, past.has_state = here.start, valid
    return valid, has_sample, contradicted
