"""Logs that are arrays already: `.npz` files, dictionaries and data frames."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from datatanumba import DataError

from .table import EPOCH, MAX_BYTES, MAX_COLUMNS, MAX_ROWS, Cells, Request


class ArrayTable:
    """Arrays by name. Column 2 of a matrix `X` is `X[2]`, and a record array gives its fields."""

    row_word = "row"

    def __init__(self, arrays: Any, label: str) -> None:
        self.label = self.header_place = label
        self.headers: list[str] = []
        self._columns: list[np.ndarray] = []
        for name, values in arrays.items():
            array = np.asarray(values)
            if array.dtype.names:
                named = [(field, array[field]) for field in array.dtype.names]
            elif array.ndim == 2 and 1 not in array.shape and array.shape[1] <= MAX_COLUMNS:
                named = [(f"{name}[{j}]", column) for j, column in enumerate(array.T)]
            else:
                named = [(str(name), array.ravel() if 1 in array.shape else array)]
            self.headers += [header for header, _ in named]
            self._columns += [column for _, column in named]

    def read(self, request: Request) -> Cells:
        """Check the requested arrays and convert them to floats."""
        first = min(request.columns)
        rows = self._columns[first].size
        if rows > MAX_ROWS:
            raise DataError(f"{self.label}: over the limit of {MAX_ROWS:,} rows. Split the log.")
        cells = Cells({}, np.arange(1, rows + 1))
        for column in sorted(request.columns):
            array, name = self._columns[column], self.headers[column]
            if array.dtype.kind not in ("biufmM" if column == request.time else "biuf"):
                raise DataError(f"{self.label}: {name!r} holds {array.dtype}, not real numbers.")
            if array.shape != (rows,):
                raise DataError(
                    f"{self.label}: {name!r} has shape {array.shape}, but every signal needs one "
                    f"value for each of the {rows} rows of {self.headers[first]!r}."
                )
            if column == request.time and rows:
                array = _relative_time(array, cells)
            cells.values[column] = array.astype(np.float64)
        return cells


def _relative_time(times: np.ndarray, cells: Cells) -> np.ndarray:
    """Convert dates to seconds, and subtract an integer epoch while that is still exact."""
    second = np.timedelta64(1, "s")
    if times.dtype.kind == "m":
        cells.dated = True
        return times / second
    if times.dtype.kind == "M":
        first = times[np.argmax(~np.isnat(times))]
        cells.origin, cells.dated = float((first - np.datetime64(0, "s")) / second), True
        return (times - first) / second
    if times.dtype.kind in "iu" and times[0] >= EPOCH:
        cells.origin = float(times[0])
        return times.astype(np.int64) - int(times[0])
    return times


def open_npz(path: Path) -> ArrayTable:
    """Open a NumPy archive. Pickled arrays are never loaded."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise DataError(f"{path} is a workbook or an archive, not a log. Export it as CSV.")
        if sum(member.file_size for member in members) > MAX_BYTES:
            raise DataError(f"{path} unpacks to over the limit of {MAX_BYTES // 2**30} GiB.")
        with np.load(path, allow_pickle=False) as arrays:
            return ArrayTable({name: _load(arrays, name) for name in arrays.files}, str(path))
    except DataError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, MemoryError) as error:
        raise DataError(f"{path} is a damaged .npz file: {error}") from None


def _load(arrays: Any, name: str) -> np.ndarray:
    """Load one array. One of Python objects is an error only if the model asks for it."""
    try:
        return arrays[name]
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        return np.array(None)
