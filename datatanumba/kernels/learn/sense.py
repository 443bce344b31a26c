"""From the measurements of one tick to a sample in the memory."""

import math

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Mask,
    Vec,
    empty,
    first_lane,
    mag,
    maximum,
    mid,
    nearest_integer,
    some,
    where,
    widen,
)
from datatanumba._compiler.records import Record
from datatanumba.kernels.learn.difference import Period, difference
from datatanumba.kernels.learn.inclusion import move_to_true_state
from datatanumba.kernels.learn.learner import Learner, learn, locate
from datatanumba.kernels.learn.sample import form_sample
from datatanumba.kernels.learn.side import Side, measured, within_domain
from datatanumba.kernels.learn.trust import in_doubt, note_contradiction

_TURN = 2.0 * math.pi


class Reading(Record):
    """The measurements of one tick."""

    precision: float  # Their relative rounding error.
    resolution: float  # The absolute rounding error of the command on its way out.
    x: Vec
    xdot: Vec
    acting: Box  # Holds the input behind `xdot`. Lanes are inputs.


@inline
def turns(side: Side, to: Vec, old: Vec) -> Vec:
    """Return the whole turns that bring each angle of `old` nearest to that of `to`."""
    return nearest_integer((to - old) * (1.0 / _TURN)) * (side.angle * _TURN)


@kernel
def on_branch(side: Side, states: Box, old: Vec, reading: Reading) -> Box:
    """Move `states` from the branch of the measurement `old` to that of the present one.

    Wrapping rounds, here and in the sensor, in proportion to a turn and not to what is left.
    """
    shift = turns(side, reading.x, old)
    return widen(states + shift, (mag(shift) + side.angle * _TURN) * reading.precision)


@inline
def _unwrap(side: Side, reading: Reading, past: Period) -> None:
    past.state = on_branch(side, past.state, mid(past.state) + past.turned, reading)
    past.has_state &= within_domain(side, past.state)


@inline
def _excuse_known_rows(learner: Learner, past: Period) -> bool:
    """While the model is in doubt anyway, let a wrong known row not cost the others their samples.

    Return whether there was such a row. It counts as a contradiction, so the doubt goes on.
    """
    fresh = learner.fresh
    excess = (mag(fresh.y) - fresh.slack) * past.known_rows
    if not some(excess > 0.0):
        return False
    past.excess = maximum(past.excess, excess)
    if not in_doubt(learner.trust):
        return False
    note_contradiction(learner.trust, first_lane(excess > 0.0))
    fresh.y = where(excess > 0.0, 0.0, fresh.y)
    return True


@inline
def learn_more(learner: Learner, reading: Reading) -> bool:
    """After `sense`, learn one more fresh sample there. Return whether it was a contradiction."""
    locate(learner, reading.x, reading.precision)
    contradicted = learn(learner, True, -1)
    move_to_true_state(learner.side, learner.here, learner.patch)
    return contradicted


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
    if some(side.angle > 0.0):
        _unwrap(side, reading, past)
    valid = locate(learner, reading.x, reading.precision)
    if not past.has_state:
        differenced &= ~differenced
    has_sample = valid and some(direct | differenced)
    missed, excused = -1, False
    if has_sample:
        rate = measured(where(direct, reading.xdot, 0.0), side.derivative_noise, reading.precision)
        if some(differenced):
            rate = where(differenced, difference(side, here, past, learner.patch), rate)
            outside = empty(here.start & expected)
            missed = first_lane(outside) if some(outside) else -1
        for l in range(side.m):
            fresh.input[l + 1] = where(differenced, past.at.mean[l], reading.at.acting[l])
        form_sample(side, here, rate, direct | differenced, fresh)
        excused = _excuse_known_rows(learner, past)
    contradicted = learn(learner, has_sample, missed) or excused
    move_to_true_state(side, here, learner.patch)
    past.state, past.has_state = here.start, valid
    return valid, has_sample, contradicted
