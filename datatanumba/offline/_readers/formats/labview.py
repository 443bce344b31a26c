"""LabVIEW measurement files (`.lvm`)."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.basics import Array
from ..table import check_rows, damage, library
from .arrays import ArrayTable
from .text import text_encoding

_CLOCK = "X_Value"


def open_lvm(path: Path, encoding: str | None) -> ArrayTable:
    """Join the segments of a file. Channels that have their own times fill their own rows."""
    lvm_read = library("lvm_read", path, "a LabVIEW file", None)
    with path.open("rb") as raw:
        encoding = text_encoding(path, raw.read(2**16), encoding)
    text = path.read_text(encoding=encoding, errors="replace")
    check_rows(path, text.count("\n"))
    text = re.sub(r" +$", "", text, flags=re.M)
    # The library ends a segment at each empty line, so keep only those before a segment's header.
    text = re.sub(r"\n[\t, \n]*\n(?=(\w*))", lambda m: "\n\n" if m[1][:1].isalpha() else "\n", text)
    separator = "," if re.match(r"LabVIEW Measurement,", text) else "\t"
    with damage(path, "LabVIEW file"):
        # Not `read`, which would load and write a pickle beside the file.
        file = lvm_read.read_str(text, separator)
        segments = [_columns(file[i]) for i in range(file["Segments"])]
        names = dict.fromkeys(name for segment in segments for name in segment)
        columns = {
            name: np.concatenate([s.get(name, s[_CLOCK] * np.nan) for s in segments])
            for name in names
        }
    warnings = []
    if _is_cut(text, separator):
        columns = {name: values[:-1] for name, values in columns.items()}
        warnings.append(f"{path}: skipped 1 half-written last line.")
    return ArrayTable(columns, str(path), in_seconds=True, skips=warnings)


def _is_cut(text: str, separator: str) -> bool:
    """Whether the last line has no end, and fewer cells or decimals than the line above."""
    *_, above, last = (line.split(separator) for line in ["", *text.rsplit("\n", 2)])
    if last == [""] or len(last) < len(above):
        return last != [""]
    return len(last[-1].lstrip("-0123456789")) < len(above[-1].lstrip("-0123456789"))


def _columns(segment: dict[str, Any]) -> dict[str, Array]:
    data, names = segment["data"], segment["Channel names"]
    channels: list[tuple[str, Array, Array]] = []
    clock = None
    for name, values in zip(names, data.T, strict=False):
        if name == _CLOCK:
            clock = values if np.isfinite(values).any() else None
        elif name != "Comment":
            if name in (other for other, _, _ in channels):
                name = f"{name} {len(channels)}"
            times = _regular(segment, len(channels), len(data)) if clock is None else clock
            channels.append((name, times, values))
    first = channels[0][1]
    if all(np.array_equal(times, first, equal_nan=True) for _, times, _ in channels):
        return {_CLOCK: first} | {name: values for name, _, values in channels}
    filled = [np.isfinite(times) & ~np.isnan(values) for _, times, values in channels]
    merged = np.unique(np.concatenate([c[1][f] for c, f in zip(channels, filled, strict=True)]))
    columns = {_CLOCK: merged}
    for (name, times, values), rows in zip(channels, filled, strict=True):
        columns[name] = np.full(len(merged), np.nan)
        columns[name][np.searchsorted(merged, times[rows])] = values[rows]
    return columns


def _regular(segment: dict[str, Any], channel: int, rows: int) -> Array:
    """The times of a channel from its header."""
    start, step = (
        [value for value in segment.get(key, ()) if np.isfinite(value)] for key in ("X0", "Delta_X")
    )
    if not step:
        raise ValueError("it has neither times nor Delta_X")
    return (start or [0.0])[channel % max(len(start), 1)] + step[channel % len(step)] * np.arange(
        rows
    )
