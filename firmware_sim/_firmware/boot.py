"""Assemble the firmware that a configuration describes."""

from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.learning import LearningPilot
from firmware_sim._firmware.node import Firmware


def boot(config: FirmwareConfig, seed: int, target: str = "host") -> Firmware:
    """Return a firmware that is ready to answer. The first call ever compiles the flight code."""
    if target != "host":
        from firmware_sim._firmware.emulated import EmulatedPilot

        return Firmware(config, EmulatedPilot(config, seed, target))
    if config.controller == "geometric":
        # Imported here so that the learning firmware never even loads a mixer.
        from firmware_sim._firmware.baseline import GeometricPilot

        return Firmware(config, GeometricPilot(config, seed))
    return Firmware(config, LearningPilot(config, seed))
