"""What the motors are doing to the vehicle right now, anchored to the sensors.

The learned gains say only how the accelerations differ from their recent measured mean. An error
in the learned drift, or a change too small to be flagged, then leaves no standing offset.
"""

import numpy as np

from firmware_sim._base.airframes import Motion
from firmware_sim._base.geometry import DT, GRAVITY, Array

_SMOOTHING = 0.25


class Response:
    """Running means of the four measured accelerations, and of the inputs that caused them."""

    def __init__(self, inputs: Array, end_weight: float) -> None:
        """`end_weight` is the share that a tick's last input has in its mean input."""
        self._end_weight = end_weight
        self._accelerations = np.array([GRAVITY, 0.0, 0.0, 0.0])
        self._inputs = np.tile(inputs, (4, 1))
        self._last: tuple[Array, Array] | None = None

    def observe(self, motion: Motion, inputs: Array) -> None:
        """Take in a fully measured tick."""
        self._accelerations[0] += _SMOOTHING * (-motion.force[2] - self._accelerations[0])
        self._inputs[0] += _SMOOTHING * (inputs - self._inputs[0])
        if self._last is not None:
            rates, before = self._last
            mean = before + self._end_weight * (inputs - before)
            turning = (motion.rates - rates) / DT
            self._accelerations[1:] += _SMOOTHING * (turning - self._accelerations[1:])
            self._inputs[1:] += _SMOOTHING * (mean - self._inputs[1:])
        self._last = motion.rates, inputs

    def interrupt(self) -> None:
        """Note a tick that was not fully measured."""
        self._last = None

    def under(self, inputs: Array, gains: Array) -> Array:
        """Return the thrust per unit mass and the angular accelerations under some inputs."""
        return self._accelerations + (gains * (inputs - self._inputs)).sum(axis=1)
