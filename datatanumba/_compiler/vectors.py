"""`Vec`, `Box` and `Mask`: as many numbers, intervals or flags as there are lanes, as one value.

The classes serve twice. To mypy they are the types of the values in a kernel. While Numba compiles
that kernel, their operators run and emit LLVM vector instructions, so vectorisation does not depend
on the optimiser, and no sum is ever reordered. A scalar operand is copied to all lanes, and so is a
`(lo, hi)` tuple.

`Vec` arithmetic rounds to nearest. `Box` arithmetic rounds outward. Neither handles NaN or
infinity: callers keep them out, by checking whatever enters from a user or an expression.
"""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeAlias, cast, overload

from llvmlite import ir
from numba.core import cgutils

PHI = 2.0**-53 * (1.0 + 2.0**-40)
# Large enough that a product of three such terms is still a normal number.
ETA = 1e-100
_ULP = 2.0**-52

_INT = ir.IntType(32)

Interval: TypeAlias = tuple[float, float]
Point: TypeAlias = "Vec | float"
Range: TypeAlias = "Box | Interval"
Value: TypeAlias = "Vec | float | Box | Interval"


class _Lanes:
    """An LLVM vector under construction."""

    def __init__(self, builder: Any, value: Any) -> None:
        self._builder, self._value = builder, value

    @property
    def _count(self) -> int:
        return int(self._value.type.count)

    def _operand(self, other: "_Lanes | float") -> Any:
        if isinstance(other, _Lanes):
            return other._value
        return ir.Constant(ir.VectorType(ir.DoubleType(), self._count), [other] * self._count)

    def _emit(self, instruction: str, *others: "_Lanes | float") -> Self:
        operands = map(self._operand, others)
        return type(self)(
            self._builder, getattr(self._builder, instruction)(self._value, *operands)
        )


class Mask(_Lanes):
    """A flag in each lane."""

    def __and__(self, other: "Mask") -> "Mask":
        return self._emit("and_", other)

    def __or__(self, other: "Mask") -> "Mask":
        return self._emit("or_", other)

    def __invert__(self) -> "Mask":
        return self._emit("not_")

    def _select(self, yes: Point, no: Point, name: str = "") -> "Vec":
        chosen = self._builder.select(self._value, self._operand(yes), self._operand(no), name)
        return Vec(self._builder, chosen)


class Vec(_Lanes):
    """A number in each lane."""

    @overload
    def __add__(self, other: Point) -> "Vec": ...
    @overload
    def __add__(self, other: Range) -> "Box": ...
    def __add__(self, other: Value) -> "Vec | Box":
        return ends(self) + other if isinstance(other, Box | tuple) else self._emit("fadd", other)

    @overload
    def __sub__(self, other: Point) -> "Vec": ...
    @overload
    def __sub__(self, other: Range) -> "Box": ...
    def __sub__(self, other: Value) -> "Vec | Box":
        return ends(self) - other if isinstance(other, Box | tuple) else self._emit("fsub", other)

    @overload
    def __mul__(self, other: Point) -> "Vec": ...
    @overload
    def __mul__(self, other: Range) -> "Box": ...
    def __mul__(self, other: Value) -> "Vec | Box":
        return ends(other) * self if isinstance(other, Box | tuple) else self._emit("fmul", other)

    def __truediv__(self, other: Point) -> "Vec":
        return self._emit("fdiv", other)

    def __radd__(self, other: float) -> "Vec":
        return self + other

    def __rsub__(self, other: float) -> "Vec":
        return -self + other

    def __rmul__(self, other: float) -> "Vec":
        return self * other

    def __rtruediv__(self, other: float) -> "Vec":
        return Vec(self._builder, self._operand(other)) / self

    def __neg__(self) -> "Vec":
        return self._emit("fneg")

    def __lt__(self, other: Point) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Point) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Point) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Point) -> Mask:
        return self._compare(">=", other)

    def __getitem__(self, lane: int) -> float:
        return cast(float, self._builder.extract_element(self._value, lane))

    def __setitem__(self, lane: int, value: float) -> None:
        raise TypeError("only a record's lanes can be written: record.at.field[lane] = value")

    def _call(self, name: str, *others: Point) -> "Vec":
        kind = self._value.type
        signature = ir.FunctionType(kind, [kind] * (1 + len(others)))
        symbol = f"llvm.{name}.v{self._count}f64"
        function = cgutils.get_or_insert_function(self._builder.module, signature, symbol)
        operands = [self._value, *map(self._operand, others)]
        return Vec(self._builder, self._builder.call(function, operands))

    def _compare(self, relation: str, other: Point) -> Mask:
        flags = self._builder.fcmp_ordered(relation, self._value, self._operand(other))
        return Mask(self._builder, flags)

    def _min(self, other: Point) -> "Vec":
        return (self < other)._select(self, other)

    def _max(self, other: Point) -> "Vec":
        return (self > other)._select(self, other)

    # For the ends of boxes, which hold no NaN. By these names, an export may use one instruction.
    def _lesser(self, other: "Vec") -> "Vec":
        return (self < other)._select(self, other, "minnum")

    def _greater(self, other: "Vec") -> "Vec":
        return (self > other)._select(self, other, "maxnum")

    def _down(self) -> "Vec":
        return self - self._call("fabs")._call("fmuladd", PHI, ETA)

    def _up(self) -> "Vec":
        return self + self._call("fabs")._call("fmuladd", PHI, ETA)

    def _nudged(self, share: float) -> "Vec":
        return self._call("fabs")._call("fmuladd", share, self)

    def _fold(self, combine: Callable[["Vec", "Vec"], "Vec"]) -> float:
        """Reduce the lanes pairwise, halving the vector each time."""
        if self._count == 1:
            return self[_INT(0)]
        half = 1 << (self._count - 1).bit_length() - 1
        if 2 * half > self._count:
            # In the order of the next whole width, so that an export rounds as the host does.
            rest = self._count - half
            both = combine(self._part(0, rest), self._part(half, rest))._part(0, half, rest)
            picks = [i if i < rest else half + i for i in range(half)]
            return both._shuffled(self._part(0, half), picks)._fold(combine)
        return combine(self._part(0, half), self._part(half, half))._fold(combine)

    def _part(self, start: int, width: int, lanes: int | None = None) -> "Vec":
        """Take `width` lanes from `start`. If only so many `lanes` exist, repeat them."""
        return self._shuffled(self, [start + i % (lanes or width) for i in range(width)])

    def _shuffled(self, other: "Vec", picks: list[int]) -> "Vec":
        numbers = ir.Constant(ir.VectorType(_INT, len(picks)), picks)
        return Vec(self._builder, self._builder.shuffle_vector(self._value, other._value, numbers))


class Box:
    """An interval in each lane."""

    def __init__(self, lower: Vec, upper: Vec) -> None:
        self._lo, self._hi = lower, upper

    def __add__(self, other: Value) -> "Box":
        b = ends(other)
        # A sum does not underflow, so it needs no `ETA`.
        lower, upper = self._lo + b._lo, self._hi + b._hi
        return Box(lower._nudged(-_ULP), upper._nudged(_ULP))

    def __sub__(self, other: Value) -> "Box":
        return self + -ends(other)

    def __mul__(self, other: Value) -> "Box":
        factors = (other._lo, other._hi) if isinstance(other, Box) else (cast(Vec, other),)
        return _span([p * q for p in (self._lo, self._hi) for q in factors])

    def __truediv__(self, other: Point) -> "Box":
        """Divide by a nonzero point."""
        return _span([self._lo / other, self._hi / other])

    def __radd__(self, other: float) -> "Box":
        return self + other

    def __rsub__(self, other: float) -> "Box":
        return -self + other

    def __rmul__(self, other: float) -> "Box":
        return self * other

    def __neg__(self) -> "Box":
        return Box(-self._hi, -self._lo)

    def __and__(self, other: Range) -> "Box":
        """Intersect. The result may be empty."""
        b = ends(other)
        return Box(self._lo._greater(b._lo), self._hi._lesser(b._hi))

    def __getitem__(self, lane: int) -> Interval:
        return self._lo[lane], self._hi[lane]

    def __setitem__(self, lane: int, value: Interval) -> None:
        raise TypeError("only a record's lanes can be written: record.at.field[lane] = value")


def ends(value: Value) -> Box:
    """Read an operand, which by now is a `Vec` or a `Box`, as a box."""
    return value if isinstance(value, Box) else Box(cast(Vec, value), cast(Vec, value))


def _span(candidates: list[Vec]) -> Box:
    lower, upper = (functools.reduce(pick, candidates) for pick in (Vec._lesser, Vec._greater))
    return Box(lower._down(), upper._up())
