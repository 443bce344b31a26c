"""MATLAB `.mat` files of every version, and other HDF5 files."""

import math
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from datatanumba import DataError

from ..table import check_unpacked, damage, library
from .arrays import ArrayTable

_KIND = "MATLAB file"
Named = Iterator[tuple[str, np.ndarray]]


def open_mat(path: Path, is_hdf5: bool) -> ArrayTable:
    """A struct's fields are `name.field`. Of a matrix, the longer side is taken for the time."""
    arrays = dict(_from_hdf5(path) if is_hdf5 else _from_mat(path))
    arrays = {name: a for name, a in arrays.items() if a.dtype.names or a.dtype.kind in "biufc"}
    if not any(array.size > 1 for array in arrays.values()):
        raise DataError(
            f"{path} holds no numeric arrays. Only MATLAB reads a table or a timeseries: save its "
            "columns as arrays, or use writetable."
        )
    for name, array in arrays.items():
        array = array.squeeze()
        arrays[name] = array.T if array.ndim == 2 and array.shape[0] < array.shape[1] else array
    return ArrayTable(arrays, str(path))


def _from_mat(path: Path) -> Named:
    io = library("scipy.io", path, f"a {_KIND}", "matlab")
    with damage(path, _KIND), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        check_unpacked(path, _declared_bytes(file))
        file.seek(0)
        for name, value in io.loadmat(file, simplify_cells=True).items():
            if not name.startswith("__") and name != "None":
                yield from _flatten(name, value)


def _declared_bytes(file: Any) -> int:
    """Add up the sizes that the compressed variables declare, without unpacking them."""
    header, total = file.read(128), 0
    order: Any = {b"IM": "little", b"MI": "big"}.get(header[126:])
    while order and len(tag := file.read(8)) == 8:
        kind, size = int.from_bytes(tag[:4], order), int.from_bytes(tag[4:], order)
        end = file.tell() + size
        if kind == 15:  # miCOMPRESSED
            tag = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
        total += int.from_bytes(tag[4:], order)
        file.seek(end)
    return total


def _flatten(name: str, value: Any) -> Named:
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _flatten(f"{name}.{field}", item)
    elif isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object):
        for i, item in enumerate(value if np.iterable(value) else ()):
            yield from _flatten(f"{name}[{i}]", item)
    elif type(value) is np.ndarray or np.isscalar(value):
        yield name, np.asarray(value)


def _from_hdf5(path: Path) -> Named:
    h5py = library("h5py", path, "an HDF5 or MATLAB 7.3 file", "matlab")
    datasets = {}

    def note(name: str, item: Any) -> None:
        hidden = name.startswith("#") or "MATLAB_object_decode" in item.attrs
        if isinstance(item, h5py.Dataset) and not (hidden or item.external or item.is_virtual):
            datasets[name.replace("/", ".")] = item

    with damage(path, _KIND), h5py.File(path, "r") as file:
        file.visititems(note)
        check_unpacked(path, sum(8 * math.prod(item.shape or ()) for item in datasets.values()))
        for name, item in datasets.items():
            if item.attrs.get("MATLAB_class") != b"char":
                yield name, np.asarray(item[()])
