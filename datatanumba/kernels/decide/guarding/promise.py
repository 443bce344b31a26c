"""The last fallback that was proven, and for how long it still holds."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Box, Vec, empty, every, mag, maximum, rad
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.decide.guarding.fallback import Clock
from datatanumba.kernels.decide.task import Task
from datatanumba.kernels.learn.sense import Reading, turns
from datatanumba.kernels.learn.side import Side, measured, plausible
from datatanumba.kernels.predict.exponential import times


class Promise(Record):
    """Slice `i` starts with the command `command[i] + gain (measured state - reference[i])`.

    The arrays have two pages: the one that stands, and one for the next proof to write.
    """

    page: int
    age: int  # In periods.
    left: int  # The periods that are still proven; 0 once anything that it rests on has failed.
    coasting: bool  # Whether its commands are still the best guess after a lost measurement.
    gain: Array[Vec] = sized("order")
    command: Matrix[Vec] = sized(2, "rows")
    reference: Matrix[Vec] = sized(2, "rows")
    states: Matrix[Box] = sized(2, "rows")
    swept: Matrix[Box] = sized(2, "rows")
    acting: Matrix[Box] = sized(2, "rows")
    # What it rests on.
    issued: Vec
    precision: float
    resolution: float
    setbacks: int  # The missed boxes and the contradictions so far.
    rate_step: Vec
    fences: int
    normal: Array[Vec] = sized("fences")
    reached: Array[float] = sized("fences")  # Bounds `normal . x` over the tube.


@inline
def withdraw(promise: Promise) -> None:
    """End the promise, and stop following its commands."""
    promise.left, promise.coasting = 0, False


@kernel
def covers(promise: Promise, task: Task) -> bool:
    """Say whether the promise keeps the limits as they are now."""
    constraints = task.constraints
    kept = constraints.count <= promise.fences
    for r in range(constraints.count if kept else 0):
        same = every(mag(constraints.normal[r] - promise.normal[r]) <= 0.0)
        kept &= same and promise.reached[r] <= constraints.bound[r]
    return kept and every(task.settings.rate_step >= promise.rate_step)


@kernel
def was_followed(
    side: Side, clock: Clock, promise: Promise, reading: Reading, sent: Vec, acting: Box
) -> bool:
    """Say whether the last period went as the promise assumed."""
    i, precision = promise.age // clock.periods, reading.precision
    seen, swept = measured(reading.x, side.state_noise, precision), promise.swept[promise.page, i]
    agrees = ~empty(seen & swept) | (side.angle > 0.0) | ~plausible(reading.x)
    # The proof allows for this much rounding of a command on its way out.
    rounding = mag(side.limits) * (2.0 * promise.precision) + promise.resolution
    same = mag(sent - promise.issued) <= maximum(rounding, mag(side.limits) * 2.0**-50)
    obeyed = same & (~empty(acting & promise.acting[promise.page, i]) | (rad(side.limits) < 1e-50))
    as_fine = precision <= promise.precision and reading.resolution <= promise.resolution
    return as_fine and every(agrees & obeyed)


@kernel
def next_command(side: Side, clock: Clock, promise: Promise, x: Vec) -> Vec:
    """Return the promised command at the present age, for the measured state `x`."""
    i, within = divmod(promise.age, clock.periods)
    if within:
        return promise.issued
    reference = promise.reference[promise.page, i]
    error = x - reference - turns(side, x, reference)
    return promise.command[promise.page, i] + times(promise.gain, error, side.n)
