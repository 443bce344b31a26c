"""Recognise a log's format by its content, and failing that by its suffix."""

import io
import os
import re
import stat
import zipfile
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from datatanumba import DataError, ModelError

from ..table import MAX_BYTES, Table, check_unpacked, damage
from .arrays import ArrayTable, open_npz
from .dataflash import DataFlashTable
from .labview import open_lvm
from .matlab import open_mat
from .packed import UNPACKERS, members, unpacked
from .parquet import open_parquet
from .ros import BagTable
from .text import TextTable
from .tlog import TelemetryTable
from .ulog import ULogTable
from .workbook import sheet_as_text

_HEAD_BYTES = 1024
_HDF5 = b"\x89HDF\r\n"
_BY_CONTENT = {
    "ulog": rb"ULog\x01",
    "zip": rb"PK\x03\x04",
    "packed": b"|".join(map(re.escape, UNPACKERS)),
    "parquet": rb"PAR1[\0-\x1f]",
    "matlab": rb"MATLAB \d\.\d MAT-file|" + _HDF5,
    "ros": rb"#ROSBAG V|\x89MCAP",
    "dataflash": rb"\xa3\x95\x80|FMT, ?128, ?89",
    "labview": rb"(\xef\xbb\xbf|\xff\xfe)?\0?" + rb"\0?".join(b"%c" % c for c in b"LabVIEW Meas"),
    "a bare array": rb"\x93NUMPY",
    "an old Excel workbook": rb"\xd0\xcf\x11\xe0",
}
_BY_SUFFIX = {
    ".ulg": "ulog",
    ".npz": "zip",
    ".xlsx": "zip",
    ".parquet": "parquet",
    ".mat": "matlab",
    ".bag": "ros",
    ".db3": "ros",
    ".mcap": "ros",
    ".tlog": "tlog",
}


@dataclass(frozen=True)
class Options:
    """What a file may leave open about its own form."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ModelError(f"decimal must be '.' or ',', not {self.decimal!r}.")


def open_table(source: Any, wanted: Collection[str], options: Options) -> Table:
    """Open a log. `wanted` holds the names by which to find a header among other lines."""
    if hasattr(source, "items"):
        return ArrayTable(source, "the log")
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"a log is a path or a dictionary of columns, not {type(source).__name__}.")
    path = Path(source)
    if (path / "metadata.yaml").is_file():
        return BagTable(path)
    head = _head(path)
    kind = _kind(head) or _BY_SUFFIX.get(path.suffix.lower(), "text")
    kind = _kind_of_archive(path) if kind == "zip" else kind
    if options.sheet is not None and kind != "workbook":
        raise ModelError(f"{path} is no Excel workbook, so it has no sheet {options.sheet!r}.")
    text = partial(
        TextTable,
        wanted=wanted,
        encoding=options.encoding,
        decimal=options.decimal,
        progress=options.progress,
    )
    match kind:
        case "text":
            return text(str(path), lambda: path.open("rb"))
        case "packed":
            unpack = next(call for magic, call in UNPACKERS.items() if head.startswith(magic))
            with unpacked(path, unpack) as file:
                if _kind(file.read(_HEAD_BYTES)):
                    raise DataError(f"{path} is compressed, and holds no CSV. Unpack it first.")
            return text(str(path), lambda: unpacked(path, unpack))
        case "workbook":
            title, content = sheet_as_text(path, wanted, options.sheet)
            return text(f"{path}, sheet {title!r}", lambda: io.BytesIO(content), delimiters="\t")
        case "npz":
            return open_npz(path)
        case "parquet":
            return open_parquet(path)
        case "matlab":
            return open_mat(path, _HDF5 in (head[:6], head[512:518]))
        case "labview":
            return open_lvm(path, options.encoding)
        case "ulog":
            return ULogTable(path)
        case "dataflash":
            return DataFlashTable(path, head.startswith(b"FMT"))
        case "tlog":
            return TelemetryTable(path)
        case "ros":
            return BagTable(path)
    raise DataError(f"{path} is {kind}. Save it as CSV, as .xlsx, or as .npz with named arrays.")


def _head(path: Path) -> bytes:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise DataError(f"{path} is not a regular file. Give the path of a saved log.")
    if status.st_size > MAX_BYTES:
        raise DataError(f"{path} is over the limit of {MAX_BYTES // 2**30} GiB. Split the file.")
    if status.st_size == 0:
        raise DataError(f"{path} is empty.")
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _kind(head: bytes) -> str | None:
    return next((kind for kind, magic in _BY_CONTENT.items() if re.match(magic, head)), None)


def _kind_of_archive(path: Path) -> str:
    with damage(path, f"{path.suffix} file".strip()), zipfile.ZipFile(path) as archive:
        files = members(archive)
    check_unpacked(path, sum(member.file_size for member in files))
    names = [member.filename for member in files]
    if all(name.endswith(".npy") for name in names):
        return "npz"
    if "xl/workbook.xml" in names:
        return "workbook"
    if len(names) > 1:
        raise DataError(f"{path} is an archive of {len(names)} files. Unpack it, or export a CSV.")
    return "packed"
