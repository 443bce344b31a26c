"""From the command that a zonotope holds to the input that acts over one step."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    fma,
    hi,
    hull,
    lo,
    mag,
    maximum,
    mid,
    minimum,
    rad,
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


@kernel
def feed_back(
    side: Side, gain: Array[Vec], reference: Vec, precision: float, z: Zonotope, part: int
) -> None:
    """Hold `gain (measured state - reference)` in `part`."""
    n, g, row = side.n, z.generator[z.page], z.held[part]
    error, noise = sensed_error(side, z.centre, z.radius, reference, precision)
    for i in range(z.count):
        row[i] = times(gain, g[i], n)
    z.held_centre[part] = times(gain, error, n)
    z.held_error[part] = inflate(size_times(gain, noise, n))


@inline
def _measure(z: Zonotope, drive: Drive) -> None:
    curved = other = splat(0.0)
    for i in range(z.curved):
        curved += mag(drive.generator[i])
    for i in range(z.curved, driven(z)):
        other += mag(drive.generator[i])
    drive.curved_radius, drive.other_radius = inflate(curved), inflate(other)


@inline
def _lag(
    side: Side, actuators: Actuators, z: Zonotope, goal: Box, wobble: Vec, drive: Drive
) -> None:
    """Pass the command through the lag. `drive` holds it so far, and `goal` is its range."""
    lagged, squared = side.lag > 0.0, side.squared > 0.0
    share, gone = mid(actuators.mean_weights[0]), mid(actuators.end_weights[0])
    start, start_error, command = z.held_centre[ACTUATOR], z.held_error[ACTUATOR], drive.centre
    gap = mag(command - start)
    for i in range(driven(z)):
        change = drive.generator[i] - z.held[ACTUATOR, i]
        drive.generator[i] = fma(change, share, z.held[ACTUATOR, i])
        gap += mag(change)
    # A squared lag is monotone in the command, but does not average it.
    rough = drive.mean_error + where(squared, wobble, 0.0)
    smooth = where(squared, 0.0, wobble) * hi(actuators.end_weights[0])
    mean_doubt = rad(actuators.mean_weights[0]) + ROUNDING
    end_doubt = rad(actuators.end_weights[0]) + ROUNDING
    size, rounding = gap + rough + start_error, (mag(start) + mag(goal)) * 2.0**-50
    mean_blur, end_blur = fma(size, mean_doubt, rounding), fma(size, end_doubt, rounding)
    mean_wobble = minimum(hi(side.lag_range) / actuators.dt, 0.5)
    end_wobble = minimum(0.5 * actuators.dt / maximum(lo(side.lag_range), 1e-100), 1.0)
    drive.centre, drive.end_centre = (
        fma(command - start, share, start),
        fma(command - start, gone, start),
    )
    mean_error = fma(rough - start_error, share, start_error) + smooth * mean_wobble
    end_error = fma(rough - start_error, gone, start_error) + smooth * end_wobble
    any_error = maximum(rough, start_error) + smooth + gap * maximum(share, gone - share)
    if some(squared):
        sag = bow(actuators.value, goal)
        mean_sag, end_sag = actuators.mean_weights[1] * sag, actuators.end_weights[1] * sag
        drive.centre, drive.end_centre = (
            drive.centre - mid(mean_sag),
            drive.end_centre - mid(end_sag),
        )
        mean_error, end_error = mean_error + rad(mean_sag), end_error + rad(end_sag)
        any_error += where(squared, minimum(gone + end_doubt, 0.25) * hi(sag), 0.0)
    drive.mean_error = inflate(where(lagged, mean_error, drive.mean_error) + mean_blur)
    drive.any_error = inflate(where(lagged, any_error, drive.any_error) + end_blur)
    drive.lasting_error = fma(drive.lasting_error - start_error, share, start_error)
    drive.end_error = inflate(end_error + end_blur)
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
    gone, radius = mid(actuators.end_weights[0]), drive.end_error
    for i in range(driven(z)):
        start = z.held[ACTUATOR, i]
        z.held[ACTUATOR, i] = end = fma(z.held[COMMAND, i] - start, gone, start)
        radius += mag(end)
    z.held_centre[ACTUATOR], z.held_error[ACTUATOR] = drive.end_centre, drive.end_error
    actuators.value = widen(drive.end_centre, inflate(radius)) & drive.end_range
