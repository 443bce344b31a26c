"""The file format of a saved memory: a NumPy `.npz` archive, described in docs/modelling.md."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import DataError, Error
from datatanumba._base.files import atomic_path
from datatanumba._base.limits import CEILING, LARGEST, MAX_CAPACITY
from datatanumba._compiler.build import BLOCK
from datatanumba._compiler.workspace import Workspace
from datatanumba._memory import format_1
from datatanumba._memory.layout import new_memory
from datatanumba.model import Model

_KIND, _FORMAT = "datatanumba memory", 2
_TABLES = ("x", "y", "slack", "phi", "rho", "value")
# The counters of the header, and their fields.
_COUNTERS = {"next_slot": "samples.next_slot", "has_estimate": "guess.informed"} | {
    name: f"trust.{name}" for name in ("culprit", "quiet", "strikes")
}
# Where the estimate's round of refits stands. A file without them starts a new round.
_CURSORS = {"next_refit": "guess.slope_row", "refit_rounds": "guess.slope_turn"}
_MAX_BYTES = 256 << 20
# What an unused slot of a block holds: a sample that is true of every system.
_BLANK: dict[str, Any] = {"slack": 1.0, "value": (-LARGEST, LARGEST)}


def _by_sample(table: np.ndarray) -> np.ndarray:
    """View a table with the block and the lane as its first two axes."""
    return np.moveaxis(table, -1, 1)


def _estimate_views(w: Workspace) -> dict[str, np.ndarray]:
    n = int(w["side.n"])
    return {
        "estimated_at": w["guess.place"][:n],
        "estimate": w["guess.value"][:, :n],
        "slope": w["guess.slope"][..., :n],
    }


def save(path: str | os.PathLike[str], model: Model, method: str, w: Workspace) -> None:
    """Write the memory `w`."""
    header = {"kind": _KIND, "format": _FORMAT, "model": model.to_dict(), "method": method}
    header |= {name: int(w[field]) for name, field in (_COUNTERS | _CURSORS).items()}
    header["capacity"] = int(w["samples.capacity"])
    header["contradictions"] = w["trust.contradictions"][: len(model.states)].tolist()
    slots = np.divmod(np.arange(int(w["samples.count"])), BLOCK)
    arrays: dict[str, Any] = {name: _by_sample(w[f"samples.{name}"])[slots] for name in _TABLES}
    arrays["header"] = np.frombuffer(json.dumps(header, default=str).encode(), np.uint8)
    arrays |= _estimate_views(w)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays, digest=_digest(arrays))


def load(path: str | os.PathLike[str]) -> tuple[Model, str, Workspace]:
    """Read a model, its method and its memory."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        try:
            header, parts = _unpack(file)
        except Exception as error:  # The zip and array readers raise a dozen kinds.
            raise DataError(
                f"{name} is not a saved memory, or it is truncated or damaged ({error})"
            ) from None
    try:
        return _read(header, parts)
    except Error as error:
        raise DataError(f"{name} cannot be loaded as a saved memory: {error}") from None
    except (LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"{name} is not a saved memory, or it is damaged ({error!r})") from None


def _digest(parts: Mapping[str, np.ndarray]) -> np.ndarray:
    """Hash every part. A sample is stored less the known part, so it is true of one model only."""
    digest = hashlib.sha256()
    for name, part in sorted(parts.items()):
        digest.update(f"{name} {part.dtype.str} {part.shape} ".encode() + part.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)


def _unpack(file: IO[bytes]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    parts = {}
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
            raise ValueError("it is too large")
        for name in archive.namelist():
            content = io.BytesIO(archive.read(name))  # This checks the CRC, before any parsing.
            parts[name.removesuffix(".npy")] = np.lib.format.read_array(content, allow_pickle=False)
    return dict(json.loads(parts["header"].tobytes())), parts


def _read(header: dict[str, Any], parts: dict[str, np.ndarray]) -> tuple[Model, str, Workspace]:
    if header["kind"] != _KIND:
        raise DataError(f"it holds {header['kind']!r}")
    if header["format"] not in range(1, _FORMAT + 1):
        raise DataError(
            f"it has format {header['format']!r} and this release reads up to {_FORMAT}; upgrade"
        )
    digest = parts.pop("digest", None)
    sealed = header["format"] > 1 or digest is not None
    if sealed and (digest is None or digest.tobytes() != _digest(parts).tobytes()):
        raise DataError(
            "it was edited or damaged, as its content does not fit its digest. The samples hold "
            "only for the model that they were learned with; fit the data again to change it"
        )
    model = Model.from_dict(header["model"])
    method = check.choice(header["method"], "method", ("joint", "paper"))
    capacity = check.count(header["capacity"], "capacity", 1, MAX_CAPACITY)
    w = new_memory(model, capacity, method != "paper")
    most = {"next_slot": capacity - 1, "culprit": len(model.states) - 1, "has_estimate": 1}
    for name, field in _COUNTERS.items():
        w[field] = check.count(header[name], name, 0, most.get(name, 2**62))
    most["next_refit"] = max(int(w["side.rows"]) - 1, 0)
    for name, field in _CURSORS.items():
        w[field] = check.count(header.get(name, 0), name, 0, most.get(name, 2**62))
    if len(header["contradictions"]) != len(model.states):
        raise DataError("its count of contradictions does not fit its model")
    for k, number in enumerate(header["contradictions"]):
        w["trust.contradictions"][k] = check.count(number, "contradictions", 0, 2**62)
    w["samples.count"] = count = check.count(len(parts["x"]), "the sample count", 0, capacity)
    slots = np.divmod(np.arange(count), BLOCK)
    for name in _TABLES:
        table = _by_sample(w[f"samples.{name}"])
        table[:] = _BLANK.get(name, 0.0)
        if name == "x":
            table[:] = np.clip(0.0, *w["side.domain"])[: len(model.states)]
        table[slots] = _checked(parts, name, (count, *table.shape[2:]))
    for name, view in _estimate_views(w).items():
        view[:] = _checked(parts, name, view.shape)
    if (w["samples.slack"] <= 0).any() or (w["samples.rho"] < 0).any():
        raise DataError("a sample has a negative error bound")
    if not sealed:
        format_1.audit(model, parts)
    return model, method, w


def _checked(parts: Mapping[str, np.ndarray], name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = parts[name]
    is_double = array.dtype.kind == "f" and array.itemsize == 8
    if array.shape != shape or not is_double or not (np.abs(array) <= CEILING).all():
        raise DataError(f"its part {name!r} does not fit its model")
    return array
