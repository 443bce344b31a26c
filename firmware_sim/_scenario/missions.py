"""The `[mission]` table, and the set-point that each kind of mission gives at each time."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from firmware_sim._base.errors import InputError
from firmware_sim._base.geometry import DT, Array
from firmware_sim._base.schema import NonNegative, Positive, Range
from firmware_sim._base.signals import Setpoint

Coordinate = Annotated[float, Range(-1e4, 1e4)]
Height = Annotated[float, Range(0.1, 1e4)]
Point = tuple[Coordinate, Coordinate, Height]

# Peak speed over mean speed of the minimum-jerk blend, and likewise its peak acceleration.
_PEAK_SPEED, _PEAK_ACCELERATION = 1.875, 5.7735
_MAX_ACCELERATION, _MAX_YAW_RATE = 4.0, 1.5


def _pose(point: Point, yaw_deg: float) -> Array:
    return np.array([point[0], point[1], -point[2], math.radians(yaw_deg)])


def _blend(s: float) -> tuple[float, float, float]:
    """The minimum-jerk step from 0 to 1, and its first two derivatives."""
    s = min(max(s, 0.0), 1.0)
    return s**3 * (10 - 15 * s + 6 * s * s), 30 * (s - s * s) ** 2, 60 * s * (1 - s) * (1 - 2 * s)


def _setpoint(pose: Array, rate: Array, acceleration: Array) -> Setpoint:
    return Setpoint(pose[:3], rate[:3], acceleration[:3], float(pose[3]), float(rate[3]))


@dataclass(frozen=True, kw_only=True)
class _Mission:
    duration: Annotated[float, Range(DT, 3600)] | None = None
    start: Point = (0.0, 0.0, 2.0)
    start_yaw_deg: Coordinate = 0.0
    tolerance: Positive = 0.05
    takeoff: bool | None = None  # Unless stated, whenever the vehicle is parked and has a route.
    land: bool = False

    @property
    def origin(self) -> Array:
        """North, east, down and yaw at the start."""
        return _pose(self.start, self.start_yaw_deg)

    @property
    def length(self) -> float:
        """The seconds from the start, or the end of the take-off, to the end or the landing."""
        return self._natural_length() if self.duration is None else self.duration

    def _natural_length(self) -> float:
        return 5.0


@dataclass(frozen=True, kw_only=True)
class Hover(_Mission):
    """Stay at the start. An `external` mission leaves the set-points to another sender."""

    kind: Literal["hover", "external"] = "hover"

    def setpoint(self, t: float) -> Setpoint:
        """Return the set-point at time `t`."""
        return _setpoint(self.origin, np.zeros(4), np.zeros(4))


@dataclass(frozen=True, kw_only=True)
class Waypoints(_Mission):
    """Fly smooth straight legs, and pause before each."""

    kind: Literal["waypoints"] = "waypoints"
    points: tuple[Point, ...]
    yaw_deg: tuple[Coordinate, ...] | None = None
    speed: Positive = 2.0
    pause: NonNegative = 0.5

    def __post_init__(self) -> None:
        if not self.points:
            raise InputError("mission.points is empty: add a [north, east, height]")
        if self.yaw_deg is not None and len(self.yaw_deg) != len(self.points):
            raise InputError(f"mission.yaw_deg needs one value per point: give {len(self.points)}")

    @property
    def goal(self) -> Array:
        """The last waypoint, north-east-down."""
        return _pose(self.points[-1], 0.0)[:3]

    def _legs(self) -> list[tuple[float, float, Array, Array]]:
        """The start time, length in time, first pose and change of pose of each leg."""
        if "legs" not in self.__dict__:
            legs, t, pose = [], 0.0, self.origin
            yaws = self.yaw_deg or [self.start_yaw_deg] * len(self.points)
            for point, yaw in zip(self.points, yaws, strict=True):
                change = _pose(point, yaw) - pose
                distance = math.hypot(*change[:3])
                span = max(
                    _PEAK_SPEED * max(distance / self.speed, abs(change[3]) / _MAX_YAW_RATE),
                    math.sqrt(_PEAK_ACCELERATION * distance / _MAX_ACCELERATION),
                    DT,
                )
                legs.append((t + self.pause, span, pose, change))
                t, pose = t + self.pause + span, pose + change
            self.__dict__["legs"] = legs
        return self.__dict__["legs"]

    def _natural_length(self) -> float:
        begin, span, _, _ = self._legs()[-1]
        return round(begin + span + 2.0, 1)

    def setpoint(self, t: float) -> Setpoint:
        """Return the set-point at time `t`."""
        legs = self._legs()
        begin, span, pose, change = next((leg for leg in legs if t < leg[0] + leg[1]), legs[-1])
        s, ds, dds = _blend((t - begin) / span)
        return _setpoint(pose + s * change, ds / span * change, dds / span**2 * change)


@dataclass(frozen=True, kw_only=True)
class FigureEight(_Mission):
    """North swings by `size` each way, and east by half of that, twice as often."""

    kind: Literal["figure-eight"] = "figure-eight"
    size: Positive = 2.0
    period: Annotated[float, Range(0.5, 3600)] = 6.0
    tolerance: Positive = 0.15

    def _natural_length(self) -> float:
        return 2.0 + 2 * self.period

    def setpoint(self, t: float) -> Setpoint:
        """Return the set-point at time `t`. The pace builds up from 0.5 s to 2 s."""
        ramp, full = 1.5, math.tau / self.period
        s = min(max((t - 0.5) / ramp, 0.0), 1.0)
        phase = full * (ramp * (s**3 - s**4 / 2) + max(t - 0.5 - ramp, 0.0))
        pace, gain = full * s * s * (3 - 2 * s), full * 6 * s * (1 - s) / ramp
        turns = np.array([1.0, 2.0, 0.0, 0.0])
        reach = self.size * np.array([1.0, 0.5, 0.0, 0.0])
        offset, slope = reach * np.sin(turns * phase), reach * turns * np.cos(turns * phase)
        return _setpoint(
            self.origin + offset, slope * pace, slope * gain - offset * (turns * pace) ** 2
        )


@dataclass(frozen=True, kw_only=True)
class Step(_Mission):
    """A set-point that jumps at the start. What it does not name is left free."""

    kind: Literal["step"] = "step"
    north: Coordinate | None = None
    east: Coordinate | None = None
    height: Height | None = None
    north_speed: Coordinate | None = None
    goal: Literal["hold", "reach"] = "hold"

    def __post_init__(self) -> None:
        if self.north is not None and self.north_speed is not None:
            raise InputError("mission.north and mission.north_speed conflict: keep one")
        if (self.north, self.east, self.height, self.north_speed) == (None,) * 4:
            raise InputError(
                "a step needs a target: add mission.north, east, height or north_speed"
            )

    def setpoint(self, t: float) -> Setpoint:
        """Return the set-point, which is the same at all times."""
        position = np.array([self.north, self.east, self.height], dtype=float) * (1, 1, -1)
        velocity = np.array([self.north_speed, None, None], dtype=float)
        return Setpoint(position, velocity, np.zeros(3), float(self.origin[3]), 0.0)


Mission = Hover | Waypoints | FigureEight | Step
