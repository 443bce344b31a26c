"""What every log format offers to the reader, and the size limits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .._common.basics import Array

MAX_BYTES = 2 * 2**30
MAX_ROWS = 5_000_000
MAX_LINE_BYTES = 2**20
MAX_COLUMNS = 10_000

# No flight lasts three years, so a larger time is counted from an epoch.
EPOCH = 1e8


@dataclass(frozen=True)
class Request:
    """The columns to read, by index, and how they may be resampled."""

    columns: frozenset[int]
    time: int | None
    states: frozenset[int]
    commands: frozenset[int]
    periods: Mapping[int, float]


@dataclass
class Cells:
    """Columns of numbers, NaN where a cell is empty.

    `lines` locates each row in its file. `origin` has been subtracted from the time column.
    """

    values: dict[int, Array]
    lines: NDArray[np.int64]
    origin: float = 0.0
    dated: bool = False
    skipped: int = 0
    warnings: list[str] = field(default_factory=list)


class Table(Protocol):
    """An opened log whose headers are known."""

    label: str
    headers: list[str]
    header_place: str
    row_word: str

    def read(self, request: Request) -> Cells:
        """Read the requested columns."""


def place(table: Table, line: int, column: int | None = None) -> str:
    """Locate a row or a cell for a message."""
    row = f"{table.label}, {table.row_word} {line}"
    if column is None:
        return row
    return f"{row}, column {column + 1} ({table.headers[column].strip()!r})"


def gap_threshold(steps: Array) -> float:
    """The longest step that is uneven sampling rather than a gap."""
    median, long = np.percentile(steps, [50, 90], method="lower")
    return float(max(5 * median, 2 * long))
