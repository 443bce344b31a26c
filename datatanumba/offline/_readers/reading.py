"""From a table's cells to a Log: signals, clock, window, skipped rows and gaps."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datatanumba import DataError, ModelError
from datatanumba._base.limits import LARGEST

from .._common.basics import Array, count
from .._common.names import split_unit
from .._common.skeleton import ModelLike, model_dict
from . import clock
from .columns import Signals
from .formats.detect import Options, open_table
from .formats.topics import TopicTable
from .log import Log, joined
from .resample import TIME, has_own_rate, resample, streams_of
from .table import EPOCH, Cells, Request, Table, gap_threshold, place

_DEGREES = ("deg", "degree", "degrees", "°")


_OneLog = Log | str | os.PathLike[str] | Mapping[str, Any]
LogLike = _OneLog | Sequence[_OneLog]


def read_log(
    source: str | os.PathLike[str] | Mapping[str, Any],
    model: ModelLike,
    *,
    start: float | None = None,
    end: float | None = None,
    unwrap: Sequence[str] = (),
    max_gap: float | None = None,
    time_unit: str | None = None,
    period: float | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    progress: bool = False,
) -> Log:
    """Read the signals of `model` from a log.

    Parameters
    ----------
    source
        A file in one of the formats of docs/logs.md, or a dictionary or data frame of columns.
    model
        A Model, a model file or its dictionary. Only the names and `[columns]` are used.
    start, end
        Keep the rows in this window of `Log.t`, both ends included. Epoch times work too.
    unwrap
        States that are angles which wrap around.
    max_gap
        A step longer than this many seconds is a gap. The default is five median steps, or twice
        the 90th percentile if that is longer.
    time_unit
        The unit of the time column, such as "ms", where its header gives none or a wrong one.
    period
        The seconds from each row to the next, in place of a time column.
    sheet
        The sheet of a workbook, where several could be the log.
    decimal, encoding
        The decimal mark, "." or ",", and the text encoding, where the file leaves them open.
    progress
        Show a progress bar on a terminal.

    Raises
    ------
    DataError
        If the log is ambiguous, broken or too large. The message locates the cause.
    ModelError
        If `[columns]` or an option is wrong.
    OSError
        If a file cannot be read.
    """
    if max_gap is not None and not max_gap > 0:
        raise ModelError(f"the longest gap must be positive, not {max_gap}.")
    signals = Signals.of(model_dict(model))
    for name in [unwrap] if isinstance(unwrap, str) else unwrap:
        signals.unwrap(name)
    if time_unit is not None or period is not None:
        signals.time_unit, signals.period = time_unit, period
    options = Options(encoding, decimal, sheet, progress)
    table = open_table(source, signals.wanted_headers(), options)
    check_clock_options(table, signals.time_unit, signals.period)
    return _Reading(table, signals, max_gap).log(start, end)


def check_clock_options(table: Table, unit: Any, period: Any) -> None:
    """Refuse a time unit or a period that is malformed, or that would have no effect."""
    if unit is not None and str(unit) not in clock.SECONDS:
        raise ModelError(f"the time unit must be s, ms, us, ns, min, h or days, not {unit!r}.")
    if period is not None and not (isinstance(period, Real) and 0 < float(period) < math.inf):
        raise ModelError(f"the period must be a positive number of seconds, not {period!r}.")
    if unit and period:
        raise ModelError("a period replaces the time column, so give no time unit with it.")
    if (unit or period) and isinstance(table, TopicTable):
        raise ModelError(f"{table.label} has its own clock, so give no time unit and no period.")


def as_log(log: LogLike, model: ModelLike, progress: bool) -> Log:
    """Read a log unless it has been read, in which case check that it suits the model."""
    if isinstance(log, Sequence) and not isinstance(log, str | bytes):
        if not log:
            raise DataError("the list of logs is empty.")
        return joined([as_log(each, model, progress) for each in log])
    if not isinstance(log, Log):
        return read_log(log, model, progress=progress)
    names = Signals.of(model_dict(model))
    if (log.states, log.inputs) != (names.states, names.inputs):
        raise DataError(
            f"{log.source} was read for the states {list(log.states)} and the inputs "
            f"{list(log.inputs)}. Read it again with this model."
        )
    return log


class _Reading:
    """The steps from a table's cells to a Log."""

    def __init__(self, table: Table, signals: Signals, max_gap: float | None) -> None:
        self.table, self.signals, self.max_gap = table, signals, max_gap
        self.warnings: list[str] = []
        self.sources = signals.locate(table, self.warnings)
        request = self._request()
        cells = table.read(request)
        self.lines = cells.lines
        if len(self.lines) == 0:
            raise DataError(f"{table.header_place}: the log has a header but no rows.")
        t, self.origin = self._times(cells)
        self.skipped = cells.skipped
        self.warnings += cells.warnings
        if not isinstance(table, TopicTable) and (merged := self._resampled(t, cells, request)):
            cells, t, self.lines = merged, merged.values[TIME], merged.lines
            self.skipped += cells.skipped
            self.warnings += cells.warnings
        name = signals.time
        self.values = {name: t} | {
            k: s.values(cells.values, len(t)) for k, s in self.sources.items() if k != name
        }
        self.unusable = clock.strays(t, lambda row: self._place(row, name), self.warnings)
        t[self.unusable] = np.nan
        self.unusable |= False if cells.unusable is None else cells.unusable

    def log(self, start: float | None, end: float | None) -> Log:
        """Select the usable rows of a window."""
        self._drop_empty_optional_signals()
        rows = self._usable(self._window(start, end))
        t = self.values[self.signals.time][rows]
        connected = self._connected(rows, t)
        for name in self.signals.states:
            self._unwrap(name, rows)
        states, inputs = tuple(self.signals.states), tuple(self.signals.inputs)
        return Log(
            self.table.label,
            states,
            inputs,
            t,
            self._matrix(states, rows),
            self._matrix(inputs, rows),
            self._optional_matrix([f"{name}_dot" for name in states], rows),
            self._optional_matrix([f"{name}_actual" for name in inputs], rows),
            connected,
            self.origin,
            self.skipped,
            tuple(self.warnings),
        )

    def _columns(self, names: Iterable[str]) -> frozenset[int]:
        return frozenset(c for name in names for c in self.sources[name].columns.values())

    def _request(self) -> Request:
        time = self.sources.get(self.signals.time)
        return Request(
            self._columns(self.sources),
            time.column if time else None,
            self._columns(self.signals.states),
            self._columns(self.signals.inputs),
            {
                column: self._period(name)
                for name in self.signals.periods
                if (column := self.sources[name].column) is not None
            },
            self.max_gap,
        )

    def _unit(self, name: str) -> str:
        column = self.sources[name].column
        return "" if column is None else split_unit(self.table.headers[column])[1].lower()

    def _period(self, name: str) -> float:
        turn = 360.0 if self._unit(name) in _DEGREES else math.tau
        return self.signals.periods.get(name) or turn

    def _place(self, row: int, name: str) -> str:
        if (source := self.sources.get(name)) is None:
            return place(self.table, int(self.lines[row]))
        where = place(self.table, int(self.lines[row]), source.column)
        return where if source.column is not None else f"{where}, columns.{name}"

    def _times(self, cells: Cells) -> tuple[Array, float]:
        """The clock in seconds, and the epoch from which it counts."""
        name, unit = self.signals.time, self.signals.time_unit
        if self.signals.period:
            return np.arange(len(self.lines), dtype=np.float64) * self.signals.period, 0.0
        source = self.sources[name]
        t = source.values(cells.values, len(self.lines)).copy()
        if cells.in_seconds and unit:
            raise ModelError(f"{self._place(0, name)}: this clock has its own unit, so give none.")
        if cells.in_seconds:
            return t, cells.origin
        if not unit and source.column is not None:
            unit = clock.unit_of(self.table.headers[source.column], self.table.headers)
        return clock.in_seconds(t, cells.origin, unit or "", self._place(0, name), self.warnings)

    def _resampled(self, t: Array, cells: Cells, request: Request) -> Cells | None:
        """Resample a log whose columns fill different rows. None for an ordinary one."""
        used = self._columns(self.sources.keys() - {self.signals.time})
        if not (np.isfinite(t).any() and any(has_own_rate(cells.values[c]) for c in used)):
            return None
        if (untimed := np.flatnonzero(~np.isfinite(t))).size:
            self._skip(untimed, self.signals.time, "with no time")
        signals = replace(cells, values={c: cells.values[c] for c in sorted(used)})
        streams = streams_of(t, signals, self.table.headers)
        rates = "; ".join(f"{stream.name} at {1 / stream.period:.3g} Hz" for stream in streams)
        self.warnings.append(
            f"{self.table.label}: resampled columns that fill other rows: {rates}."
        )
        merged = resample(self.table.label, self.table.row_word, streams, request)
        merged.values = dict.fromkeys(used, merged.values[TIME] * np.nan) | merged.values
        return merged

    def _drop_empty_optional_signals(self) -> None:
        for name in list(self.values):
            if np.isfinite(self.values[name]).any():
                continue
            problem = f"{self._place(0, name)}: {name!r} has no value in any row"
            if name in self.signals.required:
                raise DataError(f"{problem}.")
            self.warnings.append(f"{problem}, and is ignored.")
            del self.values[name]

    def _window(self, start: float | None, end: float | None) -> NDArray[np.bool_]:
        """Mark the rows from `start` to `end`, in every run, with any that have no time."""
        t = self.values[self.signals.time]
        timed = np.flatnonzero(np.isfinite(t))
        filled = t[timed[np.maximum(np.cumsum(np.isfinite(t)) - 1, 0)]]
        window = np.ones(len(t), bool)
        for limit, keeps in ((start, np.greater_equal), (end, np.less_equal)):
            if limit is not None:
                window &= keeps(filled, limit - self.origin if limit >= EPOCH else limit)
        if not window.any():
            raise DataError(
                f"{self.table.label}: no row lies in the time window. The log runs from "
                f"{filled.min():g} s to {filled.max():g} s."
            )
        return window

    def _usable(self, window: NDArray[np.bool_]) -> NDArray[np.intp]:
        self.skipped += int((window & self.unusable).sum())
        window = window & ~self.unusable
        complete = window.copy()
        for values in self.values.values():
            complete &= np.isfinite(values)
        if (holes := np.flatnonzero(window & ~complete)).size:
            name = next(k for k, v in self.values.items() if not np.isfinite(v[holes[0]]))
            self._skip(holes, name, "with an empty, NaN or infinite cell")
        rows = np.flatnonzero(complete)
        for name, values in self.values.items():
            if (huge := rows[np.abs(values[rows]) >= LARGEST]).size:
                raise DataError(
                    f"{self._place(huge[0], name)}: {values[huge[0]]:g} is beyond the limit of "
                    f"{LARGEST:g}."
                )
        rows = self._without_repeats(rows)
        if len(rows) < 2:
            raise DataError(
                f"{self.table.label}: has {count(len(rows), 'usable row')}, and at least 2 are "
                f"needed. {' '.join(self.warnings)}".strip()
            )
        return rows

    def _without_repeats(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        """Skip a row that was written twice, and the odd other one whose time stood still."""
        time = self.signals.time
        repeats = np.flatnonzero(np.diff(self.values[time][rows]) == 0) + 1
        stuck = np.zeros(len(repeats), bool)
        for name, values in self.values.items():
            stuck |= values[rows[repeats]] != values[rows[repeats - 1]]
            if stuck.sum() > len(rows) / 100:
                raise DataError(
                    f"{self._place(rows[repeats[stuck][0]], time)}: the time is the same as in the "
                    f"row before, but {name!r} is not. Save the times with more digits, or give "
                    "--period."
                )
        self._repeated = rows[repeats[~stuck]]
        if self._repeated.size:
            self._skip(self._repeated, time, "repeating the row before")
        if stuck.any():
            self._skip(rows[repeats[stuck]], time, "with the time of the row before")
        return np.delete(rows, repeats)

    def _skip(self, rows: NDArray[np.intp], name: str, reason: str) -> None:
        self.skipped += len(rows)
        self.warnings.append(
            f"{self._place(rows[0], name)}: skipped {count(len(rows), 'row')} {reason}"
            + (", starting here." if len(rows) > 1 else ".")
        )

    def _connected(self, rows: NDArray[np.intp], t: Array) -> Any:
        """The command during a gap or a skipped row is unknown, so nothing is carried across."""
        steps = np.diff(t)
        if (restarts := np.flatnonzero(steps < 0)).size:
            self.warnings.append(
                f"{self._place(rows[restarts[0] + 1], self.signals.time)}: time starts over, so "
                f"the log is read as {len(restarts) + 1} runs."
            )
        limit = self.max_gap or gap_threshold(np.abs(steps))
        neighbours = np.diff(rows - np.searchsorted(self._repeated, rows)) == 1
        if (gaps := np.flatnonzero(neighbours & (steps > limit))).size:
            self.warnings.append(
                f"{self._place(rows[gaps[0] + 1], self.signals.time)}: {count(len(gaps), 'gap')} "
                f"longer than {limit:.3g} s, starting here. Nothing is predicted across a gap."
            )
        return np.concatenate(([False], neighbours & (steps > 0) & (steps <= limit)))

    def _unwrap(self, name: str, rows: NDArray[np.intp]) -> None:
        values, period = self.values[name][rows], self._period(name)
        if name in self.signals.periods:
            self.values[name] = self.values[name].copy()
            self.values[name][rows] = np.unwrap(values, period=period)
            return
        jumps = np.abs(np.diff(values)) / period
        if np.ptp(values) <= 1.01 * period and jumps.max() > 0.9 and np.median(jumps) < 0.1:
            self.warnings.append(
                f"{self._place(rows[np.argmax(jumps > 0.9) + 1], name)}: {name!r} jumps by a full "
                f"turn. If it is an angle, use --unwrap {name}."
            )

    def _matrix(self, names: Sequence[str], rows: NDArray[np.intp]) -> Array:
        """Gather signals, releasing each one so that the log is never held twice."""
        matrix = np.empty((len(rows), len(names)))
        for j, name in enumerate(names):
            matrix[:, j] = self.values.pop(name)[rows] if name in self.values else np.nan
        return matrix

    def _optional_matrix(self, names: Sequence[str], rows: NDArray[np.intp]) -> Array | None:
        # By now the states are gone from `values`, so a state named `x_dot` is not used twice.
        return self._matrix(names, rows) if self.values.keys() & names else None
