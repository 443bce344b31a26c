"""The kinematic outer loop: from a set-point to a wanted thrust and angular acceleration."""

import math

import numpy as np

from firmware_sim._base.airframes import Airframe, Motion
from firmware_sim._base.geometry import DT, GRAVITY, Array, rotation, wrap
from firmware_sim._base.signals import Setpoint
from firmware_sim._firmware.config import Gains

# Limits on the wanted upward thrust, in units of weight, and on the wanted body rates.
_LEAST_LIFT, _MOST_LIFT = 0.3, 1.9
_MAX_RATE, _MAX_YAW_RATE = 4.0, 2.0
# A jump in the set-point's acceleration is not a jerk to be followed.
_MAX_JERK = 40.0
_DRAG_SMOOTHING = 0.1


def _limited(x: float, y: float, limit: float) -> tuple[float, float]:
    scale = limit / max(math.hypot(x, y), limit)
    return x * scale, y * scale


def _clipped(x: float, limit: float) -> float:
    return min(max(x, -limit), limit)


class Guidance:
    """Knows only that thrust points up the body axis, and how strong gravity is."""

    def __init__(self, gains: Gains, airframe: Airframe) -> None:
        self._gains = gains
        self._airframe = airframe
        self._slope = math.tan(math.radians(gains.max_tilt_deg))
        self._drag = np.zeros(3)
        self._feedforward: Array | None = None

    def wanted(self, motion: Motion, setpoint: Setpoint) -> Array:
        """Return the thrust per unit mass, then the roll, pitch and yaw accelerations."""
        gains = self._gains
        to_world = rotation(motion.euler)
        velocity = to_world @ motion.velocity if self._airframe.body_velocity else motion.velocity
        # Sideways, the accelerometer feels drag alone, wind included.
        self._drag[:2] += _DRAG_SMOOTHING * (motion.force[:2] - self._drag[:2])
        acceleration = self._acceleration(motion.position, velocity, setpoint)
        north, east, down = (acceleration - to_world @ self._drag).tolist()
        lift = min(max(GRAVITY - down, _LEAST_LIFT * GRAVITY), _MOST_LIFT * GRAVITY)
        north, east = _limited(north, east, lift * self._slope)

        # Holding height comes first, unless the vehicle is too far over for thrust to help.
        upright = float(to_world[2, 2])
        thrust = lift / upright if upright > 0.7 else lift * max(upright, 0.2) / 0.49
        p, q = self._tilt_rates(np.array([north, east, -lift]), to_world, setpoint)
        yaw_error = 0.0 if math.isnan(setpoint.yaw) else wrap(setpoint.yaw - motion.euler[2])
        turn = _clipped(gains.yaw * yaw_error + setpoint.yaw_rate, _MAX_YAW_RATE)
        p_error, q_error, r_error = ((p, q, 0.0) + turn * to_world[2] - motion.rates).tolist()
        return np.array(
            [thrust, gains.rate * p_error, gains.rate * q_error, gains.yaw_rate * r_error]
        )

    def _acceleration(self, position: Array, velocity: Array, setpoint: Setpoint) -> Array:
        gains = self._gains
        north, east, down = (
            0.0 if math.isnan(error) else gains.position * error
            for error in (setpoint.position - position).tolist()
        )
        approach = (*_limited(north, east, gains.max_speed), _clipped(down, gains.max_speed))
        pace = [0.0 if math.isnan(speed) else speed for speed in setpoint.velocity.tolist()]
        stiffness = (gains.velocity, gains.velocity, gains.vertical_velocity)
        return setpoint.acceleration + (np.add(approach, pace) - velocity) * stiffness

    def _tilt_rates(self, force: Array, to_world: Array, setpoint: Setpoint) -> tuple[float, float]:
        """Turn the thrust axis towards `force` by the shortest way, and along with the jerk."""
        last, self._feedforward = self._feedforward, setpoint.acceleration
        jerk = np.zeros(3) if last is None else (setpoint.acceleration - last) / DT
        jerk_x, jerk_y, _ = (jerk @ to_world).tolist()
        if math.hypot(jerk_x, jerk_y) > _MAX_JERK:
            jerk_x = jerk_y = 0.0
        x, y, z = (force @ to_world).tolist()
        aside, size = math.hypot(x, y), math.hypot(x, y, z)
        gain = self._gains.attitude * math.atan2(aside, -z) / max(aside, 1e-9)
        return _limited(gain * y + jerk_y / size, -gain * x - jerk_x / size, _MAX_RATE)
