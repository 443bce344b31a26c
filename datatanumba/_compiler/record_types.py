"""Teach Numba the records of records.py: a field is a load or a store at a constant offset."""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils, errors, types
from numba.core.typing import templates
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from datatanumba._compiler.build import Build, PerBuild
from datatanumba._compiler.records import Constants, Record, element_shape, layout_of
from datatanumba._compiler.vector_types import PAIR, LanesType, check_index, declare, numba_type
from datatanumba._compiler.vectors import Box, Vec
from datatanumba._compiler.workspace import START

_R = TypeVar("_R", bound=Record)
_WORD, _INDEX = ir.DoubleType(), ir.IntType(64)
_PACKED, _FROZEN = "packed", "frozen"
_VIEWS = ("at", "edit")


class _RecordType(types.Type):
    def __init__(self, record: type, build: Build, view: str = "") -> None:
        self.record, self.build, self.view = record, build, view
        self.fields = layout_of(record, build).fields
        # In an export, those that are not frozen may be written from C.
        is_read_only = issubclass(record, Constants) and view != "edit"
        self.constant = build.is_frozen(record) if build.exact else is_read_only
        super().__init__(f"{record.__name__}.{view}".rstrip("."))

    @property
    def key(self) -> Any:
        return self.record, self.build, self.view

    def __reduce__(self) -> Any:
        return _RecordType, self.key


class _ArrayType(types.Type):
    """A pointer with `rank` lengths. `alias` names the memory, which no other name can reach."""

    def __init__(
        self, kind: type, rank: int, lanes: int, checked: bool, constant: bool, alias: str
    ) -> None:
        self.kind, self.rank, self.lanes, self.checked = kind, rank, lanes, checked
        self.constant, self.alias = constant, alias
        super().__init__(f"{'constant ' * constant}{kind.__name__}[{','.join(':' * rank)}]")

    @property
    def key(self) -> Any:
        return self.kind, self.rank, self.lanes, self.checked, self.constant, self.alias

    def with_rank(self, rank: int) -> "_ArrayType":
        return _ArrayType(self.kind, rank, *self.key[2:])


def _whole(record: _RecordType) -> Any:
    return ir.ArrayType(_WORD, layout_of(record.record, record.build).words)


@register_model(_RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, record: Any) -> None:
        # The length lets the linker promise LLVM that a field can always be read.
        super().__init__(manager, record, _whole(record).as_pointer())


@register_model(_ArrayType)
class _ArrayModel(models.PrimitiveModel):
    def __init__(self, manager: Any, array: Any) -> None:
        parts = [_WORD.as_pointer(), *[_INDEX] * array.rank]
        super().__init__(manager, array, ir.LiteralStructType(parts))


def opener(record: type[_R]) -> Callable[[np.ndarray], _R]:
    """Return the compiled function that views the buffer of a `Workspace` as its record."""

    def make(build: Build) -> Any:
        @intrinsic
        def open_record(typing_context: Any, buffer: Any) -> Any:
            def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                data = context.make_array(buffer)(context, builder, values[0]).data
                start = _step(builder, data, _INDEX(START))
                return builder.bitcast(start, _whole(signature.return_type).as_pointer())

            return _RecordType(record, build)(buffer), lower

        return open_record

    return cast(Callable[[np.ndarray], _R], PerBuild(make))


def frozen_symbol(record: type) -> str:
    """Name the constant that holds the content of a frozen record."""
    return f"{record.__module__}.{record.__qualname__}"


def _address(builder: Any, record: _RecordType, given: Any) -> Any:
    """Return where a record lies. Naming a frozen one at each use lets LLVM fold its fields."""
    if record.build.is_frozen(record.record):
        name, module = frozen_symbol(record.record), builder.module
        given = module.globals.get(name) or ir.GlobalVariable(module, _whole(record), name)
        given.global_constant = True
    return builder.bitcast(given, _whole(record).as_pointer())


def _step(builder: Any, pointer: Any, words: Any) -> Any:
    return builder.gep(builder.bitcast(pointer, _WORD.as_pointer()), [words], inbounds=True)


def _cells(builder: Any, pointer: Any, value_type: Any, lanes: int) -> list[Any]:
    """Return typed pointers to the one or two parts of a value."""
    is_vector = isinstance(value_type, LanesType)
    whole = value_type in (types.int64, types.boolean)
    part = ir.VectorType(_WORD, value_type.lanes) if is_vector else _INDEX if whole else _WORD
    offsets = (0, lanes) if value_type == PAIR or (is_vector and value_type.kind is Box) else (0,)
    return [builder.bitcast(_step(builder, pointer, _INDEX(i)), part.as_pointer()) for i in offsets]


def _describe(access: Any, place: _ArrayType) -> Any:
    """Tell LLVM what an access cannot overlap, so that values stay in registers across stores."""
    module = access.module
    root = module.add_metadata(["records"])
    name = module.add_metadata([place.alias, root, _INDEX(0)])
    access.set_metadata("tbaa", module.add_metadata([name, name, _INDEX(0)]))
    if place.constant:
        access.set_metadata("invariant.load", module.add_metadata([]))
    return access


def _load_by_lane(builder: Any, cell: Any) -> Any:
    """LLVM folds the load of a number from a constant, but not that of a long vector."""
    vector = ir.Constant(cell.type.pointee, ir.Undefined)
    for lane in map(_INDEX, range(vector.type.count)):
        vector = builder.insert_element(vector, builder.load(_step(builder, cell, lane)), lane)
    return vector


def _load(builder: Any, pointer: Any, value_type: Any, place: _ArrayType) -> Any:
    cells = _cells(builder, pointer, value_type, place.lanes)
    if place.alias == _FROZEN and isinstance(value_type, LanesType):
        parts = [_load_by_lane(builder, cell) for cell in cells]
    else:
        parts = [_describe(builder.load(cell, align=8), place) for cell in cells]
    if value_type == types.boolean:
        return cgutils.is_not_null(builder, parts[0])
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _store(builder: Any, pointer: Any, value_type: Any, place: _ArrayType, value: Any) -> None:
    if place.constant:
        raise errors.TypingError("a kernel cannot write to a record of constants")
    value = builder.zext(value, _INDEX) if value_type == types.boolean else value
    cells = _cells(builder, pointer, value_type, place.lanes)
    for i, cell in enumerate(cells):
        part = value if len(cells) == 1 else builder.extract_value(value, i)
        if isinstance(part.type, ir.VectorType):
            # LLVM would turn `x = min(x, y)` into a masked store, which is slow before AVX-512.
            kind, name = (
                ir.FunctionType(part.type, [part.type]),
                f"llvm.arithmetic.fence.v{part.type.count}f64",
            )
            part = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [part])
        _describe(builder.store(part, cell, align=8), place)


def _place(record: _RecordType, name: str) -> _ArrayType:
    """Describe a field's memory. Arrays of one kind share a name, as a kernel may take any."""
    field = record.fields[name]
    alias = field.kind.__name__ if field.lengths else f"{record.record.__name__}.{name}"
    alias = _PACKED if field.is_packed else alias
    alias = _FROZEN if record.build.is_frozen(record.record) else alias
    return _ArrayType(
        field.kind, len(field.lengths), field.lanes, record.build.checked, record.constant, alias
    )


def _value_type(place: _ArrayType) -> Any:
    return numba_type(place.kind, place.lanes, place.checked)


def _attribute_type(record: _RecordType, name: str) -> Any:
    if name in _VIEWS:
        return _RecordType(record.record, record.build, name)
    if name not in record.fields:
        return None
    place = _place(record, name)
    if issubclass(place.kind, Record):
        return _RecordType(place.kind, record.build)
    return place if place.rank or record.view else _value_type(place)


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Any:
        return _attribute_type(record, name)


@lower_getattr_generic(_RecordType)
def _get_attribute(context: Any, builder: Any, record: Any, base: Any, name: str) -> Any:
    if name in _VIEWS:
        return base
    field, wanted = record.fields[name], _attribute_type(record, name)
    exact = record.build.exact
    if exact and (record.record, name) in exact.pinned:
        return context.get_constant(wanted, exact.pinned[record.record, name])
    base = _address(builder, record, base)
    pointer = _step(builder, base, _INDEX(field.offset))
    if isinstance(wanted, _RecordType):
        return _address(builder, wanted, pointer)
    if not isinstance(wanted, _ArrayType):
        return _load(builder, pointer, wanted, _place(record, name))
    header = _ArrayType(int, 0, 1, False, True, "header")

    def stored(word: int) -> Any:
        return _load(builder, _step(builder, pointer, _INDEX(word)), types.int64, header)

    lengths = [
        stored(1 + i) if isinstance(length, str) else _INDEX(length)
        for i, length in enumerate(field.lengths)
    ]
    start = _step(builder, base, stored(0)) if field.is_behind else pointer
    return cgutils.make_anonymous_struct(builder, [start, *lengths])


@lower_setattr_generic(_RecordType)
def _set_attribute(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    record, given = signature.args
    wanted = _attribute_type(record, name)
    pointer = _step(builder, values[0], _INDEX(record.fields[name].offset))
    value = context.cast(builder, values[1], given, wanted)
    _store(builder, pointer, wanted, _place(record, name), value)


def _item_type(array: _ArrayType, index: Any) -> Any:
    depth = len(index) if isinstance(index, types.BaseTuple) else 1
    if depth < array.rank:
        return array.with_rank(array.rank - depth)
    if depth == array.rank:
        return _value_type(array)
    return types.float64 if array.kind is Vec else PAIR if array.kind is Box else None


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """Return the address of an item, and the lengths of the axes that no index has used."""
    array, index = signature.args[:2]
    pointer, *lengths = cgutils.unpack_tuple(builder, values[0], 1 + array.rank)
    is_tuple = isinstance(index, types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
    size = _element_words(array)
    strides = [builder.mul(length, size, flags=["nsw"]) for length in lengths[1:]] + [size]
    axes = [*zip(lengths, strides, strict=False), (_INDEX(array.lanes), _INDEX(1))]
    for value, kind, (length, stride) in zip(
        indices, index if is_tuple else [index], axes, strict=False
    ):
        position = context.cast(builder, value, kind, types.int64)
        if array.checked:
            check_index(context, builder, position, length, f"a {array}")
        pointer = _step(builder, pointer, builder.mul(position, stride, flags=["nsw"]))
    return pointer, lengths[len(indices) :]


def _element_words(array: _ArrayType) -> Any:
    return _INDEX(math.prod(element_shape(array.kind, array.lanes)))


def _get_signature(array: Any, index: Any) -> Any:
    item = _item_type(array, index) if isinstance(array, _ArrayType) else None
    return None if item is None else templates.signature(item, array, index)


def _set_signature(array: Any, index: Any, value: Any) -> Any:
    item = _item_type(array, index) if isinstance(array, _ArrayType) else None
    if item is not None and array.alias == _PACKED and getattr(value, "kind", None) is array.kind:
        item = value  # In an export it may be narrower, and then fills the first lanes.
    return None if item is None else templates.signature(types.none, array, index, item)


def _advance_signature(*given: Any) -> Any:
    if len(given) == 2 and isinstance(given[0], _ArrayType) and given[0].rank == 1:
        return templates.signature(given[0], given[0], types.int64)
    return None


declare(operator.getitem, _get_signature)
declare(operator.setitem, _set_signature)
declare(operator.add, _advance_signature)


@lower_builtin(operator.getitem, _ArrayType, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, lengths = _locate(context, builder, signature, values)
    if lengths:
        return cgutils.make_anonymous_struct(builder, [pointer, *lengths])
    return _load(builder, pointer, signature.return_type, signature.args[0])


@lower_builtin(operator.setitem, _ArrayType, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, _ = _locate(context, builder, signature, values)
    _store(builder, pointer, signature.args[2], signature.args[0], values[2])
    return context.get_dummy_value()


@lower_builtin(operator.add, _ArrayType, types.Integer)
def _advance(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, skipped = signature.args[0], values[1]
    pointer, length = cgutils.unpack_tuple(builder, values[0], 2)
    if array.checked:
        check_index(context, builder, skipped, builder.add(length, _INDEX(1)), f"a {array}")
    pointer = _step(builder, pointer, builder.mul(skipped, _element_words(array), flags=["nsw"]))
    return cgutils.make_anonymous_struct(builder, [pointer, builder.sub(length, skipped)])
