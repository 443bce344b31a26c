"""A log as steps from each row to the next."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from datatanumba import DataError
from datatanumba._base.limits import LARGEST

from .._common.basics import Array
from .._common.entries import entries_of, known_derivative
from .._prediction.actuators import acting_inputs, settled
from .._readers.log import Log

_STRETCHES, _FEWEST_STEPS_IN_A_STRETCH = 128, 64


class Steps:
    """Each step's duration, mean state and mean acting input. Gaps are not `used`.

    Nor are the steps from rows whose acting input is not `known`, because of a delay or a lag.
    """

    def __init__(self, model: dict[str, Any], log: Log) -> None:
        self.model, self.log = model, log
        self.U_at_rows, means, self.known = acting_inputs(model, log)
        if 2 * (told := self.known & settled(model, log)).sum() > len(log):
            self.known = told
        self.used = log.connected[1:] & self.known[:-1]
        self.dt = np.where(self.used, np.diff(log.t), log.period)
        self.X, self.U = np.add(log.X[:-1], log.X[1:], order="F"), means[:-1]
        self.X /= 2

    def rates(self, state: str) -> Array:
        """The mean rate of a state in each step, less the known part."""
        x = self.log.X[:, self.log.states.index(state)]
        known = known_derivative(entries_of(self.model, state), self.X, self.U)
        return self._checked(state, np.where(self.used, np.diff(x) / self.dt - known, 0.0))

    def measured_rates(self, state: str) -> Array | None:
        """The measured derivative in each row, less the known part, if the log has it."""
        log, k = self.log, self.log.states.index(state)
        if log.Xdot is None or np.isnan(log.Xdot[0, k]):
            return None
        known = known_derivative(entries_of(self.model, state), log.X, self.U_at_rows)
        return self._checked(state, log.Xdot[:, k] - known)

    def _checked(self, state: str, values: Array) -> Array:
        if not (usable := np.abs(values) < LARGEST).all():
            raise DataError(
                f"{self.log.source}: at t = {self.log.t[np.argmin(usable)]:g} s, {state}_dot or "
                f"its known part is undefined or beyond {LARGEST:g}. Check it and its units."
            )
        return values


def sample(log: Log, steps: int, unsettled: int) -> Log:
    """Few enough stretches to fit to: at each signal's extremes, and at random.

    Each is several times `steps` long, beside the `unsettled` rows whose input is unknown.
    """
    length = max(_FEWEST_STEPS_IN_A_STRETCH, 8 * steps) + 2 * unsettled
    linked = np.flatnonzero(log.connected)
    stretch = np.arange(len(linked)) // length
    if stretch[-1] < _STRETCHES:
        return log
    signals = (column[linked] for column in (*log.X.T, *log.U.T))
    extremes = {stretch[i] for signal in signals for i in (signal.argmin(), signal.argmax())}
    others = np.random.default_rng(0).choice(stretch[-1], _STRETCHES - len(extremes), replace=False)
    rows = linked[np.isin(stretch, [*extremes, *others])]
    return log[np.union1d(rows - 1, rows)]


class Windows:
    """Means over windows of consecutive steps, in which measurement noise mostly cancels.

    The windows have `steps` steps, or fewer if the log is too short or too broken for that. They
    start in every step if `dense`, and otherwise overlap about three times.
    """

    def __init__(self, dt: Array, used: NDArray[np.bool_], steps: int, dense: bool = False) -> None:
        self._dt, self._used = dt, used
        unused = np.cumsum(np.append(0, ~used))
        self.steps = max(min(steps, int(used.sum()) // 20), 1)
        while True:
            self.starts = np.flatnonzero(unused[self.steps :] == unused[: -self.steps])
            if self.steps == 1 or 2 * len(self.starts) >= used.sum():
                break
            self.steps //= 2
        stride = 1 if dense else max(self.steps // 3, 1)
        self.starts, self.overlap = self.starts[::stride], self.steps / stride
        self.durations = self._sums(dt[:, None])

    def __call__(self, values: Array) -> Array:
        """Average each column of `values`, which has a row for each step."""
        columns = values.reshape(len(self._dt), -1) if values.ndim == 1 else values
        means = self._sums(columns * self._dt[:, None]) / self.durations
        return means[:, 0] if values.ndim == 1 else means

    def _sums(self, values: Array) -> Array:
        totals = np.zeros((len(values) + 1, values.shape[1]))
        np.cumsum(np.where(self._used[:, None], values, 0.0), axis=0, out=totals[1:])
        return totals[self.starts + self.steps] - totals[self.starts]
