"""What every plant offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firmware_sim._base.geometry import DT, GRAVITY, Array, euler_angles, rotation, tilt
from firmware_sim._world.plants.ground import Body, Legs

# A faster touchdown, or more tilt with a foot on the ground, is a crash.
_CRASH_SPEED, _CRASH_TILT = 1.0, 0.5


class Truth(NamedTuple):
    """A plant's exact motion."""

    position: Array
    velocity: Array  # world frame
    quaternion: Array
    rates: Array
    force: Array  # specific force, body frame
    rotors: Array


class Conditions(NamedTuple):
    """What the faults have done to a plant."""

    rotor_health: tuple[float, ...]
    mass_factor: float = 1.0
    wind: tuple[float, ...] = (0.0, 0.0, 0.0)  # north, east, down


class Plant(ABC):
    """A vehicle that holds its last command. Without `legs`, there is no ground."""

    def __init__(self, controls: Array, mass: float, legs: Legs | None) -> None:
        self.controls = np.minimum(controls, 1.0)
        self.conditions = Conditions((1.0,) * len(controls))
        self.crash: str | None = None
        # The speed at which the ground was last met, until whoever keeps the log takes it.
        self.touchdown = math.nan
        self._mass, self._legs = mass, legs
        # While a foot is on the ground: the mean acceleration of the last step.
        self._borne: Array | None = None

    @property
    def grounded(self) -> bool:
        """Whether a foot is on the ground."""
        return self._borne is not None

    @property
    @abstractmethod
    def body(self) -> Body:
        """The rigid body's state."""

    @abstractmethod
    def _place(self, body: Body) -> None:
        """Set the rigid body's state."""

    @abstractmethod
    def _rotors(self) -> Array:
        """Return the rotors' speeds."""

    @abstractmethod
    def _stop_rotors(self) -> None:
        """Bring the rotors to rest."""

    @abstractmethod
    def _acceleration(self) -> Array:
        """Return the world-frame acceleration in free flight, under the present controls."""

    @abstractmethod
    def _fly(self, seconds: float) -> None:
        """Move on as if there were no ground."""

    def park(self) -> None:
        """Stand on the ground below, with the motors at rest."""
        body = self.body
        self._place(body._replace(position=np.array([*body.position[:2], 0.0])))
        self.controls, self._borne = np.zeros_like(self.controls), np.zeros(3)
        self._stop_rotors()

    def truth(self) -> Truth:
        """Return the present motion, under the present controls and conditions."""
        body = self.body
        acceleration = self._acceleration() if self._borne is None else self._borne
        force = (acceleration - (0.0, 0.0, GRAVITY)) @ rotation(euler_angles(body.quaternion))
        return Truth(*body, force, self._rotors())

    def advance(self, seconds: float = DT) -> None:
        """Move on by a tick, or by a part of one."""
        before, grounded, legs = self.body, self.grounded, self._legs
        self._fly(seconds)
        free, self._borne = self.body, None
        if legs is None or not free.position[2] > -legs.reach or not legs.touch(free):
            return
        speed = math.hypot(*(before if grounded else free).velocity)
        angle = tilt(euler_angles(free.quaternion))
        if not grounded:
            self.touchdown = speed
        if angle > _CRASH_TILT or (speed > _CRASH_SPEED and not grounded):
            self.crash = (
                f"hit the ground at {speed:.1f} m/s, tilted {math.degrees(angle):.0f} degrees"
            )
        after = legs.carry(before, free, self._mass * self.conditions.mass_factor, seconds)
        self._place(after)
        self._borne = (after.velocity - before.velocity) / seconds


def integrate(
    derivative: Callable[[float, list[float]], list[float]],
    x: list[float],
    seconds: float,
    steps: int,
) -> list[float]:
    """Classical Runge-Kutta. Lists beat arrays at this size."""
    h = seconds / steps
    for step in range(steps):
        t = step * h
        k1 = derivative(t, x)
        k2 = derivative(t + h / 2, [a + h / 2 * k for a, k in zip(x, k1, strict=True)])
        k3 = derivative(t + h / 2, [a + h / 2 * k for a, k in zip(x, k2, strict=True)])
        k4 = derivative(t + h, [a + h * k for a, k in zip(x, k3, strict=True)])
        slopes = zip(x, k1, k2, k3, k4, strict=True)
        x = [a + h / 6 * (b + 2 * (c + d) + e) for a, b, c, d, e in slopes]
    return x
