"""A log as the model sees it, from any of the supported formats."""

import math
import os
import stat
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datatanumba import DataError, ModelError
from datatanumba._base.limits import LARGEST

from .._common.basics import Array, count
from .._common.names import split_unit
from .._common.skeleton import ModelLike, model_dict
from .arrays import ArrayTable, open_npz
from .columns import Signals, Source
from .table import EPOCH, MAX_BYTES, Cells, Request, Table, gap_threshold, place
from .text import TextTable
from .ulog import ULogTable

_SECONDS = {
    unit: seconds
    for seconds, units in (
        (1.0, "s sec secs second seconds"),
        (1e-3, "ms msec millis millisecond milliseconds"),
        (1e-6, "us µs μs usec micros microsecond microseconds"),
        (1e-9, "ns nsec nanosecond nanoseconds"),
        (60.0, "min minute minutes"),
        (3600.0, "h hr hour hours"),
        (86400.0, "d day days"),
    )
    for unit in units.split()
}
_DEGREES = ("deg", "degree", "degrees", "°")
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"\x93NUMPY": "a bare array",
}


@dataclass(frozen=True, eq=False)
class Log:
    """The usable rows of a log, in the model's order of states and inputs.

    Attributes
    ----------
    t
        Seconds on the log's own clock, or since `origin` where that clock is a date or an epoch.
    X, U
        Measured states, and the commands that act from each row's time on.
    Xdot, acting
        Measured derivatives and actuator values: NaN for a signal that the log lacks, and None if
        it has none.
    connected
        False for the first row and for a row that follows a gap or a skipped row.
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


LogLike = Log | str | os.PathLike[str] | Mapping[str, Any]


def read_log(
    source: str | os.PathLike[str] | Mapping[str, Any],
    model: ModelLike,
    *,
    start: float | None = None,
    end: float | None = None,
    unwrap: Sequence[str] = (),
    max_gap: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    progress: bool = False,
) -> Log:
    """Read the signals of `model` from a log.

    Parameters
    ----------
    source
        A CSV, TSV, `.npz` or ULog file, or a dictionary or data frame of columns.
    model
        A Model, a model file or its dictionary. Only the names and `[columns]` are used.
    start, end
        Keep the rows in this window of `Log.t`, both ends included. Epoch times work too.
    unwrap
        States that are angles which wrap around.
    max_gap
        A step longer than this many seconds is a gap. The default is five median steps, or twice
        the 90th percentile if that is longer.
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
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    if max_gap is not None and not max_gap > 0:
        raise ModelError(f"the longest gap must be positive, not {max_gap}.")
    signals = Signals.of(model_dict(model))
    for name in [unwrap] if isinstance(unwrap, str) else unwrap:
        signals.unwrap(name)
    table = _open(source, signals, encoding, decimal, progress)
    reading = _Reading(table, signals)
    return reading.log(start, end, max_gap)


def as_log(log: LogLike, model: ModelLike, progress: bool) -> Log:
    """Read a log unless it has been read, in which case check that it suits the model."""
    if not isinstance(log, Log):
        return read_log(log, model, progress=progress)
    names = Signals.of(model_dict(model))
    if (log.states, log.inputs) != (names.states, names.inputs):
        raise DataError(
            f"{log.source} was read for the states {list(log.states)} and the inputs "
            f"{list(log.inputs)}. Read it again with this model."
        )
    return log


def _open(
    source: Any, signals: Signals, encoding: str | None, decimal: str | None, progress: bool
) -> Table:
    if hasattr(source, "items"):
        return ArrayTable(source, "the log")
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"a log is a path or a dictionary of columns, not {type(source).__name__}.")
    path = Path(source)
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise DataError(f"{path} is not a regular file. Give the path of a saved log.")
    if status.st_size > MAX_BYTES:
        raise DataError(f"{path} is over the limit of {MAX_BYTES // 2**30} GiB. Split the file.")
    with path.open("rb") as file:
        magic = file.read(8)
    for prefix, kind in _OTHER_FORMATS.items():
        if magic.startswith(prefix):
            raise DataError(f"{path} is {kind}. Save it as CSV, or as .npz with named arrays.")
    if magic.startswith(b"ULog\x01") or path.suffix.lower() == ".ulg":
        return ULogTable(path)
    if magic.startswith(b"PK\x03\x04") or path.suffix.lower() == ".npz":
        return open_npz(path)
    return TextTable(path, signals.wanted_headers(), encoding, decimal, progress)


class _Reading:
    """The steps from a table's cells to a Log."""

    def __init__(self, table: Table, signals: Signals) -> None:
        self.table, self.signals = table, signals
        self.warnings: list[str] = []
        self.sources = signals.locate(table, self.warnings)
        cells = table.read(self._request())
        self.lines = cells.lines
        if len(self.lines) == 0:
            raise DataError(f"{table.header_place}: the log has a header but no rows.")
        self.values = {k: s.values(cells.values, len(self.lines)) for k, s in self.sources.items()}
        self.skipped = cells.skipped
        self.origin = self._convert_time(cells)
        self.warnings += cells.warnings

    def log(self, start: float | None, end: float | None, max_gap: float | None) -> Log:
        """Select the usable rows of a window."""
        self._drop_empty_optional_signals()
        rows = self._usable(self._window(start, end))
        t = self.values[self.signals.time][rows]
        connected = self._connected(rows, t, max_gap)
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

    def _request(self) -> Request:
        def columns(names: Sequence[str]) -> frozenset[int]:
            return frozenset(c for name in names for c in self.sources[name].columns.values())

        return Request(
            columns(list(self.sources)),
            self.sources[self.signals.time].column,
            columns(self.signals.states),
            columns(self.signals.inputs),
            {
                column: self._period(name)
                for name in self.signals.periods
                if (column := self.sources[name].column) is not None
            },
        )

    def _unit(self, name: str) -> str:
        column = self.sources[name].column
        return "" if column is None else split_unit(self.table.headers[column])[1].lower()

    def _period(self, name: str) -> float:
        turn = 360.0 if self._unit(name) in _DEGREES else math.tau
        return self.signals.periods.get(name) or turn

    def _place(self, row: int, name: str) -> str:
        source: Source = self.sources[name]
        where = place(self.table, int(self.lines[row]), source.column)
        return where if source.column is not None else f"{where}, columns.{name}"

    def _convert_time(self, cells: Cells) -> float:
        """Bring the clock to seconds, counted from the first row if it is an epoch."""
        name = self.signals.time
        t, origin = self.values[name], cells.origin
        if cells.dated:
            return origin
        first = t[np.argmax(np.isfinite(t))] + origin
        unit = self._unit(name)
        if unit and unit not in _SECONDS:
            self.warnings.append(f"{self.table.header_place}: took the unit {unit!r} for seconds.")
        scale = _SECONDS.get(unit, 1.0)
        for guess in ("ms", "us", "ns") if not unit else ():
            # From 2001 to 2096. In seconds, no clock reads that much.
            if 1e9 <= first * _SECONDS[guess] < 4e9:
                scale = _SECONDS[guess]
                self.warnings.append(f"{self._place(0, name)}: took the time for epoch {guess}.")
        if not unit and 3e4 < first < 8e4 and np.nanmax(t) - first < 0.05:
            self.warnings.append(
                f"{self._place(0, name)}: took the time for seconds, but it looks like a "
                "spreadsheet's date. If it is, put [days] after the header."
            )
        if not first * scale >= EPOCH:
            t, origin = t + origin, 0.0
        elif not origin:
            t, origin = t - first, first
        self.values[name] = t / round(1 / scale) if scale < 1 else t * scale
        return float(origin * scale)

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
        """Mark the rows from `start` to `end`, with any rows between them that have no time."""
        name = self.signals.time
        t = self.values[name]
        timed = np.flatnonzero(np.isfinite(t))
        if (backwards := np.flatnonzero(np.diff(t[timed]) < 0)).size:
            before, row = timed[backwards[0] : backwards[0] + 2]
            raise DataError(
                f"{self._place(row, name)}: time runs backwards, from {t[before]:.12g} s to "
                f"{t[row]:.12g} s. Sort the rows, or split the log there."
            )
        inside = timed
        for limit, keeps in ((start, np.greater_equal), (end, np.less_equal)):
            if limit is not None:
                on_clock = limit - self.origin if limit >= EPOCH else limit
                inside = inside[keeps(t[inside], on_clock)]
        if inside.size == 0:
            raise DataError(
                f"{self.table.label}: no row lies in the time window. The log runs from "
                f"{t[timed[0]]:g} s to {t[timed[-1]]:g} s."
            )
        window = np.zeros(len(t), bool)
        window[0 if start is None else inside[0] : None if end is None else inside[-1] + 1] = True
        return window

    def _usable(self, window: NDArray[np.bool_]) -> NDArray[np.intp]:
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
        """Skip a row that was written twice. Two different rows at one time are an error."""
        time = self.signals.time
        repeats = np.flatnonzero(np.diff(self.values[time][rows]) == 0) + 1
        for name, values in self.values.items():
            if (differs := repeats[values[rows[repeats]] != values[rows[repeats - 1]]]).size:
                raise DataError(
                    f"{self._place(rows[differs[0]], time)}: the time is the same as in the row "
                    f"before, but {name!r} is not. Save the times with more digits."
                )
        if repeats.size:
            self._skip(rows[repeats], time, "repeating the row before")
        self._repeated = rows[repeats]
        return np.delete(rows, repeats)

    def _skip(self, rows: NDArray[np.intp], name: str, reason: str) -> None:
        self.skipped += len(rows)
        self.warnings.append(
            f"{self._place(rows[0], name)}: skipped {count(len(rows), 'row')} {reason}"
            + (", starting here." if len(rows) > 1 else ".")
        )

    def _connected(self, rows: NDArray[np.intp], t: Array, max_gap: float | None) -> Any:
        """The command during a gap or a skipped row is unknown, so nothing is carried across."""
        steps = np.diff(t)
        limit = max_gap or gap_threshold(steps)
        neighbours = np.diff(rows - np.searchsorted(self._repeated, rows)) == 1
        if (gaps := np.flatnonzero(neighbours & (steps > limit))).size:
            self.warnings.append(
                f"{self._place(rows[gaps[0] + 1], self.signals.time)}: {count(len(gaps), 'gap')} "
                f"longer than {limit:.3g} s, starting here. Nothing is predicted across a gap."
            )
        return np.concatenate(([False], neighbours & (steps <= limit)))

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
