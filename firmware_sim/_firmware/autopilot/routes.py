"""Set-points that the autopilot makes itself: a place to stay, and a straight line to another."""

import math

import numpy as np

from firmware_sim._base.geometry import Array
from firmware_sim._base.signals import Setpoint

# The set-point slows down for a vehicle that is this many metres behind it.
_LEASH = 1.0
# The acceleration fades at this rate near the speed, since a tilt cannot be dropped at once.
_EASING = 3.0


def stay(position: Array, yaw: float) -> Setpoint:
    """Return the set-point that holds a place."""
    return Setpoint(position, np.zeros(3), np.zeros(3), yaw, 0.0)


NOWHERE = stay(np.full(3, np.nan), math.nan)


class Leg:
    """A straight line from rest to rest, at a limited speed and acceleration."""

    def __init__(self, start: Array, goal: Array, yaw: float) -> None:
        self.goal, self.yaw = goal, yaw
        self._left = math.dist(start, goal)
        self._direction = (goal - start) / max(self._left, 1e-9)
        self._speed = 0.0

    def is_over(self, position: Array, radius: float) -> bool:
        """Tell whether the set-point is at the goal, and the vehicle near it."""
        return self._left == 0 and math.dist(position, self.goal) <= radius

    def advance(self, position: Array, speed: float, acceleration: float, dt: float) -> Setpoint:
        """Move the set-point on by `dt`."""
        if math.dist(position, self.goal - self._left * self._direction) > _LEASH:
            speed = min(speed, 0.1)
        before, step = self._speed, acceleration * dt
        # The speed after this step from which the rest of the line is just enough to stop.
        stopping = math.sqrt(step * step + 2 * acceleration * self._left) - step
        change = min(max(_EASING * (speed - before), -acceleration), acceleration)
        self._speed = min(before + change * min(dt, 1 / _EASING), stopping)
        self._left -= self._speed * dt
        if self._left < step * dt:
            self._left = self._speed = 0.0
            return stay(self.goal, self.yaw)
        change = max((self._speed - before) / dt, -acceleration)
        along = self._direction
        return Setpoint(
            self.goal - self._left * along, self._speed * along, change * along, self.yaw, 0.0
        )
