"""The vocabulary of the kernels: functions of `Vec`, `Box` and `Mask`.

The lanes hold the states, the inputs, or a block of samples. See vectors.py for the operators.
"""

from typing import Any, cast, overload

import numpy as np
from llvmlite import ir

from datatanumba._compiler.build import BLOCK, LANE_BITS, LANES
from datatanumba._compiler.jit import inline
from datatanumba._compiler.records import Array
from datatanumba._compiler.vector_types import as_wide_as, blockwise, lanewise
from datatanumba._compiler.vectors import ETA, Box, Interval, Mask, Point, Range, Value, Vec, ends

__all__ = [
    "BLOCK",
    "ETA",
    "LANES",
    "PAD",
    "Box",
    "Interval",
    "Mask",
    "Vec",
    "bits",
    "block",
    "blocks_for",
    "box",
    "clip",
    "empty",
    "every",
    "first_lane",
    "first_samples",
    "fma",
    "gather",
    "greatest",
    "hi",
    "hull",
    "inside",
    "interior",
    "lane_mask",
    "lane_of",
    "least",
    "lo",
    "mag",
    "maximum",
    "mid",
    "minimum",
    "nearest_integer",
    "pad",
    "point",
    "rad",
    "root",
    "some",
    "splat",
    "total",
    "where",
    "widen",
]  # fmt: skip

# `pad` covers this relative error: a thousand roundings of sums and products of non-negatives.
PAD = 2.0**-43


def _vec(x: Point) -> Vec:
    """A scalar argument has been copied to all lanes before a body below runs."""
    return cast(Vec, x)


def _mid(a: Box) -> Vec:
    return (a._lo + a._hi) * 0.5


def _bits(mask: Mask) -> Any:
    packed = mask._builder.bitcast(mask._value, ir.IntType(mask._count))
    return mask._builder.zext(packed, ir.IntType(64))


@lanewise
def splat(x: float) -> Vec:
    """Copy a number to all lanes."""
    return _vec(x)


@blockwise
def block(x: float) -> Vec:
    """Copy a number to all samples of a block."""
    return _vec(x)


@lanewise
def box(lower: Point, upper: Point) -> Box:
    """Make a box from its ends."""
    return Box(_vec(lower), _vec(upper))


@lanewise
def point(x: Point) -> Box:
    """Make a box of zero width."""
    return ends(x)


@lanewise
def lo(a: Box) -> Vec:
    """Return the lower ends."""
    return a._lo


@lanewise
def hi(a: Box) -> Vec:
    """Return the upper ends."""
    return a._hi


@lanewise
def mid(a: Box) -> Vec:
    """Return a point near the middle."""
    return _mid(a)


@lanewise
def rad(a: Box) -> Vec:
    """Bound the distance from `mid(a)` to either end."""
    centre = _mid(a)
    return (a._hi - centre)._greater(centre - a._lo)._up()


@lanewise
def mag(a: Vec | Box) -> Vec:
    """Return the largest absolute value."""
    return (-a._lo)._greater(a._hi) if isinstance(a, Box) else a._call("fabs")


@lanewise
def widen(a: Value, radius: Point) -> Box:
    """Enclose `a ± radius`."""
    return ends(a) + Box(-_vec(radius), _vec(radius))


@lanewise
def hull(a: Value, b: Value) -> Box:
    """Return the smallest box that holds both."""
    first, second = ends(a), ends(b)
    return Box(first._lo._lesser(second._lo), first._hi._greater(second._hi))


@overload
def clip(a: Vec, limits: Range) -> Vec: ...
@overload
def clip(a: Box, limits: Range) -> Box: ...
@as_wide_as(0)
def clip(a: Vec | Box, limits: Range) -> Vec | Box:
    """Move a point, or both ends of a box, into `limits`. A NaN becomes the lower limit."""

    def moved(x: Vec) -> Vec:
        return x._max(ends(limits)._lo)._min(ends(limits)._hi)

    return Box(moved(a._lo), moved(a._hi)) if isinstance(a, Box) else moved(a)


@lanewise
def minimum(a: Point, b: Point) -> Vec:
    """Return the smaller, or `b` if either is NaN."""
    return _vec(a)._min(b)


@lanewise
def maximum(a: Point, b: Point) -> Vec:
    """Return the larger, or `b` if either is NaN."""
    return _vec(a)._max(b)


@lanewise
def fma(a: Point, b: Point, c: Point) -> Vec:
    """Return `a * b + c`, with one rounding or two."""
    return _vec(a)._call("fmuladd", b, c)


@lanewise
def root(a: Vec) -> Vec:
    """Return the square root."""
    return a._call("sqrt")


@lanewise
def nearest_integer(a: Vec) -> Vec:
    """Round to a whole number."""
    return a._call("rint")


@lanewise
def pad(a: Vec) -> Vec:
    """Turn a computed sum or product of non-negative terms into an upper bound."""
    return a._call("fmuladd", 1.0 + PAD, ETA)


@overload
def where(mask: Mask, yes: Point, no: Point) -> Vec: ...
@overload
def where(mask: Mask, yes: Range, no: Value) -> Box: ...
@overload
def where(mask: Mask, yes: Point, no: Range) -> Box: ...
@as_wide_as(1, 2)
def where(mask: Mask, yes: Value, no: Value) -> Vec | Box:
    """Choose lane by lane."""
    if isinstance(yes, Vec) and isinstance(no, Vec):
        return mask._select(yes, no)
    a, b = ends(yes), ends(no)
    return Box(mask._select(a._lo, b._lo), mask._select(a._hi, b._hi))


@lanewise
def empty(a: Box) -> Mask:
    """Mark the lanes that hold no number."""
    return ~(a._lo <= a._hi)


@lanewise
def inside(a: Vec | Box, b: Range) -> Mask:
    """Mark the lanes where `a` lies in `b`."""
    return (ends(a)._lo >= ends(b)._lo) & (ends(a)._hi <= ends(b)._hi)


@lanewise
def interior(a: Box, b: Box) -> Mask:
    """Mark the lanes where `a` lies in `b` and touches neither end."""
    return (a._lo > b._lo) & (a._hi < b._hi)


def _numbers(like: Vec) -> Vec:
    numbers = ir.Constant(like._value.type, [float(i) for i in range(like._count)])
    return Vec(like._builder, numbers)


@lanewise
def lane_mask(index: int) -> Mask:
    """Mark the one lane `index`."""
    return _numbers(_vec(index))._compare("==", index)


@blockwise
def first_samples(count: int) -> Mask:
    """Mark the first `count` samples of a block."""
    return _numbers(_vec(count)) < count


@lanewise
def bits(mask: Mask) -> int:
    """Pack a mask into an integer, lane 0 lowest."""
    return cast(int, _bits(mask))


@lanewise
def some(mask: Mask) -> bool:
    """Say whether any lane is marked."""
    return cast(bool, mask._builder.icmp_unsigned("!=", _bits(mask), ir.IntType(64)(0)))


@lanewise
def every(mask: Mask) -> bool:
    """Say whether all lanes are marked."""
    return cast(bool, mask._builder.icmp_unsigned("==", _bits(~mask), ir.IntType(64)(0)))


@lanewise
def first_lane(mask: Mask) -> int:
    """Return the lowest marked lane, or 64 if there is none."""
    return cast(int, mask._builder.cttz(_bits(mask), ir.IntType(1)(0)))


@lanewise
def total(a: Vec) -> float:
    """Sum the lanes."""
    return a._fold(lambda low, high: low + high)


@lanewise
def greatest(a: Vec) -> float:
    """Return the largest lane."""
    return a._fold(Vec._max)


@lanewise
def least(a: Vec) -> float:
    """Return the smallest lane."""
    return a._fold(Vec._min)


@inline
def lane_of(i: int) -> tuple[int, int]:
    """Return the vector and the lane of item `i`, in a list that is stored in vectors."""
    return i >> LANE_BITS, i & (LANES - 1)


@inline
def blocks_for(items: int) -> int:
    """Return how many vectors hold this many items."""
    return (items + LANES - 1) >> LANE_BITS


@inline
def gather(array: np.ndarray | Array[float], size: int) -> Vec:
    """Load the start of an array into the lanes."""
    lanes = splat(0.0)
    for i in range(size):
        lanes = where(lane_mask(i), array[i], lanes)
    return lanes
