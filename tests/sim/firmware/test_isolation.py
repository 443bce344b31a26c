"""The firmware knows nothing of the vehicle that it flies."""

import subprocess
import sys

from sim.flying import ROOT

from firmware_sim import _scenario


def test_the_firmware_imports_no_plant_and_no_mixer():
    code = "import sys, firmware_sim.cli, firmware_sim._commands.firmware; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "firmware_sim._firmware.learning" in loaded
    forbidden = ("._world", ".x_frame", "._firmware.baseline", "rotorpy")
    assert not [name for name in loaded if any(word in name for word in forbidden)]


def test_the_firmwares_configuration_does_not_depend_on_the_vehicle():
    other = {
        "mass": 1.3,
        "inertia": [0.01, 0.011, 0.02],
        "arm": 0.25,
        "max_thrust": 12,
        "torque_ratio": 0.03,
        "drag": 0.1,
        "angular_drag": 0.0,
        "rotor_gains": [0.9, 1.1, 1, 1],
        "rotor_order": [3, 1, 4, 2],
    }
    assert _scenario.load("hover", {"vehicle": other}).firmware == _scenario.load("hover").firmware
