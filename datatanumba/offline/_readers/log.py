"""A log as the model sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datatanumba import DataError

from .._common.basics import Array


@dataclass(frozen=True, eq=False)
class Log:
    """The usable rows of a log, in the model's order of states and inputs.

    Attributes
    ----------
    t
        Seconds on the log's own clock, or since `origin` where that clock is a date or an epoch.
        Where a log holds several runs, each keeps its own times.
    X, U
        Measured states, and the commands that act from each row's time on.
    Xdot, acting
        Measured derivatives and actuator values: NaN for a signal that the log lacks, and None if
        it has none.
    connected
        False for the first row and for a row that follows a gap or a skipped row, or starts a run.
    skipped
        How many rows were left out.
    warnings
        What the reader skipped, converted or found suspicious.
    """

    source: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    t: Array
    X: Array
    U: Array
    Xdot: Array | None
    acting: Array | None
    connected: NDArray[np.bool_]
    origin: float = 0.0
    skipped: int = 0
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.t)

    @cached_property
    def period(self) -> float:
        """The median step, in seconds."""
        steps = np.diff(self.t)
        steps = steps[self.connected[1:]] if self.connected[1:].any() else np.abs(steps)
        return float(np.median(steps))

    def __getitem__(self, rows: Any) -> "Log":
        """Select rows by a slice or a mask. Rows that were not neighbours get a gap."""
        index = np.arange(len(self))[rows]
        if index.ndim != 1 or index.size == 0 or (np.diff(index) <= 0).any():
            raise DataError("select one or more rows of a log, in order, by a slice or a mask.")
        return replace(
            self,
            t=self.t[index],
            X=self.X[index],
            U=self.U[index],
            Xdot=None if self.Xdot is None else self.Xdot[index],
            acting=None if self.acting is None else self.acting[index],
            connected=self.connected[index] & (np.diff(index, prepend=-2) == 1),
        )


def joined(logs: Sequence[Log]) -> Log:
    """Make several logs of the same signals the runs of one."""
    if len(logs) == 1:
        return logs[0]
    warnings = [warning for log in logs for warning in log.warnings]

    def optional(parts: list[Array | None], names: Sequence[str], suffix: str) -> Array | None:
        has = np.array(
            [np.zeros(len(names), bool) if p is None else ~np.isnan(p[0]) for p in parts]
        )
        warnings.extend(
            f"Only some of the logs have {name}{suffix}, so it is ignored."
            for name in np.compress(has.any(axis=0) & ~has.all(axis=0), names)
        )
        if not has.all(axis=0).any():
            return None
        return np.where(has.all(axis=0), np.vstack([p for p in parts if p is not None]), np.nan)

    first = logs[0]
    Xdot = optional([log.Xdot for log in logs], first.states, "_dot")
    acting = optional([log.acting for log in logs], first.inputs, "_actual")
    return replace(
        first,
        source=", ".join(log.source for log in logs),
        t=np.concatenate([log.t for log in logs]),
        X=np.vstack([log.X for log in logs]),
        U=np.vstack([log.U for log in logs]),
        Xdot=Xdot,
        acting=acting,
        connected=np.concatenate([log.connected for log in logs]),
        skipped=sum(log.skipped for log in logs),
        warnings=tuple(warnings),
    )


def timeline(log: Log) -> Array:
    """The times of a log with its runs laid end to end, for a figure."""
    steps = np.diff(log.t, prepend=log.t[0])
    return log.t + np.cumsum(np.where(steps < 0, log.period - steps, 0.0))
