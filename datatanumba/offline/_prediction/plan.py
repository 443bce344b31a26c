"""The inputs that act after the end of a log."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import datatanumba as dn
from datatanumba import DataError, ModelError
from datatanumba._modelling.expression import evaluate, parse

from .._common.basics import Array
from .._common.names import suggestion
from .._readers.log import Log
from .._readers.reading import read_log

Ranges = Mapping[str, tuple[float, float]]

_ROUNDING = 1e-9


class Plan:
    """A Signal for the proof, and nominal values for the explanation.

    What acts is a level that switches at given times, plus an expression in the time.
    """

    def __init__(
        self,
        log: Log,
        delay: float,
        signal: Mapping[str, str | float],
        schedule: Any,
        t0: float,
        offset: Ranges,
        disturbance: Ranges,
    ) -> None:
        by_name(signal, log.inputs, "signal")
        self._inputs, self._texts = log.inputs, dict.fromkeys(log.inputs, "0")
        self._times, self._levels = np.array([t0]), np.zeros((1, len(log.inputs)))
        self.warnings: tuple[str, ...] = ()
        ranges: dict[str, Any] = {"offset": offset, "disturbance": disturbance}
        if schedule is None:
            held = dict(zip(log.inputs, log.U[-1].tolist(), strict=True))
            self._texts = {name: str(value) for name, value in (held | dict(signal)).items()}
        elif signal or not log.inputs:
            raise ModelError("a schedule needs a model with inputs, and replaces every signal.")
        else:
            rows = read_log(schedule, {"states": list(log.inputs), "inputs": {}}, max_gap=math.inf)
            if (np.diff(rows.t) < 0).any():
                raise DataError(f"{rows.source}: time runs backwards. A schedule is one run.")
            self._times, self._levels, self.warnings = (
                t0 + (rows.t - rows.t[0]),
                rows.X,
                rows.warnings,
            )
        self.signal = dn.Signal(self._texts, **ranges)  # This also checks the ranges.
        self._added = np.zeros((len(log.inputs), 2))
        for label, table in ranges.items():
            for name, limits in by_name(table, log.inputs, label).items():
                self._added[log.inputs.index(name)] += (
                    limits if np.ndim(limits) else (-limits, limits)
                )
        self.widths = self._added[:, 1] - self._added[:, 0]
        if delay and log.inputs:
            ranges["disturbance"] = self._put_off(log, delay, t0, disturbance)
        if len(self._times) > 1:
            levels = dict(zip(log.inputs, self._levels.T, strict=True))
            self.signal = dn.Signal.piecewise(self._times, levels, **ranges)
            self.signal._nodes = dn.Signal(self._texts)._nodes

    def nominal(self, t: Array) -> Array:
        """The centre of the inputs at each time."""
        levels = self._levels[np.searchsorted(self._times, t, side="right") - 1]
        return np.nan_to_num(
            self._added.mean(axis=1) + levels + self._expressions(t), posinf=0.0, neginf=0.0
        )

    def extremes(self, t: Array) -> Array:
        """About the least and the greatest of each input between two times."""
        U = self.nominal(np.linspace(t[0], t[-1], 9))
        return np.array([U.min(axis=0) - self.widths / 2, U.max(axis=0) + self.widths / 2])

    def _expressions(self, t: Array) -> Array:
        U = np.empty((len(t), len(self._inputs)))
        for l, name in enumerate(self._inputs):
            U[:, l] = evaluate(parse(self._texts[name], ("t",), {}), {"t": t})
        return U

    def _put_off(self, log: Log, delay: float, t0: float, disturbance: Ranges) -> Ranges:
        """Let the commands in flight act first. Return `disturbance`, widened for rounding."""
        began = np.flatnonzero(~log.connected)[-1]
        arrivals = t0 + (log.t[began:] - log.t[-1] + delay)
        first = int(np.searchsorted(arrivals, t0 + _ROUNDING * delay, side="right")) - 1
        if first < 0:
            raise DataError(
                f"{log.source}: its last stretch is shorter than the delay of {delay:g} s."
            )
        # Until the plan arrives, its expressions stand still, and the levels cancel them.
        start = self._expressions(np.array([t0]))[0]
        if not np.isfinite(start).all():
            raise ModelError(f"a signal is undefined at t = {t0:g}.")
        times = np.concatenate(([t0], arrivals[first + 1 : -1], self._times + delay))
        self._times, self._levels = (
            times,
            np.vstack((log.U[began + first : -1] - start, self._levels)),
        )
        clock = f"((t - {delay!r} + {t0!r} + abs(t - {delay!r} - {t0!r})) / 2)"
        self._texts = {name: re.sub(r"\bt\b", clock, text) for name, text in self._texts.items()}
        widened = {}
        for name, level, size in zip(log.inputs, start, np.abs(log.U).max(axis=0), strict=True):
            ends: Any = disturbance.get(name, 0.0)
            lo, hi = ends if np.ndim(ends) else (-ends, ends)
            pad = _ROUNDING * (abs(level) + size)
            widened[name] = lo - pad, hi + pad
        return widened


def by_name(table: Any, names: Sequence[str], label: str) -> Any:
    if not isinstance(table, Mapping):
        raise ModelError(f"{label} must be a dictionary by name, not {type(table).__name__}.")
    for name in table:
        if name not in names:
            hint = suggestion(name, names) if names else "the model has no inputs."
            raise ModelError(f"{label} names {name!r}, which does not belong there: {hint}")
    return table
