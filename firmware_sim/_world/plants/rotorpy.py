"""RotorPy's multirotor, with its aerodynamics on."""

import importlib
import math
from typing import Any

import numpy as np

from firmware_sim._base.errors import InputError
from firmware_sim._base.geometry import DT, GRAVITY, Array, quaternion
from firmware_sim._scenario.vehicles import RotorPyVehicle
from firmware_sim._world.plants.base import Plant
from firmware_sim._world.plants.ground import Body, Legs

# RotorPy's frames have y to the left and z up. Half a turn about x converts, either way.
FLIP = np.array([1.0, -1.0, -1.0])
# SciPy's default of 1e-3 would put the "truth" further from the equations than a box is wide.
_INTEGRATOR = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-9}


def _import(module: str) -> Any:
    try:
        return importlib.import_module(f"rotorpy.vehicles.{module}")
    except ImportError as error:
        raise InputError(
            f"this scenario needs RotorPy ({error}): "
            "run pip install '.[rotorpy]' in the datatanumba checkout"
        ) from None


class RotorPyPlant(Plant):
    """An adapter: all of the physics in the air is RotorPy's. Its own ground cannot tip."""

    def __init__(self, vehicle: RotorPyVehicle, position: Array, yaw: float) -> None:
        parameters = _import(f"{vehicle.kind.removeprefix('rotorpy-')}_params").quad_params
        self.model = _import("multirotor").Multirotor(
            {**parameters, "tau_m": vehicle.motor_time_constant},
            aero=True,
            enable_ground=False,
        )
        model = self.model
        self._top_speed = model.rotor_speed_max
        hover = math.sqrt(model.mass * GRAVITY / (4 * model.k_eta))
        legs = Legs(abs(parameters["rotor_pos"]["r1"][0]), model.inertia.diagonal())
        super().__init__(np.full(4, hover / self._top_speed), model.mass, legs)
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

    def _arguments(self) -> tuple[dict[str, Array], dict[str, Array]]:
        self.model.mass = self._mass * self.conditions.mass_factor
        self.model.weight = np.array([0.0, 0.0, -self.model.mass * GRAVITY])
        self.state["wind"] = FLIP * self.conditions.wind
        return self.state, {"cmd_motor_speeds": self._top_speed * self.controls}

    @property
    def body(self) -> Body:
        state = self.state
        x, y, z, w = state["q"]
        attitude = np.array([w, x, -y, -z])
        return Body(FLIP * state["x"], FLIP * state["v"], attitude, FLIP * state["w"])

    def _place(self, body: Body) -> None:
        w, x, y, z = body.quaternion
        self.state |= {"x": FLIP * body.position, "v": FLIP * body.velocity}
        self.state |= {"q": np.array([x, -y, -z, w]), "w": FLIP * body.rates}

    def _rotors(self) -> Array:
        return self.state["rotor_speeds"] / self._top_speed

    def _stop_rotors(self) -> None:
        self.state["rotor_speeds"] = np.zeros(4)

    def _acceleration(self) -> Array:
        return FLIP * self.model.statedot(*self._arguments(), DT)["vdot"]

    def _fly(self, seconds: float) -> None:
        self.model.integrator_kwargs = _INTEGRATOR | {"first_step": seconds}
        self.state = self.model.step(*self._arguments(), seconds)
