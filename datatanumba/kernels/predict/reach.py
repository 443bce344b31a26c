"""DaTaReach (Algorithm 2)."""

import numpy as np

from datatanumba._base.limits import CEILING, UNINFORMED
from datatanumba._compiler.jit import MATRIX, VECTOR, entry, inline, kernel
from datatanumba._compiler.lanes import (
    PAD,
    Box,
    box,
    empty,
    every,
    gather,
    hi,
    hull,
    lane_mask,
    lo,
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
from datatanumba.kernels.learn.patch import slope_of_known, unknown_slope
from datatanumba.kernels.learn.side import Side, widest, within_domain
from datatanumba.kernels.learn.survey import empty_rows
from datatanumba.kernels.learn.trust import in_doubt
from datatanumba.kernels.predict.actuator import Actuators, blend, foresee, set_period
from datatanumba.kernels.predict.flow import Sweep, advance, bend, enclose
from datatanumba.kernels.predict.law import Law, feedback_over, saturation
from datatanumba.kernels.predict.signal import Inputs, signal_over


class Reach(Record):
    """What drives one tube, and the scratch of its boxes."""

    inputs: Inputs
    law: Law
    first_actuators: Box
    actuators: Actuators
    sweep: Sweep


open_reach = opener(Reach)


@inline
def read_row(lower: np.ndarray, upper: np.ndarray, i: int, n: int) -> Box:
    """Load row `i` of a tube. An end that is not proven yet becomes the widest."""
    return box(gather(lower[i], n), gather(upper[i], n)) & widest()


@inline
def write_row(lower: np.ndarray, upper: np.ndarray, i: int, n: int, states: Box) -> None:
    """Store row `i` of a tube."""
    for k in range(n):
        lower[i, k], upper[i, k] = states[k]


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
            column = unknown_slope(side, patch, j, p) + slope_of_known(side, patch, j, p)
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
    return states, every(~empty(states) & (hi(states) - lo(states) < UNINFORMED))


@kernel
def _feedback(side: Side, law: Law, lower: np.ndarray, upper: np.ndarray, i: int) -> Box:
    """Enclose the law's answers that act during step `i`. Before the first there is none."""
    newest, answers = i - law.steps_late, box(CEILING, -CEILING)
    for row in range(newest - 1 if law.late > 0.0 else newest, newest + 1):
        if row < 0:
            answers = hull(answers, 0.0)
        else:
            answers = hull(answers, feedback_over(side, law, read_row(lower, upper, row, side.n)))
    return answers


@inline
def _acting(
    side: Side, tube: Reach, feedback: Box, start: float, end: float
) -> tuple[Box, Box, bool]:
    """Enclose the mean and the range of the acting input over a step, and move the actuators."""
    inputs, actuators = tube.inputs, tube.actuators
    mean, swing, finite = signal_over(inputs, start, end, side.extended)
    added = inputs.offset
    if tube.law.closed:
        added += feedback
        added += saturation(side, swing + added)
    mean, swing = mean + added, swing + added
    if some(side.lag > 0.0):
        # A lagging actuator stays between its answers to the lowest and highest command.
        set_period(side, actuators, end - start)
        command = swing
        lagged_mean, swing = foresee(side, actuators, command)
        mean = where(side.lag > 0.0, lagged_mean, mean)
        actuators.value = blend(side, actuators, actuators.value, command, actuators.end_weights)
    return mean, swing, finite


@entry("DaTaReach", VECTOR, VECTOR, VECTOR, MATRIX, MATRIX, MATRIX, MATRIX)
def reach_steps(
    memory: np.ndarray,
    workspace: np.ndarray,
    t: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    swept_lower: np.ndarray,
    swept_upper: np.ndarray,
) -> int:
    """Shrink the rows after the first, and those between. Return how many steps this proves."""
    learner, tube = open_learner(memory), open_reach(workspace)
    side, n = learner.side, learner.side.n
    states = read_row(lower, upper, 0, n)
    if in_doubt(learner.trust) or not within_domain(side, states):
        return 0
    tube.sweep.hint, tube.inputs.piece, tube.actuators.value = splat(0.0), 0, tube.first_actuators
    for i in range(len(t) - 1):
        start, dt = states, t[i + 1] - t[i]
        feedback = _feedback(side, tube.law, lower, upper, i) if tube.law.closed else point(0.0)
        mean, swing, proven = _acting(side, tube, feedback, t[i], t[i + 1])
        if proven:
            states, proven = _step(learner, tube.sweep, start, mean, swing, dt)
        states &= read_row(lower, upper, i + 1, n)
        if not proven or some(empty(states)):
            return i
        travel = hull(tube.sweep.speed * (dt * (1.0 + PAD)), 0.0)
        swept = (start + travel) & (states - travel) & read_row(swept_lower, swept_upper, i, n)
        write_row(lower, upper, i + 1, n, states)
        write_row(swept_lower, swept_upper, i, n, swept)
    return len(t) - 1
