"""What the autopilot knows of the vehicle, as of the last tick."""

import math

import numpy as np

from firmware_sim._base.airframes import AIRFRAMES, Motion
from firmware_sim._base.geometry import finite, rotation
from firmware_sim._base.signals import Reading
from firmware_sim._firmware.config import FirmwareConfig

# Slower than this many m/s for this many seconds, a vehicle that was dropped is down.
_AT_REST, _SETTLING = 0.3, 0.5


class Vehicle:
    """Its motion in the world's axes, which is NaN until a reading is whole, and its health."""

    def __init__(self, config: FirmwareConfig) -> None:
        self.airframe = AIRFRAMES[config.airframe]
        self._starts_airborne = config.start == "flying"
        self.restart()

    def restart(self) -> None:
        """Know nothing."""
        self.airborne = self._starts_airborne
        self.motion: Motion | None = None
        self.position, self.velocity = np.full(3, np.nan), np.full(3, np.nan)
        self.yaw = math.nan
        # The `down` at which it last stood, if it ever has.
        self.ground = math.nan
        # The simulator's seconds since the start, and since each sensor was last of use.
        self.clock = self._still = 0.0
        self.odometry_age = self.accelerometer_age = self.gyro_age = math.inf

    @property
    def height(self) -> float:
        """Metres above where it last stood, or NaN."""
        return self.ground - float(self.position[2])

    def update(self, reading: Reading, motion: Motion | None, airborne: bool, armed: bool) -> None:
        """Take in a tick."""
        dt = reading.period
        self.clock += dt
        located = finite(reading.position)
        self.odometry_age = reading.pose_age if located else self.odometry_age + dt
        self.accelerometer_age = 0.0 if finite(reading.force) else self.accelerometer_age + dt
        self.gyro_age = 0.0 if finite(reading.rates) else self.gyro_age + dt
        if motion is None:
            return
        self.motion, self.position, self.yaw = motion, motion.position, float(motion.euler[2])
        self.velocity = motion.velocity
        if self.airframe.body_velocity:
            self.velocity = rotation(motion.euler) @ motion.velocity
        if armed:
            self.airborne, self._still = airborne, 0.0
        elif self.airborne:
            # Disarmed in the air, it falls until it has come to rest.
            self._still = self._still + dt if math.hypot(*self.velocity) < _AT_REST else 0.0
            self.airborne = self._still < _SETTLING
        if not self.airborne:
            self.ground = float(self.position[2])
