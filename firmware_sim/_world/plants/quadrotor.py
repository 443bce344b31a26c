"""The built-in 3D quadrotor: a rigid body with motor lag, linear drag and a ground."""

import math
from collections.abc import Callable

import numpy as np

from firmware_sim._base.geometry import DT, GRAVITY, Array, euler_angles, quaternion, rotation, tilt
from firmware_sim._base.x_frame import wrench_matrix
from firmware_sim._scenario.vehicles import QuadrotorVehicle
from firmware_sim._world.plants.base import Plant, Truth, integrate


class QuadrotorPlant(Plant):
    """The state is position, world velocity, quaternion and body rates."""

    def __init__(self, vehicle: QuadrotorVehicle, position: Array, yaw: float) -> None:
        thrusts = vehicle.max_thrust * np.array(vehicle.rotor_gains)
        super().__init__(np.full(4, math.sqrt(vehicle.mass * GRAVITY / thrusts.sum())))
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

    def truth(self) -> Truth:
        state = np.array(self.state, dtype=float)
        north, east, down = self.dynamics()(0.0, self.state)[3:6]
        force = np.array([north, east, (min(down, 0.0) if self.grounded else down) - GRAVITY])
        force = force @ rotation(euler_angles(state[6:10]))
        return Truth(state[:3], state[3:6], state[6:10], state[10:], force, self.rotors)

    def advance(self) -> None:
        state = integrate(self.dynamics(), self.state, self._steps)
        length = math.hypot(*state[6:10])
        state[6:10] = [part / length for part in state[6:10]]
        decay = math.exp(-DT / self.vehicle.motor_time_constant)
        self.rotors = self.controls + decay * (self.rotors - self.controls)
        self.grounded = False
        if state[2] > 0:
            euler = euler_angles(np.array(state[6:10]))
            self.touch_ground(math.hypot(*state[3:6]), tilt(euler))
            if not self.crash:
                state = [*state[:2], 0, 0, 0, 0, *quaternion((0, 0, euler[2])).tolist(), 0, 0, 0]
        self.state = state
