"""The `[vehicle]` and `[avionics]` tables."""

from dataclasses import dataclass
from typing import Annotated, Literal

from firmware_sim._base.schema import NonNegative, Positive, Range, RotorOrder, TimeConstant
from firmware_sim._firmware.config import require_permutation

Gain = Annotated[float, Range(0.01, 10)]

ROTORPY_TIME_CONSTANTS = {"rotorpy-hummingbird": 0.005, "rotorpy-crazyflie": 0.072}


@dataclass(frozen=True)
class QuadrotorVehicle:
    """The built-in 3D quadrotor. By default its thrust is four times its weight."""

    kind: Literal["quadrotor"] = "quadrotor"
    mass: Positive = 1.0
    inertia: tuple[Positive, Positive, Positive] = (0.008, 0.008, 0.015)
    arm: Positive = 0.2
    max_thrust: Positive = 9.81
    torque_ratio: Positive = 0.025
    drag: NonNegative = 0.2
    angular_drag: NonNegative = 0.002
    motor_time_constant: TimeConstant = 0.03
    rotor_gains: tuple[Gain, Gain, Gain, Gain] = (1.0, 1.0, 1.0, 1.0)
    rotor_order: RotorOrder = (1, 2, 3, 4)

    def __post_init__(self) -> None:
        require_permutation(self.rotor_order, "vehicle.rotor_order")


@dataclass(frozen=True)
class PlanarVehicle:
    """The paper's quadrotor, with its constants as the defaults."""

    kind: Literal["planar"] = "planar"
    mass: Positive = 1.25
    inertia: Positive = 0.03
    arm: Positive = 0.5
    drag: NonNegative = 0.25
    angular_drag: NonNegative = 0.02255
    ground: bool = True


@dataclass(frozen=True)
class RotorPyVehicle:
    """One of RotorPy's own vehicles."""

    kind: Literal["rotorpy-hummingbird", "rotorpy-crazyflie"]

    @property
    def motor_time_constant(self) -> float:
        """RotorPy's figure, which the firmware is told without importing RotorPy."""
        return ROTORPY_TIME_CONSTANTS[self.kind]


Vehicle = QuadrotorVehicle | PlanarVehicle | RotorPyVehicle


@dataclass(frozen=True)
class Avionics:
    """What lies between the vehicle and its firmware."""

    delay: Annotated[float, Range(0, 0.1)] = 0.0  # from a reading until its command acts
    rotor_speed_sensor: bool = True
