"""The mean of consecutive differenced samples, in which the noise of the states between cancels.

Where all the unknowns of a row are constants, a sum of samples is a sample. Its quotients add up to
one difference, of the last state and the first.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Vec, every, fma, mag, pad, splat, where
from datatanumba._compiler.records import Array, Constants, Record, sized
from datatanumba.kernels.learn.learner import Learner, is_ignorant
from datatanumba.kernels.learn.memory import FACTOR_ERROR, Sample
from datatanumba.kernels.learn.side import Side

# A run gives a sample at both these lengths. They are powers of two, so a mean of ones is one.
_SHORT, _LONG = 4, 8
_ROUNDING = 2.0**-48  # Of a sum that long.


class Pooling(Constants):
    """Which rows are pooled, and the share of the states' noise in their samples."""

    rows: Vec
    saving: Vec  # Each slack has at least this much for the noise of the quotient.
    ends: Vec  # Bounds what that noise adds to a sum.


class Pool(Record):
    """The sums over a run of samples."""

    pooling: Pooling
    count: int
    contradictions: int  # Of any user of the memory. A run must not span one.
    y: Vec
    slack: Vec
    phi: Array[Vec] = sized("unknowns")
    rho: Array[Vec] = sized("unknowns")


@inline
def _add(side: Side, fresh: Sample, pool: Pool) -> None:
    kept = 1.0 if pool.count else 0.0
    slack = fresh.slack - pool.pooling.saving + (mag(fresh.y) + fresh.slack) * _ROUNDING
    pool.y, pool.slack = fma(pool.y, kept, fresh.y), fma(pool.slack, kept, slack)
    for s in range(side.unknowns):
        rho = fma(mag(fresh.phi[s]), FACTOR_ERROR + _ROUNDING, fresh.rho[s])
        pool.phi[s], pool.rho[s] = fma(pool.phi[s], kept, fresh.phi[s]), fma(pool.rho[s], kept, rho)
    pool.count += 1


@kernel
def pool_samples(learner: Learner, learned: bool, pool: Pool) -> bool:
    """Add the sample that was just `learned`, if any. Say if the mean has taken its place."""
    side, fresh, rows, size = learner.side, learner.fresh, pool.pooling.rows > 0.0, splat(0.0)
    for s in range(side.unknowns):
        size += mag(fresh.phi[s])
    contradictions = 0
    for k in range(side.n):
        contradictions += learner.trust.contradictions[k]
    changed = contradictions != pool.contradictions or learner.trust.quiet <= pool.count
    if pool.count == _LONG or changed:
        pool.count, pool.contradictions = 0, contradictions
    if not (learned and every((size > 0.0) | ~rows)) or is_ignorant(learner):
        pool.count = 0
        return False
    _add(side, fresh, pool)
    if pool.count % _SHORT:
        return False
    share = 1.0 / pool.count
    fresh.y = where(rows, pool.y * share, fresh.y)
    fresh.slack = where(rows, pad((pool.slack + pool.pooling.ends) * share), fresh.slack)
    for s in range(side.unknowns):
        fresh.phi[s] = where(rows, pool.phi[s] * share, fresh.phi[s])
        fresh.rho[s] = where(rows & (side.used[s] > 0.0), pad(pool.rho[s] * share), fresh.rho[s])
    return True
