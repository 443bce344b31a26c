"""The outer loop: from a set-point to a wanted thrust and angular acceleration.

It knows that thrust points up the body axis, and how strong gravity is. It steers the thrust's
direction alone, so that it holds a place while the vehicle spins.
"""

import math

import numpy as np

from datatanumba._compiler.jit import inline, kernel, scalar
from datatanumba._compiler.records import Array, Record, sized
from firmware_sim._flight.layout import GOAL, HEADING, MOTORS, PACE, PUSH, TOP_SPEED, TURN
from firmware_sim._flight.motors import Motors, Rotors, fading, spin
from firmware_sim._flight.navigation import Motion, attitude
from firmware_sim._flight.response import COUPLING, Response, effect, gain, rates_after, strength
from firmware_sim._flight.settings import ADVISING, Gains, Settings
from firmware_sim._flight.vectors import (
    GRAVITY,
    ZERO,
    Attitude,
    Triple,
    between,
    limited,
    put,
    step,
    to_body,
    to_world,
    triple,
    turned,
    wrapped,
)

# Limits on the wanted upward thrust, in units of weight, and on the wanted body rates.
_LEAST_LIFT, _MOST_LIFT = 0.3, 1.9
_MAX_RATE, _MAX_YAW_RATE = 4.0, 2.0
# A jump in the set-point's acceleration is not a jerk to be followed.
_MAX_JERK = 40.0
_DRAG_SMOOTHING = 0.1
# The gains are lowered until the motors can answer an attitude error of this size.
_LINEAR_TILT = 0.15
# The spin at which the gains are halved.
_FAST_SPIN = 60.0


class Guidance(Record):
    """The state that a new command will meet, and what is wanted of it."""

    delay: float  # The seconds from the reading to that state.
    position: Array[float] = sized(3)
    travel: Array[float] = sized(3)
    axes: Array[float] = sized(9)
    rates: Array[float] = sized(3)
    rotors: Rotors
    drag: Array[float] = sized(3)  # In the world.
    push: Array[float] = sized(3)  # The last acceleration that was fed forward.
    agility: float  # The share of the gains that this vehicle can follow.
    wanted: Array[float] = sized(4)


@kernel
def foresee(
    settings: Settings, motion: Motion, motors: Motors, response: Response, out: Guidance
) -> None:
    """Follow the commands in flight."""
    axes, rates = attitude(motion), triple(response.x, 0)
    position, travel, rotors = triple(motion.position, 0), triple(motion.travel, 0), out.rotors
    if motion.has_force:
        # Sideways, the accelerometer feels drag alone, wind included.
        forward, right = limited(motion.force[0], motion.force[1], GRAVITY)
        felt = to_world(axes, (forward, right, 0.0))
        put(
            out.drag,
            0,
            step(triple(out.drag, 0), _DRAG_SMOOTHING, step(felt, -1.0, triple(out.drag, 0))),
        )
    for l in range(MOTORS):
        rotors.speed[l], rotors.speed_by_lag[l] = motors.now.speed[l], 0.0
    for age in range(math.ceil(motors.delay) - 1, -1, -1):
        seconds = settings.dt * min(motors.delay - age, 1.0)
        for l in range(MOTORS):
            rotors.mean[l] = rotors.mean_by_lag[l] = 0.0
        spin(settings.motors, motors.sent[age], motors.lag, seconds, 1.0, rotors)
        later = rates_after(response, rates, rotors.mean, seconds)
        thrust = to_world(axes, (0.0, 0.0, -effect(response, 0, rotors.mean, False)))
        position = step(position, seconds, travel)
        travel = step(
            travel, seconds, step(step(thrust, 1.0, triple(out.drag, 0)), GRAVITY, (0.0, 0.0, 1.0))
        )
        axes, rates = turned(axes, step(rates, 1.0, later), 0.5 * seconds), later
    out.delay = settings.dt * motors.delay
    put(out.position, 0, position)
    put(out.travel, 0, travel)
    put(out.rates, 0, rates)
    for i in range(3):
        put(out.axes, 3 * i, axes[i])


@kernel
def authority(settings: Settings, response: Response, k: int) -> float:
    """Return the most of row `k` that the motors can make without changing the thrust."""
    room = min(response.trim - settings.lowest, settings.highest - response.trim)
    return (
        strength(response, k)
        * math.sqrt(MOTORS * settings.motors)
        * max(room, 0.05 * response.trim)
    )


@inline
def _agility(
    settings: Settings, gains: Gains, motors: Motors, response: Response, spin_rate: float
) -> float:
    if settings.pilot == ADVISING:
        return 1.0
    jerk = authority(settings, response, 2) * (1.0 - fading(settings.dt, motors.lag)) / settings.dt
    needed = _LINEAR_TILT * gains.attitude * gains.rate * gains.acceleration
    return between((jerk / needed) ** (1.0 / 3.0), 0.25, 1.0) / (1.0 + abs(spin_rate) / _FAST_SPIN)


@scalar
def _or_zero(x: float) -> float:
    return x if abs(x) < 1e12 else 0.0


@scalar
def _given(numbers: np.ndarray, at: int) -> Triple:
    return _or_zero(numbers[at]), _or_zero(numbers[at + 1]), _or_zero(numbers[at + 2])


@kernel
def _acceleration(
    settings: Settings, gains: Gains, orders: np.ndarray, sink: float, state: Guidance
) -> Triple:
    """Return the wanted acceleration. `sink` is as `ground.sink_rate` gives it."""
    position, pace, push = triple(state.position, 0), _given(orders, PACE), _given(orders, PUSH)
    # The set-point is for the instant of the reading, and the state for a delay later.
    delay = state.delay
    north, east, down = step(step(triple(orders, GOAL), delay, pace), -1.0, position)
    pace, sideways = step(pace, delay, push), gains.position * state.agility
    fastest, steepest = min(gains.max_speed, settings.speed), min(gains.max_speed, settings.climb)
    north, east = limited(sideways * _or_zero(north), sideways * _or_zero(east), fastest)
    down = between(gains.position * _or_zero(down), -steepest, steepest)
    free = step((north, east, down), 1.0, pace)
    top = orders[TOP_SPEED] if orders[TOP_SPEED] >= 0.0 else math.inf
    north, east = limited(free[0], free[1], top)
    capped = north, east, between(free[2], -top, top)
    for i in range(3):
        braking = sideways if i < 2 else gains.position
        lowest = min(braking * (settings.fence_lo[i] - position[i]), gains.max_speed)
        highest = max(braking * (settings.fence_hi[i] - position[i]), -gains.max_speed)
        speed = between(capped[i], lowest, highest)
        if i == 2 and not math.isnan(sink):
            speed = sink if sink > 0.0 else min(speed, sink)
        state.push[i] = push[i] if speed == free[i] else 0.0
        stiffness = gains.velocity * state.agility if i < 2 else gains.vertical_velocity
        state.wanted[i] = state.push[i] + stiffness * (speed - state.travel[i])
    return triple(state.wanted, 0)


@inline
def _most_lift(settings: Settings, response: Response) -> float:
    if settings.pilot == ADVISING:
        return _MOST_LIFT * GRAVITY
    full = 0.0
    for l in range(MOTORS):
        full += gain(response, 0, l) * settings.highest
    return between(GRAVITY + 0.6 * (full - GRAVITY), 1.1 * GRAVITY, _MOST_LIFT * GRAVITY)


@inline
def _tilt_rates(
    bandwidth: float, top: float, axes: Attitude, force: Triple, jerk: Triple
) -> tuple[float, float]:
    """Turn the thrust axis towards `force` by the shortest way, and along with the jerk."""
    (x, y, z), (jerk_x, jerk_y, _) = to_body(axes, force), to_body(axes, jerk)
    if jerk_x**2 + jerk_y**2 > _MAX_JERK**2:
        jerk_x = jerk_y = 0.0
    aside, size = math.sqrt(x * x + y * y), math.sqrt(x * x + y * y + z * z)
    angle = math.atan2(aside, -z)
    # No faster than the motors can stop it again.
    speed = min(bandwidth * angle, math.sqrt(top * angle)) / max(aside, 1e-9)
    return limited(speed * y + jerk_y / size, -speed * x - jerk_x / size, _MAX_RATE)


@kernel
def guide(
    settings: Settings,
    gains: Gains,
    orders: np.ndarray,
    sink: float,
    level: bool,
    motion: Motion,
    motors: Motors,
    response: Response,
    state: Guidance,
) -> None:
    """Set `wanted`. With `level`, which is for touching down, ask for no tilt and no heading."""
    axes, (p, q, r) = (
        (triple(state.axes, 0), triple(state.axes, 3), triple(state.axes, 6)),
        triple(state.rates, 0),
    )
    state.agility = agility = _agility(settings, gains, motors, response, r)
    pushed = triple(state.push, 0)
    north, east, down = step(
        _acceleration(settings, gains, orders, sink, state), -1.0, triple(state.drag, 0)
    )
    jerk = step(ZERO, 1.0 / settings.dt, step(triple(state.push, 0), -1.0, pushed))
    lift = between(GRAVITY - down, _LEAST_LIFT * GRAVITY, _most_lift(settings, response))
    north, east = limited(north, east, 0.0 if level else lift * gains.max_slope * agility)

    # Holding height comes first, unless the vehicle is too far over for thrust to help.
    upright = axes[2][2]
    state.wanted[0] = lift / upright if upright > 0.7 else lift * max(upright, 0.2) / 0.49

    top = math.inf if settings.pilot == ADVISING else 0.5 * authority(settings, response, 2)
    roll, pitch = _tilt_rates(gains.attitude * agility, top, axes, (north, east, -lift), jerk)
    # In a spin a tilt circles in the body, so its torque must lead by what precession and the
    # motors then lose. As a complex factor: 1 - i (1 + coupling) r (a - i r) / (a rate).
    rate, nutation = gains.rate * agility, (1.0 + response.x[COUPLING]) * r
    along, across = rate - nutation * r / (gains.acceleration * agility), -nutation
    state.wanted[1] = along * roll - across * pitch - rate * p
    state.wanted[2] = along * pitch + across * roll - rate * q

    error = 0.0 if level else wrapped(_or_zero(orders[HEADING] - motion.euler[2]))
    turn = between(
        gains.yaw * agility * error + _or_zero(orders[TURN]), -_MAX_YAW_RATE, _MAX_YAW_RATE
    )
    top = math.inf if settings.pilot == ADVISING else 0.5 * authority(settings, response, 3)
    state.wanted[3] = between(gains.yaw_rate * agility * (turn - r), -top, top)
