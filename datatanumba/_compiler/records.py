"""Records: classes that name the parts of a flat, pointer-free float64 buffer.

    class Sweep(Record):
        passes: int
        speed: Box
        theta: Array[Box] = sized("columns")
        distance: Matrix[Vec] = sized("blocks", "groups")

A field is an `int`, `bool`, `float`, `Vec`, `Box`, another record, or an `Array` or `Matrix` of one
of the first five. In a kernel, a record is one pointer:

    sweep.speed             the value of a field; assignable
    sweep.theta[j]          an element; assignable
    sweep.theta[j, k]       one more index picks a lane: a float of a `Vec`, a pair of a `Box`
    sweep.at.speed[k]       the same for a plain field
    sweep.distance[b] + g   the rest of a row, as an array

Python sees the same fields as NumPy views, through a `Workspace`.
"""

import functools
import inspect
import math
import typing
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, dataclass_transform, overload

from datatanumba._compiler.build import BLOCK, Build
from datatanumba._compiler.vectors import Box, Interval, Vec

_T = TypeVar("_T")
_Length = int | str | Callable[[Build], int | str]
LINE = 8  # Words in a cache line.


class Record:
    """Base of a record that kernels may write."""

    if TYPE_CHECKING:

        @property
        def at(self) -> Self:
            """The same record, for reading or writing one lane of a field in place."""


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Constants(Record):
    """Base of a record that Python writes and kernels only read. A write does not compile."""

    if TYPE_CHECKING:

        @property
        def edit(self) -> Self:
            """Like `at`, for an entry that stands in for Python between two ticks.

            That entry may write the fields, but must not read them. An export must not freeze them.
            """


class Array(Generic[_T]):
    """A row of values in a record."""

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, index: int) -> _T: ...
        @overload
        def __getitem__(self: "Array[Vec]", index: tuple[int, int]) -> float: ...
        @overload
        def __getitem__(self: "Array[Box]", index: tuple[int, int]) -> Interval: ...
        def __getitem__(self, index: Any) -> Any: ...

        @overload
        def __setitem__(self, index: int, value: _T) -> None: ...
        @overload
        def __setitem__(self: "Array[Vec]", index: tuple[int, int], value: float) -> None: ...
        @overload
        def __setitem__(self: "Array[Box]", index: tuple[int, int], value: Interval) -> None: ...
        def __setitem__(self, index: Any, value: Any) -> None: ...

        def __add__(self, skipped: int) -> Self: ...


class Matrix(Generic[_T]):
    """Rows of values in a record."""

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, index: int) -> Array[_T]: ...
        @overload
        def __getitem__(self, index: tuple[int, int]) -> _T: ...
        @overload
        def __getitem__(self: "Matrix[Vec]", index: tuple[int, int, int]) -> float: ...
        @overload
        def __getitem__(self: "Matrix[Box]", index: tuple[int, int, int]) -> Interval: ...
        def __getitem__(self, index: Any) -> Any: ...

        @overload
        def __setitem__(self, index: tuple[int, int], value: _T) -> None: ...
        @overload
        def __setitem__(self: "Matrix[Vec]", index: tuple[int, int, int], value: float) -> None: ...
        @overload
        def __setitem__(
            self: "Matrix[Box]", index: tuple[int, int, int], value: Interval
        ) -> None: ...
        def __setitem__(self, index: Any, value: Any) -> None: ...


def sized(*lengths: _Length) -> Any:
    """Give an array's lengths: numbers, names, or functions of the build that give either.

    A name that `Build.size` does not know is a length that the `Workspace` is given at set-up.
    """
    return lengths


class _BySample(tuple[_Length, ...]):
    pass


def by_sample(*lengths: _Length) -> Any:
    """Like `sized`, for vectors whose lanes are a block of samples."""
    return _BySample(lengths)


def only_with(feature: str) -> Any:
    """Leave a nested record out of the builds that lack `feature`."""
    return feature


class _Packed(tuple[_Length, ...]):
    pass


def packed(*lengths: _Length) -> Any:
    """Like `sized`, for a list that is indexed by `lane_of`, and so fills all `LANES`."""
    return _Packed(lengths)


def element_shape(kind: type, lanes: int) -> tuple[int, ...]:
    """Return the shape of one value in NumPy."""
    return (2, lanes) if kind is Box else (lanes,) if kind is Vec else ()


def aligned(words: int) -> int:
    """Round up to whole cache lines."""
    return -(-words // LINE) * LINE


@dataclass(frozen=True)
class Field:
    """A field in one build. If a length is still a name, the field lies behind its record.

    The record then holds the field's offset and lengths in its place.
    """

    kind: type
    lengths: tuple[int | str, ...]
    lanes: int
    is_packed: bool
    offset: int = 0

    @property
    def is_record(self) -> bool:
        """Whether it is another record."""
        return issubclass(self.kind, Record)

    @property
    def is_behind(self) -> bool:
        """Whether a length is chosen at set-up."""
        return any(isinstance(length, str) for length in self.lengths)


@dataclass(frozen=True)
class Layout:
    """Where the fields of a record lie, in words from its start."""

    fields: dict[str, Field]
    words: int


def _length(length: _Length, build: Build) -> int | str:
    length = length(build) if callable(length) else length
    fixed = build.size(length) if isinstance(length, str) else None
    return length if fixed is None else fixed


def _words(field: Field, build: Build) -> int:
    if field.is_record:
        return 0 if build.is_frozen(field.kind) else layout_of(field.kind, build).words
    if field.is_behind:
        return 1 + len(field.lengths)
    return math.prod([*map(int, field.lengths), *element_shape(field.kind, field.lanes)])


def layout_of(record: type, build: Build) -> Layout:
    """Lay a record out. Small fields come first, so that they share cache lines."""
    return _lay_out((record, build))


@functools.cache
def _lay_out(key: tuple[type, Build]) -> Layout:
    record, build = key
    declared = {}
    for name, hint in inspect.get_annotations(record).items():
        origin: Any = typing.get_origin(hint)
        rank = 1 if origin is Array else 2 if origin is Matrix else 0
        given = vars(record).get(name, ())
        if isinstance(given, str):
            if given not in build.features:
                continue
            given = ()
        lengths = tuple(_length(length, build) for length in given)
        if len(lengths) != rank:
            raise TypeError(f"{record.__name__}.{name} needs sized() with {rank} lengths")
        kinds: dict[type, int] = {_BySample: BLOCK, _Packed: build.lanes}
        kind, lanes = (
            typing.get_args(hint)[0] if rank else hint,
            kinds.get(type(given), build.width),
        )
        declared[name] = Field(kind, lengths, lanes, isinstance(given, _Packed))
    fields, end = {}, 0
    for name, field in sorted(declared.items(), key=lambda item: _words(item[1], build)):
        words = _words(field, build)
        start = aligned(end) if words >= LINE else end
        fields[name], end = replace(field, offset=start), start + words
    return Layout(fields, end)
