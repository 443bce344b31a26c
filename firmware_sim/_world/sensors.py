"""Accelerometer, gyro, odometry and rotor speed sensors, with bounded noise."""

import numpy as np

from firmware_sim._base.airframes import Airframe, Motion
from firmware_sim._base.geometry import Array
from firmware_sim._firmware.config import Noise

# Which parts of a motion each sensor gives.
PARTS = {
    "imu": ("force", "rates"),
    "odometry": ("position", "velocity", "euler"),
    "rotors": ("rotors",),
}


class Sensors:
    """Adds an error to every part of a motion. A tick's draws never depend on the faults."""

    def __init__(self, noise: Noise, airframe: Airframe, rng: np.random.Generator) -> None:
        moves, turns = airframe.moves, airframe.turns
        bounds = Motion(
            position=noise.position * moves,
            velocity=noise.velocity * moves,
            euler=noise.attitude * turns,
            rates=noise.gyro * turns,
            force=noise.accelerometer * moves,
            rotors=np.full(len(airframe.inputs), noise.rotor_speed),
        )
        self._bounds = noise.scale * np.concatenate(bounds)
        self._extreme = noise.distribution == "extreme"
        self._rng = rng
        self._error: Array = np.zeros_like(self._bounds)

    def draw(self) -> None:
        """Choose this tick's errors."""
        unit = self._rng.uniform(-1.0, 1.0, len(self._bounds))
        self._error = self._bounds * (np.sign(unit) if self._extreme else unit)

    def measure(self, true: Motion, failed: set[str]) -> Motion:
        """Return the motion as measured, with NaN from the failed sensors."""
        values = np.concatenate(true) + self._error
        rotors = np.minimum(np.maximum(values[15:], 0.0), 1.0)
        motion = Motion(values[:3], values[3:6], values[6:9], values[9:12], values[12:15], rotors)
        for sensor in failed:
            for part in PARTS[sensor]:
                getattr(motion, part).fill(np.nan)
        return motion
