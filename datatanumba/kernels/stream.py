"""A log through the online learner: learn each row, then predict the next."""

import math
from typing import Any

import numpy as np

from datatanumba._base.limits import PRECISION
from datatanumba._base.status import Status
from datatanumba._compiler.jit import entry, inline
from datatanumba._compiler.lanes import Box, box, empty, every, some, splat, where
from datatanumba.kernels.actuator import foresee, set_period, track
from datatanumba.kernels.flow import advance, bend, enclose
from datatanumba.kernels.inclusion import anchor_at, rate_at_start
from datatanumba.kernels.layout import open_history, open_inclusion
from datatanumba.kernels.learn import empty_rows, measured, uninformed_rows
from datatanumba.kernels.sense import gather, plausible, sense
from datatanumba.kernels.side import widest

_LEARNING, _NO_ENCLOSURE = int(Status.LEARNING), int(Status.NO_ENCLOSURE)
_MODEL_CHANGED, _BAD_MEASUREMENT = int(Status.MODEL_CHANGED), int(Status.BAD_MEASUREMENT)


@inline
def _predict(w: Any, h: Any) -> tuple[Box, bool]:
    """Enclose the state one period after the row last sensed."""
    if not h.has_state or some(empty_rows(w)):
        return w.start, False
    mean, swing = foresee(w, h, h.command)
    anchor_at(w, mean)
    if not enclose(w, swing, h.dt):
        return w.start, False
    states = advance(w, rate_at_start(w, mean) + bend(w, swing, h.dt), h.dt)
    return states, not some(empty(states))


@entry
def stream_rows(
    memory: np.ndarray,
    history: np.ndarray,
    periods: np.ndarray,
    X: np.ndarray,
    U: np.ndarray,
    Xdot: np.ndarray,
    acting: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    status: np.ndarray,
    contradicted: np.ndarray,
) -> None:
    """Process the rows. `periods[i]` is the time since the row before, or 0 after a gap."""
    w, h = open_inclusion(memory), open_history(history)
    n, m = w.n, w.m
    w.precision = PRECISION
    for i in range(len(periods)):
        if periods[i] > 0.0:
            set_period(w, h, periods[i])
        else:
            set_period(w, h, 1.0)
            h.has_state, h.actuator, h.command = 0, w.limits, w.limits
            w.margin = splat(0.0)
        states, proven = _predict(w, h)
        states = states if proven else box(-math.inf, math.inf)
        for k in range(n):
            lower[i, k], upper[i, k] = states[k]
        status[i], contradicted[i] = 0 if proven else _NO_ENCLOSURE, -1

        x, xdot, u, reading = (
            gather(X[i], n),
            gather(Xdot[i], n),
            gather(U[i], m),
            gather(acting[i], m),
        )
        lagged = w.lag > 0.0
        actual = where(lagged, measured(reading, w.input_noise, PRECISION), h.command)
        track(w, h, actual, some(lagged) and every(plausible(reading) | ~lagged))
        if not every(plausible(x) & plausible(u)):
            status[i] |= _BAD_MEASUREMENT
            h.has_state, h.command = 0, w.limits
            continue
        h.command = measured(u, where(lagged, 0.0, w.input_noise), PRECISION)
        now = where(lagged, h.actuator, h.command)
        if sense(w, h, x, xdot, plausible(xdot), ~plausible(xdot), now, widest())[2]:
            status[i] |= _MODEL_CHANGED
            contradicted[i] = w.culprit
        if w.count < w.samples_needed or some(uninformed_rows(w)):
            status[i] |= _LEARNING
