"""The picture of the motion: the sensors, or dead reckoning where one is missing."""

import math

import numpy as np

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.records import Array, Record, sized
from firmware_sim._flight.layout import (
    FORCE,
    POSE_AGE,
    POSITION,
    QUATERNION,
    RATES,
    RELOCATED,
    VELOCITY,
)
from firmware_sim._flight.settings import Settings
from firmware_sim._flight.vectors import (
    GRAVITY,
    ZERO,
    Attitude,
    Triple,
    attitude_of,
    cross,
    dot,
    euler_rates,
    finite,
    put,
    step,
    to_world,
    triple,
    wrapped,
)

# Without a gyro, the share of an attitude surprise that is put down to a wrong rate.
_RATE_CORRECTION = 0.4
_OLDEST_POSE = 0.5
# No IMU reads more than this, so a larger value counts as missing.
_MOST_FORCE, _MOST_RATE = 2000.0, 200.0


class Motion(Record):
    """The motion at the last reading. Angles run on past a full turn."""

    known: bool
    has_force: bool  # Which sensors the last reading had.
    has_rates: bool
    has_pose: bool
    unfixed: float  # Seconds since the instant of the last odometry.
    position: Array[float] = sized(3)
    velocity: Array[float] = sized(3)  # In the frame of the odometry.
    euler: Array[float] = sized(3)
    rates: Array[float] = sized(3)
    force: Array[float] = sized(3)
    axes: Array[float] = sized(9)  # The attitude.
    travel: Array[float] = sized(3)  # The velocity in the world.
    speeding: Array[float] = sized(3)  # The derivatives of `velocity` and of `euler`.
    turning: Array[float] = sized(3)


@inline
def attitude(motion: Motion) -> Attitude:
    """Return the attitude."""
    return triple(motion.axes, 0), triple(motion.axes, 3), triple(motion.axes, 6)


@inline
def _angles(planar: bool, reading: np.ndarray) -> Triple:
    w, (x, y, z) = reading[QUATERNION], triple(reading, QUATERNION + 1)
    if not 0.5 < w * w + x * x + y * y + z * z < 2.0:
        return math.nan, math.nan, math.nan
    if planar:
        return 0.0, 2.0 * math.atan2(y, w), 0.0
    sin_roll, cos_roll = 2.0 * (w * x + y * z), w * w - x * x - y * y + z * z
    cos_pitch = math.sqrt(sin_roll * sin_roll + cos_roll * cos_roll)
    return (
        math.atan2(sin_roll, cos_roll),
        math.atan2(2.0 * (w * y - x * z), cos_pitch),
        math.atan2(2.0 * (w * z + x * y), w * w + x * x - y * y - z * z),
    )


@kernel
def _derive(settings: Settings, motion: Motion) -> None:
    euler, rates, velocity = (
        triple(motion.euler, 0),
        triple(motion.rates, 0),
        triple(motion.velocity, 0),
    )
    axes, force = attitude_of(euler), triple(motion.force, 0)
    for i in range(3):
        put(motion.axes, 3 * i, axes[i])
    if settings.planar:
        put(motion.travel, 0, velocity)
        put(motion.speeding, 0, step(to_world(axes, force), 1.0, (0.0, 0.0, GRAVITY)))
        put(motion.turning, 0, (0.0, rates[1], 0.0))
    else:
        put(motion.travel, 0, to_world(axes, velocity))
        put(motion.speeding, 0, step(step(force, GRAVITY, axes[2]), -1.0, cross(rates, velocity)))
        put(motion.turning, 0, euler_rates(euler, rates))


@kernel
def reckon(settings: Settings, seconds: float, rates: Triple, motion: Motion) -> None:
    """Carry the motion on for a while, at the end of which the body rates are `rates`."""
    mean = step(step(ZERO, 0.5, rates), 0.5, triple(motion.rates, 0))
    euler, velocity = triple(motion.euler, 0), triple(motion.velocity, 0)
    if settings.planar:
        put(motion.euler, 0, (0.0, euler[1] + seconds * mean[1], 0.0))
        put(motion.velocity, 0, step(velocity, seconds, triple(motion.speeding, 0)))
    else:
        # By way of the world and of the middle of the step, for a vehicle that spins.
        halfway = step(euler, 0.5 * seconds, triple(motion.turning, 0))
        euler = step(euler, seconds, euler_rates(halfway, mean))
        push = step(to_world(attitude(motion), triple(motion.force, 0)), 1.0, (0.0, 0.0, GRAVITY))
        travel, (north, east, down) = (
            step(triple(motion.travel, 0), seconds, push),
            attitude_of(euler),
        )
        put(motion.euler, 0, euler)
        put(
            motion.velocity,
            0,
            step(step(step(ZERO, travel[0], north), travel[1], east), travel[2], down),
        )
    put(motion.position, 0, step(triple(motion.position, 0), seconds, triple(motion.travel, 0)))
    put(motion.rates, 0, rates)
    _derive(settings, motion)


@inline
def _mind_the_attitude(seen: Triple, seconds: float, motion: Motion) -> None:
    """Correct guessed rates by how far the attitude is from where they led."""
    miss, down = step(seen, -1.0, triple(motion.euler, 0)), triple(motion.axes, 6)
    miss = wrapped(miss[0]), wrapped(miss[1]), miss[2]
    across = 0.0, math.cos(seen[0]), -math.sin(seen[0])
    turn = step(step((miss[0], 0.0, 0.0), miss[1], across), miss[2], down)
    put(motion.rates, 0, step(triple(motion.rates, 0), _RATE_CORRECTION / seconds, turn))


@kernel
def navigate(
    settings: Settings,
    reading: np.ndarray,
    seconds: float,
    guess: Triple,
    thrust: float,
    motion: Motion,
) -> None:
    """Take in a reading, `seconds` after the last. `guess` and `thrust` stand in for the IMU."""
    force, rates, age = triple(reading, FORCE), triple(reading, RATES), reading[POSE_AGE]
    position, velocity = triple(reading, POSITION), triple(reading, VELOCITY)
    euler = _angles(settings.planar, reading)
    motion.has_force = dot(force, force) < _MOST_FORCE**2
    motion.has_rates = dot(rates, rates) < _MOST_RATE**2
    motion.has_pose = (
        finite(position) and finite(velocity) and finite(euler) and abs(age) < _OLDEST_POSE
    )
    if not motion.known and not (motion.has_force and motion.has_rates and motion.has_pose):
        return
    if not (motion.has_pose and motion.has_rates):
        reckon(settings, seconds, rates if motion.has_rates else guess, motion)
    if motion.has_rates:
        put(motion.rates, 0, rates)
    put(motion.force, 0, force if motion.has_force else (motion.force[0], motion.force[1], -thrust))
    if motion.has_pose:
        if motion.known:
            # Whole turns are added to the measurement, which so keeps its precision. A vehicle
            # that has rolled over and recovered is back inside its envelope, so roll gets none.
            turn = step(euler, -1.0, triple(motion.euler, 0))
            pitch = euler[1] + (wrapped(turn[1]) - turn[1]) * settings.planar
            euler = euler[0], pitch, euler[2] + (wrapped(turn[2]) - turn[2])
        if not motion.has_rates and abs(age) <= settings.skew and not reading[RELOCATED]:
            _mind_the_attitude(euler, seconds, motion)
        put(motion.position, 0, position)
        put(motion.velocity, 0, velocity)
        put(motion.euler, 0, euler)
    _derive(settings, motion)
    motion.known, motion.unfixed = True, abs(age) if motion.has_pose else motion.unfixed + seconds
    if motion.has_pose and abs(age) > settings.skew:
        reckon(settings, age, triple(motion.rates, 0), motion)
