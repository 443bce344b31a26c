"""When to excite the inputs, and how."""

from typing import Any

from .._jit import inline, kernel
from .lanes import hi, lane_mask, lo, some, splat, where

_LONGEST_REST = 1 << 20


@inline
def _has_lost_an_input(w: Any, c: Any) -> bool:
    """Say whether some input has no row in which even the sign of its effect is known."""
    for l in range(w.m):
        gain = w.known[l + 1] + w.theta[l + 1]
        if c.at.amplitude[l] > 0.0 and not some((lo(gain) > 0.0) | (hi(gain) < 0.0)):
            return True
    return False


@inline
def _dither(w: Any, c: Any) -> None:
    """Take the rows of a Hadamard matrix, each followed by its negative.

    Every input moves on every tick, the directions are orthogonal, and each pair cancels.
    """
    phase = c.burst - c.probe_left
    signs = splat(1.0)
    for l in range(w.m):
        shared = (phase >> 1) & l
        if (phase ^ shared ^ shared >> 1 ^ shared >> 2) & 1:
            signs = where(lane_mask(l), -1.0, signs)
    c.dither = signs * c.amplitude


@kernel
def plan_probe(w: Any, c: Any, ignorant: bool, learned: bool) -> None:
    """Set `c.probing` and `c.dither` for this tick.

    A burst starts at once if the memory is `ignorant`. It also starts when an input is lost, but
    then with doubling rests, since an input may really have no effect.
    """
    if c.probe_left == 0 and c.burst > 0:
        if ignorant:
            c.probe_left = c.burst
        elif learned and not _has_lost_an_input(w, c):
            c.rest = c.patience = 0
        elif learned and c.rest > 0:
            c.rest -= 1
        elif learned:
            c.probe_left, c.rest = c.burst, c.patience
            c.patience = min(2 * c.patience + c.burst, _LONGEST_REST)
        c.blind = not w.has_estimate
    c.probing = c.probe_left > 0
    if c.probing:
        _dither(w, c)
        c.probe_left -= 1
