"""Judge tubes from many rows of a log against what the log then did."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import datatanumba as dn
from datatanumba import DataError, ModelError
from datatanumba._tubes.stream import last_actuators

from .._common.basics import Array
from .._readers.log import Log
from .._report.output import json_number
from .actuators import arrivals, settled
from .baseline import Baseline, starts_of
from .start import Starts

STARTS = 300


@dataclass(frozen=True, eq=False)
class Tubes:
    """Tubes of `steps` steps under the logged commands, each from what was learned before it.

    Attributes
    ----------
    starts
        The row at which each tube starts.
    lo, hi
        The band for the measurement at each tube's end. Infinite where it was not certified.
    covered
        For each tube and state, whether it was certified and held the measurements.
    baseline_coverage, baseline_width
        By state, the same for the least-squares predictor, at the end of the same stretches.
    baseline_log
        "calibration" if that predictor was fitted to the calibration log, and otherwise "replayed".
    """

    states: tuple[str, ...]
    horizon: float
    steps: int
    starts: NDArray[np.intp]
    lo: Array
    hi: Array
    covered: NDArray[np.bool_]
    baseline_coverage: dict[str, float]
    baseline_width: dict[str, float]
    baseline_log: str

    @property
    def uncertified(self) -> int:
        """How many tubes did not reach the horizon."""
        return int((~np.isfinite(self.hi - self.lo).all(axis=1)).sum())

    @property
    def coverage(self) -> dict[str, float]:
        """The fraction of tubes that held the log. An uncertified tube counts as a miss."""
        return dict(zip(self.states, self.covered.mean(axis=0).tolist(), strict=True))

    @property
    def median_width(self) -> dict[str, float]:
        """The median width at the horizon. An uncertified tube counts as infinitely wide."""
        return dict(zip(self.states, np.median(self.hi - self.lo, axis=0).tolist(), strict=True))

    def summary(self) -> dict[str, Any]:
        """The result as plain data for JSON, with None for an infinite width."""
        return {
            "horizon": self.horizon,
            "steps": self.steps,
            "starts": len(self.starts),
            "uncertified": self.uncertified,
            "coverage": self.coverage,
            "median_width": {k: json_number(w) for k, w in self.median_width.items()},
            "least_squares": {
                "fitted_to": self.baseline_log,
                "coverage": self.baseline_coverage,
                "width": {k: json_number(w) for k, w in self.baseline_width.items()},
            },
        }


def steps_in(horizon: Any, log: Log) -> int:
    """A horizon in seconds as a number of the log's steps."""
    if not (isinstance(horizon, int | float | np.number) and 0 < horizon < math.inf):
        raise ModelError(f"the horizon must be a positive number of seconds, not {horizon!r}.")
    return max(round(min(float(horizon) / log.period, 1e15)), 1)


class Judge:
    """Collects a tube at each of `starts`, while a replay passes them."""

    def __init__(self, model: dict[str, Any], log: Log, horizon: float, starts: int) -> None:
        if not (isinstance(starts, int | np.integer) and starts > 0):
            raise ModelError(f"starts must be a positive whole number, not {starts!r}.")
        self._model, self._log, self._steps = model, log, steps_in(horizon, log)
        _, self._commands, known = arrivals(log, model.get("delay", 0.0))
        rows = starts_of(log, self._steps, known & settled(model, log))
        rows = rows if rows.size else starts_of(log, self._steps, known)
        if rows.size == 0:
            raise DataError(
                f"{log.source}: no stretch without a gap lasts {horizon:g} s. Shorten the horizon."
            )
        middles = (np.arange(min(starts, len(rows))) + 0.5) * len(rows) / min(starts, len(rows))
        self.starts = rows[middles.astype(int)]
        self._boxes = Starts(model, log)
        self._tubes: list[tuple[Array, Array, NDArray[np.bool_]]] = []

    def add(
        self, inclusion: dn.Inclusion, row: int, noise: Array, contradicted: np.ndarray
    ) -> None:
        """Compute the tube from `row`, which is the last that `inclusion` has seen."""
        log, steps = self._log, self._steps
        rows = slice(row, row + steps + 1)
        t, X = log.t[rows] - log.t[row], log.X[rows]
        commands = dict(zip(log.inputs, self._commands[rows].T, strict=True))
        dt = t[-1] / steps
        grid = np.arange(steps + 1) * dt
        # On an uneven clock only the tube's end falls on a row.
        on_grid = np.abs(t - grid) <= 1e-9 * dt
        signal = dn.Signal.piecewise(np.where(on_grid, grid, t), commands)
        learner = copy.copy(inclusion)
        start = self._boxes.box(learner, row, contradicted)
        tube = dn.reach(learner, start, signal, dt, steps, u0=last_actuators(inclusion))
        lo, hi = np.nextafter(tube.lo - noise, -np.inf), np.nextafter(tube.hi + noise, np.inf)
        inside = ((lo <= X) & (hi >= X))[on_grid].all(axis=0)
        self._tubes.append((lo[-1], hi[-1], inside & (tube.certified_steps == steps)))

    def result(self) -> Tubes:
        """Set the tubes beside the least-squares predictor."""
        log, horizon = self._log, float(f"{self._steps * self._log.period:.6g}")
        baseline, fitted_to = Baseline.stored(self._model, log), "calibration"
        if baseline is None or not 0.99 * baseline.times[0] <= horizon <= 1.01 * baseline.times[-1]:
            baseline, fitted_to = Baseline.fit(self._model, log, self._steps, only=True), "replayed"
        half = baseline.half_width(horizon)
        held = np.abs(baseline.errors(self._model, log, self.starts, self._steps)) <= half
        lo, hi, covered = map(np.array, zip(*self._tubes, strict=True))
        coverage, width = (
            dict(zip(log.states, v.tolist(), strict=True)) for v in (held.mean(axis=0), 2 * half)
        )
        return Tubes(
            log.states,
            horizon,
            self._steps,
            self.starts,
            lo,
            hi,
            covered,
            coverage,
            width,
            fitted_to,
        )
