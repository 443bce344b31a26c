"""A rigid floor with friction, and the four feet that a vehicle puts on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firmware_sim._base.geometry import Array, euler_angles, quaternion, rotation

FRICTION = 0.8
# The feet are under the arms, this share of the way out, and level with the centre of mass.
STANCE = 0.7
_CORNERS = np.array([[1, 1, 0], [-1, -1, 0], [1, -1, 0], [-1, 1, 0]])
_MOST_SWEEPS, _CONVERGED = 60, 1e-7
# Below this, in metres, radians and their rates, a vehicle on its feet has come to rest.
_STILL = 1e-4


class Body(NamedTuple):
    """A rigid body's state. The velocity is in the world's frame, and the rates in its own."""

    position: Array
    velocity: Array
    quaternion: Array
    rates: Array

    @property
    def at_rest(self) -> bool:
        """Whether it stands still and level on the floor."""
        _, x, y, _ = self.quaternion.tolist()
        parts = self.position[2], x, y, *self.velocity.tolist(), *self.rates.tolist()
        return max(map(abs, parts)) < _STILL


class Legs:
    """Contacts that push but never pull or bounce, so a vehicle can stand, slide, tip or leave."""

    def __init__(self, lever: float, inertia: Sequence[float]) -> None:
        """`lever` is how far each rotor is ahead of the centre or behind it, and to its side."""
        self._half = STANCE * lever
        self._feet = self._half * _CORNERS
        self._inertia = np.array(inertia)
        # No foot is further than this below the centre.
        self.reach = math.sqrt(2) * self._half

    def touch(self, body: Body) -> bool:
        """Tell whether a foot is below the floor."""
        down = rotation(euler_angles(body.quaternion))[2]
        return bool(body.position[2] + (self._feet @ down).max() > 0)

    def carry(self, before: Body, free: Body, mass: float, seconds: float) -> Body:
        """Redo a step, from `before` to `free`, that would have ended with a foot in the floor."""
        if before.at_rest and self._holds(free, mass):
            return _standing(before)
        to_world = rotation(euler_angles(before.quaternion))
        # Three rows for each foot: its velocity north, east and down, from the body's six.
        levers = np.cross(self._feet[:, None], to_world[None]).reshape(12, 3)
        rows = np.hstack([np.tile(np.eye(3), (4, 1)), levers])
        yielding = rows.T / np.r_[mass, mass, mass, self._inertia][:, None]
        motion = np.r_[free.velocity, free.rates]
        excess = rows @ motion
        # A foot may come down just fast enough to reach the floor at the end of the step.
        excess[2::3] += (before.position[2] + self._feet @ to_world[2]) / seconds
        motion += yielding @ _impulses(rows @ yielding, excess)
        velocity, rates = motion[:3], motion[3:]
        attitude = _turned(before.quaternion, seconds * rates)
        after = Body(before.position + seconds * velocity, velocity, attitude, rates)
        return _standing(after) if after.at_rest else after

    def _holds(self, free: Body, mass: float) -> bool:
        """Tell whether four feet can surely take up the momentum that a step from rest gave."""
        north, east, load = (mass * free.velocity).tolist()
        roll, pitch, yaw = np.abs(self._inertia * free.rates).tolist()
        sticks = math.hypot(north, east) + yaw / self._half <= FRICTION * load
        return sticks and roll + pitch <= self._half * load


def _impulses(response: Array, excess: Array) -> Array:
    """Projected Gauss-Seidel: stop each foot that presses on the floor, within its friction."""
    impulses = np.zeros(12)
    stiffness = (1 / response.diagonal()).tolist()
    for _ in range(_MOST_SWEEPS):
        start = excess
        for foot in range(0, 12, 3):
            across, normal = slice(foot, foot + 2), foot + 2
            push = min(impulses[normal] - stiffness[normal] * excess[normal], 0.0)
            if push == 0 and not impulses[foot : foot + 3].any():
                continue
            excess = excess + response[normal] * (push - impulses[normal])
            grip = impulses[across] - min(stiffness[across]) * excess[across]
            grip *= min(-FRICTION * push / max(math.hypot(*grip), 1e-300), 1.0)
            excess = excess + (grip - impulses[across]) @ response[across]
            impulses[across], impulses[normal] = grip, push
        if np.abs(excess - start).max() < _CONVERGED:
            break
    return impulses


def _turned(attitude: Array, angles: Array) -> Array:
    w, x, y, z = attitude.tolist()
    turned = attitude + np.array([[-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w]]) @ angles / 2
    return turned / math.hypot(*turned)


def _standing(body: Body) -> Body:
    level = quaternion((0.0, 0.0, euler_angles(body.quaternion)[2]))
    return Body(body.position * (1, 1, 0), np.zeros(3), level, np.zeros(3))
