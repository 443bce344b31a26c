"""The built-in 3D quadrotor: a rigid body with motor lag, linear drag and a ground."""

import math
from collections.abc import Callable

import numpy as np

from firmware_sim._base.geometry import DT, GRAVITY, Array, quaternion
from firmware_sim._base.x_frame import wrench_matrix
from firmware_sim._scenario.vehicles import QuadrotorVehicle
from firmware_sim._world.plants.base import Plant, integrate
from firmware_sim._world.plants.ground import Body, Legs


class QuadrotorPlant(Plant):
    """The state is position, world velocity, quaternion and body rates."""

    def __init__(self, vehicle: QuadrotorVehicle, position: Array, yaw: float) -> None:
        thrusts = vehicle.max_thrust * np.array(vehicle.rotor_gains)
        hover = np.full(4, math.sqrt(vehicle.mass * GRAVITY / thrusts.sum()))
        super().__init__(hover, vehicle.mass, Legs(vehicle.arm / math.sqrt(2), vehicle.inertia))
        self.vehicle = vehicle
        self.rotors = self.controls.copy()
        self.state = [*position.tolist(), 0, 0, 0, *quaternion((0, 0, yaw)).tolist(), 0, 0, 0]
        self._wrench = thrusts * wrench_matrix(
            vehicle.arm, vehicle.torque_ratio, vehicle.rotor_order
        )
        self._steps = max(3, math.ceil(10 * DT / vehicle.motor_time_constant))

    def dynamics(self) -> Callable[[float, list[float]], list[float]]:
        """Return the derivative as a function of the time into this tick and the state."""
        vehicle = self.vehicle
        mass = vehicle.mass * self.conditions.mass_factor
        drag, damping, lag = vehicle.drag / mass, vehicle.angular_drag, vehicle.motor_time_constant
        ix, iy, iz = vehicle.inertia
        wind_n, wind_e, wind_d = self.conditions.wind
        # A speed is command + gap * decay, so the wrench is exactly a quadratic in the decay.
        command, gap = self.controls, self.rotors - self.controls
        terms = np.array([command * command, 2 * command * gap, gap * gap]).T
        wrench = ((self._wrench * self.conditions.rotor_health) @ terms).tolist()

        def derivative(t: float, state: list[float]) -> list[float]:
            _, _, _, vn, ve, vd, w, x, y, z, p, q, r = state
            decay = math.exp(-t / lag)
            thrust, roll, pitch, yaw = [a + decay * (b + decay * c) for a, b, c in wrench]
            lift = thrust / mass
            return [
                vn,
                ve,
                vd,
                -lift * 2 * (x * z + w * y) - drag * (vn - wind_n),
                -lift * 2 * (y * z - w * x) - drag * (ve - wind_e),
                -lift * (1 - 2 * (x * x + y * y)) - drag * (vd - wind_d) + GRAVITY,
                -(x * p + y * q + z * r) / 2,
                (w * p + y * r - z * q) / 2,
                (w * q + z * p - x * r) / 2,
                (w * r + x * q - y * p) / 2,
                (roll - damping * p + (iy - iz) * q * r) / ix,
                (pitch - damping * q + (iz - ix) * p * r) / iy,
                (yaw - damping * r + (ix - iy) * p * q) / iz,
            ]

        return derivative

    @property
    def body(self) -> Body:
        state = np.array(self.state, dtype=float)
        return Body(state[:3], state[3:6], state[6:10], state[10:])

    def _place(self, body: Body) -> None:
        self.state = np.concatenate(body).tolist()

    def _rotors(self) -> Array:
        return self.rotors

    def _stop_rotors(self) -> None:
        self.rotors = np.zeros(4)

    def _acceleration(self) -> Array:
        return np.array(self.dynamics()(0.0, self.state)[3:6])

    def _fly(self, seconds: float) -> None:
        steps = math.ceil(self._steps * (seconds / DT))
        self.state = state = integrate(self.dynamics(), self.state, seconds, steps)
        length = math.hypot(*state[6:10])
        state[6:10] = [part / length for part in state[6:10]]
        decay = math.exp(-seconds / self.vehicle.motor_time_constant)
        self.rotors = self.controls + decay * (self.rotors - self.controls)
