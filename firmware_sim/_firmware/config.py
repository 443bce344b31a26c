"""All that the firmware is told: loose bounds, noise bounds, trim, gains and the motors' lag."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

from firmware_sim._base.airframes import AIRFRAMES
from firmware_sim._base.errors import InputError
from firmware_sim._base.geometry import DT
from firmware_sim._base.schema import NonNegative, Positive, Range, RotorOrder, Share, TimeConstant


@dataclass(frozen=True)
class Noise:
    """Bounds on each sensor's error, per axis, in SI units. `scale` multiplies them all."""

    accelerometer: NonNegative = 0.2
    gyro: NonNegative = 0.005
    position: NonNegative = 0.005
    velocity: NonNegative = 0.02
    attitude: NonNegative = 0.003
    rotor_speed: Share = 0.0005
    scale: NonNegative = 1.0
    distribution: Literal["uniform", "extreme"] = "uniform"


@dataclass(frozen=True)
class RowBounds:
    """Loose bounds on the unknown terms of one group of accelerations."""

    drift: NonNegative  # on |f|
    drift_lipschitz: NonNegative
    gain: NonNegative  # on |G|, for one motor at full speed
    gain_lipschitz: NonNegative
    disturbance: NonNegative


@dataclass(frozen=True)
class Bounds:
    """The 3D side information, and the flight envelope inside which it holds."""

    distance: Positive = 500.0
    speed: Positive = 6.0
    vertical_speed: Positive = 5.0
    tilt: Annotated[float, Range(0.1, 1.4)] = 1.0
    rate: Positive = 6.0
    yaw_rate: Positive = 4.0
    lateral: RowBounds = RowBounds(5.0, 0.4, 0.0, 0.0, 0.9)
    vertical: RowBounds = RowBounds(5.0, 0.4, 25.0, 0.0, 0.9)
    roll_pitch: RowBounds = RowBounds(20.0, 2.0, 400.0, 0.0, 0.1)
    yaw: RowBounds = RowBounds(10.0, 1.0, 50.0, 0.0, 0.1)


@dataclass(frozen=True)
class Gains:
    """The kinematic outer loop. Each gain is a bandwidth in 1/s, so none depends on the vehicle."""

    position: Positive = 2.2
    velocity: Positive = 5.0
    vertical_velocity: Positive = 9.0
    attitude: Positive = 12.0
    rate: Positive = 28.0
    yaw: Positive = 3.0
    yaw_rate: Positive = 8.0
    acceleration: Positive = 50.0
    max_speed: Positive = 2.5
    max_tilt_deg: Annotated[float, Range(1, 80)] = 35.0


@dataclass(frozen=True)
class Nominal:
    """The fixed model of the geometric baseline. The learning controller never reads it."""

    mass: Positive = 1.0
    inertia: tuple[Positive, Positive, Positive] = (0.008, 0.008, 0.015)
    arm: Positive = 0.2
    max_thrust: Positive = 9.81
    torque_ratio: Positive = 0.025
    rotor_order: RotorOrder = (1, 2, 3, 4)
    thrust_integral: NonNegative = 20.0
    torque_integral: NonNegative = 8.0


Coordinate = Annotated[float, Range(-1e4, 1e4)]


@dataclass(frozen=True)
class Fence:
    """Heights, and ranges of north and east, that the guard holds for `horizon` seconds ahead."""

    floor: Coordinate | None = None
    ceiling: Coordinate | None = None
    north: tuple[Coordinate, Coordinate] | None = None
    east: tuple[Coordinate, Coordinate] | None = None
    horizon: Annotated[float, Range(DT, 2)] = 0.5
    linear_drag: bool = True  # Whether the model may assume the form that `models` gives a fence.
    wind: NonNegative = 3.0  # The strongest that the planar form allows for.

    def __post_init__(self) -> None:
        lo, hi = self.corners
        if all(map(math.isinf, (*lo, *hi))):
            raise InputError("firmware.fence is empty: add a floor, a ceiling, north or east")
        if not all(a < b for a, b in zip(lo, hi, strict=True)):
            raise InputError("firmware.fence leaves no room: put each lower limit first")

    @property
    def corners(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The lowest and the highest north, east and down."""
        top = -math.inf if self.ceiling is None else -self.ceiling
        bottom = math.inf if self.floor is None else -self.floor
        free = -math.inf, math.inf
        lo, hi = zip(self.north or free, self.east or free, (top, bottom), strict=True)
        return lo, hi


@dataclass(frozen=True)
class FirmwareConfig:
    """The `[firmware]` table."""

    airframe: Literal["quadrotor", "planar"] = "quadrotor"
    controller: Literal["learning", "geometric"] = "learning"
    cost: Literal["flight", "paper"] = "flight"
    horizon: Annotated[float, Range(DT, 60)] | None = None
    capacity: Annotated[int, Range(8, 4096)] = 32
    start: Literal["flying", "parked"] = "flying"
    takeoff_height: Annotated[float, Range(0.3, 1e3)] = 2.5
    clearance: Annotated[float, Range(0.01, 10)] = 0.15
    motor_time_constant: TimeConstant | tuple[TimeConstant, TimeConstant] = 0.03
    delay: Annotated[float, Range(0, 0.1)] = 0.0
    jitter: Annotated[float, Range(0, DT / 2)] = 0.0
    throttle: tuple[Share, Share] = (0.0, 1.0)
    trim: Share | None = None
    probe: Annotated[float, Range(0.01, 1)] = 0.4
    opening_samples: Annotated[int, Range(0, 1000)] = 0
    opening_throttle: tuple[Share, ...] | None = None
    noise: Noise = Noise()
    bounds: Bounds = Bounds()
    gains: Gains = Gains()
    nominal: Nominal = Nominal()
    fence: Fence | None = None

    @property
    def lag_range(self) -> tuple[float, float]:
        """The shortest and the longest time constant that the motors may have."""
        lag = self.motor_time_constant
        return lag if isinstance(lag, tuple) else (lag, lag)

    def __post_init__(self) -> None:
        lo, hi = self.throttle
        if lo >= hi:
            raise InputError("firmware.throttle must be [lowest, highest]: put the lower one first")
        if self.lag_range[0] > self.lag_range[1]:
            raise InputError("firmware.motor_time_constant must be [shortest, longest]")
        if self.trim is not None and not lo < self.trim < hi:
            raise InputError(f"firmware.trim is {self.trim}: use a value between {lo} and {hi}")
        if self.start == "parked" and self.trim is not None:
            raise InputError("a take-off finds its own trim: remove firmware.trim")
        if self.start == "parked" and self.cost == "paper":
            raise InputError("firmware.cost 'paper' cannot take off: start in the air")
        if self.airframe == "planar" and self.controller == "geometric":
            raise InputError("the geometric controller flies only in 3D: use 'learning'")
        if self.airframe != "planar" and self.cost == "paper":
            raise InputError("firmware.cost 'paper' is for the planar vehicle: use 'flight'")
        if self.horizon is not None and self.cost != "paper":
            raise InputError(
                "firmware.horizon replaces the outer loop: set firmware.cost = 'paper'"
            )
        if self.airframe == "planar" and self.bounds != Bounds(self.bounds.distance):
            raise InputError("the planar firmware has the paper's bounds: set only bounds.distance")
        if self.airframe != "planar" and self.fence and self.fence.wind != Fence.wind:
            raise InputError("firmware.fence.wind is planar: in 3D, raise the bounds' disturbance")
        motors = len(AIRFRAMES[self.airframe].inputs)
        if self.opening_throttle is not None and len(self.opening_throttle) != motors:
            raise InputError(f"firmware.opening_throttle needs one value per motor: give {motors}")
        require_permutation(self.nominal.rotor_order, "firmware.nominal.rotor_order")


def require_permutation(order: tuple[int, ...], where: str) -> None:
    """Check that a rotor order names every rotor."""
    if sorted(order) != [1, 2, 3, 4]:
        raise InputError(f"{where} is {list(order)}: list each of 1, 2, 3 and 4 once")
