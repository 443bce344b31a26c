"""The fixed-capacity store of samples."""

from typing import Any

from datatanumba._base.limits import LARGEST
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import LANES, box, clip, first_lane, lane_mask, least, splat, where

# Contradictions fewer than this many samples apart count as a run.
_RUN_GAP = 50
# After a run of this length the bounds are in doubt, until this many samples have agreed.
STRIKES = 3
PROBATION = 100


@inline
def _clear_block(w: Any, b: int) -> None:
    """Fill a block with samples that are true of every system, so that no loop needs a mask."""
    somewhere = clip(splat(0.0), w.domain)
    for p in range(w.n):
        w.x[b, p] = splat(somewhere[p])
    for r in range(w.rows):
        w.y[b, r], w.slack[b, r] = splat(0.0), splat(1.0)
        for e in range(w.row[r, 1], w.row[r, 2]):
            w.phi[b, e] = w.rho[b, e] = splat(0.0)
            w.value[b, e] = box(-LARGEST, LARGEST)


@inline
def _least_useful(w: Any) -> int:
    """Return the stored sample with the lowest leverage, summed over the rows."""
    victim, lowest = 0, LARGEST
    for b in range(w.blocks):
        leverage = w.leverage[b, 0]
        for unused in range(w.count - LANES * b, LANES):
            leverage = where(lane_mask(unused), LARGEST, leverage)
        smallest = least(leverage)
        if smallest < lowest:
            victim, lowest = LANES * b + first_lane(leverage <= smallest), smallest
    return victim


@inline
def claim_slot(w: Any) -> int:
    """Return a free slot, or the one to overwrite: the oldest under the paper's method."""
    if w.count < w.capacity:
        if w.count & (LANES - 1) == 0:
            _clear_block(w, w.count >> 4)
        w.count += 1
        return w.count - 1
    if w.extended:
        return _least_useful(w)
    oldest = w.next_slot
    w.next_slot = oldest + 1 if oldest + 1 < w.capacity else 0
    return oldest


@kernel
def store(w: Any, slot: int) -> None:
    """Write the fresh sample, with `w.theta` as its box."""
    b, i, fresh = slot >> 4, slot & (LANES - 1), w.fresh
    w.last_slot = slot
    for p in range(w.n):
        w.x[b, p, i] = w.at.centre[p]
    for r in range(w.rows):
        k = w.row[r, 0]
        w.y[b, r, i], w.slack[b, r, i] = fresh.at.y[k], fresh.at.slack[k]
        for e in range(w.row[r, 1], w.row[r, 2]):
            j = w.entry_column[e]
            w.phi[b, e, i], w.rho[b, e, i] = fresh.phi[j, k], fresh.rho[j, k]
            w.value[b, e, i] = w.theta[j, k]


@inline
def recall(w: Any, slot: int) -> None:
    """Make a stored sample the fresh one, and put its state in `w.centre`."""
    b, i, fresh = slot >> 4, slot & (LANES - 1), w.fresh
    w.centre, fresh.y, fresh.slack = splat(0.0), splat(0.0), splat(1.0)
    for p in range(w.n):
        w.at.centre[p] = w.x[b, p, i]
    for r in range(w.rows):
        k = w.row[r, 0]
        fresh.at.y[k], fresh.at.slack[k] = w.y[b, r, i], w.slack[b, r, i]
        for e in range(w.row[r, 1], w.row[r, 2]):
            j = w.entry_column[e]
            fresh.phi[j, k], fresh.rho[j, k] = w.phi[b, e, i], w.rho[b, e, i]


@inline
def forget(w: Any, culprit: int) -> None:
    """Empty the memory after a contradiction in row `culprit`.

    All rows go: a change that shows in one row may be hiding in the others.
    """
    w.count = w.next_slot = 0
    w.contradictions[culprit] += 1
    w.strikes = w.strikes + 1 if w.quiet < _RUN_GAP or in_doubt(w) else 1
    w.culprit, w.quiet = culprit, 0


@inline
def in_doubt(w: Any) -> bool:
    """Say whether contradictions come so fast that the stated bounds must be wrong."""
    return w.strikes >= STRIKES and w.quiet < PROBATION
