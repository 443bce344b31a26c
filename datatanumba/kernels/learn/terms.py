"""Terms: known expressions with unknown constant coefficients.

A coefficient is one more unknown of its row. In a sample its factor is the term times the input of
its column, and it is the same at every state, so a sample loses nothing with distance.
"""

from datatanumba._compiler.jit import inline
from datatanumba._compiler.lanes import Box, Vec, fma, mag, pad, point, where
from datatanumba._compiler.records import Array
from datatanumba.kernels.learn.side import Side


@inline
def add_terms(side: Side, coefficients: Array[Box], terms: Array[Box], out: Array[Box]) -> None:
    """Add each coefficient times its term to the column that it belongs to."""
    for i in range(side.shares):
        s, j = side.share[i, 0], side.share[i, 1]
        out[j] = where(side.share_mask[i] > 0.0, out[j] + coefficients[s] * terms[s], out[j])


@inline
def find_factors(side: Side, terms: Array[Box], factors: Array[Box]) -> None:
    """Given `[1, u]` in the first factors, enclose those of the coefficients. Slopes get zero."""
    for s in range(side.m + 1, side.unknowns):
        factors[s] = point(0.0)
    for i in range(side.shares):
        s, j = side.share[i, 0], side.share[i, 1]
        factors[s] = where(side.share_mask[i] > 0.0, terms[s] * factors[j], factors[s])


@inline
def add_term_change(
    side: Side, coefficients: Array[Box], before: Array[Box], after: Array[Box], out: Array[Vec]
) -> None:
    """Add to each column's radius the most that its terms change between two places."""
    for i in range(side.shares):
        s, j = side.share[i, 0], side.share[i, 1]
        grown = pad(fma(mag(coefficients[s]), mag(after[s] - before[s]), out[j]))
        out[j] = where(side.share_mask[i] > 0.0, grown, out[j])
