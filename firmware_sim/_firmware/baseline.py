"""The baseline: a geometric controller with a fixed nominal model and integral action."""

import math
import time

import numpy as np

from firmware_sim._base.geometry import DT, GRAVITY, Array, cross
from firmware_sim._base.x_frame import wrench_matrix
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.learning import LearningPilot
from firmware_sim._flight import layout
from firmware_sim._flight.ground import FLYING

# Limits on the integrals, in m/s^2 and rad/s^2.
_WINDUP = np.array([1.5 * GRAVITY, 150.0, 150.0, 20.0])


class GeometricPilot(LearningPilot):
    """The learning firmware's navigation and guidance, over inverse dynamics and a fixed mixer."""

    def __init__(self, config: FirmwareConfig, seed: int) -> None:
        super().__init__(config, seed)
        nominal, gains = config.nominal, config.gains
        self._inertia = np.array([nominal.mass, *nominal.inertia])
        wrench = wrench_matrix(nominal.arm, nominal.torque_ratio, nominal.rotor_order)
        self._mixer = np.linalg.inv(nominal.max_thrust * wrench)
        self._limits = config.throttle
        self._integral_gains = DT * np.array(
            [nominal.thrust_integral, *[nominal.torque_integral] * 3]
        )
        self._integral_gains[3] *= gains.yaw_rate / gains.rate
        # It knows the motors' lag too, and leads them to the same bandwidth.
        reached = 1 - math.exp(-DT / math.sqrt(math.prod(config.lag_range)))
        self._lead = (1 - math.exp(-gains.acceleration * DT)) / reached

    def restart(self) -> None:
        """Be as at the start."""
        super().restart()
        self._integral = np.zeros(4)

    def _run(self) -> tuple[int, float]:
        """Command the motors from the guidance's wish. There is no certificate."""
        started = time.perf_counter_ns()
        super()._run()
        if self.state["ground.stage"] == FLYING:
            controls = self._mix(self.result[layout.WANTED : layout.WANTED + 4])
            self.result[:4] = self.state["command"][:] = self.state["motors.sent"][0] = controls
        return 0, (time.perf_counter_ns() - started) / 1e3

    def _mix(self, wanted: Array) -> Array:
        motion = self.motion
        assert motion is not None
        if np.isfinite(self.reading[: layout.POSITION]).all():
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
        return np.clip(speeds, math.sqrt(lo), math.sqrt(hi))
