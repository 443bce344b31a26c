"""The ground, against statics and free fall worked out by hand."""

import math

import numpy as np
import pytest

from firmware_sim._base.geometry import euler_angles
from firmware_sim._scenario.vehicles import PlanarVehicle, QuadrotorVehicle, RotorPyVehicle
from firmware_sim._world.plants import make_plant

G = 9.81
VEHICLES = [PlanarVehicle(), QuadrotorVehicle(), RotorPyVehicle("rotorpy-hummingbird")]
each_vehicle = pytest.mark.parametrize("vehicle", VEHICLES, ids=lambda vehicle: vehicle.kind)


def parked(vehicle):
    """Return a parked plant, and the command that would bear its weight."""
    if isinstance(vehicle, RotorPyVehicle):
        pytest.importorskip("rotorpy", reason="needs the rotorpy extra")
    plant = make_plant(vehicle, np.array([1.0, 0.0, -2.0]), 0.0)
    hover = plant.controls
    plant.park()
    return plant, hover


def run(plant, ticks):
    for _ in range(ticks):
        if not plant.crash:
            plant.advance()
    return plant.truth()


@each_vehicle
def test_the_ground_bears_the_weight_until_the_thrust_does(vehicle):
    plant, hover = parked(vehicle)
    assert not plant.truth().rotors.any()
    for share in (0.0, 0.5, 0.99):
        plant.controls = hover * math.sqrt(share)
        truth = run(plant, 30)
        assert plant.grounded and truth.position.tolist() == [1, 0, 0]
        assert truth.force == pytest.approx((0, 0, -G))
    plant.controls = hover * math.sqrt(1.1)
    truth = run(plant, 30)
    assert not plant.grounded and -0.5 * 0.1 * G * 0.3**2 < truth.position[2] < -0.03
    assert math.isnan(plant.touchdown)


@pytest.mark.parametrize(("share", "tips"), [(0.97, False), (1.1, True)])
def test_enough_torque_tips_the_vehicle_over_its_feet(share, tips):
    plant, _ = parked(QuadrotorVehicle())
    # About the rear feet, the front rotors have a lever of 1.7 and the weight one of 0.7.
    plant.controls = np.sqrt(share * G * 0.7 / 1.7 / 2 / 9.81 * np.array([1, 1, 0, 0]))
    roll, pitch, _ = euler_angles(run(plant, 100).quaternion)
    assert (plant.crash is not None) == tips and (pitch > 0.4) == tips
    assert abs(roll) < 1e-3 and (tips or plant.body.at_rest)


@pytest.mark.parametrize(("wind", "slides"), [(35.0, False), (45.0, True)])
def test_friction_holds_the_vehicle_against_the_wind_up_to_its_limit(wind, slides):
    plant, _ = parked(QuadrotorVehicle())
    plant.conditions = plant.conditions._replace(wind=(wind, 0.0, 0.0))
    expected = max(0.2 * wind - 0.8 * G, 0.0) * 0.1
    assert run(plant, 10).velocity[0] == pytest.approx(expected, rel=0.03, abs=1e-9)
    assert plant.grounded and (expected > 0) == slides


@pytest.mark.parametrize("pitch", [0.0, 0.1])
def test_a_dropped_vehicle_records_its_touchdown_feels_it_and_comes_to_rest(pitch):
    plant, _ = parked(QuadrotorVehicle(drag=0.0))
    plant.state[2], plant.state[6:10] = -0.02, [math.cos(pitch / 2), 0, math.sin(pitch / 2), 0]
    felt = [run(plant, 1).force[2] for _ in range(40)]
    fall = 0.02 - 0.7 * 0.2 / math.sqrt(2) * math.sin(pitch)
    assert 0 <= plant.touchdown - math.sqrt(2 * G * fall) < G * 0.01
    assert plant.body.at_rest and plant.crash is None
    assert felt[0] == pytest.approx(0) and min(felt) < -2 * G and felt[-1] == pytest.approx(-G)
    assert np.mean(felt) == pytest.approx(-G, rel=0.01)


@each_vehicle
def test_a_tick_in_two_parts_is_the_same_tick(vehicle):
    whole, split = (parked(vehicle)[0] for _ in range(2))
    for plant in (whole, split):
        plant.controls = np.linspace(0.9, 0.85, len(plant.controls))
        run(plant, 8)
    whole.advance()
    split.advance(0.003)
    split.advance(0.007)
    assert np.concatenate(split.truth()) == pytest.approx(np.concatenate(whole.truth()), abs=1e-6)
