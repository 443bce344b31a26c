"""What a log holds, for someone who has yet to write its `[columns]`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba import DataError

from .._common.basics import Array
from .clock import in_seconds, is_clock_name, unit_of
from .formats.detect import Options, open_table
from .formats.topics import TopicTable
from .reading import check_clock_options
from .table import Request, Table

_COLUMNS_AT_ONCE = 32


@dataclass(frozen=True)
class Column:
    """A signal's name, how many numbers it has, and their median rate in Hz if that is known."""

    name: str
    samples: int
    rate: float | None


def inventory(
    source: Any, options: Options, time_unit: str | None = None, period: float | None = None
) -> tuple[list[Column], list[str]]:
    """Return the columns of a log, and the warnings of reading it."""
    table = open_table(source, ("t", "time", "timestamp"), options)
    warnings: list[str] = []
    check_clock_options(table, time_unit, period)
    if not isinstance(table, TopicTable):
        return _of_rows(table, time_unit, period, warnings), warnings
    columns = []
    for topic, fields in table.fields.items():
        times = table.load({topic: []}, warnings)[topic][0]
        rate = _rate((times - times[:1]) / 1e9)
        columns += [Column(f"{topic}.{field}", len(times), rate) for field in fields]
    return columns, list(dict.fromkeys(warnings))


def _of_rows(
    table: Table, unit: str | None, period: float | None, warnings: list[str]
) -> list[Column]:
    headers = {i: header.strip() for i, header in enumerate(table.headers) if header.strip()}
    clocks = [i for i, header in headers.items() if is_clock_name(header)]
    # A capital `T` is a temperature or a thrust if anything else can be the time.
    time = None if period else min(clocks, key=lambda i: headers[i] == "T", default=None)
    t = None
    if time is not None:
        try:
            cells = table.read(Request(frozenset({time}), time))
            unit = "s" if cells.in_seconds else unit or unit_of(headers[time], table.headers)
            t = in_seconds(cells.values[time], cells.origin, unit, table.label, warnings)[0]
        except DataError as error:
            warnings.append(str(error))
    elif not period:
        warnings.append(f"{table.label}: found no time, and so no rates. Give --period.")
    columns, indices = [], list(headers)
    for start in range(0, len(indices), _COLUMNS_AT_ONCE):
        batch = indices[start : start + _COLUMNS_AT_ONCE]
        cells = table.read(Request(frozenset(batch), time, lenient=True))
        for i in batch:
            rows = np.flatnonzero(np.isfinite(cells.values.get(i, ())))
            timed = t is not None and len(cells.values.get(i, ())) == len(t)
            times = rows * period if period else t[rows] if timed and t is not None else rows[:0]
            columns.append(Column(headers[i], len(rows), _rate(np.asarray(times, float))))
    return columns


def _rate(times: Array) -> float | None:
    steps = np.diff(times)
    steps = steps[steps > 0]
    return float(f"{1 / np.median(steps):.6g}") if steps.size else None
