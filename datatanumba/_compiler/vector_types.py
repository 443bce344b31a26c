"""Teach Numba the values of vectors.py, their operators, and functions written with them."""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba.core import cgutils, errors, types
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

from datatanumba._compiler.build import BLOCK, Build, PerBuild
from datatanumba._compiler.vectors import Box, Mask, Vec

_Function = TypeVar("_Function", bound=Callable[..., Any])
_INT = ir.IntType(32)
_SCALARS = {int: types.int64, bool: types.boolean, float: types.float64}
PAIR = types.UniTuple(types.float64, 2)


class LanesType(types.Type):
    """Numba's view of a `Vec`, a `Box` or a `Mask`."""

    def __init__(self, kind: type, lanes: int, checked: bool) -> None:
        self.kind, self.lanes, self.checked = kind, lanes, checked
        super().__init__(f"{kind.__name__}{lanes}{'c' * checked}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        element = ir.IntType(1) if numba_type.kind is Mask else ir.DoubleType()
        vector = ir.VectorType(element, numba_type.lanes)
        whole = ir.ArrayType(vector, 2) if numba_type.kind is Box else vector
        super().__init__(manager, numba_type, whole)


def numba_type(kind: type, lanes: int, checked: bool) -> Any:
    """Return Numba's type for `int`, `bool`, `float`, `Vec`, `Box` or `Mask`."""
    return _SCALARS.get(kind) or LanesType(kind, lanes, checked)


def check_index(context: Any, builder: Any, index: Any, length: Any, what: str) -> None:
    """Emit code that raises unless `0 <= index < length`."""
    with builder.if_then(builder.icmp_unsigned(">=", index, length), likely=False):
        message = f"an index of {what} is out of range in the kernel {context.fndesc.qualname}"
        context.call_conv.return_user_exc(builder, IndexError, (message,))


def _kind(given: Any) -> type:
    if isinstance(given, LanesType):
        return given.kind
    return Box if isinstance(given, types.UniTuple) else Vec


def _widest(given: Any) -> type:
    return Box if Box in map(_kind, given) else Vec


def _lanes_of(given: Any, default: int) -> int:
    """Return the lanes of the vectors among some arguments. With none, the default applies."""
    counts = {each.lanes for each in given if isinstance(each, LanesType)}
    if len(counts) > 1:
        raise errors.TypingError("the lanes of one operand are samples, and those of another not")
    return counts.pop() if counts else default


def _unwrap(context: Any, builder: Any, lanes: int, given: Any, value: Any) -> Any:
    if isinstance(given, types.Number):
        blank = ir.Constant(ir.VectorType(ir.DoubleType(), lanes), ir.Undefined)
        number = context.cast(builder, value, given, types.float64)
        first = builder.insert_element(blank, number, _INT(0))
        zeros = ir.Constant(ir.VectorType(_INT, lanes), None)
        return Vec(builder, builder.shuffle_vector(first, blank, zeros))
    if _kind(given) is not Box:
        return _kind(given)(builder, value)
    halves = [builder.extract_value(value, i) for i in (0, 1)]
    if isinstance(given, LanesType):
        return Box(*(Vec(builder, half) for half in halves))
    return Box(*(_unwrap(context, builder, lanes, given.dtype, half) for half in halves))


def _wrap(builder: Any, result: Any) -> Any:
    if isinstance(result, Box):
        return cgutils.pack_array(builder, [result._lo._value, result._hi._value])
    if isinstance(result, tuple):
        return cgutils.pack_array(builder, result)
    return result._value if isinstance(result, Vec | Mask) else result


def declare(key: Any, signature_of: Callable[..., Any]) -> None:
    """Type calls of `key` by `signature_of(*argument_types)`, which gives `None` to refuse."""

    class Template(templates.AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            return signature_of(*map(types.unliteral, args))

    Template.key = key
    templates.infer_global(key, types.Function(Template))


def _lowering(emit: Callable[..., Any], lanes: int = 0) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = _lanes_of(signature.args, lanes)
        pairs = zip(signature.args, values, strict=True)
        return _wrap(builder, emit(*(_unwrap(context, builder, count, *pair) for pair in pairs)))

    return lower


def lanewise(
    emit: _Function, result: Callable[[Any], type] | None = None, lanes: int = 0
) -> _Function:
    """Make `emit` callable from kernels. It runs as they compile, with scalars copied to lanes."""
    declared = inspect.get_annotations(emit)["return"]

    @functools.cache
    def make(lanes: int, checked: bool) -> Any:
        def key() -> None: ...

        def signature_of(*given: Any) -> Any:
            kind = result(given) if result else declared
            return numba_type(kind, _lanes_of(given, lanes), checked)(*given)

        key.__name__ = key.__qualname__ = emit.__name__
        declare(key, signature_of)
        lower_builtin(key, types.VarArg(types.Any))(_lowering(emit, lanes))
        return key

    def for_build(build: Build) -> Any:
        return make(lanes or build.width, build.checked)

    return cast(_Function, PerBuild(for_build))


def blockwise(emit: _Function) -> _Function:
    """Like `lanewise`, for a function of scalars that gives a block of samples."""
    return lanewise(emit, lanes=BLOCK)


def as_wide_as(*positions: int) -> Callable[[_Function], _Function]:
    """Like `lanewise`, for a result that is a `Box` if any of these arguments is one."""
    return lambda emit: lanewise(emit, lambda given: _widest(given[i] for i in positions))


def _operator(key: Any, emit: Callable[..., Any], kind: type | None = None) -> None:
    def signature_of(*given: Any) -> Any:
        vectors = [each for each in given if isinstance(each, LanesType)]
        if not vectors:
            return None
        first = vectors[0]
        result = kind or (Mask if first.kind is Mask else _widest(given))
        return LanesType(result, _lanes_of(given, 0), first.checked)(*given)

    declare(key, signature_of)
    if key in (operator.neg, operator.invert):
        lower_builtin(key, LanesType)(_lowering(emit))
        return
    for other in (LanesType, types.Number, types.UniTuple):
        lower_builtin(key, LanesType, other)(_lowering(emit))
    lower_builtin(key, types.Number, LanesType)(_lowering(emit))


for _name in ("add", "sub", "mul", "truediv", "and_", "or_"):
    for _key in (_name, "i" + _name.rstrip("_")):
        _operator(getattr(operator, _key), getattr(operator, _name))
for _each in (operator.neg, operator.invert):
    _operator(_each, _each)
for _comparison in (operator.lt, operator.le, operator.gt, operator.ge):
    _operator(_comparison, _comparison, Mask)


def _lane_signature(vector: Any, index: Any) -> Any:
    if isinstance(vector, LanesType) and isinstance(index, types.Integer):
        return (PAIR if vector.kind is Box else types.float64)(vector, types.int64)
    return None


declare(operator.getitem, _lane_signature)


@lower_builtin(operator.getitem, LanesType, types.Integer)
def _lower_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector, index = signature.args[0], values[1]
    if vector.checked:
        check_index(context, builder, index, index.type(vector.lanes), "a lane")
    # The mask lets LLVM load one lane from memory, and not all of them.
    if vector.lanes.bit_count() == 1:
        index = builder.and_(index, index.type(vector.lanes - 1))
    return _wrap(builder, _unwrap(context, builder, vector.lanes, vector, values[0])[index])
