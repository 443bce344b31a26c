"""What every log format offers to the reader, and the size limits."""

import importlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from datatanumba import DataError, Error

from .._common.basics import Array

MAX_BYTES = 2 * 2**30
MAX_ROWS = 5_000_000
MAX_LINE_BYTES = 2**20
MAX_COLUMNS = 10_000
MAX_ARRAY_FIELD = 64  # A longer array in one message is an image or a scan, not a signal.

# No flight lasts three years, so a larger time is counted from an epoch.
EPOCH = 1e8


@dataclass(frozen=True)
class Request:
    """The columns to read, by index, and how they may be resampled.

    `periods` holds the full turn of each angle. With `lenient`, a column that does not hold numbers
    is left out instead of refused.
    """

    columns: frozenset[int]
    time: int | None
    states: frozenset[int] = frozenset()
    commands: frozenset[int] = frozenset()
    periods: Mapping[int, float] = field(default_factory=dict)
    max_gap: float | None = None
    lenient: bool = False


@dataclass
class Cells:
    """Columns of numbers, NaN where a cell is empty.

    `lines` locates each row in its file. `origin` has been subtracted from the time column, which
    is `in_seconds` if the format fixes its unit. `unusable` marks rows that a warning explains.
    """

    values: dict[int, Array]
    lines: NDArray[np.int64]
    origin: float = 0.0
    in_seconds: bool = False
    skipped: int = 0
    warnings: list[str] = field(default_factory=list)
    unusable: NDArray[np.bool_] | None = None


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


def check_rows(label: object, rows: int) -> None:
    """Refuse a log with too many rows."""
    if rows > MAX_ROWS:
        raise DataError(f"{label}: over the limit of {MAX_ROWS:,} rows. Split the file.")


def check_unpacked(label: object, size: float) -> None:
    """Refuse a file that unpacks to too many bytes."""
    if size > MAX_BYTES:
        raise DataError(
            f"{label} unpacks to over the limit of {MAX_BYTES // 2**30} GiB. Split the log."
        )


def library(module: str, label: object, kind: str, extra: str | None) -> Any:
    """Import the library of one format, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        needs = f"the `{extra}` extra" if extra else "a missing library"
        package = module if module.startswith("backports.") else module.split(".")[0]
        raise DataError(f"{label} is {kind}, which needs {needs}: pip install {package}") from None


@contextmanager
def damage(label: object, kind: str, remedy: str = "Copy or export it again.") -> Iterator[None]:
    """Report in one line whatever a format's library makes of broken bytes."""
    try:
        yield
    except (Error, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120].rstrip(".") or type(error).__name__
        raise DataError(f"{label} is a damaged {kind} ({cause}). {remedy}") from None
