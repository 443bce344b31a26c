"""Named fields in a flat, pointer-free float64 buffer, for compiled code and for NumPy alike.

A `Layout` lists the fields once. In a kernel, a record is one pointer and each field sits at a
constant offset from it:

    w.count, w.start        the value of a field without a shape; assignable
    w.theta[j]              an element of a field with a shape; assignable
    w.theta[j, k]           one more index picks a lane: a float of a `VEC`, a pair of a `BOX`
    w.at.start[k]           the same for a field without a shape
    w.value[b, e]           an element of a `Table`, whose shape is chosen at set-up
    w.value[b] + first      the rest of that row, as an array

Indices are not checked. In Python, `Record` gives the same fields as NumPy views.
"""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing import templates
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from datatanumba._compiler.lanes import LANES, VECTOR, box_type, vec_type

_WORD = ir.DoubleType()
_INDEX = ir.IntType(64)
_ALIGNMENT = 8  # In words: one cache line.


@dataclass(frozen=True)
class Field:
    """A kind of value and how many of them there are: `VEC[9, 9]`."""

    kind: str
    shape: tuple[int, ...] = ()

    def __getitem__(self, shape: int | tuple[int, ...]) -> "Field":
        return Field(self.kind, shape if isinstance(shape, tuple) else (shape,))

    @property
    def array_shape(self) -> tuple[int, ...]:
        return self.shape + {"vec": (LANES,), "box": (2, LANES)}.get(self.kind, ())

    @property
    def words(self) -> int:
        return math.prod(self.array_shape)


INT, REAL, VEC, BOX = Field("int"), Field("real"), Field("vec"), Field("box")


@dataclass(frozen=True)
class Table:
    """A matrix of `element`s stored behind the record, which holds its offset and row length."""

    element: Field
    words = 2


class Layout:
    """The fields of a record and their offsets in words."""

    def __init__(self, name: str, /, **fields: "Field | Table | Layout") -> None:
        self.name, self.fields = name, fields
        self.offsets: dict[str, int] = {}
        self.words = 0
        # Small fields first, so that the ones in constant use share cache lines and pages.
        for key, field in sorted(fields.items(), key=lambda item: item[1].words):
            self.offsets[key] = _aligned(self.words) if field.words >= LANES else self.words
            self.words = self.offsets[key] + field.words
        _LAYOUTS[name] = self

    def opener(self) -> Any:
        """Return the compiled function that views a buffer as this record."""
        record_type = _RecordType(self.name, False)

        @intrinsic
        def open_record(typing_context: Any, buffer: Any) -> Any:
            def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                return context.make_array(buffer)(context, builder, values[0]).data

            return record_type(buffer), lower

        return open_record


_LAYOUTS: dict[str, Layout] = {}


def _aligned(words: int) -> int:
    return -(-words // _ALIGNMENT) * _ALIGNMENT


def _aligned_zeros(words: int) -> np.ndarray:
    raw = np.full(words + _ALIGNMENT, 0.0)  # Written, so that no tick meets a fresh page.
    skip = -(raw.ctypes.data // 8) % _ALIGNMENT
    return raw[skip : skip + words]


class Record:
    """A zeroed buffer with a layout. Indexing by name gives a NumPy view of a field."""

    def __init__(self, layout: Layout, tables: Mapping[str, tuple[int, int]] | None = None) -> None:
        self._layout, self._tables = layout, dict(tables or {})
        self._places = dict(_flatten(layout, "", 0))
        words, headers = _aligned(layout.words), {}
        for name, shape in self._tables.items():
            header, table = self._places[name]
            field = table.element[shape]
            owner = self._places[name.rpartition(".")[0]][0] if "." in name else 0
            headers[header] = words - owner, field[shape[1:]].words
            self._places[name] = words, field
            words = _aligned(words + field.words)
        self.buffer = _aligned_zeros(words)
        for offset, header in headers.items():
            self.buffer[offset : offset + 2].view(np.int64)[:] = header
        self._views: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._views:
            offset, field = self._places[name]
            words = self.buffer[offset : offset + field.words]
            typed = words.view(np.int64) if field.kind == "int" else words
            self._views[name] = typed.reshape(field.array_shape)
        return self._views[name]

    def __setitem__(self, name: str, value: Any) -> None:
        """Write `value` to the leading corner of a field."""
        corner: Any = (*map(slice, np.shape(value)), ...)
        self[name][corner] = value

    def __deepcopy__(self, memo: Any) -> "Record":
        twin = Record(self._layout, self._tables)
        twin.buffer[:] = self.buffer
        return twin


def _flatten(layout: Layout, prefix: str, base: int) -> Any:
    for name, field in layout.fields.items():
        yield prefix + name, (base + layout.offsets[name], field)
        if isinstance(field, Layout):
            yield from _flatten(field, f"{prefix}{name}.", base + layout.offsets[name])


class _RecordType(types.Type):
    def __init__(self, layout: str, by_lane: bool) -> None:
        self.layout, self.by_lane = layout, by_lane
        super().__init__(f"{layout}{'.at' * by_lane}")


class _ArrayType(types.Type):
    """A pointer to `field.shape` values; the first length is never needed, and so forgotten."""

    def __init__(self, field: Field) -> None:
        self.field = field[(0, *field.shape[1:])] if field.shape else field
        super().__init__(f"{field.kind}{list(self.field.shape)}")


class _TableType(types.Type):
    def __init__(self, element: Field) -> None:
        self.field = element[0, 0]
        super().__init__(f"table of {element.kind}")


@register_model(_RecordType)
@register_model(_ArrayType)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _WORD.as_pointer())


@register_model(_TableType)
class _TableModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.LiteralStructType([_WORD.as_pointer(), _INDEX]))


_VALUE_TYPES = {"int": types.int64, "real": types.float64, "vec": vec_type, "box": box_type}
_LANE_TYPES = {"vec": types.float64, "box": types.UniTuple(types.float64, 2)}


def _step(builder: Any, pointer: Any, words: Any) -> Any:
    return builder.gep(pointer, [_INDEX(words) if isinstance(words, int) else words], inbounds=True)


def _cells(builder: Any, pointer: Any, value_type: Any) -> list[Any]:
    """Return typed pointers to the one or two parts of a value."""
    parts = {types.int64: _INDEX, vec_type: VECTOR, box_type: VECTOR}
    part = parts.get(value_type, _WORD).as_pointer()
    offsets = (0, LANES) if value_type in (box_type, _LANE_TYPES["box"]) else (0,)
    return [builder.bitcast(_step(builder, pointer, offset), part) for offset in offsets]


def _load(builder: Any, pointer: Any, value_type: Any) -> Any:
    if isinstance(value_type, (_ArrayType, _RecordType)):
        return pointer
    parts = [builder.load(cell, align=8) for cell in _cells(builder, pointer, value_type)]
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _store(builder: Any, pointer: Any, value_type: Any, value: Any) -> None:
    cells = _cells(builder, pointer, value_type)
    for i, cell in enumerate(cells):
        builder.store(value if len(cells) == 1 else builder.extract_value(value, i), cell, align=8)


def _attribute_type(record: _RecordType, name: str) -> Any:
    if name == "at":
        return _RecordType(record.layout, True)
    field = _LAYOUTS[record.layout].fields.get(name)
    if isinstance(field, Field):
        return _ArrayType(field) if field.shape or record.by_lane else _VALUE_TYPES[field.kind]
    if isinstance(field, Table):
        return _TableType(field.element)
    return field and _RecordType(field.name, False)


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Any:
        return _attribute_type(record, name)


@lower_getattr_generic(_RecordType)
def _get_attribute(context: Any, builder: Any, record: Any, base: Any, name: str) -> Any:
    if name == "at":
        return base
    value_type = _attribute_type(record, name)
    pointer = _step(builder, base, _LAYOUTS[record.layout].offsets[name])
    if not isinstance(value_type, _TableType):
        return _load(builder, pointer, value_type)
    offset, row = (_load(builder, _step(builder, pointer, i), types.int64) for i in (0, 1))
    return cgutils.make_anonymous_struct(builder, [_step(builder, base, offset), row])


@lower_setattr_generic(_RecordType)
def _set_attribute(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    record, given = signature.args
    wanted = _attribute_type(record, name)
    pointer = _step(builder, values[0], _LAYOUTS[record.layout].offsets[name])
    _store(builder, pointer, wanted, context.cast(builder, values[1], given, wanted))


def _item_type(array: Any, index: Any) -> Any:
    if not isinstance(array, (_ArrayType, _TableType)):
        return None
    field, depth = array.field, len(index) if isinstance(index, types.BaseTuple) else 1
    if depth < len(field.shape):
        return _ArrayType(field[field.shape[depth:]])
    return (_VALUE_TYPES if depth == len(field.shape) else _LANE_TYPES)[field.kind]


def _item_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (array, index), (pointer, packed) = signature.args[:2], values[:2]
    if isinstance(index, types.BaseTuple):
        indices = list(zip(cgutils.unpack_tuple(builder, packed), index, strict=True))
    else:
        indices = [(packed, index)]
    field = array.field
    strides = [_INDEX(field[field.shape[i + 1 :]].words) for i in range(len(field.shape))]
    if isinstance(array, _TableType):
        pointer, strides[0] = (builder.extract_value(pointer, i) for i in (0, 1))
    for (value, value_type), stride in zip(indices, [*strides, _INDEX(1)], strict=False):
        position = context.cast(builder, value, value_type, types.int64)
        pointer = _step(builder, pointer, builder.mul(position, stride, flags=["nsw"]))
    return pointer


@templates.infer_global(operator.getitem)
class _GetItem(templates.AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        item = _item_type(*args)
        return None if item is None else templates.signature(item, *args)


@templates.infer_global(operator.setitem)
class _SetItem(templates.AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        item = _item_type(*args[:2])
        return None if item is None else templates.signature(types.none, *args[:2], item)


@templates.infer_global(operator.add)
class _Advance(templates.AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        if len(args) == 2 and isinstance(args[0], _ArrayType):
            return templates.signature(args[0], args[0], types.int64)
        return None


@lower_builtin(operator.add, _ArrayType, types.Integer)
@lower_builtin(operator.getitem, _ArrayType, types.Any)
@lower_builtin(operator.getitem, _TableType, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = _item_pointer(context, builder, signature, values)
    return _load(builder, pointer, signature.return_type)


@lower_builtin(operator.setitem, _ArrayType, types.Any, types.Any)
@lower_builtin(operator.setitem, _TableType, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = _item_pointer(context, builder, signature, values)
    _store(builder, pointer, signature.args[2], values[2])
    return context.get_dummy_value()
