"""A log through the online learner: learn each row, then predict the next."""

import math

import numpy as np

from datatanumba._base.limits import PRECISION, UNINFORMED
from datatanumba._base.status import Status
from datatanumba._compiler.jit import INTEGERS, MATRIX, VECTOR, entry, inline
from datatanumba._compiler.lanes import Box, box, empty, every, gather, hi, lo, some, splat, where
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Record
from datatanumba.kernels.learn.difference import Period
from datatanumba.kernels.learn.inclusion import anchor_at, rate_at_start
from datatanumba.kernels.learn.learner import Learner, is_ignorant, open_learner
from datatanumba.kernels.learn.sense import Reading, sense
from datatanumba.kernels.learn.side import measured, plausible, widest
from datatanumba.kernels.learn.survey import empty_rows
from datatanumba.kernels.predict.actuator import Actuators, foresee, set_period, track
from datatanumba.kernels.predict.flow import Sweep, advance, bend, enclose
from datatanumba.kernels.predict.stiff import Stiff, is_stiff, stiff_step

_LEARNING, _NO_ENCLOSURE = int(Status.LEARNING), int(Status.NO_ENCLOSURE)
_MODEL_CHANGED, _BAD_MEASUREMENT = int(Status.MODEL_CHANGED), int(Status.BAD_MEASUREMENT)


class Stream(Record):
    """What links one row of a log to the next."""

    past: Period
    actuators: Actuators
    reading: Reading
    sweep: Sweep
    stiff: Stiff


open_stream = opener(Stream)


@inline
def _predict(learner: Learner, stream: Stream) -> tuple[Box, bool]:
    """Enclose the state one period after the row last sensed."""
    side, here, patch, sweep = learner.side, learner.here, learner.patch, stream.sweep
    dt = stream.past.dt
    if not stream.past.has_state or some(empty_rows(side, here)):
        return here.start, False
    mean, swing = foresee(side, stream.actuators, stream.actuators.command)
    anchor_at(side, here, learner.joint, mean)
    states, proven = widest(), enclose(side, here, swing, dt, patch, sweep)
    if proven:
        rate = rate_at_start(side, here, mean) + bend(side, patch, sweep.speed, swing, dt)
        states = advance(here, patch, sweep, rate, dt)
    if side.extended and side.has_self_slopes and (not proven or is_stiff(side, patch, mean, dt)):
        exact, found = stiff_step(side, here, mean, swing, dt, dt, patch, stream.stiff)
        states, proven = states & exact, proven or found
    return states, proven and every(~empty(states) & (hi(states) - lo(states) < UNINFORMED))


@entry("the log replay", VECTOR, VECTOR, VECTOR, *[MATRIX] * 6, INTEGERS, INTEGERS)
def stream_rows(
    memory: np.ndarray,
    workspace: np.ndarray,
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
    learner, stream = open_learner(memory), open_stream(workspace)
    side, past, actuators, reading = learner.side, stream.past, stream.actuators, stream.reading
    n, m, lagged = side.n, side.m, side.lag > 0.0
    reading.precision = PRECISION
    for i in range(len(periods)):
        past.dt = periods[i] if periods[i] > 0.0 else 1.0
        set_period(side, actuators, past.dt)
        if not periods[i] > 0.0:
            past.has_state, actuators.value, actuators.command = False, side.limits, side.limits
            stream.sweep.hint = splat(0.0)
        states, proven = _predict(learner, stream)
        states = states if proven else box(-math.inf, math.inf)
        for k in range(n):
            lower[i, k], upper[i, k] = states[k]
        status[i], contradicted[i] = 0 if proven else _NO_ENCLOSURE, -1

        reading.x, reading.xdot = gather(X[i], n), gather(Xdot[i], n)
        u, seen = gather(U[i], m), gather(acting[i], m)
        actual = where(lagged, measured(seen, side.input_noise, PRECISION), actuators.command)
        track(side, actuators, actual, some(lagged) and every(plausible(seen) | ~lagged), past)
        if not every(plausible(reading.x) & plausible(u)):
            status[i] |= _BAD_MEASUREMENT
            past.has_state, actuators.command = False, side.limits
            continue
        actuators.command = measured(u, where(lagged, 0.0, side.input_noise), PRECISION)
        reading.acting = where(lagged, actuators.value, actuators.command)
        direct = plausible(reading.xdot)
        if sense(learner, past, reading, direct, ~direct, widest())[2]:
            status[i] |= _MODEL_CHANGED
            contradicted[i] = learner.trust.culprit
        if is_ignorant(learner):
            status[i] |= _LEARNING
