"""Compressed text, unpacked as it is read."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from ..table import MAX_BYTES, check_unpacked, damage, library

_KIND = "compressed file"
_ENOUGH_TO_EXTRAPOLATE = MAX_BYTES // 32
_Unpack = Callable[[BinaryIO], Any]


def _zstandard(file: BinaryIO) -> Any:
    module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    return library(module, file.name, "a Zstandard file", "zstd").open(file)


def _only_member(file: BinaryIO) -> Any:
    archive = zipfile.ZipFile(file)
    return archive.open(members(archive)[0])


UNPACKERS: dict[bytes, _Unpack] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstandard,
    b"PK\x03\x04": _only_member,
}


def members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The files in an archive, without the notes that macOS adds."""
    return [m for m in archive.infolist() if not (m.is_dir() or m.filename.startswith("__MACOSX"))]


def unpacked(path: Path, unpack: _Unpack) -> BinaryIO:
    """Open a compressed file. Reading raises DataError for damage, or past the size limit."""
    return io.BufferedReader(_Unpacked(path, unpack), 2**16)


class _Unpacked(io.RawIOBase):
    def __init__(self, path: Path, unpack: _Unpack) -> None:
        self._path, self._packed_size, self._size = path, path.stat().st_size, 0
        self._file = path.open("rb")
        with damage(path, _KIND):
            self._stream = unpack(self._file)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with damage(self._path, _KIND):
            size = int(self._stream.readinto(buffer))
        self._size += size
        check_unpacked(self._path, self._size)
        if self._size > _ENOUGH_TO_EXTRAPOLATE:
            # Do not unpack gigabytes only to refuse them. A log packs about evenly throughout.
            check_unpacked(self._path, 0.8 * self._size * self._packed_size / self._file.tell())
        return size

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()
