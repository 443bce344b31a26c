"""The buffer behind a record, and Python's view of its fields."""

import math
from collections.abc import Iterator, KeysView, Mapping
from typing import Any

import numpy as np

from datatanumba._base.errors import DataError
from datatanumba._compiler.build import Build
from datatanumba._compiler.records import LINE, Field, Record, aligned, element_shape, layout_of

# The record starts here. The first word holds one more than the code of the build.
START = LINE


class Workspace:
    """A zeroed buffer for one `record`. Indexing by a dotted name gives a NumPy view of a field.

    `sizes` gives the lengths that the build leaves open. A key with a dotted prefix applies to
    that part of the record alone.
    """

    def __init__(self, record: type, build: Build, sizes: Mapping[str, int] | None = None) -> None:
        self.record, self.build, self.sizes = record, build, dict(sizes or {})
        self._places: dict[str, tuple[int, tuple[int, ...], type]] = {}
        self._views: dict[str, np.ndarray] = {}
        headers = {0: [build.code + 1]}
        end = START + aligned(layout_of(record, build).words)
        for name, owner, field in _fields(record, build, "", START):
            start = owner + field.offset
            if field.is_record:
                self._places[name] = start, (layout_of(field.kind, build).words,), field.kind
                continue
            lengths = [self._length(name, length) for length in field.lengths]
            shape = (*lengths, *element_shape(field.kind, field.lanes))
            if field.is_behind:
                headers[start] = [end - owner, *lengths]
                start, end = end, aligned(end + math.prod(shape))
            self._places[name] = start, shape, field.kind
        self.buffer = _aligned_zeros(end)
        for start, header in headers.items():
            self.buffer[start : start + len(header)].view(np.int64)[:] = header

    @property
    def words(self) -> np.ndarray:
        """The record's own words. The name of a nested record gives the same for that one."""
        return self.buffer[START : START + layout_of(self.record, self.build).words]

    def records(self) -> dict[str, type]:
        """Return the class of each nested record, by its name."""
        return {name: kind for name, (*_, kind) in self._places.items() if issubclass(kind, Record)}

    def values(self) -> KeysView[str]:
        """Return the names of all other fields."""
        return {
            name: None for name, (*_, kind) in self._places.items() if not issubclass(kind, Record)
        }.keys()

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._views:
            start, shape, kind = self._places[name]
            words = self.buffer[start : start + math.prod(shape)]
            self._views[name] = (words.view(np.int64) if kind in (int, bool) else words).reshape(
                shape
            )
        return self._views[name]

    def __setitem__(self, name: str, value: Any) -> None:
        """Write `value` to the leading corner of a field."""
        corner: Any = (*map(slice, np.shape(value)), ...)
        self[name][corner] = value

    def __reduce__(self) -> tuple[Any, ...]:
        # Views would come back as arrays of their own, which no kernel writes.
        return (
            Workspace,
            (self.record, self.build, self.sizes),
            (self._places, self.buffer.tobytes()),
        )

    def __setstate__(self, state: tuple[Any, bytes]) -> None:
        places, content = state
        if places != self._places:
            raise DataError("this object was pickled by another release; use Inclusion.save")
        self.buffer[1:] = np.frombuffer(content)[1:]

    def __deepcopy__(self, memo: Any) -> "Workspace":
        twin = Workspace(self.record, self.build, self.sizes)
        twin.buffer[:] = self.buffer
        return twin

    def _length(self, field: str, length: int | str) -> int:
        if isinstance(length, int):
            return length
        path = field.split(".")[:-1]
        for depth in range(len(path), -1, -1):
            if (key := ".".join([*path[:depth], length])) in self.sizes:
                return self.sizes[key]
        raise KeyError(f"{self.record.__name__}.{field} needs the size {length!r}")


def _fields(
    record: type, build: Build, prefix: str, start: int
) -> Iterator[tuple[str, int, Field]]:
    """Yield each field with its dotted name and the start of the record that owns it."""
    for name, field in layout_of(record, build).fields.items():
        if not build.is_frozen(field.kind):
            yield prefix + name, start, field
        if field.is_record and not build.is_frozen(field.kind):
            yield from _fields(field.kind, build, f"{prefix}{name}.", start + field.offset)


def _aligned_zeros(words: int) -> np.ndarray:
    raw = np.full(words + LINE, 0.0)  # Written, so that no tick meets a fresh page.
    skip = -(raw.ctypes.data // 8) % LINE
    return raw[skip : skip + words]
