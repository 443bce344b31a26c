"""When to excite the inputs, and how."""

from typing import Any

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import hi, lane_mask, lo, some, splat, where

_LONGEST_REST = 1 << 20
# An ignorant memory gets this many bursts in a row, and the first few of them around the trim.
_EAGER_BURSTS = 32
_BLIND_BURSTS = 4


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
    phase = (c.burst * c.hold - c.probe_left) // c.hold
    signs = splat(1.0)
    for l in range(w.m):
        shared = (phase >> 1) & l
        if (phase ^ shared ^ shared >> 1 ^ shared >> 2) & 1:
            signs = where(lane_mask(l), -1.0, signs)
    c.dither = signs * c.amplitude


@inline
def _start_burst(w: Any, c: Any) -> None:
    """A lagging actuator barely follows a fast pattern, so each further attempt is slower."""
    c.hold = min(1 << min(c.attempts, 20), c.longest_hold)
    c.probe_left = c.burst * c.hold
    c.blind = not w.has_estimate and (c.attempts < _BLIND_BURSTS or w.count == 0)
    c.attempts += 1


@kernel
def plan_probe(w: Any, c: Any, ignorant: bool, learned: bool) -> None:
    """Set `c.probing` and `c.dither` for this tick.

    A burst starts if the memory is `ignorant` or has lost an input. Since probing may never help,
    bursts that keep failing are spaced by doubling rests.
    """
    if c.probe_left == 0 and c.burst > 0:
        if ignorant and c.attempts < _EAGER_BURSTS:
            _start_burst(w, c)
        elif learned and not (ignorant or _has_lost_an_input(w, c)):
            c.rest = c.patience = c.attempts = 0
        elif learned and c.rest > 0:
            c.rest -= 1
        elif learned:
            _start_burst(w, c)
            c.rest, c.patience = c.patience, min(2 * c.patience + c.probe_left, _LONGEST_REST)
    c.probing = c.probe_left > 0
    if c.probing:
        _dither(w, c)
        c.probe_left -= 1
