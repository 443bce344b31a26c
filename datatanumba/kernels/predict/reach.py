"""DaTaReach (Algorithm 2)."""

import numpy as np

from datatanumba._compiler.jit import MATRIX, VECTOR, entry, inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    box,
    empty,
    gather,
    lane_mask,
    mid,
    point,
    some,
    splat,
    where,
)
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Record
from datatanumba.kernels.learn.inclusion import anchor_at, rate_at_start, survey_box
from datatanumba.kernels.learn.learner import Learner, open_learner
from datatanumba.kernels.learn.patch import unknown_slope
from datatanumba.kernels.learn.side import within_domain
from datatanumba.kernels.learn.survey import empty_rows
from datatanumba.kernels.learn.trust import in_doubt
from datatanumba.kernels.predict.actuator import Actuators, blend, foresee, set_period
from datatanumba.kernels.predict.flow import Sweep, advance, bend, enclose
from datatanumba.kernels.predict.signal import Inputs, piecewise_signal, smooth_signal


class Reach(Record):
    """The workspace of one tube."""

    inputs: Inputs
    actuators: Actuators
    sweep: Sweep


open_reach = opener(Reach)


@kernel
def _look(learner: Learner, states: Box, mean: Box) -> None:
    survey_box(
        learner.side, learner.samples, states, False, learner.here, learner.joint, learner.patch
    )
    anchor_at(learner.side, learner.here, learner.joint, mean)


@kernel
def _mean_value_step(learner: Learner, mean: Box, second_order: Box, dt: float) -> Box:
    """Enclose the next state by the mean-value form, in which damping shrinks a box.

    This surveys the middle of the box, and so comes last.
    """
    side, here, patch = learner.side, learner.here, learner.patch
    start = here.start
    offset, moved = start - mid(start), point(0.0)
    for p in range(side.n):
        slope = point(0.0)
        for j in range(side.m + 1):
            column = unknown_slope(side, patch, j, p) + patch.known_slope[j, p]
            slope += column * (mean[j - 1] if j > 0 else (1.0, 1.0))
        step = slope * dt * box(1.0 - 2.0**-50, 1.0 + 2.0**-50)
        moved += (step + where(lane_mask(p), 1.0, 0.0)) * offset[p]
    _look(learner, point(mid(start)), mean)
    rate = (rate_at_start(side, here, mean) + second_order) * box(1.0 - 2.0**-50, 1.0 + 2.0**-50)
    return here.start + moved + rate * dt


@inline
def _step(
    learner: Learner, sweep: Sweep, states: Box, mean: Box, swing: Box, dt: float
) -> tuple[Box, bool]:
    side, here, patch = learner.side, learner.here, learner.patch
    _look(learner, states, mean)
    if some(empty_rows(side, here)) or not enclose(side, here, swing, dt, patch, sweep):
        return states, False
    second_order = bend(side, patch, sweep.speed, swing, dt)
    states = advance(here, patch, sweep, rate_at_start(side, here, mean) + second_order, dt)
    if side.extended and side.has_self_slopes and patch.smooth:
        states &= _mean_value_step(learner, mean, second_order, dt)
    return states, not some(empty(states))


@entry("DaTaReach", VECTOR, VECTOR, VECTOR, MATRIX, MATRIX)
def reach_steps(
    memory: np.ndarray, workspace: np.ndarray, t: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> int:
    """Fill the rows of the tube after the first. Return how many steps are certified."""
    learner, tube = open_learner(memory), open_reach(workspace)
    side, inputs, actuators = learner.side, tube.inputs, tube.actuators
    states = box(gather(lower[0], side.n), gather(upper[0], side.n))
    if in_doubt(learner.trust) or not within_domain(side, states):
        return 0
    tube.sweep.hint, inputs.piece = splat(0.0), 0
    for i in range(len(t) - 1):
        dt, proven = t[i + 1] - t[i], True
        if inputs.pieces:
            mean, swing = piecewise_signal(inputs, t[i], t[i + 1])
        else:
            mean, swing, proven = smooth_signal(inputs, t[i], t[i + 1], side.extended)
        mean, swing = mean + inputs.offset, swing + inputs.offset
        if some(side.lag > 0.0):
            # A lagging actuator stays between its answers to the lowest and highest command.
            set_period(side, actuators, dt)
            command = swing
            lagged_mean, swing = foresee(side, actuators, command)
            mean = where(side.lag > 0.0, lagged_mean, mean)
            actuators.value = blend(
                side, actuators, actuators.value, command, actuators.end_weights
            )
        if proven:
            states, proven = _step(learner, tube.sweep, states, mean, swing, dt)
        if not proven:
            return i
        for k in range(side.n):
            lower[i + 1, k], upper[i + 1, k] = states[k]
    return len(t) - 1
