"""The paper's planar quadrotor."""

import math

import numpy as np

from firmware_sim._base.airframes import PLANAR
from firmware_sim._base.geometry import GRAVITY, Array, quaternion, wrap
from firmware_sim._scenario.vehicles import PlanarVehicle
from firmware_sim._world.plants.base import Plant, integrate
from firmware_sim._world.plants.ground import Body, Legs


class PlanarPlant(Plant):
    """Two thrusts with no lag. The state is (px, vx, py, vy, phi, omega)."""

    def __init__(self, vehicle: PlanarVehicle, position: Array) -> None:
        legs = Legs(vehicle.arm / 2, (vehicle.inertia,) * 3) if vehicle.ground else None
        hover = PLANAR.rotors_of(np.full(2, vehicle.mass * GRAVITY / 2))
        super().__init__(hover, vehicle.mass, legs)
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

    @property
    def body(self) -> Body:
        px, vx, py, vy, phi, omega = self.state
        position, velocity = np.array([px, 0.0, -py]), np.array([vx, 0.0, -vy])
        return Body(position, velocity, quaternion((0.0, phi, 0.0)), np.array([0.0, omega, 0.0]))

    def _place(self, body: Body) -> None:
        (px, _, down), (vx, _, sink) = body.position.tolist(), body.velocity.tolist()
        phi = float(PLANAR.attitude(body.quaternion)[1])
        self.state = [px, vx, -down, -sink, wrap(phi), float(body.rates[1])]

    def _rotors(self) -> Array:
        return self.controls

    def _stop_rotors(self) -> None:
        """They have no lag, so they stop with their commands."""

    def _acceleration(self) -> Array:
        _, ax, _, ay, _, _ = self._derivative(self.state, self._thrusts())
        return np.array([ax, 0.0, -ay])

    def _fly(self, seconds: float) -> None:
        thrusts = self._thrusts()
        self.state = integrate(lambda _, x: self._derivative(x, thrusts), self.state, seconds, 4)
