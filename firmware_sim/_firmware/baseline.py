"""The baseline: a geometric controller with a fixed nominal model and integral action."""

import math
import time

import numpy as np

from firmware_sim._base.airframes import QUADROTOR, Motion
from firmware_sim._base.geometry import DT, GRAVITY, cross
from firmware_sim._base.signals import Decision, Setpoint
from firmware_sim._base.x_frame import wrench_matrix
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.guidance import Guidance

# Limits on the integrals, in m/s^2 and rad/s^2.
_WINDUP = np.array([1.5 * GRAVITY, 150.0, 150.0, 20.0])


class GeometricPilot:
    """The learning firmware's outer loop, over inverse dynamics and a fixed mixer."""

    def __init__(self, config: FirmwareConfig) -> None:
        nominal, gains = config.nominal, config.gains
        self._guidance = Guidance(gains, QUADROTOR)
        self._inertia = np.array([nominal.mass, *nominal.inertia])
        wrench = wrench_matrix(nominal.arm, nominal.torque_ratio, nominal.rotor_order)
        self._mixer = np.linalg.inv(nominal.max_thrust * wrench)
        self._limits = config.throttle
        self._integral_gains = DT * np.array(
            [nominal.thrust_integral, *[nominal.torque_integral] * 3]
        )
        self._integral_gains[3] *= gains.yaw_rate / gains.rate
        self._integral = np.zeros(4)
        # It knows the motors' lag too, and leads them to the same bandwidth.
        reached = 1 - math.exp(-DT / config.motor_time_constant)
        self._lead = (1 - math.exp(-gains.acceleration * DT)) / reached
        self.expected = np.array([GRAVITY, 0.0, 0.0, 0.0])

    def arm(self, motion: Motion, setpoint: Setpoint) -> None:
        """Nothing to prepare."""

    def skip(self) -> None:
        """Nothing to catch up on."""

    def step(self, motion: Motion, measured: bool, setpoint: Setpoint) -> Decision:
        """Command the motors. There is no certificate."""
        started = time.perf_counter_ns()
        wanted = self._guidance.wanted(motion, setpoint)
        self.expected = wanted
        if measured:
            # The wanted angular accelerations are proportional to the rate errors.
            error = np.array([wanted[0] + motion.force[2], *wanted[1:]])
            self._integral = np.clip(
                self._integral + self._integral_gains * error, -_WINDUP, _WINDUP
            )
        wrench = self._inertia * (wanted + self._integral)
        wrench[1:] += cross(motion.rates, self._inertia[1:] * motion.rates)

        # Yaw gets only the room that thrust and tilt leave.
        lo, hi = self._limits
        inputs = np.clip(self._mixer[:, :3] @ wrench[:3], lo, hi)
        yaw = self._mixer[:, 3] * wrench[3]
        room = np.where(yaw > 0, hi - inputs, inputs - lo)
        inputs += yaw * min(1.0, float(np.min(room / np.maximum(np.abs(yaw), 1e-12))))
        speeds = motion.rotors + self._lead * (np.sqrt(np.maximum(inputs, 0.0)) - motion.rotors)
        controls = np.clip(speeds, math.sqrt(lo), math.sqrt(hi))
        return Decision(controls, step_us=(time.perf_counter_ns() - started) / 1e3)
