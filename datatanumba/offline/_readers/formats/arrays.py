"""Logs that are arrays already: `.npz` files, dictionaries and data frames."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from datatanumba import DataError

from ..table import EPOCH, MAX_COLUMNS, Cells, Request, check_rows, damage


class ArrayTable:
    """Arrays by name. Column 2 of a matrix `X` is `X[2]`, and a record array gives its fields.

    A column may be a function that loads it. `skips` explains each row that was left out.
    """

    row_word = "row"

    def __init__(
        self, arrays: Any, label: str, *, in_seconds: bool = False, skips: Sequence[str] = ()
    ) -> None:
        self._in_seconds, self._skips = in_seconds, skips
        self.label = self.header_place = label
        self.headers: list[str] = []
        self._columns: list[Any] = []
        for name, values in arrays.items():
            if np.ma.is_masked(values) and values.dtype.kind in "biuf":
                values = values.astype(np.float64).filled(np.nan)
            array = np.asarray(values)
            named: list[tuple[str, Any]]
            if callable(values):
                named = [(name, values)]
            elif array.dtype.names:
                named = [(field, array[field]) for field in array.dtype.names]
            elif array.ndim == 2 and 1 not in array.shape and array.shape[1] <= MAX_COLUMNS:
                named = [(f"{name}[{j}]", column) for j, column in enumerate(array.T)]
            else:
                named = [(str(name), array.ravel() if 1 in array.shape else array)]
            self.headers += [header for header, _ in named]
            self._columns += [column for _, column in named]

    def read(self, request: Request) -> Cells:
        """Check the requested arrays and convert them to floats."""
        cells = Cells({}, np.arange(0), 0.0, self._in_seconds, len(self._skips), [*self._skips])
        first = None
        for column in sorted(request.columns):
            array, name = self._columns[column], self.headers[column]
            array = array() if callable(array) else array
            check_rows(self.label, array.size)
            numeric = array.dtype.kind in ("biufmM" if column == request.time else "biuf")
            if request.lenient and not (numeric and array.ndim <= 1):
                continue
            if not numeric:
                raise DataError(f"{self.label}: {name!r} holds {array.dtype}, not real numbers.")
            if first is None:
                first, cells.lines = name, np.arange(1, array.size + 1)
            if array.shape != cells.lines.shape and not request.lenient:
                raise DataError(
                    f"{self.label}: {name!r} has shape {array.shape}, but every signal needs one "
                    f"value for each of the {len(cells.lines)} rows of {first!r}."
                )
            if column == request.time and array.size:
                array = _relative_time(array.ravel(), cells)
            with np.errstate(invalid="ignore"):  # Damaged bytes can be signalling NaNs.
                cells.values[column] = array.ravel().astype(np.float64)
        return cells


def _relative_time(times: np.ndarray, cells: Cells) -> np.ndarray:
    """Convert dates to seconds, and subtract an integer epoch while that is still exact."""
    second = np.timedelta64(1, "s")
    if times.dtype.kind == "m":
        cells.in_seconds = True
        return times / second
    if times.dtype.kind == "M":
        first = times[np.argmax(~np.isnat(times))]
        cells.origin, cells.in_seconds = float((first - np.datetime64(0, "s")) / second), True
        return (times - first) / second
    if times.dtype.kind in "iu" and times[0] >= EPOCH:
        cells.origin = float(times[0])
        return times.astype(np.int64) - int(times[0])
    return times


def open_npz(path: Path) -> ArrayTable:
    """Open a NumPy archive. Pickled arrays are never loaded."""
    with damage(path, ".npz file"), np.load(path, allow_pickle=False) as arrays:
        return ArrayTable({name: _load(arrays, name) for name in arrays.files}, str(path))


def _load(arrays: Any, name: str) -> np.ndarray:
    """Load one array. One of Python objects is an error only if the model asks for it."""
    try:
        return arrays[name]
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        return np.array(None)
