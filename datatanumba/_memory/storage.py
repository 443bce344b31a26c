"""The file format of a saved memory: a NumPy `.npz` archive, described in docs/modelling.md."""

import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import DataError, Error
from datatanumba._base.files import atomic_path
from datatanumba._base.limits import CEILING, LARGEST, MAX_CAPACITY
from datatanumba._compiler.lanes import LANES
from datatanumba._compiler.records import Record
from datatanumba._memory.layout import new_memory
from datatanumba.model import Model

_KIND, _FORMAT = "datatanumba memory", 1
_TABLES = ("x", "y", "slack", "phi", "rho", "value")
_COUNTERS = ("next_slot", "has_estimate", "culprit", "quiet", "strikes")
_MAX_BYTES = 64 << 20
# What an unused slot of a block holds: a sample that is true of every system.
_BLANK: dict[str, Any] = {"slack": 1.0, "value": (-LARGEST, LARGEST)}


def _by_sample(table: np.ndarray) -> np.ndarray:
    """View a table with the block and the lane as its first two axes."""
    return np.moveaxis(table, -1, 1)


def _estimate_views(w: Record) -> dict[str, np.ndarray]:
    n, columns = int(w["n"]), int(w["m"]) + 1
    return {
        "estimated_at": w["estimated_at"][:n],
        "estimate": w["estimate"][:columns, :n],
        "slope": w["slope"][:columns, :n, :n],
    }


def save(path: str | os.PathLike[str], model: Model, method: str, w: Record) -> None:
    """Write the memory `w`."""
    header = {"kind": _KIND, "format": _FORMAT, "model": model.to_dict(), "method": method}
    header |= {name: int(w[name]) for name in ("capacity", *_COUNTERS)}
    header["contradictions"] = w["contradictions"][: len(model.states)].tolist()
    slots = np.divmod(np.arange(int(w["count"])), LANES)
    arrays: dict[str, Any] = {name: _by_sample(w[name])[slots] for name in _TABLES}
    arrays["header"] = np.frombuffer(json.dumps(header, default=str).encode(), np.uint8)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays, **_estimate_views(w))


def load(path: str | os.PathLike[str]) -> tuple[Model, str, Record]:
    """Read a model, its method and its memory."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive)
        except Error as error:
            raise DataError(f"{name} cannot be loaded as a saved memory: {error}") from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            LookupError,
            MemoryError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise DataError(
                f"{name} is not a saved memory, or it is truncated or damaged ({error})"
            ) from None


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    if archive.getinfo(name + ".npy").file_size > _MAX_BYTES:
        raise DataError(f"its part {name!r} is too large")
    with archive.open(name + ".npy") as part:
        array = np.lib.format.read_array(part, allow_pickle=False)
        part.read()  # Reaching the end checks the CRC.
    return array


def _read(archive: zipfile.ZipFile) -> tuple[Model, str, Record]:
    header = json.loads(_array(archive, "header").tobytes())
    if header["kind"] != _KIND:
        raise DataError(f"it holds {header['kind']!r}")
    if header["format"] != _FORMAT:
        raise DataError(
            f"it has format {header['format']!r} and this release reads {_FORMAT}; upgrade"
        )
    model = Model.from_dict(header["model"])
    method = check.choice(header["method"], "method", ("joint", "paper"))
    capacity = check.count(header["capacity"], "capacity", 1, MAX_CAPACITY)
    w = new_memory(model, capacity, method != "paper")
    most = {"next_slot": capacity - 1, "culprit": len(model.states) - 1}
    for name in _COUNTERS:
        w[name] = check.count(header[name], name, 0, most.get(name, 2**62))
    w["contradictions"][: len(model.states)] = header["contradictions"]
    w["count"] = count = check.count(len(_array(archive, "x")), "the sample count", 0, capacity)
    slots = np.divmod(np.arange(count), LANES)
    for name in _TABLES:
        table = _by_sample(w[name])
        table[:] = _BLANK.get(name, 0.0)
        if name == "x":
            table[:] = np.clip(0.0, *w["domain"])[: len(model.states)]
        table[slots] = _checked(archive, name, (count, *table.shape[2:]))
    for name, view in _estimate_views(w).items():
        view[:] = _checked(archive, name, view.shape)
    if (w["slack"] <= 0).any() or (w["rho"] < 0).any():
        raise DataError("a sample has a negative error bound")
    return model, method, w


def _checked(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = _array(archive, name)
    if array.shape != shape or array.dtype.kind != "f" or not (np.abs(array) <= CEILING).all():
        raise DataError(f"its part {name!r} does not fit its model")
    return array
