"""Before the controller flies: standing, spooling up, or finding out how fast the rotors turn."""

import math

from datatanumba._compiler.jit import inline, kernel
from firmware_sim._flight.allocation import start_probe
from firmware_sim._flight.ground import FLYING, WEIGHING, gives_up, spool
from firmware_sim._flight.layout import OFF
from firmware_sim._flight.motors import fading, hold_speeds
from firmware_sim._flight.response import anchor, begin, is_sane
from firmware_sim._flight.settings import Settings
from firmware_sim._flight.state import Flight
from firmware_sim._flight.vectors import GRAVITY, between, triple

# Without any hint, the hover is guessed at this share of the throttle's range.
_LIKELY_TRIM = 0.35
_WEIGHING_TICKS = 3


@inline
def _guessed_speed(settings: Settings) -> float:
    likely = settings.lowest + _LIKELY_TRIM * (settings.highest - settings.lowest)
    return math.sqrt(likely if math.isnan(settings.trim) else settings.trim)


@kernel
def wake(flight: Flight) -> None:
    """Guess the rotors' state, before the first whole reading."""
    settings, motors = flight.settings, flight.motors
    flight.seconds, motors.delay = settings.dt, settings.whole_delay + settings.part_delay
    motors.lag = math.sqrt(settings.shortest_lag * settings.longest_lag)
    for l in range(settings.motors):
        motors.now.speed[l] = 0.0 if settings.parked else _guessed_speed(settings)
    hold_speeds(motors)
    if not settings.parked:
        flight.ground.stage = WEIGHING


@kernel
def _take_wing(doubt: float, flight: Flight) -> None:
    """Start to fly, with rotor speeds that are known to within `doubt`."""
    settings, motors, thrust = flight.settings, flight.motors, -flight.motion.force[2]
    trim, margin = 0.0, 0.05 * (settings.highest - settings.lowest)
    for l in range(settings.motors):
        trim += motors.now.speed[l] ** 2 / settings.motors
    trim = trim * GRAVITY / thrust if thrust > 0.3 * GRAVITY else _guessed_speed(settings) ** 2
    if not (flight.ground.known or math.isnan(settings.trim)):
        trim = settings.trim
    if not flight.identified:
        trim = between(trim, settings.lowest + margin, settings.highest - margin)
        begin(settings, trim, doubt, flight.response)
    anchor(settings, triple(flight.motion.rates, 0), 0.0, flight.response)
    motors.now.by_start, flight.identified, flight.ground.stage = 1.0, True, FLYING
    for l in range(settings.motors):
        flight.command[l] = motors.now.speed[l]
    start_probe(settings, flight.wish)


@kernel
def _weigh(flight: Flight) -> None:
    """In the air with no hint of the rotor speeds, see how one command changes the thrust."""
    settings, motors, thrust = flight.settings, flight.motors, max(-flight.motion.force[2], 0.0)
    command = _guessed_speed(settings)
    if motors.has_sensor or not math.isnan(settings.trim):
        if not flight.weighed:
            hold_speeds(motors)
        _take_wing(0.0 if motors.has_sensor else 0.05, flight)
        return
    if not flight.weighed:
        flight.first_thrust = thrust
    acted, flight.weighed = flight.weighed - motors.delay, flight.weighed + 1
    if acted < _WEIGHING_TICKS or not flight.motion.has_force:
        for l in range(settings.motors):
            flight.command[l] = command
        return
    # The speed is now `left` of the first one and the rest of the command, and thrust its square.
    left, ratio = (
        fading(acted * settings.dt, motors.lag),
        math.sqrt(flight.first_thrust / (thrust + 1e-9)),
    )
    speed = between(command * (1.0 - left) / max(1.0 - left * ratio, 1e-9), 0.5 * command, 1.0)
    for l in range(settings.motors):
        motors.now.speed[l] = speed
    _take_wing(0.02 + 0.3 * abs(speed - command), flight)


@kernel
def is_flying(order: int, flight: Flight) -> bool:
    """Move between the ground and the air. Unless the controller is to fly, set the command."""
    settings, ground = flight.settings, flight.ground
    if gives_up(flight.seconds, ground):
        flight.identified = False  # What it has learned was partly the ground's doing.
    if ground.stage == FLYING and not is_sane(flight.response):
        flight.identified = False
        _take_wing(0.05, flight)
    if ground.stage == WEIGHING and order != OFF:
        _weigh(flight)
    elif ground.stage != FLYING or order == OFF:
        speed = spool(settings, order, flight.motion, flight.seconds, ground)
        for l in range(settings.motors):
            flight.command[l] = speed
        if ground.stage == FLYING:
            _take_wing(0.0, flight)
    return ground.stage == FLYING
