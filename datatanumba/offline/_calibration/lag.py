"""The inputs that really act, behind first-order actuator lag."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._common.basics import Array
from .._readers.log import Log


def lag_of(model: Mapping[str, Any], name: str) -> tuple[float, bool]:
    """The time constant of an input, 0 for none, and whether its square root is what lags."""
    entry = model.get("lag", {}).get(name, 0.0)
    if isinstance(entry, Mapping):
        return float(entry["time_constant"]), bool(entry.get("squared", False))
    return float(entry), False


def acting_inputs(model: Mapping[str, Any], log: Log) -> tuple[Array, Array]:
    """Return each input at the rows, and its mean over the step that follows each row."""
    if not model.get("lag"):
        return log.U, log.U
    at_rows, means = log.U.copy(), log.U.copy()
    for l, name in enumerate(log.inputs):
        time_constant, squared = lag_of(model, name)
        if time_constant > 0:
            at_rows[:, l], means[:-1, l] = _follow(log, l, time_constant, squared)
    return at_rows, means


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
