"""A certificate is only as true as its side information, so check that against each plant."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from sim.firmware.side_information import needed_bounds

from datatanumba._modelling.expression import evaluate, parse
from firmware_sim import _scenario
from firmware_sim._base.airframes import QUADROTOR, Motion
from firmware_sim._firmware import models
from firmware_sim._world.plants import make_plant
from firmware_sim._world.plants.base import Conditions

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
