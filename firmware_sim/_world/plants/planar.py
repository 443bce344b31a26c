"""The paper's planar quadrotor."""

import math

import numpy as np

from firmware_sim._base.airframes import PLANAR
from firmware_sim._base.geometry import GRAVITY, Array, quaternion, wrap
from firmware_sim._scenario.vehicles import PlanarVehicle
from firmware_sim._world.plants.base import Plant, Truth, integrate


class PlanarPlant(Plant):
    """Two thrusts with no lag. The state is (px, vx, py, vy, phi, omega)."""

    def __init__(self, vehicle: PlanarVehicle, position: Array) -> None:
        super().__init__(PLANAR.rotors_of(np.full(2, vehicle.mass * GRAVITY / 2)))
        self.vehicle = vehicle
        self.state = [float(position[0]), 0.0, -float(position[2]), 0.0, 0.0, 0.0]

    def _derivative(self, x: list[float], thrusts: list[float]) -> list[float]:
        _, vx, _, vy, phi, omega = x
        vehicle, wind = self.vehicle, self.conditions.wind
        mass = vehicle.mass * self.conditions.mass_factor
        t1, t2 = thrusts
        return [
            vx,
            (-vehicle.drag * (vx - wind[0]) - (t1 + t2) * math.sin(phi)) / mass,
            vy,
            (-vehicle.drag * (vy + wind[2]) + (t1 + t2) * math.cos(phi)) / mass - GRAVITY,
            omega,
            (vehicle.arm * (t2 - t1) - vehicle.angular_drag * omega) / (2 * vehicle.inertia),
        ]

    def _thrusts(self) -> list[float]:
        return (PLANAR.input_of(self.controls) * self.conditions.rotor_health).tolist()

    def truth(self) -> Truth:
        px, vx, py, vy, phi, omega = self.state
        _, ax, _, ay, _, _ = self._derivative(self.state, self._thrusts())
        up = (max(ay, 0.0) if self.grounded else ay) + GRAVITY
        sin, cos = math.sin(phi), math.cos(phi)
        return Truth(
            np.array([px, 0.0, -py]),
            np.array([vx, 0.0, -vy]),
            quaternion((0.0, phi, 0.0)),
            np.array([0.0, omega, 0.0]),
            np.array([cos * ax + sin * up, 0.0, sin * ax - cos * up]),
            self.controls,
        )

    def advance(self) -> None:
        thrusts = self._thrusts()
        self.state = integrate(lambda _, x: self._derivative(x, thrusts), self.state, 4)
        px, vx, py, vy, phi, _ = self.state
        self.grounded = False
        if self.vehicle.ground and py < 0:
            self.touch_ground(math.hypot(vx, vy), abs(wrap(phi)))
            if not self.crash:
                self.state = [px, 0.0, 0.0, 0.0, 0.0, 0.0]
