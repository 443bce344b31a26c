"""A certificate is only as true as its side information, so check that against each plant."""

import subprocess
import sys
from dataclasses import astuple, replace

import numpy as np
import pytest
from sim.flying import ROOT
from sim.side_information import needed_bounds

from datatanumba._modelling.expression import evaluate, parse
from firmware_sim import _scenario
from firmware_sim._airframes import QUADROTOR, Motion
from firmware_sim._firmware import models
from firmware_sim._plants import make_plant
from firmware_sim._plants.base import Conditions

GROUPS = dict(u="lateral", v="lateral", w="vertical", p="roll_pitch", q="roll_pitch", r="yaw")


def assert_bounds_hold(scenario, vehicle, conditions, wind=(0.0, 0.0, 0.0)):
    plant = make_plant(vehicle, np.array([0.0, 0.0, -9.0]), 0.0)
    plant.conditions = conditions
    config = scenario.firmware
    table = models._quadrotor(config) | {"inputs": {"m1": config.throttle}}
    for row, needed in needed_bounds(plant, table, 12, np.random.default_rng(0), wind).items():
        stated = np.array(astuple(getattr(config.bounds, GROUPS[row])))
        assert np.all(needed <= stated + 1e-6), (row, needed, stated)


@pytest.mark.parametrize("shape", [(1.03, 0.97, 0.97), (0.97, 1.03, 0.97), (0.97, 0.97, 1.03)])
def test_the_default_bounds_hold_for_the_campaigns_most_extreme_vehicles(shape):
    scenario = _scenario.load("hover")
    inertia = tuple(2**-0.5 * np.multiply(shape, scenario.vehicle.inertia))
    vehicle = replace(scenario.vehicle, mass=2**-0.5, inertia=inertia, rotor_gains=(1.2,) * 4)
    assert_bounds_hold(scenario, vehicle, Conditions((0.6, 1, 1, 1)), wind=(3.0, 0.0, 0.0))


@pytest.mark.parametrize("name", ["rotorpy-damage", "rotorpy-crazyflie"])
@pytest.mark.parametrize("damaged", [False, True])
def test_the_stated_bounds_hold_for_rotorpys_aerodynamics(name, damaged):
    pytest.importorskip("rotorpy", reason="needs the rotorpy extra")
    scenario = _scenario.load(name)
    health = 1 - damaged * scenario.faults[0].fraction
    assert_bounds_hold(scenario, scenario.vehicle, Conditions((health, 1, 1, 1)))


def test_the_check_notices_bounds_that_do_not_hold():
    scenario = _scenario.load("hover")
    with pytest.raises(AssertionError):
        assert_bounds_hold(scenario, replace(scenario.vehicle, drag=0.5), Conditions((1,) * 4))


def test_the_known_expressions_are_the_kinematics_that_the_firmware_measures_with():
    for x in np.random.default_rng(0).uniform(-1, 1, (10, 12)):
        derivative = QUADROTOR.derivative(Motion(*x.reshape(4, 3), np.zeros(3), np.zeros(4)))
        values = {name: np.array([value]) for name, value in zip(QUADROTOR.states, x, strict=True)}
        for name, expected in zip(QUADROTOR.states[:9], derivative, strict=False):
            node = parse(models._KNOWN[name], QUADROTOR.states, {"g": 9.81})
            assert evaluate(node, values)[0] == pytest.approx(expected)


def test_the_firmware_imports_no_plant_and_no_mixer():
    code = "import sys, firmware_sim.cli, firmware_sim._firmware.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "firmware_sim._firmware.learning" in loaded
    forbidden = ("_plants", "_world", "_sensors", "_layout", "_baseline", "rotorpy")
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
