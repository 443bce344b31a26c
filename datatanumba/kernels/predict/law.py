"""A linear law on the sampled, noisy state."""

import math

from datatanumba._base.limits import PRECISION
from datatanumba._compiler.jit import inline
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    fma,
    hi,
    lo,
    mag,
    maximum,
    mid,
    minimum,
    nearest_integer,
    rad,
    where,
    widen,
)
from datatanumba._compiler.records import Array, Constants, sized
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.predict.exponential import ROUNDING, inflate, size_times, times


class Law(Constants):
    """At each of a tube's times, `gain (measured state - reference)` is taken, and later held."""

    closed: bool
    steps_late: int  # It arrives this many steps later, and then `late` seconds.
    late: float
    gain: Array[Vec] = sized("states")  # Lanes are inputs.
    reference: Vec


@inline
def sensed_error(
    side: Side, centre: Vec, radius: Vec, reference: Vec, precision: float
) -> tuple[Vec, Vec]:
    """Return `centre - reference`, and what the sensors add to it for a state within `radius`.

    An angle takes the short way, so its error jumps where it may reach half a turn.
    """
    error, angle = centre - reference, side.angle > 0.0
    noise = fma(fma(side.angle, math.tau, mag(centre) + radius), 2.0 * precision, side.state_noise)
    noise = fma(mag(error) + radius, ROUNDING, noise)
    error = where(angle, error - nearest_integer(error / math.tau) * math.tau, error)
    size = inflate(mag(error) + radius + noise)
    return error, inflate(where(angle & (size >= math.pi), noise + size + math.pi, noise))


@inline
def feedback_over(side: Side, law: Law, states: Box) -> Box:
    """Enclose the law's answer to any of `states`."""
    error, noise = sensed_error(side, mid(states), rad(states), law.reference, PRECISION)
    radius = inflate(size_times(law.gain, rad(states) + noise, side.n))
    return widen(times(law.gain, error, side.n), radius)


@inline
def saturation(side: Side, commands: Box) -> Box:
    """Enclose what clipping to the input limits would add to `commands`, and zero."""
    down, up = hi(side.limits) - hi(commands), lo(side.limits) - lo(commands)
    return widen(box(minimum(down, 0.0), maximum(up, 0.0)), 0.0)
