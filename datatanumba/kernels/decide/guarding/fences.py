"""The limits that the guard keeps: the user's constraints, and the edges of the domain."""

from datatanumba._base.limits import LARGEST
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Box, Vec, every, lane_mask, mag, some, total, where
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.decide.task import Task
from datatanumba.kernels.learn.side import Side

_OF_CORRIDOR = 0.25


class Fences(Record):
    """The rows `normal[r] . x <= bound[r]`. The first `asked` are the user's."""

    count: int
    asked: int
    normal: Array[Vec] = sized("fences")
    bound: Array[float] = sized("fences")
    slanted: Array[bool] = sized("fences")  # Whether a row has more than one state.
    # How far a guessed path should stay from each, to leave room for the tube around it.
    margin: Array[float] = sized("fences")
    inset: float  # The place of rest keeps this many margins from a fence.
    # Lanes are inputs.
    inputs: Box
    reserve: Vec  # The share of each input's range, or rate, that the tube's width takes.
    rate_step: Vec  # The most that a command may differ from the one before.


@inline
def _add(fences: Fences, normal: Vec, bound: float) -> None:
    r = fences.count
    if some(mag(fences.normal[r] - normal) > 0.0):
        fences.normal[r], fences.margin[r] = normal, 0.0
        fences.slanted[r] = total(where(mag(normal) > 0.0, 1.0, 0.0)) > 1.0
    fences.bound[r], fences.count = bound, r + 1


@kernel
def read_fences(side: Side, task: Task, fences: Fences) -> None:
    """Take the limits as they are now."""
    fences.count, fences.asked = 0, task.constraints.count
    for r in range(task.constraints.count):
        _add(fences, task.constraints.normal[r], task.constraints.bound[r])
    for k in range(side.n):
        lower, upper = side.at.domain[k]
        if upper < LARGEST:
            _add(fences, where(lane_mask(k), 1.0, 0.0), upper)
        if lower > -LARGEST:
            _add(fences, where(lane_mask(k), -1.0, 0.0), -lower)
    fences.inputs = side.limits & side.input_domain
    # Far enough short of the rate limit that the tick's own rounding never clips a command.
    fences.rate_step = task.settings.rate_step * (1.0 - 2.0**-40) - mag(side.limits) * 2.0**-44


@inline
def leave_room_between(fences: Fences) -> None:
    """Narrow the margins of two fences that face each other, so that they never meet."""
    for r in range(fences.count):
        for other in range(r):
            if every(mag(fences.normal[r] + fences.normal[other]) <= 0.0):
                most = max(fences.bound[r] + fences.bound[other], 0.0) * _OF_CORRIDOR
                fences.margin[r] = min(fences.margin[r], most)
                fences.margin[other] = min(fences.margin[other], most)
