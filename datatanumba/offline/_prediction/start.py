"""The box in which a tube from some row of a log starts.

A measured velocity is often far noisier than its position. Where the model says `p_dot = v`, the
last T seconds bound it too: `v = (change of p) / T + (integral of s v_dot(s) over [0, T]) / T`.
"""

import math
from typing import Any

import numpy as np

from datatanumba import Box, Inclusion

from .._common.basics import Array
from .._common.entries import entries_of
from .._common.skeleton import lookup
from .._readers.log import Log
from .actuators import lag_of, longest_lag

_MOST_STEPS = 16
_FORGOTTEN = 10  # Time constants, after which an actuator keeps 1e-4 of its past at most.
_TRIES = 4
_ROUNDING = 1e-12


class Starts:
    """Encloses the true state in rows of `log`, given the bounds of `model`."""

    def __init__(self, model: dict[str, Any], log: Log) -> None:
        def bounds(names: tuple[str, ...], *table: str) -> Array:
            return np.array([lookup(model, (*table, name)) or 0.0 for name in names])

        self._log, self._noise = log, bounds(log.states, "noise", "state")
        self._disturbance = bounds(log.states, "disturbance")
        self._angles = [name in model.get("angles", ()) for name in log.states]
        self._delay = model.get("delay", 0.0) * bool(log.inputs)
        lags = np.array([longest_lag(model, name) for name in log.inputs])
        self._lag = lags.max(initial=0.0)
        self._is_squared = [lag_of(model, name)[1] for name in log.inputs]
        limits = np.reshape(list(model.get("inputs", {}).values()), (-1, 2)).T
        sizes = np.abs([*limits, log.U.min(axis=0), log.U.max(axis=0)]).max(axis=0)
        unknown = np.where(lags > 0, 2e-4, _ROUNDING) * sizes
        self._input_slack = bounds(log.inputs, "noise", "input") + unknown
        self._pairs, self._steps = [], 0
        times = log.period * np.arange(1, _MOST_STEPS + 1)
        for p, v in _positions_and_velocities(model, log.states):
            least = 2 * self._noise[p] / times + self._disturbance[p]
            least += self._disturbance[v] * times / 2
            if least.min() < self._noise[v]:
                self._pairs.append((p, v))
                self._steps = max(self._steps, int(least.argmin()) + 1)

    def box(self, inclusion: Inclusion, row: int, contradicted: np.ndarray) -> Box:
        """Use the rows up to `row`, but none that `contradicted` the model or precede a gap."""
        log = self._log
        lo, hi = self._measured(row)
        moment = np.zeros((2, len(lo)))  # Encloses the integral of s x_dot(s).
        change = np.zeros((2, len(lo)))  # And that of x_dot.
        for first in range(row - 1, max(row - self._steps, 0) - 1, -1):
            is_doubtful = not log.connected[first + 1] or contradicted[first : first + 2].max() >= 0
            if is_doubtful or (rate := self._rate(inclusion, first)) is None:
                break
            dt, span = log.t[first + 1] - log.t[first], log.t[row] - log.t[first]
            moment += dt * change + rate * dt**2 / 2
            change += rate * dt
            for p, v in self._pairs:
                path = log.X[first : row + 1, p]
                path = np.unwrap(path) if self._angles[p] else path
                slack = 2 * self._noise[p] + self._disturbance[p] * span
                slack += _ROUNDING * (slack + np.abs(path).max() + np.abs(moment[:, v]).max())
                ends = (path[-1] - path[0] + moment[:, v] + [-slack, slack]) / span
                lo[v], hi[v] = max(lo[v], ends[0]), min(hi[v], ends[1])
        return Box(lo, hi) if (lo <= hi).all() else Box(*self._measured(row))

    def _measured(self, row: int) -> Array:
        x = self._log.X[row]
        return np.nextafter([x - self._noise, x + self._noise], [[-math.inf], [math.inf]])

    def _rate(self, inclusion: Inclusion, row: int) -> Array | None:
        """Enclose the derivative during the step from `row`, over a box that the step stays in."""
        if (inputs := self._acting(row)) is None:
            return None
        start, dt = self._measured(row), self._log.t[row + 1] - self._log.t[row]
        box = start
        for _ in range(_TRIES):
            found = inclusion.derivative(Box(*box), inputs)
            if not np.isfinite(rate := np.array([found.lo, found.hi])).all():
                break
            travel = dt * np.array([np.minimum(rate[0], 0), np.maximum(rate[1], 0)])
            if (box[0] < start[0] + travel[0]).all() and (box[1] > start[1] + travel[1]).all():
                return rate
            pad = 0.2 * np.abs(travel).max(axis=0) + _ROUNDING * (1 + np.abs(start).max(axis=0))
            box = start + travel + [-pad, pad]
        return None

    def _acting(self, row: int) -> Box | None:
        """An actuator is a mean of the commands that have reached it, the older the less."""
        log, first, ends = self._log, row, []
        for age in range(1, _FORGOTTEN + 1):
            while log.t[first] > log.t[row] - self._delay - age * self._lag:
                if not (first and log.connected[first]):
                    return None
                first -= 1
            commands = log.U[first : row + 1]
            ends.append([commands.min(axis=0), commands.max(axis=0)])
        weights = -np.diff(np.append(np.exp(-np.arange(_FORGOTTEN)), 0.0))
        lowest, highest = np.transpose(ends, (1, 0, 2))
        roots = weights @ np.sqrt(np.maximum(lowest, 0.0))
        lo = np.where(self._is_squared, roots**2, weights @ lowest)
        return Box(lo - self._input_slack, weights @ highest + self._input_slack)


def _positions_and_velocities(
    model: dict[str, Any], states: tuple[str, ...]
) -> list[tuple[int, int]]:
    """Each state whose derivative is another state and nothing else, with that one."""
    pairs = []
    for p, state in enumerate(states):
        entries = entries_of(model, state)
        if len(entries) == 1 and entries[0].input is None and not entries[0].unknown:
            known = str(entries[0].table.get("known", "")).strip()
            pairs += [(p, v) for v, name in enumerate(states) if name == known and v != p]
    return pairs
