"""Lemma 1: contraction of the entries of a row by one sample."""

from typing import Any

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Box, Vec, empty, fma, mag, pad, point, some, where, widen


@inline
def sample_radius(values: Any, rho: Any, size: int, slack: Vec) -> Vec:
    """Bound `|phi . theta - y|`, counting the uncertainty of the sample's input."""
    for j in range(size):
        slack = fma(rho[j], mag(values[j]), slack)
    return pad(slack)


@kernel
def contract(values: Any, phi: Any, size: int, target: Box, suffix: Any) -> None:
    """Shrink each `values[j]` to what `sum(phi[j] * values[j]) in target` allows, in every lane.

    The lanes may be the rows of one sample or sixteen samples of one row. Values may come out
    empty, which proves a contradiction.
    """
    suffix[size] = point(0.0)
    for j in range(size - 1, 0, -1):
        suffix[j] = suffix[j + 1] + values[j] * phi[j]
    for j in range(size):
        used = mag(phi[j]) > 0.0
        allowed = (target - suffix[j + 1]) / where(used, phi[j], 1.0)
        values[j] = where(used, values[j] & allowed, values[j])
        target -= values[j] * phi[j]


@inline
def refine_stored(w: Any) -> int:
    """Contract one row of one block of stored samples, taking turns over the ticks.

    Return the row if it is contradicted, and -1 otherwise.
    """
    if w.rows == 0 or w.blocks == 0:
        return -1
    r, b = w.refine_row, w.refine_block if w.refine_block < w.blocks else 0
    w.refine_row, w.refine_block = (r + 1, b) if r + 1 < w.rows else (0, b + 1)
    first, size = w.row[r, 1], w.row[r, 2] - w.row[r, 1]
    values = w.value[b] + first
    radius = sample_radius(values, w.rho[b] + first, size, w.slack[b, r])
    contract(values, w.phi[b] + first, size, widen(w.y[b, r], radius), w.suffix)
    for j in range(size):
        if some(empty(values[j])):
            return w.row[r, 0]
    return -1
