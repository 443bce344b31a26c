"""The mean and the range of a set of input signals over a step."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Box, Vec, box, hull, point
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.learn.tape import Tape, differentiate, evaluate


class Inputs(Record):
    """A set of signals: expressions in the time, or levels. Lanes are inputs."""

    constant: Box  # An unknown constant is added,
    rough: Box  # and something that may vary in any way.
    offset: Box  # Holds their sum.
    tape: Tape
    value: Array[Box] = sized(1)
    slope: Matrix[Box] = sized(1, 1)
    mixed: bool  # Whether the expressions add to the levels.
    pieces: int
    piece: int  # The one that the last step started in.
    switch: Array[float] = sized("pieces")  # When each starts.
    level: Array[Vec] = sized("pieces")


@kernel
def _smooth_signal(s: Inputs, start: float, end: float, centred: bool) -> tuple[Box, Box, bool]:
    """Enclose the mean and the range of the expressions over a step, and say if they are finite.

    The paper expands at the start of the step. The middle gives half the remainder. Where the
    slope has no bound, the range stands in for the mean, as in Corollary 1.
    """
    pivot = min(max(0.5 * (start + end), start), end) if centred else start
    evaluate(s.tape, point(pivot), s.value)
    at_pivot = s.value[0]
    finite = evaluate(s.tape, box(start, end), s.value)
    whole = s.value[0]
    if not differentiate(s.tape, s.slope):
        return whole, whole, finite
    slope, before, after = s.slope[0, 0], point(pivot) - start, point(end) - pivot
    share = box(0.5 - 2.0**-50, 0.5 + 2.0**-50) / (end - start)
    mean = at_pivot + (slope * (after * after) - slope * (before * before)) * share
    return mean & whole, whole, finite


@inline
def _piecewise_signal(s: Inputs, start: float, end: float) -> tuple[Box, Box]:
    """Enclose the mean and the range of the levels over a step, which may span switches."""
    while s.piece + 1 < s.pieces and s.switch[s.piece + 1] <= start:
        s.piece += 1
    whole, area = point(s.level[s.piece]), point(0.0)
    for i in range(s.piece, s.pieces):
        since = start if i == s.piece else s.switch[i]
        if since >= end:
            break
        until = min(s.switch[i + 1], end) if i + 1 < s.pieces else end
        whole, area = hull(whole, s.level[i]), area + (point(until) - since) * s.level[i]
    return (area * box(1.0 - 2.0**-50, 1.0 + 2.0**-50) / (end - start)) & whole, whole


@kernel
def signal_over(s: Inputs, start: float, end: float, centred: bool) -> tuple[Box, Box, bool]:
    """Enclose the mean and the range over a step, less the additions. Say if they are finite."""
    if not s.pieces:
        return _smooth_signal(s, start, end, centred)
    mean, whole = _piecewise_signal(s, start, end)
    if not s.mixed:
        return mean, whole, True
    smooth_mean, smooth_whole, finite = _smooth_signal(s, start, end, centred)
    return mean + smooth_mean, whole + smooth_whole, finite
