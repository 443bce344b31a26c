"""The fixed-capacity store of samples."""

from datatanumba._base.limits import LARGEST
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    BLOCK,
    Box,
    Vec,
    block,
    box,
    clip,
    first_lane,
    first_samples,
    lane_mask,
    least,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Matrix, Record, by_sample, sized
from datatanumba.kernels.learn.side import Side

# Every stored factor may err by this share of its size, besides its `rho`. That covers the rounding
# of an input, which so needs no bound on the unknowns before they can be enclosed jointly.
FACTOR_ERROR = 2.0**-47


class Sample(Record):
    """One sample. For the unknowns `z` of a row at its state, it says

    |phi . z - y| <= slack + (rho + FACTOR_ERROR |phi|) . |z|.
    """

    # Encloses the factors: [1, u], with the mean of u in a differenced row, and then the others.
    input: Array[Box] = sized("unknowns")
    phi: Array[Vec] = sized("unknowns")
    rho: Array[Vec] = sized("unknowns")
    y: Vec
    slack: Vec


class Samples(Record):
    """The stored samples, each a proven statement by itself. Lanes are samples."""

    capacity: int
    needed: int  # With fewer, some row cannot be enclosed.
    count: int
    next_slot: int
    last_slot: int
    refine_row: int
    refine_block: int
    x: Matrix[Vec] = by_sample("blocks", "n")
    y: Matrix[Vec] = by_sample("blocks", "rows")
    slack: Matrix[Vec] = by_sample("blocks", "rows")
    phi: Matrix[Vec] = by_sample("blocks", "entries")
    rho: Matrix[Vec] = by_sample("blocks", "entries")
    value: Matrix[Box] = by_sample("blocks", "entries")  # The paper's C_F and C_G.


@inline
def sample_blocks(count: int) -> int:
    """Return how many blocks hold this many samples."""
    return (count + BLOCK - 1) // BLOCK


@inline
def _clear_block(side: Side, samples: Samples, b: int) -> None:
    """Fill a block with samples that are true of every system, so that no loop needs a mask."""
    somewhere = clip(splat(0.0), side.domain)
    for p in range(side.n):
        samples.x[b, p] = block(somewhere[p])
    for r in range(side.rows):
        samples.y[b, r], samples.slack[b, r] = block(0.0), block(1.0)
        for e in range(side.row[r, 1], side.row[r, 2]):
            samples.phi[b, e] = samples.rho[b, e] = block(0.0)
            samples.value[b, e] = box(block(-LARGEST), LARGEST)


@inline
def _least_useful(count: int, leverages: Array[Vec]) -> int:
    """Return the stored sample with the lowest leverage, summed over the rows."""
    victim, lowest = 0, LARGEST
    for b in range(sample_blocks(count)):
        leverage = where(first_samples(count - BLOCK * b), leverages[b], LARGEST)
        smallest = least(leverage)
        if smallest < lowest:
            victim, lowest = BLOCK * b + first_lane(leverage <= smallest), smallest
    return victim


@inline
def claim_slot(side: Side, samples: Samples, leverages: Array[Vec]) -> int:
    """Return a free slot, or the one to overwrite: the oldest under the paper's method."""
    if samples.count < samples.capacity:
        b, lane = samples.count // BLOCK, samples.count % BLOCK
        if lane == 0:
            _clear_block(side, samples, b)
        samples.count += 1
        return samples.count - 1
    if side.extended:
        return _least_useful(samples.count, leverages)
    oldest = samples.next_slot
    samples.next_slot = oldest + 1 if oldest + 1 < samples.capacity else 0
    return oldest


@kernel
def store(
    side: Side, samples: Samples, slot: int, fresh: Sample, x: Vec, theta: Array[Box]
) -> None:
    """Write a sample that was taken at `x`, with `theta` as its box."""
    b, i = slot // BLOCK, slot % BLOCK
    samples.last_slot = slot
    for p in range(side.n):
        samples.x[b, p, i] = x[p]
    for r in range(side.rows):
        k = side.row[r, 0]
        samples.y[b, r, i], samples.slack[b, r, i] = fresh.at.y[k], fresh.at.slack[k]
        for e in range(side.row[r, 1], side.row[r, 2]):
            j = side.entry_slot[e]
            samples.phi[b, e, i], samples.rho[b, e, i] = fresh.phi[j, k], fresh.rho[j, k]
            samples.value[b, e, i] = theta[j, k]


@inline
def recall(side: Side, samples: Samples, slot: int, out: Sample) -> Vec:
    """Read a stored sample, and return its state."""
    b, i = slot // BLOCK, slot % BLOCK
    x, out.y, out.slack = splat(0.0), splat(0.0), splat(1.0)
    for p in range(side.n):
        x = where(lane_mask(p), samples.x[b, p, i], x)
    for r in range(side.rows):
        k = side.row[r, 0]
        out.at.y[k], out.at.slack[k] = samples.y[b, r, i], samples.slack[b, r, i]
        for e in range(side.row[r, 1], side.row[r, 2]):
            j = side.entry_slot[e]
            out.phi[j, k], out.rho[j, k] = samples.phi[b, e, i], samples.rho[b, e, i]
    return x


@inline
def forget(samples: Samples) -> None:
    """Empty the memory. All rows go: a change that shows in one may be hiding in the others."""
    samples.count = samples.next_slot = 0
