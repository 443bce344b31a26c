"""RotorPy's multirotor, with its aerodynamics on."""

import importlib
import math
from typing import Any

import numpy as np

from firmware_sim._base.errors import InputError
from firmware_sim._base.geometry import DT, GRAVITY, Array, euler_angles, quaternion, rotation, tilt
from firmware_sim._scenario.vehicles import RotorPyVehicle
from firmware_sim._world.plants.base import Plant, Truth

# RotorPy's frames have y to the left and z up. Half a turn about x converts, either way.
FLIP = np.array([1.0, -1.0, -1.0])
# SciPy's default of 1e-3 would put the "truth" further from the equations than a box is wide.
_INTEGRATOR = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-9, "first_step": DT}


def _import(module: str) -> Any:
    try:
        return importlib.import_module(f"rotorpy.vehicles.{module}")
    except ImportError as error:
        raise InputError(
            f"this scenario needs RotorPy ({error}): "
            "run pip install '.[rotorpy]' in the datatanumba checkout"
        ) from None


class RotorPyPlant(Plant):
    """An adapter: all of the physics is RotorPy's."""

    def __init__(self, vehicle: RotorPyVehicle, position: Array, yaw: float) -> None:
        parameters = _import(f"{vehicle.kind.removeprefix('rotorpy-')}_params").quad_params
        self.model = _import("multirotor").Multirotor(
            {**parameters, "tau_m": vehicle.motor_time_constant},
            aero=True,
            enable_ground=True,
            integrator_kwargs=_INTEGRATOR,
        )
        self._mass, self._top_speed = self.model.mass, self.model.rotor_speed_max
        hover = math.sqrt(self._mass * GRAVITY / (4 * self.model.k_eta))
        super().__init__(np.full(4, hover / self._top_speed))
        self.state = {
            "x": FLIP * position,
            "v": np.zeros(3),
            "q": np.roll(quaternion((0, 0, -yaw)), -1),
            "w": np.zeros(3),
            "wind": np.zeros(3),
            "rotor_speeds": np.full(4, hover),
        }
        # RotorPy has one thrust coefficient for all rotors, so a damaged rotor acts as a slower
        # one would. Its speed sensor still reads the real speed.
        wrench = self.model.compute_body_wrench
        self.model.compute_body_wrench = lambda rates, speeds, airspeed: wrench(
            rates, speeds * np.sqrt(self.conditions.rotor_health), airspeed
        )

    def _arguments(self) -> tuple[dict[str, Array], dict[str, Array], float]:
        self.model.mass = self._mass * self.conditions.mass_factor
        self.model.weight = np.array([0.0, 0.0, -self.model.mass * GRAVITY])
        self.state["wind"] = FLIP * self.conditions.wind
        return self.state, {"cmd_motor_speeds": self._top_speed * self.controls}, DT

    def truth(self) -> Truth:
        x, y, z, w = self.state["q"]
        attitude = np.array([w, x, -y, -z])
        acceleration = FLIP * self.model.statedot(*self._arguments())["vdot"]
        return Truth(
            FLIP * self.state["x"],
            FLIP * self.state["v"],
            attitude,
            FLIP * self.state["w"],
            (acceleration - (0.0, 0.0, GRAVITY)) @ rotation(euler_angles(attitude)),
            self.state["rotor_speeds"] / self._top_speed,
        )

    def advance(self) -> None:
        before = self.state
        self.state = self.model.step(*self._arguments())
        self.grounded = False
        if self.state["x"][2] <= 0:
            # RotorPy has already stopped and levelled the vehicle: judge it as it came in.
            euler = euler_angles(np.roll(before["q"], 1))
            self.touch_ground(float(np.linalg.norm(before["v"])), tilt(euler))
