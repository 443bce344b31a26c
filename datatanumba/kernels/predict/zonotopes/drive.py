"""From the command that a zonotope holds to the input that acts over one step."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    clip,
    fma,
    hi,
    hull,
    inside,
    lo,
    mag,
    maximum,
    mid,
    minimum,
    rad,
    root,
    some,
    splat,
    where,
    widen,
)
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.predict.actuator import Actuators, bow
from datatanumba.kernels.predict.exponential import ROUNDING, inflate, size_times, times
from datatanumba.kernels.predict.law import sensed_error
from datatanumba.kernels.predict.zonotopes.zonotope import (
    ACTUATOR,
    COMMAND,
    Zonotope,
    driven,
    held_radius,
)

# A squared lag is linearised while the roots of its start and its command are within this factor.
_TILT = 3.0


class Drive(Record):
    """The acting input is `centre + sum(generator[i] * number[i]) + error(t)`. Lanes are inputs."""

    centre: Vec
    generator: Array[Vec] = sized("generators")
    curved_radius: Vec  # Of the curved symbols' generators.
    other_radius: Vec
    mean_error: Vec
    any_error: Vec
    lasting_error: Vec  # The part of these that a shorter step would keep.
    range: Box
    # The lagging actuators after the step, less their generators.
    end_centre: Vec
    end_error: Vec
    end_range: Box
    end_of_start: Vec  # The weights of the generators at the start, and of the command's.
    end_of_command: Vec


@kernel
def feed_back(
    side: Side, gain: Array[Vec], reference: Vec, precision: float, z: Zonotope, part: int
) -> Vec:
    """Hold `gain (measured state - reference)` in `part`. Return the error of the measurement."""
    n, g, row = side.n, z.generator[z.page], z.held[part]
    error, noise = sensed_error(side, z.centre, z.radius, reference, precision)
    for i in range(z.count):
        row[i] = times(gain, g[i], n)
    z.held_centre[part] = times(gain, error, n)
    z.held_error[part] = inflate(size_times(gain, noise, n))
    return noise


@inline
def _measure(z: Zonotope, drive: Drive) -> None:
    curved = other = splat(0.0)
    for i in range(z.curved):
        curved += mag(drive.generator[i])
    for i in range(z.curved, driven(z)):
        other += mag(drive.generator[i])
    drive.curved_radius, drive.other_radius = inflate(curved), inflate(other)


@inline
def root_gap(gap: Vec, a: Box, b: Box) -> Vec:
    """Bound the distance between the square roots of two numbers that are within `gap`."""
    least = root(maximum(lo(a), 0.0)) + root(maximum(lo(b), 0.0))
    return inflate(minimum(gap / maximum(least, 1e-100), root(gap)))


@kernel
def _bow_within(gap: Vec, a: Box, b: Box) -> Box:
    """Enclose the bow of two numbers that are within `gap`."""
    sag, size = bow(a, b), root_gap(gap, a, b)
    return box(lo(sag), clip(inflate(size * size), sag))


@inline
def _tilt(side: Side, start: Vec, command: Vec) -> Vec:
    """Return the `r` that makes the last term vanish near this start and command, where

    bow(start, command) = (1 - r) command + (1 - 1 / r) start + bow(start / r, r command).
    """
    ratio = root(maximum(start, 1e-100) / maximum(command, 1e-100))
    return where((side.squared > 0.0) & inside(ratio, box(1.0 / _TILT, _TILT)), ratio, 1.0)


@inline
def _lag(
    side: Side, actuators: Actuators, z: Zonotope, goal: Box, wobble: Vec, drive: Drive
) -> None:
    """Pass the command through the lag. `drive` holds it so far, and `goal` is its range."""
    lagged, squared = side.lag > 0.0, side.squared > 0.0
    means, ends = actuators.mean_weights, actuators.end_weights
    share, gone, mean_bow, end_bow = mid(means[0]), mid(ends[0]), mid(means[1]), mid(ends[1])
    start, start_error, command = z.held_centre[ACTUATOR], z.held_error[ACTUATOR], drive.centre
    tilt = _tilt(side, start, command)
    back = 1.0 / tilt
    of_start, of_command = 1.0 - share - mean_bow * (1.0 - back), share - mean_bow * (1.0 - tilt)
    drive.end_of_start = 1.0 - gone - end_bow * (1.0 - back)
    drive.end_of_command = gone - end_bow * (1.0 - tilt)
    gap, tilted_gap = mag(command - start), mag(command * tilt - start * back)
    for i in range(driven(z)):
        old, new = z.held[ACTUATOR, i], drive.generator[i]
        drive.generator[i] = fma(new, of_command, old * of_start)
        gap, tilted_gap = gap + mag(new - old), tilted_gap + mag(new * tilt - old * back)
    # A squared lag is monotone in the command, but does not average it.
    rough = drive.mean_error + where(squared, wobble, 0.0)
    smooth = where(squared, 0.0, wobble) * hi(ends[0])
    size = inflate(gap + rough + start_error)
    rounding = (mag(start) + mag(goal) + size) * 2.0**-46
    mean_doubt, end_doubt = rad(means[0]) + ROUNDING, rad(ends[0]) + ROUNDING
    drive.centre = fma(command, of_command, start * of_start)
    drive.end_centre = fma(command, drive.end_of_command, start * drive.end_of_start)
    mean_error = fma(mag(of_command), rough, mag(of_start) * start_error) + size * mean_doubt
    mean_error += smooth * minimum(hi(side.lag_range) / actuators.dt, 0.5)
    end_error = fma(mag(drive.end_of_command), rough, mag(drive.end_of_start) * start_error)
    end_error += smooth * minimum(0.5 * actuators.dt / maximum(lo(side.lag_range), 1e-100), 1.0)
    any_error = maximum(rough, start_error) + smooth + gap * maximum(share, gone - share)
    if some(squared):
        sag = hi(_bow_within(size, actuators.value, goal))
        tilted_gap = inflate(tilted_gap + rough * tilt + start_error * back + rounding)
        left = _bow_within(tilted_gap, actuators.value * back, goal * tilt)
        drive.centre -= mean_bow * mid(left)
        drive.end_centre -= end_bow * mid(left)
        mean_error += fma(mean_bow, rad(left), (rad(means[1]) + ROUNDING) * sag)
        end_error += fma(end_bow, rad(left), (rad(ends[1]) + ROUNDING) * sag)
        slipped = hi(left) + mag(1.0 - tilt) * rough + mag(1.0 - back) * start_error
        any_error += where(squared, minimum(hi(ends[0]), 0.25) * sag + mean_bow * slipped, 0.0)
    drive.mean_error = inflate(where(lagged, mean_error, drive.mean_error) + rounding)
    any_error = where(lagged, fma(size, end_doubt, any_error), drive.any_error)
    drive.any_error = inflate(any_error + rounding)
    drive.lasting_error = fma(drive.lasting_error - start_error, share, start_error)
    drive.end_error = inflate(fma(size, end_doubt, end_error) + rounding)
    drive.end_range = where(lagged, hull(actuators.value, goal), goal)


@kernel
def actuate(
    side: Side, actuators: Actuators, z: Zonotope, added: Box, wobble: Vec, drive: Drive
) -> None:
    """Find what acts under the held command plus two signals.

    One stays in `added`. The other has a mean of zero over the step, and stays within `wobble`.
    `actuators` must have the step's weights, and its `value` must hold the actuators.
    """
    for i in range(driven(z)):
        drive.generator[i] = z.held[COMMAND, i]
    centre = added + z.held_centre[COMMAND]
    drive.centre, drive.mean_error = mid(centre), inflate(rad(centre) + z.held_error[COMMAND])
    drive.any_error, drive.lasting_error = inflate(drive.mean_error + wobble), drive.mean_error
    if actuators.lagged:
        goal = widen(centre, inflate(held_radius(z, COMMAND) + wobble))
        _lag(side, actuators, z, goal, wobble, drive)
    _measure(z, drive)
    drive.range = widen(
        drive.centre, inflate(drive.curved_radius + drive.other_radius + drive.any_error)
    )
    if actuators.lagged:
        drive.range &= drive.end_range


@kernel
def move_actuators(actuators: Actuators, drive: Drive, z: Zonotope) -> None:
    """Take the lagging actuators to the end of the step that `drive` describes."""
    radius = drive.end_error
    for i in range(driven(z)):
        kept = z.held[ACTUATOR, i] * drive.end_of_start
        z.held[ACTUATOR, i] = end = fma(z.held[COMMAND, i], drive.end_of_command, kept)
        radius += mag(end)
    z.held_centre[ACTUATOR], z.held_error[ACTUATOR] = drive.end_centre, drive.end_error
    actuators.value = widen(drive.end_centre, inflate(radius)) & drive.end_range
