"""What really acted since the last tick, by the commands, an override and a measured input."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    clip,
    empty,
    every,
    hull,
    inside,
    lo,
    mag,
    maximum,
    mid,
    rad,
    some,
    splat,
    where,
    widen,
)
from datatanumba.kernels.decide.state import Control
from datatanumba.kernels.learn.side import Side, measured, plausible
from datatanumba.kernels.predict.actuator import as_actuator, blend, track
from datatanumba.kernels.predict.flight import TIMED, detour, over_period

# What a measured input says of the commands: they acted; they may have; they did not.
CONFIRMED, POSSIBLE, REFUTED = range(3)
# A reading this close to what is due, relative to its size, says that the command acted.
_EXACT = 2.0**-44


@inline
def is_override(control: Control) -> bool:
    """Say whether the applied command may differ from the last one, as that was delivered."""
    actuators = control.actuators
    return not (
        actuators.has_command and every(inside(control.override.command, actuators.command))
    )


@kernel
def under_hidden_commands(side: Side, control: Control, expected: Box, seen: Box) -> Box:
    """Widen the last box by the effect of an override too small for the reading `seen` to show.

    This only sets the threshold of an alarm, so no certificate rests on its accuracy.
    """
    gone, gap = control.actuators.end_weights[0], control.actuators.command - control.past.swing
    hidden = (4.0 * rad(seen) + 2.0 * rad(gone) * mag(gap)) / maximum(lo(gone), 1e-6)
    effect = splat(0.0)
    for l in range(side.m):
        effect += mag(control.affine.A_plus[l]) * hidden[l]
    return widen(expected, effect)


@kernel
def take_override(side: Side, control: Control) -> bool:
    """Put the applied command in the place of the last one. Return whether the last box stands."""
    actuators, applied = control.actuators, control.override.command
    if not is_override(control):
        return True
    if every(plausible(applied)):
        control.outcome.command, actuators.has_command = clip(applied, side.limits), True
        applied = where(side.squared > 0.0, maximum(applied, 0.0), applied)
        actuators.command = measured(applied, splat(0.0), control.reading.precision)
    else:
        actuators.command = side.limits
    if TIMED:
        control.flight.sent[0] = actuators.command
        control.flight.known = max(control.flight.known, 1)
        return control.schedule.youngest > 0
    return False


@inline
def _verdict(seen: Box, due: Box) -> int:
    if some(empty(seen & due)):
        return REFUTED
    exact = mag(due - mid(seen)) <= mag(seen) * _EXACT + 1e-90
    return CONFIRMED if every(exact) else POSSIBLE


@inline
def _follow_one_command(side: Side, control: Control, seen: Box, has_reading: bool) -> int:
    actuators, verdict = control.actuators, CONFIRMED
    if has_reading:
        start, weights = actuators.value, actuators.end_weights
        verdict = _verdict(seen, blend(side, actuators, start, actuators.command, weights))
        if verdict == REFUTED and actuators.lagged:
            # What no command could reach so soon may be a command, given as a reading by mistake.
            reach = blend(side, actuators, start, hull(side.limits, start), weights)
            seen = where(empty(seen & reach) & (side.lag > 0.0), hull(seen, reach), seen)
    track(side, actuators, seen, has_reading, control.past)
    return verdict


@inline
def _go_by_readings(side: Side, control: Control, end: Box) -> None:
    """Take a lagging actuator's mean from its two readings, where that is tighter."""
    actuators, past, start = control.actuators, control.past, control.flight.value
    stray = detour(side, control.schedule, control.flight, past.swing)
    mean = widen(blend(side, actuators, start, end, actuators.back_weights), stray)
    tighter = (side.lag > 0.0) & (rad(mean) < rad(past.mean))
    past.mean = where(tighter, mean, past.mean)
    past.swing = where(tighter, widen(hull(start, end), stray), past.swing)


@kernel
def _follow_schedule(side: Side, control: Control, seen: Box, has_reading: bool) -> int:
    """Follow a period in which several commands may have acted, or whose length is uncertain."""
    past, verdict = control.past, CONFIRMED
    past.mean, past.swing, end = over_period(
        side, control.actuators, control.schedule, control.flight
    )
    if has_reading:
        verdict, end = _verdict(seen, end), as_actuator(side, seen)
        past.has_state &= verdict != REFUTED
        if control.actuators.lagged:
            _go_by_readings(side, control, end)
        # Some other command was sent, and it may go on acting. Which one is not known.
        for age in range(control.schedule.ages if verdict == REFUTED else 0):
            control.flight.sent[age] = hull(hull(side.limits, end), control.flight.sent[age])
    control.actuators.value = end
    return verdict


@inline
def follow_actuators(side: Side, control: Control, seen: Box, has_reading: bool) -> int:
    """Bring the actuators up to date after a period. Return what the reading `seen` says."""
    if TIMED:
        actuators, schedule, flight = control.actuators, control.schedule, control.flight
        if schedule.switches or (schedule.jitter > 0.0 and not has_reading):
            verdict = _follow_schedule(side, control, seen, has_reading)
        else:
            actuators.value, actuators.command = flight.value, flight.sent[schedule.youngest]
            verdict = _follow_one_command(side, control, seen, has_reading)
        flight.value = actuators.value
        return verdict
    return _follow_one_command(side, control, seen, has_reading)


@inline
def knows_what_acted(control: Control) -> bool:
    """Say whether the commands of the last period are known."""
    if TIMED:
        return control.flight.known == control.schedule.ages
    return control.actuators.has_command


@inline
def last_command(side: Side, control: Control, u: Vec) -> Vec:
    """Return what the rate limit counts from: the last command, or else the measured input."""
    return control.outcome.command if control.actuators.has_command else clip(u, side.limits)
