"""Leaving the ground and coming back to it, with no model of either."""

import math

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.records import Record
from firmware_sim._flight.layout import FLY, OFF
from firmware_sim._flight.navigation import Motion
from firmware_sim._flight.settings import Settings
from firmware_sim._flight.vectors import GRAVITY, between

RESTING, SPOOLING, WEIGHING, FLYING = range(4)

_IDLE_SPEED = 0.1
# The speed command rises this much in a second: fast, to leave little time for tipping over.
_SPOOL_RATE = 2.0
# Thrust beyond the weight and the noise that shows lift-off, and the climb that does likewise.
_LIFTING, _CLIMBING = 0.4, 0.1
# A take-off has failed after so many seconds of spooling, or of not getting off its feet.
_LONGEST_SPOOL, _LONGEST_HOP, _MOST_ATTEMPTS = 2.0, 1.0, 3
_HOP = 0.03
# Whatever the orders, a take-off climbs at least this fast to this height.
_DEPARTURE_CLIMB, _DEPARTURE_HEIGHT = 0.7, 0.15
# How far to the side a foot may be, and so dip when the vehicle tilts.
_LONGEST_LEG = 0.4
_PAUSE = 0.5  # At idle, before the next attempt.
# A descent slows to its final speed at this height, and by this much for each metre before.
_FINAL_SINK, _FINAL_HEIGHT, _FLARE, _FASTEST_SINK = 0.3, 0.3, 1.0, 1.0
# A vehicle that stays this still while its thrust falls to this share of its weight has landed.
_STILL, _UNLOADED, _SETTLING_TIME = 0.1, 0.6, 0.2
_UNLOADING = 3.0  # How fast the wanted descent grows meanwhile.


class Ground(Record):
    """Where the vehicle is with respect to the ground."""

    stage: int
    level: float  # Its down at the last rest. Before any, the origin's.
    known: bool  # Whether it has rested there.
    spooled: float  # Seconds.
    attempts: int  # Failed take-offs since the last order of another kind.
    hovered: float  # Seconds since lift-off without gaining height.
    cleared: bool  # Whether it has been clear of the ground since lift-off, or turned back.
    departing: bool  # Whether it is still too low, and knows too little, to turn back.
    on_its_feet: bool  # Whether it has hardly risen, and is not rising.
    near: bool  # Whether it could touch the ground before the next tick.
    sinking: bool  # Whether a descent has begun.
    stalled: float  # Seconds for which that descent has been held up.


@inline
def idle_speed(settings: Settings) -> float:
    """Return the rotor speed of an armed vehicle on the ground."""
    return between(
        _IDLE_SPEED,
        math.sqrt(settings.lowest),
        math.sqrt(settings.lowest + 0.05 * (settings.highest - settings.lowest)),
    )


@inline
def _is_lifting(settings: Settings, motion: Motion) -> bool:
    pushed = motion.has_force and -motion.force[2] > GRAVITY + settings.force_noise + _LIFTING
    return pushed or (
        motion.has_pose and -motion.travel[2] > 2.0 * settings.speed_noise + _CLIMBING
    )


@inline
def is_landing(order: int, ground: Ground) -> bool:
    """Say whether a vehicle in flight is to come down."""
    return order != FLY and not ground.departing


@inline
def is_stuck(ground: Ground) -> bool:
    """Say whether it has given up taking off."""
    return ground.attempts >= _MOST_ATTEMPTS


@inline
def gives_up(seconds: float, ground: Ground) -> bool:
    """End a take-off that has not got off its feet, so that it starts afresh. Say if it did."""
    if ground.stage != FLYING or not ground.on_its_feet:
        return False
    ground.hovered += seconds
    if ground.hovered > _LONGEST_HOP:
        ground.stage, ground.spooled, ground.attempts = SPOOLING, -_PAUSE, ground.attempts + 1
    return ground.stage != FLYING


@kernel
def spool(settings: Settings, order: int, motion: Motion, seconds: float, ground: Ground) -> float:
    """Return the speed of all rotors on the ground, or NaN at lift-off."""
    ground.attempts *= order == FLY
    if order != FLY or is_stuck(ground):
        ground.stage, ground.spooled, ground.departing = RESTING, 0.0, False
        return 0.0 if order == OFF else idle_speed(settings)
    if ground.stage == RESTING:
        ground.stage = SPOOLING
        if abs(motion.force[2] + GRAVITY) < 0.2 * GRAVITY + settings.force_noise:  # Not falling.
            ground.level, ground.known = motion.position[2], True
    elif ground.spooled > 0.0 and _is_lifting(settings, motion):
        ground.stage, ground.cleared, ground.spooled, ground.hovered = FLYING, False, 0.0, 0.0
        ground.near = ground.on_its_feet = ground.departing = True
        return math.nan
    if motion.has_force:
        ground.spooled += seconds
    if ground.spooled > _LONGEST_SPOOL:
        ground.attempts = _MOST_ATTEMPTS
    return min(
        idle_speed(settings) + _SPOOL_RATE * max(ground.spooled, 0.0), math.sqrt(settings.highest)
    )


@kernel
def watch(
    settings: Settings, landing: bool, motion: Motion, thrust: float, seconds: float, ground: Ground
) -> None:
    """In flight, look out for the ground. `thrust` is what the motors are believed to make."""
    sink, still = motion.travel[2], _STILL + 2.0 * settings.speed_noise
    ground.sinking = landing and (
        ground.sinking
        or sink > still
        or abs(ground.level - motion.position[2]) < settings.clearance
    )
    borne = motion.has_force and -motion.force[2] - thrust > settings.force_noise + 1.0
    held_up = ground.sinking and (abs(sink) < still or (borne and sink < still))
    ground.stalled = ground.stalled + seconds if held_up else 0.0
    if held_up and (borne or abs(sink) < 0.5 * still):
        ground.level, ground.known = motion.position[2], True
    ahead = abs(sink) * settings.dt * (settings.whole_delay + 3)
    lean = _LONGEST_LEG * math.sqrt(max(1.0 - motion.axes[8] ** 2, 0.0))
    close = abs(ground.level - motion.position[2]) < settings.clearance + ahead + lean
    expected = ground.known or landing or ground.near
    ground.near = (close and expected) or held_up or (ground.sinking and borne)
    ground.cleared |= not ground.near or (landing and not ground.departing)
    risen = ground.level - motion.position[2]
    ground.departing &= risen < _DEPARTURE_HEIGHT
    ground.on_its_feet = ground.departing and risen < _HOP and abs(sink) < 2.0 * still
    if ground.stalled > _SETTLING_TIME and thrust < _UNLOADED * GRAVITY:
        ground.stage, ground.sinking, ground.stalled = RESTING, False, 0.0


@inline
def sink_rate(landing: bool, motion: Motion, ground: Ground) -> float:
    """Return the speed of a landing's descent; or minus the least climb; or NaN."""
    if not landing:
        return -_DEPARTURE_CLIMB if ground.departing else math.nan
    above = ground.level - motion.position[2] - _FINAL_HEIGHT
    # Over ground of an unknown height, any touch must be soft.
    fastest = _FASTEST_SINK if ground.known else _FINAL_SINK + 0.1
    return between(_FINAL_SINK + _FLARE * above, _FINAL_SINK, fastest) + _UNLOADING * ground.stalled
