"""What a client may change, under the names of the parameter protocol."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from firmware_sim._firmware.autopilot.mission import SMALLEST_RADIUS
from firmware_sim._firmware.autopilot.refusal import Refusal
from firmware_sim._firmware.config import FirmwareConfig, Gains


@dataclass
class Settings:
    """The values in force, in SI units."""

    gains: Gains
    takeoff_height: float
    return_height: float
    cruise_speed: float = 2.0
    cruise_acceleration: float = 2.0
    acceptance_radius: float = 0.3
    offboard_timeout: float = 1.0
    odometry_timeout: float = 1.0
    disarm_after_landing: float = 0.5
    disarm_if_unused: float = 10.0


class Parameter(NamedTuple):
    """A field of `Settings` or of its gains, and the range that it accepts."""

    name: str
    field: str
    lo: float
    hi: float


class Parameters:
    """The list that clients see. Where PX4 has the same setting, this has its name."""

    def __init__(self, config: FirmwareConfig, settings: Settings) -> None:
        self._settings = settings
        bounds = config.bounds
        # The rest of the envelope is left for overshoot.
        fastest = max(0.9 * min(bounds.speed, bounds.vertical_speed), config.gains.max_speed)
        self.all = [
            Parameter("MIS_TAKEOFF_ALT", "takeoff_height", 0.3, bounds.distance),
            Parameter("RTL_RETURN_ALT", "return_height", 0.0, bounds.distance),
            Parameter("MPC_XY_CRUISE", "cruise_speed", 0.1, fastest),
            Parameter("MPC_ACC_HOR", "cruise_acceleration", 0.1, 5.0),
            Parameter("NAV_ACC_RAD", "acceptance_radius", SMALLEST_RADIUS, 200.0),
            Parameter("COM_OF_LOSS_T", "offboard_timeout", 0.1, 60.0),
            Parameter("COM_POS_FS_DELAY", "odometry_timeout", 0.3, 100.0),
            Parameter("COM_DISARM_LAND", "disarm_after_landing", -1.0, 3600.0),
            Parameter("COM_DISARM_PRFLT", "disarm_if_unused", -1.0, 3600.0),
        ]
        if config.cost == "flight":  # The paper's cost has no outer loop to tune.
            self.all += [
                Parameter("MPC_XY_VEL_MAX", "max_speed", 0.1, fastest),
                Parameter("MPC_TILTMAX_AIR", "max_tilt_deg", 1.0, _steepest(config)),
                Parameter("GAIN_POSITION", "position", 0.1, 100.0),
                Parameter("GAIN_VELOCITY", "velocity", 0.1, 100.0),
                Parameter("GAIN_VERTICAL", "vertical_velocity", 0.1, 100.0),
                Parameter("GAIN_ATTITUDE", "attitude", 0.1, 100.0),
                Parameter("GAIN_RATE", "rate", 0.1, 100.0),
                Parameter("GAIN_YAW", "yaw", 0.1, 100.0),
                Parameter("GAIN_YAW_RATE", "yaw_rate", 0.1, 100.0),
            ]
        if config.cost == "flight" and config.controller == "learning":
            self.all.append(Parameter("GAIN_ACCEL", "acceleration", 0.1, 100.0))

    def index(self, name: str) -> int | None:
        """Return a parameter's place in the list."""
        return next((i for i, each in enumerate(self.all) if each.name == name), None)

    def get(self, index: int) -> float:
        """Return a parameter's value."""
        field, settings = self.all[index].field, self._settings
        return getattr(settings if hasattr(settings, field) else settings.gains, field)

    def set(self, index: int, value: float) -> None:
        """Change a parameter, or raise a `Refusal` that gives its range."""
        (name, field, lo, hi), settings = self.all[index], self._settings
        # A limit that has been through float32 is still that limit.
        within = min(max(value, lo), hi)
        if not abs(value - within) <= 1e-6 * abs(within):
            raise Refusal(f"{name} must be from {lo:g} to {hi:g}")
        if hasattr(settings, field):
            setattr(settings, field, within)
        else:
            settings.gains = replace(settings.gains, **{field: within})


def _steepest(config: FirmwareConfig) -> float:
    return max(round(0.9 * math.degrees(config.bounds.tilt)), config.gains.max_tilt_deg)
