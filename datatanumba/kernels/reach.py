"""DaTaReach (Algorithm 2)."""

from typing import Any

import numpy as np

from datatanumba._compiler.jit import entry, inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    box,
    empty,
    hull,
    lane_mask,
    mid,
    point,
    some,
    splat,
    where,
)
from datatanumba.kernels.actuator import blend, foresee, set_period
from datatanumba.kernels.flow import advance, bend, enclose, within_domain
from datatanumba.kernels.inclusion import anchor_at, rate_at_start, survey_box
from datatanumba.kernels.joint import factorise
from datatanumba.kernels.layout import open_inclusion, open_signal
from datatanumba.kernels.learn import empty_rows
from datatanumba.kernels.memory import in_doubt
from datatanumba.kernels.tape import differentiate, evaluate


@inline
def _smooth_signal(s: Any, start: float, end: float, centred: bool) -> tuple[Box, Box, bool]:
    """Enclose the mean and the range of the expressions over a step, and say if they are finite.

    The paper expands at the start of the step. The middle gives half the remainder. Where the
    slope has no bound, the range stands in for the mean, as in Corollary 1.
    """
    pivot = min(max(0.5 * (start + end), start), end) if centred else start
    evaluate(s.tape, point(pivot), s.value)
    at_pivot = s.value[0]
    finite = evaluate(s.tape, box(start, end), s.value)
    whole = s.value[0]
    if not differentiate(s.tape):
        return whole, whole, finite
    slope, before, after = s.tape.slope[0, 0], point(pivot) - start, point(end) - pivot
    share = box(0.5 - 2.0**-50, 0.5 + 2.0**-50) / (end - start)
    mean = at_pivot + (slope * (after * after) - slope * (before * before)) * share
    return mean & whole, whole, finite


@inline
def _piecewise_signal(s: Any, start: float, end: float) -> tuple[Box, Box]:
    """Enclose the mean and the range of the levels over a step, which may span switches."""
    while s.piece + 1 < s.pieces and s.switch[s.piece + 1, 0] <= start:
        s.piece += 1
    whole, area = point(s.level[s.piece, 0]), point(0.0)
    for i in range(s.piece, s.pieces):
        since = start if i == s.piece else s.switch[i, 0]
        if since >= end:
            break
        until = min(s.switch[i + 1, 0], end) if i + 1 < s.pieces else end
        whole, area = hull(whole, s.level[i, 0]), area + (point(until) - since) * s.level[i, 0]
    return (area * box(1.0 - 2.0**-50, 1.0 + 2.0**-50) / (end - start)) & whole, whole


@kernel
def _mean_value_step(w: Any, mean: Box, second_order: Box, dt: float) -> Box:
    """Enclose the next state by the mean-value form, in which damping shrinks a box.

    This surveys the middle of the box, and so comes last.
    """
    start = w.start
    offset, moved = start - mid(start), point(0.0)
    for p in range(w.n):
        slope = point(0.0)
        for j in range(w.m + 1):
            loose = box(-w.steepest[j, p], w.steepest[j, p])
            column = where(w.gradient_valid[j] > 0.0, w.gradient[j, p], loose) + w.tape.slope[j, p]
            slope += column * (mean[j - 1] if j > 0 else (1.0, 1.0))
        step = slope * dt * box(1.0 - 2.0**-50, 1.0 + 2.0**-50)
        moved += (step + where(lane_mask(p), 1.0, 0.0)) * offset[p]
    _look(w, point(mid(start)), mean)
    rate = (rate_at_start(w, mean) + second_order) * box(1.0 - 2.0**-50, 1.0 + 2.0**-50)
    return w.start + moved + rate * dt


@kernel
def _look(w: Any, states: Box, mean: Box) -> None:
    survey_box(w, states)
    if w.extended:
        factorise(w)
        anchor_at(w, mean)


@inline
def _step(w: Any, states: Box, mean: Box, swing: Box, dt: float) -> tuple[Box, bool]:
    _look(w, states, mean)
    if some(empty_rows(w)) or not enclose(w, swing, dt):
        return states, False
    second_order = bend(w, swing, dt)
    states = advance(w, rate_at_start(w, mean) + second_order, dt)
    if w.extended and w.has_self_slopes and w.smooth:
        states &= _mean_value_step(w, mean, second_order, dt)
    return states, not some(empty(states))


@entry
def reach_steps(
    memory: np.ndarray, signal: np.ndarray, t: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> int:
    """Fill the rows of the tube after the first. Return how many steps are certified."""
    w, s = open_inclusion(memory), open_signal(signal)
    h, states = s.history, point(0.0)
    for k in range(w.n):
        states = where(lane_mask(k), box(lower[0, k], upper[0, k]), states)
    if in_doubt(w) or not within_domain(w, states):
        return 0
    w.margin, s.piece, h.dt = splat(0.0), 0, 0.0
    for i in range(len(t) - 1):
        dt, proven = t[i + 1] - t[i], True
        if s.pieces:
            mean, swing = _piecewise_signal(s, t[i], t[i + 1])
        else:
            mean, swing, proven = _smooth_signal(s, t[i], t[i + 1], w.extended != 0)
        mean, swing = mean + s.offset, swing + s.offset
        if some(w.lag > 0.0):
            # A lagging actuator stays between its answers to the lowest and highest command.
            set_period(w, h, dt)
            command = swing
            lagged_mean, swing = foresee(w, h, command)
            mean = where(w.lag > 0.0, lagged_mean, mean)
            h.actuator = blend(w, h, h.actuator, command, h.end_weights)
        if proven:
            states, proven = _step(w, states, mean, swing, dt)
        if not proven:
            return i
        for k in range(w.n):
            lower[i + 1, k], upper[i + 1, k] = states[k]
    return len(t) - 1
