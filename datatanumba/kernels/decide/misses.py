"""The record of certified boxes that the next measurement contradicted."""

from datatanumba._compiler.jit import inline
from datatanumba._compiler.lanes import Box, Vec, hi, lo, maximum, some
from datatanumba._compiler.records import Array, Record, sized


class Misses(Record):
    """The evidence, for the diagnosis."""

    count: int
    by_state: Array[int] = sized("states")
    gap: Vec  # The farthest that a measurement lay outside.
    other_input: int  # How many came with a measured input that was not the commanded one.


@inline
def check_box(expected: Box, seen: Box, other_input: bool, n: int, misses: Misses) -> None:
    """Count a miss if the true state, which lies in `seen`, cannot lie in `expected`."""
    gap = maximum(lo(seen) - hi(expected), lo(expected) - hi(seen))
    if some(gap > 0.0):
        misses.count += 1
        misses.other_input += other_input
        misses.gap = maximum(misses.gap, gap)
        for k in range(n):
            misses.by_state[k] += gap[k] > 0.0
