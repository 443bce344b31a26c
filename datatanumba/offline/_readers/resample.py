"""Bring signals that were logged at several rates onto one clock.

The rows are the samples of the slowest stream that holds a state, so that no state is made up
between two measurements more often than it must be.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datatanumba import DataError

from .._common.basics import Array, count
from .clock import runs, strays
from .table import Cells, Request, check_rows, gap_threshold

TIME = -1
_REPEATS = 0.1


@dataclass(frozen=True)
class Stream:
    """Columns that share their times: one topic, or the columns filled in the same rows."""

    name: str
    times: Array
    values: Mapping[int, Array]
    lines: NDArray[np.int64]

    def __getitem__(self, rows: Any) -> "Stream":
        values = {column: values[rows] for column, values in self.values.items()}
        return replace(self, times=self.times[rows], values=values, lines=self.lines[rows])

    @property
    def period(self) -> float:
        """The median step, which is infinite for a single sample."""
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else np.inf


def has_own_rate(values: Array) -> bool:
    """Whether a column's empty cells are its rhythm, as in a merged log, rather than faults."""
    filled = ~np.isnan(values)
    pauses = np.count_nonzero(filled[:-1] & ~filled[1:])
    return bool(pauses >= 2 and pauses >= np.count_nonzero(filled) / 4)


def streams_of(t: Array, cells: Cells, headers: Sequence[str]) -> list[Stream]:
    """Split the columns of a merged log by the rows that they fill."""
    groups: dict[bytes, tuple[NDArray[np.bool_], list[int]]] = {}
    for column, values in cells.values.items():
        if (rows := ~np.isnan(values) & np.isfinite(t)).any():
            groups.setdefault(np.packbits(rows).tobytes(), (rows, []))[1].append(column)
    return [
        Stream(
            ", ".join(repr(headers[column].strip()) for column in columns),
            t[rows],
            {column: cells.values[column][rows] for column in columns},
            cells.lines[rows],
        )
        for rows, columns in groups.values()
    ]


def resample(label: str, row_word: str, streams: Sequence[Stream], request: Request) -> Cells:
    """Interpolate measurements, and average each command over the step that it acts on.

    The times are the column `TIME` of the result.
    """
    warnings: list[str] = []
    tidy = [
        _in_order(stream, f"{label}, {stream.name}, {row_word}", warnings) for stream in streams
    ]
    measured = [i for i, stream in enumerate(tidy) if request.states & stream.values.keys()]
    lead = max(measured or range(len(tidy)), key=lambda i: tidy[i].period)
    check_rows(label, len(tidy[lead].times))
    split = [[stream[run] for run in runs(stream.times)] for stream in tidy]
    for stream, pieces in zip(tidy, split, strict=True):
        if len(pieces) != len(split[lead]):
            raise DataError(
                f"{label}: the time of {stream.name} makes {count(len(pieces), 'run')}, and that "
                f"of {tidy[lead].name} {len(split[lead])}. Split the log where time starts over."
            )
    parts = [_Run(label, run, lead, request, warnings) for run in zip(*split, strict=True)]
    if not any(len(part.clock.times) for part in parts):
        names = " and ".join(stream.name for stream in tidy)
        raise DataError(f"{label}: {names} never overlap in time. Check that they share a clock.")
    return Cells(
        {c: np.concatenate([part.values[c] for part in parts]) for c in parts[0].values},
        np.concatenate([part.clock.lines for part in parts]),
        in_seconds=True,
        skipped=len(streams[lead].times) - len(tidy[lead].times),
        warnings=warnings,
        unusable=np.concatenate([part.unusable for part in parts]),
    )


def step_means(clock: Array, times: Array, values: Array) -> Array:
    """Average a held signal from each tick of `clock` to the next."""
    knots = np.union1d(clock, times[(times > clock[0]) & (times < clock[-1])])
    held = values[np.maximum(np.searchsorted(times, knots, side="right") - 1, 0)]
    weights = np.append(np.diff(knots), 1.0)
    starts = np.searchsorted(knots, clock)
    means = np.add.reduceat(held * weights, starts) / np.add.reduceat(weights, starts)
    # Rounding must not take a mean outside its values: that may be outside the input's limits.
    return np.clip(means, np.minimum.reduceat(held, starts), np.maximum.reduceat(held, starts))


def _in_order(stream: Stream, where: str, warnings: list[str]) -> Stream:
    """Drop stray timestamps, and of several samples at one time all but the last."""
    lines = stream.lines
    stream = stream[~strays(stream.times, lambda row: f"{where} {lines[row]}", warnings)]
    if (repeated := np.append(np.diff(stream.times) == 0, False)).any():
        warnings.append(
            f"{where} {stream.lines[repeated][0]}: skipped {count(int(repeated.sum()), 'sample')} "
            "with the same time as the next."
        )
    return stream[~repeated]


class _Run:
    """Streams whose times only increase, on the clock of the stream `lead`."""

    def __init__(
        self,
        label: str,
        streams: Sequence[Stream],
        lead: int,
        request: Request,
        warnings: list[str],
    ) -> None:
        self._label, self._request, self._warnings = label, request, warnings
        others = [stream for i, stream in enumerate(streams) if i != lead]
        self.clock = streams[lead]
        for stream in others:
            self._trim(stream)
        self.values = {TIME: self.clock.times, **self.clock.values}
        self.unusable = np.zeros(len(self.clock.times), bool)
        for stream in others:
            self.values |= {column: self._column(stream, column) for column in stream.values}
            self._note_silences(stream)

    def _holds(self, stream: Stream) -> bool:
        return stream.values.keys() <= self._request.commands - self._request.states

    def _trim(self, stream: Stream) -> None:
        """Keep the rows that `stream` spans. A last command acts for its usual time."""
        t, first, last = self.clock.times, stream.times[0], stream.times[-1]
        late = t > last + (0.999 * stream.period if self._holds(stream) else 0.0)
        for outside, verb, time in ((t < first, "starts", first), (late, "ends", last)):
            if outside.any():
                self._warnings.append(
                    f"{self._label}: {stream.name} {verb} at t = {time:.9g} s, which leaves out "
                    f"{count(int(outside.sum()), 'row')} of {self.clock.name}."
                )
        self.clock = self.clock[(t >= first) & ~late]

    def _column(self, stream: Stream, column: int) -> Array:
        t, values = self.clock.times, stream.values[column]
        if t.size == 0:
            return t
        if column in self._request.periods:
            values, finite = values.copy(), np.isfinite(values)
            values[finite] = np.unwrap(values[finite], period=self._request.periods[column])
        is_command = column in self._request.commands - self._request.states
        return (step_means if is_command else np.interp)(t, stream.times, values)

    def _note_silences(self, stream: Stream) -> None:
        """A command that is sent on change holds through a silence. All else is unknown there."""
        t, steps = self.clock.times, np.diff(stream.times)
        if steps.size == 0:
            return
        before = np.minimum(np.searchsorted(stream.times, t, side="right") - 1, len(steps) - 1)
        limit = self._request.max_gap or max(gap_threshold(steps), 2 * self.clock.period)
        silent = (steps[before] > limit) & ~np.isin(t, stream.times)
        if self._holds(stream):
            same = np.all([np.diff(values) == 0 for values in stream.values.values()], axis=0)
            # One that repeats itself is sent regularly, so its silence may hide changes.
            held = silent & (same[before] | (same.mean() < _REPEATS))
            self._report(
                stream, before, held, "{where}. Its last command is taken to hold, in {rows}."
            )
            silent &= ~held
        self._report(stream, before, silent, "{where}, so skipped {rows}.")
        self.unusable |= silent

    def _report(self, stream: Stream, before: np.ndarray, silent: np.ndarray, form: str) -> None:
        if not silent.any():
            return
        steps = np.diff(stream.times)
        first, rows = before[silent][0], count(int(silent.sum()), "row")
        where = (
            f"{self._label}: {stream.name} is silent for up to {steps[before[silent]].max():.3g} "
            f"s, first from t = {stream.times[first]:.9g} s"
        )
        self._warnings.append(form.format(where=where, rows=rows))
