"""PX4 ULog files, resampled onto one clock."""

import contextlib
import io
from pathlib import Path

import numpy as np

from datatanumba import DataError

from .._common.basics import Array
from .table import MAX_ROWS, Cells, Request, gap_threshold


class ULogTable:
    """Every field as `topic.field`, or `topic_1.field` for a topic's second instance.

    The rows are the samples of the slowest topic that holds a state, so that no state is made up
    between two measurements more often than it must be.
    """

    row_word = "sample"

    def __init__(self, path: Path) -> None:
        try:
            from pyulog import ULog
        except ImportError:
            raise DataError(
                f"{path} is a ULog file, which needs the `ulog` extra: pip install pyulog"
            ) from None
        self.label = self.header_place = str(path)
        try:
            # pyulog prints its complaints, and raises whatever the damaged bytes lead to.
            with contextlib.redirect_stdout(io.StringIO()), path.open("rb") as file:
                ulog = ULog(file)
        except Exception as error:
            raise DataError(f"{path} is a damaged ULog file: {error}") from None
        self._damaged = bool(ulog.file_corruption)
        self.headers = ["t"]
        self._fields: dict[int, tuple[str, np.ndarray]] = {}
        self._stamps: dict[str, np.ndarray] = {}
        for data in ulog.data_list:
            topic = data.name + (f"_{data.multi_id}" if data.multi_id else "")
            self._stamps[topic] = data.data["timestamp"]
            for field, values in data.data.items():
                self._fields[len(self.headers)] = topic, values
                self.headers.append(f"{topic}.{field}")

    def read(self, request: Request) -> Cells:
        """Interpolate measurements, and average each command over the step that it acts on."""
        columns = request.columns & self._fields.keys()
        times = {topic: self._times(topic) for topic, _ in map(self._fields.__getitem__, columns)}
        measured = sorted({self._fields[c][0] for c in request.states & columns} or times)
        if not measured:
            raise DataError(f"{self.label}: [columns] names no field of the log.")
        clock = times[max(measured, key=lambda topic: np.median(np.diff(times[topic])))]
        start, end = max(t[0] for t in times.values()), min(t[-1] for t in times.values())
        rows = np.flatnonzero((clock >= start) & (clock <= end))
        if len(rows) > MAX_ROWS:
            raise DataError(f"{self.label}: over the limit of {MAX_ROWS:,} rows.")
        if len(rows) == 0:
            raise DataError(f"{self.label}: {' and '.join(sorted(times))} never overlap in time.")
        cells = Cells({0: clock[rows]}, rows + 1)
        for column in columns:
            topic, raw = self._fields[column]
            values = raw.astype(np.float64)
            if times[topic] is clock:
                cells.values[column] = values[rows]
                continue
            if column in request.periods:
                finite = np.isfinite(values)
                values[finite] = np.unwrap(values[finite], period=request.periods[column])
            resample = _step_means if column in request.commands else np.interp
            cells.values[column] = resample(clock[rows], times[topic], values)
            cells.values[column][_in_gap(clock[rows], times[topic])] = np.nan
        if self._damaged:
            cells.warnings.append(f"{self.label}: skipped damaged parts of the file.")
        return cells

    def _times(self, topic: str) -> Array:
        times = self._stamps[topic] / 1e6
        if len(times) < 2:
            raise DataError(f"{self.label}: the topic {topic} has fewer than two samples.")
        if (backwards := np.flatnonzero(np.diff(times) < 0)).size:
            raise DataError(
                f"{self.label}, topic {topic}, sample {backwards[0] + 2}: time runs backwards."
            )
        return times


def _step_means(clock: Array, times: Array, values: Array) -> Array:
    """Average a held signal from each tick of `clock` to the next."""
    knots = np.union1d(clock, times[(times > clock[0]) & (times < clock[-1])])
    held = values[np.searchsorted(times, knots, side="right") - 1]
    weights = np.append(np.diff(knots), 1.0)
    starts = np.searchsorted(knots, clock)
    return np.add.reduceat(held * weights, starts) / np.add.reduceat(weights, starts)


def _in_gap(clock: Array, times: Array) -> np.ndarray:
    before = np.minimum(np.searchsorted(times, clock, side="right") - 1, len(times) - 2)
    steps = np.diff(times)
    return (steps[before] > gap_threshold(steps)) & ~np.isin(clock, times)
