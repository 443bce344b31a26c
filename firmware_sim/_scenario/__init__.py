"""Scenarios: a vehicle, a mission, noise, faults and the firmware's configuration."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from datatanumba import Error
from datatanumba.model import read_toml
from firmware_sim._base.airframes import AIRFRAMES, Airframe
from firmware_sim._base.errors import InputError
from firmware_sim._base.geometry import DT, ticks
from firmware_sim._base.schema import (
    FORMAT,
    Table,
    build,
    convert,
    merge,
    require_table,
    suggestion,
    to_table,
)
from firmware_sim._firmware.config import FirmwareConfig, Noise
from firmware_sim._scenario.faults import Fault, RotorLoss, Wind
from firmware_sim._scenario.missions import FigureEight, Hover, Mission, Step, Waypoints
from firmware_sim._scenario.vehicles import Avionics, PlanarVehicle, QuadrotorVehicle, Vehicle

DEFAULT = "sortie"
_BUILT_IN = Path(__file__).parent.parent / "scenarios"
_HOUR = 3600.0
_LOWEST_TAKEOFF = 0.3
# A take-off or a landing is given this many seconds, and as long as its height takes at this speed.
_ALLOWANCE, _SLOWEST_CLIMB = 15.0, 0.25


@dataclass(frozen=True)
class Scenario:
    """A whole scenario file."""

    format: int = FORMAT
    name: str = "scenario"
    description: str = ""
    vehicle: Vehicle = QuadrotorVehicle()  # noqa: RUF009
    avionics: Avionics = Avionics()  # noqa: RUF009
    mission: Mission = Hover()  # noqa: RUF009
    noise: Noise = Noise()  # noqa: RUF009
    faults: tuple[Fault, ...] = ()
    firmware: FirmwareConfig = FirmwareConfig()  # noqa: RUF009

    def __post_init__(self) -> None:
        planar = isinstance(self.vehicle, PlanarVehicle)
        if planar != (self.firmware.airframe == "planar"):
            raise InputError("firmware.airframe does not match vehicle.kind: remove the former")
        if self.mission.length > _HOUR:
            raise InputError("the mission lasts over an hour: shorten it or raise its speed")
        for number, fault in enumerate(self.faults, 1):
            if ticks(fault.at) >= self.ticks:
                raise InputError(
                    f"faults[{number}].at is {fault.at:g} s, but the flight ends at "
                    f"{self.ticks * DT:g} s: move it or set mission.duration"
                )
        self._check_ground()
        self._check_fence()
        self._check_distance()
        if planar:
            self._check_planar()

    def _check_ground(self) -> None:
        mission = self.mission
        if mission.takeoff and not self.parked:
            raise InputError("mission.takeoff needs a start on the ground: remove firmware.start")
        if self.parked and not self.takes_off and mission.kind != "external":
            raise InputError(
                "firmware.start is 'parked', so the mission must take off: remove one of "
                "firmware.start and mission.takeoff"
            )
        if self.takes_off and mission.start[2] < _LOWEST_TAKEOFF:
            raise InputError(
                f"a take-off needs a height of {_LOWEST_TAKEOFF} m: raise mission.start"
            )
        no_ground = isinstance(self.vehicle, PlanarVehicle) and not self.vehicle.ground
        if no_ground and (self.parked or mission.land):
            raise InputError("there is no ground to stand or land on: remove vehicle.ground")

    def _check_fence(self) -> None:
        if self.firmware.fence is None:
            return
        (lo, hi), start = self.firmware.fence.corners, self.mission.origin[:3]
        # A vehicle that waits for a client has no use for the start's height.
        axes = 2 if self.parked and not self.takes_off else 3
        if not all(lo[i] < start[i] < hi[i] for i in range(axes)):
            raise InputError(
                f"mission.start is {list(self.mission.start)}, which is not inside "
                "firmware.fence: move one of them"
            )

    def _check_distance(self) -> None:
        mission, limit = self.mission, self.firmware.bounds.distance
        path = [mission.setpoint(t).position for t in np.linspace(0, mission.length, 200)]
        farthest = np.nanmax(np.abs([mission.origin[:3], *path]))
        if farthest >= limit:
            raise InputError(
                f"the mission goes {farthest:g} m from the origin, and the firmware's model holds "
                f"within {limit:g} m: raise firmware.bounds.distance"
            )

    def _check_planar(self) -> None:
        mission = self.mission
        sideways = [mission.start[1], mission.start_yaw_deg, isinstance(mission, FigureEight)]
        if isinstance(mission, Waypoints):
            sideways += [point[1] for point in mission.points] + list(mission.yaw_deg or ())
        if isinstance(mission, Step):
            sideways.append(mission.east or 0.0)
        sideways += [fault.velocity[1] for fault in self.faults if isinstance(fault, Wind)]
        if any(sideways):
            raise InputError("the planar vehicle cannot move east or yaw: keep those at 0")
        if any(isinstance(fault, RotorLoss) and fault.rotor > 2 for fault in self.faults):
            raise InputError("the planar vehicle has two rotors: use rotor 1 or 2 in its faults")

    @property
    def airframe(self) -> Airframe:
        """The conventions of this scenario's vehicle."""
        return AIRFRAMES[self.firmware.airframe]

    @property
    def parked(self) -> bool:
        """Whether the vehicle starts on the ground, below `mission.start`."""
        return self.firmware.start == "parked"

    @property
    def takes_off(self) -> bool:
        """Whether the plant asks for a take-off."""
        mission = self.mission
        by_default = self.parked and mission.kind != "external"
        return by_default if mission.takeoff is None else mission.takeoff

    @property
    def route_ticks(self) -> int:
        """The mission's length. A vehicle that waits on the ground for a client has an hour."""
        waits = self.parked and not self.takes_off and self.mission.duration is None
        return ticks(_HOUR if waits else self.mission.length)

    @property
    def takeoff_ticks(self) -> int:
        """How long the take-off may last."""
        return self.takes_off * ticks(_ALLOWANCE + self.mission.start[2] / _SLOWEST_CLIMB)

    @property
    def landing_ticks(self) -> int:
        """How long the landing may last."""
        if not self.mission.land:
            return 0
        last = -float(self.mission.setpoint(self.mission.length).position[2])
        height = np.nanmax([last, self.mission.start[2], self.firmware.takeoff_height])
        return ticks(_ALLOWANCE + height / _SLOWEST_CLIMB)

    @property
    def ticks(self) -> int:
        """The most ticks that a flight can have."""
        return self.takeoff_ticks + self.route_ticks + self.landing_ticks


def built_in() -> list[str]:
    """Return the names of the scenarios that ship with the package."""
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load(source: str | os.PathLike[str], changes: Table | None = None) -> Scenario:
    """Read a built-in scenario by name or a file by path, with `changes` laid over it."""
    path = _locate(os.fspath(source), Path())
    try:
        return from_table({"name": path.stem} | merge(_read(path, ()), changes or {}))
    except InputError as error:
        named = str(error).startswith(str(path))
        raise InputError(str(error) if named else f"{source}: {error}") from None


def from_table(table: Table) -> Scenario:
    """Build a scenario. Unless told otherwise, its firmware gets the data-sheet facts."""
    vehicle = {"kind": "quadrotor"} | require_table(table.get("vehicle", {}), "vehicle")
    parsed = convert(Vehicle, vehicle, "vehicle")
    told: Table = {"noise": to_table(build(Noise, table.get("noise", {}), "noise"))}
    told["delay"] = build(Avionics, table.get("avionics", {}), "avionics").delay
    if require_table(table.get("mission", {}), "mission").get("takeoff") is True:
        told["start"] = "parked"
    if isinstance(parsed, PlanarVehicle):
        told["airframe"] = "planar"
    else:
        told["motor_time_constant"] = parsed.motor_time_constant
    firmware = merge(told, require_table(table.get("firmware", {}), "firmware"))
    if "vehicle" not in table and firmware.get("airframe") == "planar":
        vehicle = {"kind": "planar"}
    return build(Scenario, table | {"vehicle": vehicle, "firmware": firmware})


def _locate(source: str, folder: Path) -> Path:
    if source in built_in():
        return _BUILT_IN / f"{source}.toml"
    path = folder / source
    if path.is_file():
        return path
    if path.suffix or os.sep in source:
        raise InputError(f"there is no scenario file {path}: check the path")
    raise InputError(f"there is no built-in scenario {source!r}: {suggestion(source, built_in())}")


def _read(path: Path, children: tuple[Path, ...]) -> Table:
    """Read a file, over the scenario that it `extends`."""
    if path.resolve() in children:
        raise InputError(f"{path.name} extends itself: remove one `extends`")
    try:
        table = read_toml(path)
    except (Error, OSError) as error:
        raise InputError(str(error)) from None
    if not table:
        raise InputError("the file is empty: start from `firmware-sim list hover`")
    if convert(int, table.get("format", FORMAT), "format") != FORMAT:
        raise InputError(f"format is {table['format']!r}: this version reads format = {FORMAT}")
    if "extends" not in table:
        return table
    parent = _locate(convert(str, table.pop("extends"), "extends"), path.parent)
    inherited = _read(parent, (*children, path.resolve()))
    return merge({k: v for k, v in inherited.items() if k not in ("name", "description")}, table)


def source_text(name: str) -> str:
    """Return a built-in scenario's file, for a user to start from."""
    return _locate(name, _BUILT_IN).read_text(encoding="utf-8")
