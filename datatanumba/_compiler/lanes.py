"""Sixteen numbers (`Vec`) or sixteen intervals (`Box`) as one value, in vector registers.

The lanes hold the states, the inputs, or a block of sixteen samples. Each function here runs while
Numba compiles its caller and emits LLVM vector instructions, so vectorisation does not depend on
the optimiser, and no sum is ever reordered. A scalar argument is copied to all lanes, and so is a
`(lo, hi)` tuple.

`Vec` arithmetic rounds to nearest. `Box` arithmetic rounds outward. Neither handles NaN or
infinity: callers keep them out, by checking whatever enters from a user or an expression.
"""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

LANES = 16
PHI = 2.0**-53 * (1.0 + 2.0**-40)
# Large enough that a product of three such terms is still a normal number.
ETA = 1e-100
# `pad` covers this relative error: a thousand roundings of sums and products of non-negatives.
PAD = 2.0**-43

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)

Vec = Any
Box = Any
Mask = Any

_LLVM_TYPES = {
    "Vec": VECTOR,
    "Box": ir.ArrayType(VECTOR, 2),
    "Mask": ir.VectorType(ir.IntType(1), LANES),
}


class _LanesType(types.Type):
    """Numba's view of a `Vec`, a `Box` or a `Mask`."""


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_TYPES[numba_type.name])


vec_type, box_type, mask_type = _LanesType("Vec"), _LanesType("Box"), _LanesType("Mask")


class _V:
    """A vector under construction. Its operators emit instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def like(self, other: "_V | float") -> Any:
        return other.value if isinstance(other, _V) else ir.Constant(VECTOR, [other] * LANES)

    def emit(self, instruction: str, other: "_V | float") -> "_V":
        return _V(self.builder, getattr(self.builder, instruction)(self.value, self.like(other)))

    def call(self, name: str, *others: "_V | float") -> "_V":
        signature = ir.FunctionType(VECTOR, [VECTOR] * (1 + len(others)))
        symbol = f"llvm.{name}.v{LANES}f64"
        function = cgutils.get_or_insert_function(self.builder.module, signature, symbol)
        return _V(self.builder, self.builder.call(function, [self.value, *map(self.like, others)]))

    def compare(self, relation: str, other: "_V | float") -> "_V":
        return _V(self.builder, self.builder.fcmp_ordered(relation, self.value, self.like(other)))

    def select(self, yes: "_V | float", no: "_V | float") -> "_V":
        return _V(self.builder, self.builder.select(self.value, self.like(yes), self.like(no)))

    def __add__(self, other: "_V | float") -> "_V":
        return self.emit("fadd", other)

    def __sub__(self, other: "_V | float") -> "_V":
        return self.emit("fsub", other)

    def __mul__(self, other: "_V | float") -> "_V":
        return self.emit("fmul", other)

    def __truediv__(self, other: "_V | float") -> "_V":
        return self.emit("fdiv", other)

    def __neg__(self) -> "_V":
        return _V(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "_V":
        return self.call("fabs")

    def min(self, other: "_V | float") -> "_V":
        return self.compare("<", other).select(self, other)

    def max(self, other: "_V | float") -> "_V":
        return self.compare(">", other).select(self, other)

    def down(self) -> "_V":
        return self - abs(self).call("fmuladd", PHI, ETA)

    def up(self) -> "_V":
        return self + abs(self).call("fmuladd", PHI, ETA)

    def lane(self, index: Any) -> Any:
        return self.builder.extract_element(self.value, index)

    def fold(self, combine: Callable[["_V", "_V"], "_V"]) -> Any:
        """Reduce the lanes pairwise, halving the vector each time."""
        result, width = self, LANES
        while width > 1:
            width //= 2
            low, high = (result.part(start, width) for start in (0, width))
            result = combine(low, high)
        return result.lane(_INT(0))

    def part(self, start: int, width: int) -> "_V":
        picks = ir.Constant(ir.VectorType(_INT, width), list(range(start, start + width)))
        return _V(self.builder, self.builder.shuffle_vector(self.value, self.value, picks))


class _B(NamedTuple):
    """A box under construction."""

    lo: _V
    hi: _V


def _splat(builder: Any, scalar: Any) -> _V:
    blank = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, scalar, _INT(0))
    zeros = ir.Constant(ir.VectorType(_INT, LANES), None)
    return _V(builder, builder.shuffle_vector(first, blank, zeros))


def _is_box(numba_type: Any) -> bool:
    return numba_type == box_type or isinstance(numba_type, types.UniTuple)


def _unwrap(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    if isinstance(numba_type, types.Number):
        return _splat(builder, context.cast(builder, value, numba_type, types.float64))
    if not _is_box(numba_type):
        return _V(builder, value)
    part = vec_type if numba_type == box_type else numba_type.dtype
    return _B(*(_unwrap(context, builder, part, builder.extract_value(value, i)) for i in (0, 1)))


def _wrap(builder: Any, result: Any) -> Any:
    if isinstance(result, tuple):
        return cgutils.pack_array(builder, [_wrap(builder, part) for part in result])
    return result.value if isinstance(result, _V) else result


def _register(key: Any, result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Teach Numba the call `key`: `result` types it, and `emit` builds it."""

    class Template(templates.AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            args = tuple(map(types.unliteral, args))
            returned = result(*args)
            return None if returned is None else templates.signature(returned, *args)

    Template.key = key
    templates.infer_global(key, types.Function(Template))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return _wrap(builder, emit(*(_unwrap(context, builder, *pair) for pair in pairs)))

    arity = len(inspect.signature(emit).parameters)
    if key.__module__ == __name__:
        lower_builtin(key, *[types.Any] * arity)(lower)
    elif arity == 1:
        lower_builtin(key, _LanesType)(lower)
    else:
        for other in (_LanesType, types.Number, types.UniTuple):
            lower_builtin(key, _LanesType, other)(lower)
        lower_builtin(key, types.Number, _LanesType)(lower)


def _widest(*args: Any) -> Any:
    return box_type if any(map(_is_box, args)) else vec_type


def _function(returns: Any) -> Callable[[Callable[..., Any]], Any]:
    def register(emit: Callable[..., Any]) -> Any:
        _register(emit, returns if inspect.isfunction(returns) else lambda *args: returns, emit)
        return emit

    return register


def _operator(key: Any, returns: Any = None) -> Callable[[Callable[..., Any]], Any]:
    def result(*args: Any) -> Any:
        if not any(isinstance(arg, _LanesType) for arg in args):
            return None
        return returns or (mask_type if mask_type in args else _widest(*args))

    def register(emit: Callable[..., Any]) -> Any:
        _register(key, result, emit)
        return emit

    return register


def _ends(a: Any) -> _B:
    return a if isinstance(a, _B) else _B(a, a)


def _points(*values: Any) -> bool:
    return not any(isinstance(value, _B) for value in values)


def _span(*candidates: _V) -> _B:
    lo, hi = functools.reduce(_V.min, candidates), functools.reduce(_V.max, candidates)
    return _B(lo.down(), hi.up())


@_operator(operator.iadd)
@_operator(operator.add)
def _add(a: Any, b: Any) -> Any:
    if _points(a, b):
        return a + b
    a, b = _ends(a), _ends(b)
    return _B((a.lo + b.lo).down(), (a.hi + b.hi).up())


@_operator(operator.neg)
def _neg(a: Any) -> Any:
    return -a if _points(a) else _B(-a.hi, -a.lo)


@_operator(operator.isub)
@_operator(operator.sub)
def _sub(a: Any, b: Any) -> Any:
    return a - b if _points(a, b) else _add(a, _neg(b))


@_operator(operator.mul)
def _mul(a: Any, b: Any) -> Any:
    if _points(a, b):
        return a * b
    left, right = (value if isinstance(value, _B) else (value,) for value in (a, b))
    return _span(*(p * q for p in left for q in right))


@_operator(operator.truediv)
def _div(a: Any, b: _V) -> Any:
    """Divide by a nonzero point."""
    return a / b if _points(a) else _span(a.lo / b, a.hi / b)


@_operator(operator.iand)
@_operator(operator.and_)
def _and(a: Any, b: Any) -> Any:
    """Intersect boxes (the result may be empty), or combine masks."""
    return a.emit("and_", b) if _points(a, b) else _B(a.lo.max(b.lo), a.hi.min(b.hi))


@_operator(operator.ior)
@_operator(operator.or_)
def _or(a: _V, b: _V) -> _V:
    return a.emit("or_", b)


@_operator(operator.invert)
def _invert(a: _V) -> _V:
    return _V(a.builder, a.builder.not_(a.value))


_operator(operator.lt, mask_type)(lambda a, b: a.compare("<", b))
_operator(operator.le, mask_type)(lambda a, b: a.compare("<=", b))
_operator(operator.gt, mask_type)(lambda a, b: a.compare(">", b))
_operator(operator.ge, mask_type)(lambda a, b: a.compare(">=", b))


@templates.infer_global(operator.getitem)
class _LaneTemplate(templates.AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        if args[0] in (vec_type, box_type) and isinstance(args[1], types.Integer):
            returned = types.float64 if args[0] == vec_type else types.UniTuple(types.float64, 2)
            return templates.signature(returned, args[0], types.intp)
        return None


@lower_builtin(operator.getitem, _LanesType, types.Integer)
def _lower_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    lanes = _unwrap(context, builder, signature.args[0], values[0])
    # The mask lets LLVM load one lane from memory, and not all of them.
    index = builder.and_(values[1], values[1].type(LANES - 1))
    if isinstance(lanes, _B):
        return _wrap(builder, (lanes.lo.lane(index), lanes.hi.lane(index)))
    return lanes.lane(index)


@_function(vec_type)
def splat(x: Any) -> Vec:
    """Copy a number to all lanes."""
    return x


@_function(box_type)
def box(lower: Any, upper: Any) -> Box:
    """Make a box from its ends."""
    return _B(lower, upper)


@_function(box_type)
def point(x: Any) -> Box:
    """Make a box of zero width."""
    return _B(x, x)


@_function(vec_type)
def lo(a: Any) -> Vec:
    """Return the lower ends."""
    return a.lo


@_function(vec_type)
def hi(a: Any) -> Vec:
    """Return the upper ends."""
    return a.hi


@_function(vec_type)
def mid(a: Any) -> Vec:
    """Return a point near the middle."""
    return (a.lo + a.hi) * 0.5


@_function(vec_type)
def rad(a: Any) -> Vec:
    """Bound the distance from `mid(a)` to either end."""
    centre = mid(a)
    return (a.hi - centre).max(centre - a.lo).up()


@_function(vec_type)
def mag(a: Any) -> Vec:
    """Return the largest absolute value."""
    return abs(a) if _points(a) else (-a.lo).max(a.hi)


@_function(box_type)
def widen(a: Any, radius: Any) -> Box:
    """Enclose `a ± radius`, for a box or a point `a`."""
    return _add(_ends(a), _B(-radius, radius))


@_function(box_type)
def hull(a: Any, b: Any) -> Box:
    """Return the smallest box that holds both boxes or points."""
    a, b = _ends(a), _ends(b)
    return _B(a.lo.min(b.lo), a.hi.max(b.hi))


@_function(lambda a, limits: _widest(a))
def clip(a: Any, limits: Any) -> Any:
    """Move a point, or both ends of a box, into `limits`. A NaN becomes the lower limit."""
    if _points(a):
        return a.max(limits.lo).min(limits.hi)
    return _B(clip(a.lo, limits), clip(a.hi, limits))


@_function(vec_type)
def minimum(a: Any, b: Any) -> Vec:
    """Return the smaller, or `b` if either is NaN."""
    return a.min(b)


@_function(vec_type)
def maximum(a: Any, b: Any) -> Vec:
    """Return the larger, or `b` if either is NaN."""
    return a.max(b)


@_function(vec_type)
def fma(a: Any, b: Any, c: Any) -> Vec:
    """Return `a * b + c`, with one rounding or two."""
    return a.call("fmuladd", b, c)


@_function(vec_type)
def root(a: Any) -> Vec:
    """Return the square root."""
    return a.call("sqrt")


@_function(vec_type)
def pad(a: Any) -> Vec:
    """Turn a computed sum or product of non-negative terms into an upper bound."""
    return a.call("fmuladd", 1.0 + PAD, ETA)


@_function(_widest)
def where(mask: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane."""
    if _points(yes, no):
        return mask.select(yes, no)
    return _B(*(mask.select(*pair) for pair in zip(_ends(yes), _ends(no), strict=True)))


@_function(mask_type)
def empty(a: Any) -> Mask:
    """Mark the lanes that hold no number."""
    return _invert(a.lo.compare("<=", a.hi))


@_function(mask_type)
def inside(a: Any, b: Any) -> Mask:
    """Mark the lanes where the box or point `a` lies in `b`."""
    a = _ends(a)
    return _and(a.lo.compare(">=", b.lo), a.hi.compare("<=", b.hi))


@_function(mask_type)
def interior(a: Any, b: Any) -> Mask:
    """Mark the lanes where `a` lies in `b` and touches neither end."""
    return _and(a.lo.compare(">", b.lo), a.hi.compare("<", b.hi))


@_function(mask_type)
def lane_mask(index: Any) -> Mask:
    """Mark the one lane `index`."""
    return index.compare(
        "==", _V(index.builder, ir.Constant(VECTOR, [float(i) for i in range(LANES)]))
    )


@_function(types.int64)
def bits(mask: Any) -> int:
    """Pack a mask into an integer, lane 0 lowest."""
    return mask.builder.zext(mask.builder.bitcast(mask.value, ir.IntType(LANES)), ir.IntType(64))


@_function(types.boolean)
def some(mask: Any) -> bool:
    """Say whether any lane is marked."""
    return mask.builder.icmp_unsigned("!=", bits(mask), ir.IntType(64)(0))


@_function(types.boolean)
def every(mask: Any) -> bool:
    """Say whether all lanes are marked."""
    return mask.builder.not_(some(_invert(mask)))


@_function(types.int64)
def first_lane(mask: Any) -> int:
    """Return the lowest marked lane, or 64 if there is none."""
    return mask.builder.cttz(bits(mask), ir.IntType(1)(0))


@_function(types.float64)
def total(a: Any) -> float:
    """Sum the lanes."""
    return a.fold(operator.add)


@_function(types.float64)
def greatest(a: Any) -> float:
    """Return the largest lane."""
    return a.fold(_V.max)


@_function(types.float64)
def least(a: Any) -> float:
    """Return the smallest lane."""
    return a.fold(_V.min)
