"""The rotor speeds: measured, or followed through the delay and the lag from the commands."""

import math

import numpy as np

from datatanumba._compiler.jit import inline, kernel, scalar
from datatanumba._compiler.records import Array, Matrix, Record, sized
from firmware_sim._flight.layout import MOTORS, ROTOR_AGE, ROTORS
from firmware_sim._flight.settings import Settings
from firmware_sim._flight.vectors import between

# The commands kept: those in flight under the longest delay, and some that a bad link may repeat.
HISTORY = 24
# A reading is held against the stated lag if it is off by more than its noise, this share of the
# change that was due, and this much besides.
_TOLERANCE, _FLOOR = 0.05, 1e-4
# This many such readings, each within so many ticks of the last, refute the lag.
_STRIKES, _FORGIVEN = 3, 50
# It stands again once this many have agreed, if the guessed lag does too.
_PROBATION = 300
# This many readings in a row that answer commands of one wrong age show an unstated delay.
_STEADILY_LATE = 4


class Rotors(Record):
    """The speeds at one instant, and the mean inputs over the period before it."""

    speed: Array[float] = sized(MOTORS)
    mean: Array[float] = sized(MOTORS)
    # How both depend on the logarithm of the lag, and the speeds on those at the start.
    speed_by_lag: Array[float] = sized(MOTORS)
    mean_by_lag: Array[float] = sized(MOTORS)
    by_start: float
    # The same for the delay, while there is no sensor.
    speed_by_delay: Array[float] = sized(MOTORS)
    mean_by_delay: Array[float] = sized(MOTORS)


class Motors(Record):
    """The commands so far, and where they have brought the rotors."""

    sent: Matrix[float] = sized(HISTORY, MOTORS)  # Speeds, the newest first.
    now: Rotors
    before: Array[float] = sized(MOTORS)  # The speeds one period earlier.
    lag: float  # The best guesses of the time constant, and of the delay in periods.
    delay: float
    has_sensor: bool  # Whether rotor speeds have ever come.
    punctual: bool  # Whether they came with the last reading, and from its very instant.
    offbeat: int  # Ticks until the commands from before an irregular period have all acted.
    strikes: int
    quiet: int
    refuted: bool  # Whether the stated lag is wrong, or the stated delay.
    flagged: bool  # Whether that has been reported.
    late_age: int  # The last wrong age that the rotors answered, and how often in a row.
    late_ticks: int


@kernel
def send(command: Array[float], motors: Motors) -> None:
    """Make every command one period older, and `command` the newest."""
    for age in range(HISTORY - 1, 0, -1):
        for l in range(MOTORS):
            motors.sent[age, l] = motors.sent[age - 1, l]
    for l in range(MOTORS):
        motors.sent[0, l] = command[l]


@kernel
def hold_speeds(motors: Motors) -> None:
    """Take the rotors to have been commanded their present speeds for long."""
    for l in range(MOTORS):
        for age in range(HISTORY):
            motors.sent[age, l] = motors.now.speed[l]


@scalar
def fading(seconds: float, lag: float) -> float:
    """Return the share of a step in its command that a rotor has still to make."""
    return math.exp(-seconds / lag) if lag > 0.0 else 0.0


@kernel
def spin(
    count: int, command: Array[float], lag: float, seconds: float, share: float, rotors: Rotors
) -> None:
    """Follow one command for a while, which is `share` of the period of `mean`."""
    left, z = fading(seconds, lag), seconds / lag if lag > 0.0 else 1e300
    first, second = (1.0 - left) / z, (1.0 - left * left) / (2.0 * z)
    for l in range(count):
        goal, start, by_lag = command[l], rotors.speed[l], rotors.speed_by_lag[l]
        gap = start - goal
        rotors.speed[l], rotors.speed_by_lag[l] = goal + gap * left, (by_lag + gap * z) * left
        rotors.mean[l] += share * (goal * (goal + 2.0 * gap * first) + gap * gap * second)
        rotors.mean_by_lag[l] += share * (start * by_lag + rotors.speed[l] * rotors.speed_by_lag[l])
    rotors.by_start *= left


@kernel
def follow(settings: Settings, seconds: float, motors: Motors) -> None:
    """Move the rotors on by one period, under the commands that were due in it."""
    now, age = motors.now, int(motors.delay)
    part = motors.delay - age
    for l in range(MOTORS):
        motors.before[l], now.mean[l], now.mean_by_lag[l] = now.speed[l], 0.0, 0.0
    if part > 0.0:
        spin(settings.motors, motors.sent[age + 1], motors.lag, part * seconds, part, now)
    spin(settings.motors, motors.sent[age], motors.lag, (1.0 - part) * seconds, 1.0 - part, now)
    for l in range(settings.motors if motors.lag > 0.0 and not motors.has_sensor else 0):
        # More delay shifts the whole path later.
        now.speed_by_delay[l] = settings.dt * (now.speed[l] - motors.sent[age, l]) / motors.lag
        now.mean_by_delay[l] = settings.dt * (motors.before[l] ** 2 - now.speed[l] ** 2) / seconds


@inline
def is_late(motors: Motors) -> bool:
    """Say whether the commands keep acting later than stated."""
    return motors.late_ticks >= _STEADILY_LATE


@inline
def is_suspect(motors: Motors) -> bool:
    """Say whether the stated lag or delay is refuted, or has just failed to explain a reading."""
    return motors.refuted or is_late(motors) or (motors.strikes > 0 and motors.quiet < _STRIKES)


@kernel
def _explains(
    settings: Settings, reading: np.ndarray, seconds: float, age: int, motors: Motors
) -> bool:
    """Say whether the command of this age takes the last measured speeds to the new ones."""
    least = 1.0 - fading(max(seconds - settings.jitter, 0.0), settings.longest_lag)
    most = 1.0 - fading(seconds + settings.jitter, settings.shortest_lag)
    # A command that starts to act within a period shares it with its neighbours.
    blurred = settings.jitter > 0.0 and settings.whole_delay + settings.part_delay > 0.0
    first, last = max(age - blurred, 0), age + (blurred or settings.part_delay > 0.0)
    fits = True
    for l in range(settings.motors):
        start, fall, rise = motors.before[l], math.inf, -math.inf
        for each in range(first, last + 1):
            gap = motors.sent[each, l] - start
            fall, rise = min(fall, gap * least, gap * most), max(rise, gap * least, gap * most)
        room = 2.0 * settings.rotor_noise + _FLOOR + _TOLERANCE * max(-fall, rise)
        fits &= fall - room <= reading[ROTORS + l] - start <= rise + room
    return fits


@kernel
def _audit(settings: Settings, reading: np.ndarray, seconds: float, motors: Motors) -> bool:
    """Hold a reading against the stated lag and delay. Say if it tells what the lag is."""
    due, age = settings.whole_delay, settings.whole_delay
    while age < HISTORY - 1 and not _explains(settings, reading, seconds, age, motors):
        age += 1
    explained = age < HISTORY - 1
    motors.quiet = motors.quiet + 1 if explained else 0
    motors.strikes = 0 if motors.quiet > _FORGIVEN else motors.strikes + (not explained)
    motors.refuted |= motors.strikes >= _STRIKES
    as_stated = (
        settings.shortest_lag < motors.lag * (1.0 + _TOLERANCE)
        and motors.lag * (1.0 - _TOLERANCE) < settings.longest_lag
    )
    if motors.quiet > _PROBATION and as_stated:
        motors.refuted = motors.flagged = False  # It was the sensor.
    still_late = motors.late_ticks > 0 and _explains(
        settings, reading, seconds, motors.late_age, motors
    )
    if still_late:
        motors.late_ticks += age != due
    elif explained:
        motors.late_age, motors.late_ticks = age, int(age != due)
    motors.delay = settings.part_delay + (motors.late_age if is_late(motors) else due)
    if is_late(motors):
        return still_late and motors.late_ticks > _STEADILY_LATE
    return age == due or (motors.refuted and not explained)


@kernel
def measure(
    settings: Settings, reading: np.ndarray, seconds: float, linked: bool, motors: Motors
) -> tuple[float, float]:
    """Take in the rotor speeds, if they came. `linked` says that the last tick was the last period.

    Return how strongly they depend on the logarithm of the lag, and their surprise along that.
    """
    now, age, seen = motors.now, reading[ROTOR_AGE], abs(reading[ROTOR_AGE]) < 2.0 * settings.dt
    for l in range(settings.motors):
        seen &= -0.1 < reading[ROTORS + l] < 1.1
    linked &= motors.punctual
    motors.punctual = seen and abs(age) <= 1e-6
    motors.has_sensor |= seen
    if not seen:
        return 0.0, 0.0
    telling = linked and motors.punctual and not motors.offbeat and settings.longest_lag > 0.0
    telling = telling and _audit(settings, reading, seconds, motors)
    size = along = 0.0
    for l in range(settings.motors):
        speed = between(reading[ROTORS + l], 0.0, 1.0)
        if not motors.punctual:
            goal = motors.sent[int(motors.delay), l]
            speed = between(goal + (speed - goal) * fading(age, motors.lag), 0.0, 1.0)
        surprise = speed - now.speed[l]
        size, along = size + now.speed_by_lag[l] ** 2, along + now.speed_by_lag[l] * surprise
        now.mean[l] += surprise * (speed + now.speed[l]) * (0.5 if motors.lag > 0.0 else 1.0)
        now.speed[l], now.speed_by_lag[l], now.mean_by_lag[l] = speed, 0.0, 0.0
        now.speed_by_delay[l] = now.mean_by_delay[l] = 0.0
    now.by_start, size = 0.0, math.sqrt(size)
    return (size, along / size) if telling and size > 0.0 else (0.0, 0.0)
