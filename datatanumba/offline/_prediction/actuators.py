"""The inputs that really act, behind a delay and first-order actuator lag."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.basics import Array
from .._readers.log import Log
from .._readers.resample import step_means

_SETTLING = 5  # Time constants.
_SAME_TIME = 1e-5  # Of a period.


def lag_of(model: Mapping[str, Any], name: str) -> tuple[float, bool]:
    """The time constant of an input, 0 for none, and whether its square root is what lags.

    A range gives its middle, which serves estimates only.
    """
    entry = model.get("lag", {}).get(name, 0.0)
    is_squared = isinstance(entry, Mapping) and bool(entry.get("squared", False))
    return float(np.mean(_time_constants(model, name))), is_squared


def longest_lag(model: Mapping[str, Any], name: str) -> float:
    """The largest time constant that an input may have."""
    return float(_time_constants(model, name).max())


def _time_constants(model: Mapping[str, Any], name: str) -> Array:
    entry = model.get("lag", {}).get(name, 0.0)
    return np.array(entry["time_constant"] if isinstance(entry, Mapping) else entry, float)


def arrivals(log: Log, delay: float) -> tuple[Array, Array, NDArray[np.bool_]]:
    """The command that has arrived at each row, its mean over the next step, and if it is known.

    At the start of a log and after a gap, what arrives was sent before the log tells.
    """
    if not delay:
        return log.U, log.U, np.ones(len(log), bool)
    # Lay the stretches end to end, so that one pass serves them all.
    t = np.cumsum(np.where(log.connected, np.diff(log.t, prepend=0.0), log.period))
    began = np.maximum.accumulate(np.where(log.connected, t[0], t))
    sent = np.append(t, t[-1] + log.period) - delay
    nearest = np.minimum(np.searchsorted(t, sent - _SAME_TIME * log.period), len(t) - 1)
    sent = np.where(np.abs(t[nearest] - sent) <= _SAME_TIME * log.period, t[nearest], sent)
    at_rows = log.U[np.maximum(np.searchsorted(t, sent[:-1], side="right") - 1, 0)]
    means = np.empty_like(log.U)
    for l, u in enumerate(log.U.T):
        means[:, l] = step_means(sent, t, u)[:-1]
    return at_rows, means, sent[:-1] >= began


def as_received(log: Log, delay: float) -> Log:
    """The log with the commands that the actuators get in each step, or NaN for unknown ones."""
    if not (delay and log.inputs):
        return log
    at_rows, means, known = arrivals(log, delay)
    Xdot = log.Xdot
    if Xdot is not None:  # It was measured under the command at the row, not under the mean.
        Xdot = np.where((at_rows == means).all(axis=1)[:, None], Xdot, np.nan)
    return replace(log, U=np.where(known[:, None], means, np.nan), Xdot=Xdot)


def settling(model: Mapping[str, Any], log: Log) -> float:
    """The seconds for which the acting input depends on commands from before a log, or a gap."""
    lags = [longest_lag(model, name) for name in log.inputs] if log.acting is None else []
    return float(model.get("delay", 0.0) * bool(log.inputs) + _SETTLING * max(lags, default=0.0))


def settled(model: Mapping[str, Any], log: Log) -> NDArray[np.bool_]:
    """The rows at which the log tells the acting input."""
    wait = settling(model, log)
    began = np.maximum.accumulate(np.where(log.connected, 0, np.arange(len(log))))
    return np.asarray(log.t - log.t[began] >= wait - _SAME_TIME * log.period)


def acting_inputs(model: Mapping[str, Any], log: Log) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Return each input at the rows, its mean over the next step, and whether the log tells it."""
    at_rows, means, known = arrivals(log, model.get("delay", 0.0) if log.inputs else 0.0)
    if not model.get("lag"):
        return at_rows, means, known
    log = replace(log, U=means)
    at_rows, means = at_rows.copy(), means.copy()
    for l, name in enumerate(log.inputs):
        time_constant, squared = lag_of(model, name)
        if time_constant > 0:
            at_rows[:, l], means[:-1, l] = _follow(log, l, time_constant, squared)
    return at_rows, means, known


def _follow(log: Log, l: int, time_constant: float, squared: bool) -> tuple[Array, Array]:
    command = start = log.U[:, l]
    if log.acting is not None and np.isfinite(log.acting[0, l]):
        start = log.acting[:, l]
    if squared:
        command, start = np.sqrt(np.maximum(command, 0)), np.sqrt(np.maximum(start, 0))
    h = np.where(log.connected[1:], np.diff(log.t), log.period) / time_constant
    decay = np.where(log.connected, np.append(0.0, np.exp(-h)), 0.0)
    value = np.where(log.connected, (1 - decay) * np.roll(command, 1), start)
    # Solve value[i] += decay[i] * value[i - 1] by doubling the reach of each row's sum.
    reach = 1
    while reach < len(log) and decay.max() > 1e-17:
        value[reach:] += decay[reach:] * value[:-reach]
        decay[reach:] = decay[reach:] * decay[:-reach]
        reach *= 2
    command, excess = command[:-1], (value - command)[:-1]
    fading = excess * -np.expm1(-h) / h
    if squared:
        return value**2, command**2 + 2 * command * fading + excess**2 * -np.expm1(-2 * h) / (2 * h)
    return value, command + fading
