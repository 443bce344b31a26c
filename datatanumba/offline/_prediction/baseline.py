"""What tubes are set beside: a least-squares predictor with a band of constant width."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.basics import Array
from .._readers.log import Log
from .actuators import acting_inputs

BAND = 1.25  # Times the largest residual.
_STORED_STEPS = (1, 2, 3, 5, 10, 15, 20, 30, 50, 100)
_MOST_STARTS = 50_000


@dataclass(frozen=True)
class Baseline:
    """`x_dot = matrix @ [1, x, u]`, by least squares on single steps and the acting inputs.

    `largest[i]` holds each state's largest error after `times[i]` seconds, on the log of the fit.
    """

    matrix: Array
    times: Array
    largest: Array

    @classmethod
    def fit(cls, model: Mapping[str, Any], log: Log, steps: int, only: bool = False) -> "Baseline":
        """Fit to a log. Find its errors after `steps` and, unless `only`, other usual horizons."""
        _, U, known = acting_inputs(model, log)
        rows = _thinned(starts_of(log, 1, known))
        regressors = np.column_stack((log.X[rows], U[rows]))
        mean, scale = regressors.mean(axis=0), np.ptp(regressors, axis=0)
        scale[scale == 0] = 1.0
        rates = (log.X[rows + 1] - log.X[rows]) / (log.t[rows + 1] - log.t[rows])[:, None]
        slopes = (
            np.linalg.lstsq((regressors - mean) / scale, rates - rates.mean(axis=0), rcond=1e-9)[
                0
            ].T
            / scale
        )
        matrix = np.column_stack((rates.mean(axis=0) - slopes @ mean, slopes))
        counts = {steps} if only else {steps, *_STORED_STEPS}
        gaps = np.flatnonzero(np.append(~log.connected, True))
        room = gaps[np.searchsorted(gaps, rows, side="right")] - 1 - rows
        largest = {}
        for k, errors in enumerate(_errors(matrix, log, U, rows, min(max(counts), room.max())), 1):
            if k in counts and np.isfinite(worst := np.abs(errors[room >= k]).max(axis=0)).all():
                largest[k * log.period] = worst
        return cls(matrix, np.array(list(largest)), np.array(list(largest.values())))

    @classmethod
    def stored(cls, model: Mapping[str, Any], log: Log) -> "Baseline | None":
        """Read what `to_table` wrote under `[calibration]`, if it is there and suits the model."""
        try:
            table = model["calibration"]["least_squares"]
            matrix = np.array([table[name]["rate"] for name in log.states], float)
            largest = np.array([table[name]["largest_error"] for name in log.states], float).T
            times = np.array(model["calibration"]["horizons"], float)
        except (KeyError, TypeError, ValueError):
            return None
        n, m = len(log.states), len(log.inputs)
        fits = matrix.shape == (n, 1 + n + m) and largest.shape == (times.size, n) and times.size
        return cls(matrix, times, largest) if fits else None

    def to_table(self, states: tuple[str, ...]) -> dict[str, Any]:
        """The keys for `[calibration]`."""

        def short(values: Array, digits: int) -> list[float]:
            return [float(f"{value:.{digits}g}") for value in values]

        errors = self.largest.reshape(-1, len(states)).T
        rows = zip(states, self.matrix, errors, strict=True)
        return {
            "horizons": short(self.times, 6),
            "least_squares": {
                s: {"rate": short(r, 9), "largest_error": short(e, 4)} for s, r, e in rows
            },
        }

    def half_width(self, horizon: float) -> Array:
        """Half the band of each state, interpolated between the stored horizons."""
        if not self.times.size:
            return np.full(len(self.matrix), np.inf)
        return BAND * np.array([np.interp(horizon, self.times, each) for each in self.largest.T])

    def errors(
        self, model: Mapping[str, Any], log: Log, starts: NDArray[np.intp], steps: int
    ) -> Array:
        """The error of the prediction from each start, after `steps`."""
        *_, last = _errors(self.matrix, log, acting_inputs(model, log)[1], starts, steps)
        return last


def starts_of(log: Log, steps: int, known: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The `known` rows that are followed by `steps` steps with no gap."""
    gaps = np.cumsum(~log.connected)
    return np.flatnonzero((gaps[steps:] == gaps[:-steps]) & known[:-steps])


def _thinned(rows: NDArray[np.intp]) -> NDArray[np.intp]:
    if len(rows) <= _MOST_STARTS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, _MOST_STARTS, replace=False))


def _errors(
    matrix: Array, log: Log, U: Array, rows: NDArray[np.intp], steps: int
) -> Iterator[Array]:
    x, n = log.X[rows], len(log.states)
    for _ in range(steps):
        after = np.minimum(rows + 1, len(log) - 1)
        with np.errstate(all="ignore"):  # An unstable fit may overflow.
            rate = matrix[:, 0] + x @ matrix[:, 1 : 1 + n].T + U[rows] @ matrix[:, 1 + n :].T
            x = x + (log.t[after] - log.t[rows])[:, None] * rate
        rows = after
        yield log.X[rows] - x
