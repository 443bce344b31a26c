"""Vectors and square matrices over the plan's state, which may take two blocks of lanes.

A vector is `BLOCKS` consecutive `Vec`s. A matrix is its columns, one after another, and is zero
beyond the `size` that is in use.
"""

from typing import cast

from datatanumba._compiler.build import Build, PerBuild, feature
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import LANES, Vec, fma, lane_mask, splat, where
from datatanumba._compiler.records import Array

feature("wide_plan")


def vector(build: Build) -> int:
    """Return the length of a vector."""
    return 2 if "wide_plan" in build.features else 1


def square(build: Build) -> int:
    """Return the length of a matrix."""
    return vector(build) ** 2 * build.lanes


BLOCKS = cast(int, PerBuild(vector))
_SHIFT = cast(int, PerBuild(lambda build: build.lanes.bit_length() - 1))


@inline
def get(a: Array[Vec], i: int) -> float:
    """Return element `i` of a vector."""
    return a[0, i] if BLOCKS == 1 else a[i >> _SHIFT, i & (LANES - 1)]


@inline
def put(a: Array[Vec], i: int, value: float) -> None:
    """Set element `i` of a vector. Its whole block is written, as it will soon be read whole."""
    b = 0 if BLOCKS == 1 else i >> _SHIFT
    a[b] = where(lane_mask(i & (LANES - 1)), value, a[b])


@inline
def column(matrix: Array[Vec], j: int) -> Array[Vec]:
    """Return column `j` of a matrix, as a vector."""
    return matrix + j * BLOCKS


@inline
def unit(i: int, b: int) -> Vec:
    """Return block `b` of column `i` of the identity."""
    return where(lane_mask(i & (LANES - 1)), 1.0 if i >> _SHIFT == b else 0.0, 0.0)


@inline
def extent(size: int) -> int:
    """Return how far a sum over `size` elements runs. A short one is faster if it is unrolled."""
    return LANES if BLOCKS * LANES <= 8 else size


@inline
def apply(matrix: Array[Vec], a: Array[Vec], b: int, size: int) -> Vec:
    """Return block `b` of a matrix times a vector."""
    even = odd = splat(0.0)
    for half in range((extent(size) + 1) >> 1):
        k = 2 * half
        even = fma(matrix[k * BLOCKS + b], get(a, k), even)
        odd = fma(matrix[(k + 1) * BLOCKS + b], get(a, k + 1), odd)
    return even + odd


@inline
def multiply(left: Array[Vec], right: Array[Vec], out: Array[Vec], size: int) -> None:
    """Set `out`, which is neither of the factors, to their product."""
    for j in range(size):
        for b in range(BLOCKS):
            out[j * BLOCKS + b] = apply(left, column(right, j), b, size)


@kernel
def transpose(matrix: Array[Vec], out: Array[Vec], size: int) -> None:
    """Set `out` to the transpose of another matrix."""
    for j in range(extent(size)):
        for i in range(extent(size)):
            out[i * BLOCKS + (j >> _SHIFT), j & (LANES - 1)] = get(column(matrix, j), i)
