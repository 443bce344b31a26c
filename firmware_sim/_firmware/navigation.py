"""The firmware's picture of its motion: the sensors, or dead reckoning where one is missing."""

import math

import numpy as np

from firmware_sim._base.airframes import Airframe, Motion
from firmware_sim._base.geometry import (
    DT,
    GRAVITY,
    Array,
    cross,
    euler_rates,
    finite,
    rotation,
    unwrap,
)
from firmware_sim._base.signals import Reading

# Without a gyro, the share of an attitude surprise that is put down to a wrong rate.
_RATE_CORRECTION = 0.4


class Navigator:
    """Keeps `motion` up to date, and says whether all of it was measured on this tick."""

    def __init__(self, airframe: Airframe, motor_time_constant: float) -> None:
        self._airframe = airframe
        self._decay = math.exp(-DT / motor_time_constant) if airframe.lagged else 0.0
        self.motion: Motion | None = None
        self.measured = False

    def update(self, reading: Reading, controls: Array, expected: Array) -> None:
        """Move on by one tick.

        `controls` is the last command, and `expected` the thrust acceleration and the angular
        accelerations that the controller expects of it.
        """
        euler = self._airframe.attitude(reading.quaternion)
        last = self.motion
        if last is not None:
            euler = unwrap(euler, last.euler)
        parts = (reading.position, reading.velocity, euler, reading.rates, reading.force)
        sensed = Motion(*parts, reading.rotors)
        self.measured = finite(np.concatenate(sensed))
        if self.measured:
            self.motion = sensed
        elif last is not None:
            self.motion = self._fill(sensed, last, controls, expected)

    def _fill(self, sensed: Motion, last: Motion, controls: Array, expected: Array) -> Motion:
        def either(value: Array, guess: Array) -> Array:
            return value if finite(value) else guess

        rates = either(sensed.rates, last.rates + DT * expected[1:])
        force = either(sensed.force, np.array([*last.force[:2], -expected[0]]))
        guess = last.euler + DT * euler_rates(last.euler, (last.rates + rates) / 2)
        euler = either(sensed.euler, guess)
        if not finite(sensed.rates):
            surprise = (euler - guess) / DT
            roll, pitch, _ = euler.tolist()
            # Euler angle rates to body rates.
            rates += _RATE_CORRECTION * (
                np.array([1.0, 0.0, 0.0]) * surprise[0]
                + np.array([0.0, math.cos(roll), -math.sin(roll)]) * surprise[1]
                + rotation(np.array([roll, pitch, 0.0]))[2] * surprise[2]
            )
        to_world = rotation(last.euler)
        if self._airframe.body_velocity:
            travel = to_world @ last.velocity
            acceleration = force + GRAVITY * to_world[2] - cross(rates, last.velocity)
        else:
            travel = last.velocity
            acceleration = to_world @ force + (0.0, 0.0, GRAVITY)
        return Motion(
            either(sensed.position, last.position + DT * travel),
            either(sensed.velocity, last.velocity + DT * acceleration),
            euler,
            rates,
            force,
            either(sensed.rotors, controls + self._decay * (last.rotors - controls)),
        )
