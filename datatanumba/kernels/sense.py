"""From the measurements of one tick to a sample in the memory."""

from typing import Any

from datatanumba._base.limits import LARGEST
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Mask,
    Vec,
    box,
    empty,
    first_lane,
    lane_mask,
    mag,
    some,
    splat,
    where,
)
from datatanumba.kernels.difference import difference
from datatanumba.kernels.inclusion import move_to_true_state
from datatanumba.kernels.learn import form_sample, learn, locate, measured


@inline
def gather(array: Any, size: int) -> Vec:
    """Load the start of an array into the lanes."""
    lanes = splat(0.0)
    for i in range(size):
        lanes = where(lane_mask(i), array[i], lanes)
    return lanes


@inline
def plausible(values: Vec) -> Mask:
    """Mark the lanes that are finite and within the size limit."""
    return mag(values) < LARGEST


@kernel
def sense(
    w: Any, h: Any, x: Vec, xdot: Vec, direct: Mask, differenced: Mask, acting: Box, expected: Box
) -> tuple[bool, bool, bool]:
    """Learn from the `direct` rows of `xdot`, measured under `acting`, and by differencing.

    Differencing takes the ticks to be consecutive, and so a state outside `expected` is a
    contradiction too. That test is sharper, having no error from the measured input.

    Return whether the side information holds at `x`, whether there was a sample, and whether it
    was a contradiction.
    """
    valid = locate(w, x)
    if not h.has_state:
        differenced &= ~differenced
    has_sample = valid and some(direct | differenced)
    missed = -1
    if has_sample:
        rate = measured(where(direct, xdot, 0.0), w.derivative_noise, w.precision)
        if some(differenced):
            rate = where(differenced, difference(w, h), rate)
            outside = empty(w.start & expected)
            missed = first_lane(outside) if some(outside) else -1
        for l in range(w.m):
            now, mean = acting[l], h.at.mean[l]
            w.fresh.input[l + 1] = where(differenced, box(mean[0], mean[1]), box(now[0], now[1]))
        form_sample(w, rate, direct | differenced)
    contradicted = learn(w, has_sample, missed)
    move_to_true_state(w)
    h.state, h.has_state = w.start, valid
    return valid, has_sample, contradicted
