"""Lemma 1: contraction of the entries of a row by one sample."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    empty,
    fma,
    mag,
    pad,
    point,
    some,
    where,
    widen,
)
from datatanumba._compiler.records import Array
from datatanumba.kernels.learn.memory import FACTOR_ERROR, Samples, sample_blocks
from datatanumba.kernels.learn.side import Side


@inline
def sample_radius(
    values: Array[Box], phi: Array[Vec], rho: Array[Vec], size: int, slack: Vec
) -> Vec:
    """Bound `|phi . values - y|`, counting the uncertainty of the sample's factors."""
    for j in range(size):
        slack = fma(fma(mag(phi[j]), FACTOR_ERROR, rho[j]), mag(values[j]), slack)
    return pad(slack)


@kernel
def contract(
    values: Array[Box], phi: Array[Vec], size: int, target: Box, suffix: Array[Box]
) -> None:
    """Shrink each `values[j]` to what `sum(phi[j] * values[j]) in target` allows, in every lane.

    The lanes may be the rows of one sample or a block of samples of one row. Values may come out
    empty, which proves a contradiction. `suffix` is scratch.
    """
    suffix[size - 1] = point(phi[0] * 0.0)
    for j in range(size - 1, 0, -1):
        suffix[j - 1] = suffix[j] + values[j] * phi[j]
    for j in range(size):
        used = mag(phi[j]) > 0.0
        allowed = (target - suffix[j]) / where(used, phi[j], 1.0)
        values[j] = where(used, values[j] & allowed, values[j])
        target -= values[j] * phi[j]


@inline
def refine_stored(side: Side, samples: Samples, suffix: Array[Box]) -> int:
    """Contract one row of one block of stored samples, taking turns over the ticks.

    Return the row if it is contradicted, and -1 otherwise.
    """
    if side.rows == 0 or samples.count == 0:
        return -1
    r, b = samples.refine_row, samples.refine_block
    b = b if b < sample_blocks(samples.count) else 0
    samples.refine_row, samples.refine_block = (r + 1, b) if r + 1 < side.rows else (0, b + 1)
    first, size = side.row[r, 1], side.row[r, 2] - side.row[r, 1]
    values, phi = samples.value[b] + first, samples.phi[b] + first
    radius = sample_radius(values, phi, samples.rho[b] + first, size, samples.slack[b, r])
    contract(values, phi, size, widen(samples.y[b, r], radius), suffix)
    for j in range(size):
        if some(empty(values[j])):
            return side.row[r, 0]
    return -1
