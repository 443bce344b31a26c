"""What every plant offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from firmware_sim._base.geometry import DT, Array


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
    """A vehicle that holds its last command."""

    def __init__(self, hover: Array) -> None:
        self.controls = np.minimum(hover, 1.0)
        self.conditions = Conditions((1.0,) * len(hover))
        self.crash: str | None = None
        self.grounded = False

    @abstractmethod
    def truth(self) -> Truth:
        """Return the present motion, under the present controls and conditions."""

    @abstractmethod
    def advance(self) -> None:
        """Move on by one tick."""

    def touch_ground(self, speed: float, tilt: float) -> None:
        """Note a contact with the ground, which is a crash unless it is slow and level."""
        self.grounded = True
        if speed > 1.0 or tilt > 0.5:
            self.crash = f"hit the ground at {speed:.1f} m/s, tilted {np.degrees(tilt):.0f} degrees"


def integrate(
    derivative: Callable[[float, list[float]], list[float]], x: list[float], steps: int
) -> list[float]:
    """Cross one tick with classical Runge-Kutta. Lists beat arrays at this size."""
    h = DT / steps
    for step in range(steps):
        t = step * h
        k1 = derivative(t, x)
        k2 = derivative(t + h / 2, [a + h / 2 * k for a, k in zip(x, k1, strict=True)])
        k3 = derivative(t + h / 2, [a + h / 2 * k for a, k in zip(x, k2, strict=True)])
        k4 = derivative(t + h, [a + h * k for a, k in zip(x, k3, strict=True)])
        slopes = zip(x, k1, k2, k3, k4, strict=True)
        x = [a + h / 6 * (b + 2 * (c + d) + e) for a, b, c, d, e in slopes]
    return x
