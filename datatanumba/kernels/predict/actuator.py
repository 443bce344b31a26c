"""First-order actuator lag, carried exactly.

Under a constant command the value of an actuator, at any time or on average, is

    (1 - w0) * start + w0 * goal - w1 * (sqrt(goal) - sqrt(start)) ** 2,

where `w1` is zero unless the input is the square of the lagging quantity. Three pairs of weights
give its end value and its mean from the command, and its mean from the measured end value.

Each of the three is monotone in the period over the time constant. So where that ratio is known
only as a range, weights that hold those of its two ends enclose the answer for all of it.
"""

from datatanumba import interval
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Interval,
    Vec,
    box,
    hi,
    hull,
    lo,
    mag,
    maximum,
    point,
    root,
    some,
    where,
    widen,
)
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.interval import div, intersect, mul, sqr, sub
from datatanumba.kernels.learn.difference import Period
from datatanumba.kernels.learn.side import Side

_ZERO, _ONE, _UNIT, _QUARTER = (0.0, 0.0), (1.0, 1.0), (0.0, 1.0), (0.0, 0.25)


class Actuators(Record):
    """What is proven about the inputs that act. Lanes are inputs."""

    # Written by `set_period`.
    dt: float
    lagged: bool
    end_weights: Array[Box] = sized(2)
    mean_weights: Array[Box] = sized(2)
    back_weights: Array[Box] = sized(2)
    # The last command, and the actuators when it was given.
    has_command: bool
    command: Box
    value: Box


@inline
def _include(weights: Array[Box], l: int, linear: Interval, bow: Interval, squared: bool) -> None:
    weights[0, l] = interval.hull(weights[0, l], intersect(linear, _UNIT))
    weights[1, l] = interval.hull(weights[1, l], intersect(bow, _QUARTER) if squared else _ZERO)


@kernel
def _include_lag(actuators: Actuators, l: int, dt: float, lag: float, squared: bool) -> None:
    """Widen the weights of input `l` to hold those of one time constant."""
    if lag == 0.0:
        for weights in (actuators.end_weights, actuators.mean_weights, actuators.back_weights):
            _include(weights, l, _ONE, _ZERO, squared)
        return
    z = div((interval.round_down(dt), interval.round_up(dt)), (lag, lag))
    left = interval.exp((-z[1], -z[0]))
    gone = sub(_ONE, left)
    # The means of exp(-t / lag) and of its square.
    first = div(gone, z)
    second = div(sub(_ONE, sqr(left)), mul((2.0, 2.0), z))
    _include(actuators.end_weights, l, gone, mul(left, gone), squared)
    _include(actuators.mean_weights, l, sub(_ONE, first), sub(first, second), squared)
    share = div(sub(_ONE, first), gone)
    square = div(sub(sub(_ONE, first), sub(first, second)), sqr(gone))
    _include(actuators.back_weights, l, share, sub(share, square), squared)


@kernel
def include_period(side: Side, actuators: Actuators, dt: float) -> None:
    """Widen the weights to hold those of a period of `dt` too."""
    for l in range(side.m):
        shortest, longest = side.at.lag_range[l]
        _include_lag(actuators, l, dt, longest, side.at.squared[l] > 0.0)
        if shortest < longest:
            _include_lag(actuators, l, dt, shortest, side.at.squared[l] > 0.0)


@kernel
def set_period(side: Side, actuators: Actuators, dt: float) -> None:
    """Find the weights for a period of `dt`."""
    actuators.dt, actuators.lagged = dt, some(side.lag > 0.0)
    for weights in (actuators.end_weights, actuators.mean_weights, actuators.back_weights):
        weights[0] = where(side.lag > 0.0, box(1.0, 0.0), point(1.0))
        weights[1] = where(side.lag > 0.0, box(1.0, 0.0), point(0.0))
    include_period(side, actuators, dt)


@inline
def _root(a: Box) -> Box:
    return widen(box(root(maximum(lo(a), 0.0)), root(maximum(hi(a), 0.0))), 0.0)


@inline
def bow(start: Box, goal: Box) -> Box:
    """Enclose `(sqrt(goal) - sqrt(start)) ** 2`."""
    gap = _root(goal) - _root(start)
    size = box(maximum(maximum(lo(gap), -hi(gap)), 0.0), mag(gap))
    return size * size


@inline
def _mix_points(start: Vec, goal: Vec, weight: Box) -> Box:
    return (point(goal) - start) * weight + start


@inline
def mix(start: Box, goal: Box, weight: Box) -> Box:
    """Enclose `(1 - weight) * start + weight * goal`, for a weight between 0 and 1."""
    lower = _mix_points(lo(start), lo(goal), weight)
    return box(lo(lower), hi(_mix_points(hi(start), hi(goal), weight)))


@inline
def _blend_points(start: Vec, goal: Vec, weights: Array[Box]) -> Box:
    return _mix_points(start, goal, weights[0]) - weights[1] * bow(point(start), point(goal))


@kernel
def _blend_boxes(side: Side, start: Box, goal: Box, weights: Array[Box]) -> Box:
    lower = _blend_points(lo(start), lo(goal), weights)
    upper = _blend_points(hi(start), hi(goal), weights)
    return where(side.lag > 0.0, box(lo(lower), hi(upper)) & hull(start, goal), goal)


@inline
def blend(side: Side, actuators: Actuators, start: Box, goal: Box, weights: Array[Box]) -> Box:
    """Enclose the actuator's value for one pair of weights. It grows with both arguments."""
    return _blend_boxes(side, start, goal, weights) if actuators.lagged else goal


@inline
def swing(side: Side, start: Box, end: Box) -> Box:
    """Enclose the actuator over a period. Under a constant command it moves one way."""
    return where(side.lag > 0.0, hull(start, end), end)


@inline
def foresee(side: Side, actuators: Actuators, command: Box) -> tuple[Box, Box]:
    """Enclose the mean and the range of the actuator over the coming period."""
    end = blend(side, actuators, actuators.value, command, actuators.end_weights)
    return blend(side, actuators, actuators.value, command, actuators.mean_weights), swing(
        side, actuators.value, end
    )


@inline
def as_actuator(side: Side, reading: Box) -> Box:
    """A square is never negative, whatever the noise says."""
    return where(side.squared > 0.0, box(maximum(lo(reading), 0.0), mag(reading)), reading)


@kernel
def track(side: Side, actuators: Actuators, reading: Box, has_reading: bool, past: Period) -> None:
    """Bring the actuator up to date after a period.

    A reading overrules the command, which may never have arrived.
    """
    start = actuators.value
    if has_reading:
        end = as_actuator(side, reading)
        past.mean = blend(side, actuators, start, end, actuators.back_weights)
    else:
        end = blend(side, actuators, start, actuators.command, actuators.end_weights)
        past.mean = blend(side, actuators, start, actuators.command, actuators.mean_weights)
    actuators.value, past.swing = end, swing(side, start, end)
