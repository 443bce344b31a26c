import math
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from firmware_sim._base import geometry
from firmware_sim._base.airframes import QUADROTOR, Motion
from firmware_sim._base.errors import InputError
from firmware_sim._firmware.config import Noise
from firmware_sim._scenario.vehicles import PlanarVehicle, QuadrotorVehicle, RotorPyVehicle
from firmware_sim._world.plants import make_plant
from firmware_sim._world.plants.base import Conditions
from firmware_sim._world.sensors import Sensors

START = np.array([1.0, 0.0, -5.0])
HUMMINGBIRD, CRAZYFLIE = RotorPyVehicle("rotorpy-hummingbird"), RotorPyVehicle("rotorpy-crazyflie")
VEHICLES = [PlanarVehicle(), QuadrotorVehicle(), HUMMINGBIRD, CRAZYFLIE]


def plant_of(vehicle, position=START, yaw=0.0):
    if isinstance(vehicle, RotorPyVehicle):
        pytest.importorskip("rotorpy", reason="needs the rotorpy extra")
    return make_plant(vehicle, position, yaw)


def advance(plant, ticks):
    for _ in range(ticks):
        plant.advance()
    return plant.truth()


def test_rotations_agree_with_scipy():
    for euler in np.random.default_rng(0).uniform(-1.5, 1.5, (20, 3)) * (2, 1, 2):
        reference = Rotation.from_euler("ZYX", euler[::-1])
        x, y, z, w = reference.as_quat()
        assert np.allclose(geometry.rotation(euler), reference.as_matrix())
        assert abs(geometry.quaternion(euler) @ (w, x, y, z)) == pytest.approx(1)
        assert np.allclose(geometry.euler_angles(1.05 * np.array([w, x, y, z])), euler)


@pytest.mark.parametrize("vehicle", VEHICLES, ids=lambda vehicle: vehicle.kind)
def test_a_plant_starts_in_hover_and_its_accelerometer_reads_minus_g(vehicle):
    truth = advance(plant_of(vehicle), 10)
    assert np.allclose(truth.position, START)
    assert np.allclose(truth.force, (0, 0, -9.81))


@pytest.mark.parametrize("vehicle", VEHICLES, ids=lambda vehicle: vehicle.kind)
def test_faults_act_in_the_stated_direction_and_size(vehicle):
    plant = plant_of(vehicle)
    healthy = plant.conditions
    rotors = len(plant.controls)
    plant.conditions = Conditions((0.6,) + (1.0,) * (rotors - 1))
    assert plant.truth().force[2] == pytest.approx(-9.81 * (1 - 0.4 / rotors))
    plant.conditions = healthy._replace(mass_factor=1.4)
    assert plant.truth().force[2] == pytest.approx(-9.81 / 1.4)
    plant.conditions = healthy._replace(wind=(3.0, 0.0, -1.0))
    north, _, down = advance(plant, 5).velocity
    assert north > 0.01 and down < -0.001


@pytest.mark.parametrize("vehicle", VEHICLES[1:], ids=lambda vehicle: vehicle.kind)
def test_motors_lag_by_the_time_constant_that_the_firmware_is_told(vehicle):
    plant = plant_of(vehicle)
    before = plant.controls
    plant.controls = before + 0.1
    reached = 1 - math.exp(-0.01 / vehicle.motor_time_constant)
    assert advance(plant, 1).rotors == pytest.approx(before + 0.1 * reached, abs=1e-8)


@pytest.mark.parametrize("vehicle", VEHICLES[1:], ids=lambda vehicle: vehicle.kind)
def test_the_front_left_motor_rolls_right_and_pitches_up(vehicle):
    plant = plant_of(vehicle, yaw=1.0)
    plant.controls = plant.controls * (1.1, 1, 1, 1)
    truth = advance(plant, 5)
    assert np.all(np.sign(truth.rates) == (1, 1, -1))
    assert geometry.euler_angles(truth.quaternion)[2] == pytest.approx(1.0, abs=0.01)


def test_rotorpy_time_constants_are_rotorpys_own():
    pytest.importorskip("rotorpy", reason="needs the rotorpy extra")
    from rotorpy.vehicles import crazyflie_params, hummingbird_params

    assert HUMMINGBIRD.motor_time_constant == hummingbird_params.quad_params["tau_m"]
    assert CRAZYFLIE.motor_time_constant == crazyflie_params.quad_params["tau_m"]


def test_the_planar_plant_follows_the_papers_equations():
    t1, t2 = 7.0, 5.5

    def paper(_, x):
        return [
            x[1],
            -0.25 * x[1] / 1.25 - (t1 + t2) / 1.25 * math.sin(x[4]),
            x[3],
            -(1.25 * 9.81 + 0.25 * x[3]) / 1.25 + (t1 + t2) / 1.25 * math.cos(x[4]),
            x[5],
            (-0.02255 * x[5] - 0.5 * t1 + 0.5 * t2) / (2 * 0.03),
        ]

    plant = plant_of(PlanarVehicle())
    plant.controls = np.sqrt(np.array([t1, t2]) / 18.4)
    advance(plant, 50)
    exact = solve_ivp(paper, (0, 0.5), [1, 0, 5, 0, 0, 0], rtol=1e-12, atol=1e-12).y[:, -1]
    assert plant.state == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("lag", [0.002, 0.03, 0.2])
def test_a_tick_of_the_built_in_plant_is_far_more_exact_than_any_box(lag):
    plant = plant_of(QuadrotorVehicle(motor_time_constant=lag))
    plant.state[3:6], plant.state[10:] = [4, -3, 2], [5, -4, 3]
    plant.controls = np.array([1.0, 0.0, 0.7, 0.1])
    exact = solve_ivp(plant.dynamics(), (0, 0.01), plant.state, rtol=1e-12, atol=1e-12).y[:, -1]
    plant.advance()
    assert plant.state == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("vehicle", VEHICLES[:3], ids=lambda vehicle: vehicle.kind)
@pytest.mark.parametrize(("throttle", "crashes"), [(0.0, True), (0.98, False)])
def test_the_ground_bears_a_soft_landing_but_not_a_fall(vehicle, throttle, crashes):
    plant = plant_of(vehicle, np.array([0.0, 0.0, -0.1]))
    plant.controls = throttle * plant.controls
    for _ in range(200):
        plant.advance()
        if plant.grounded:
            break
    assert plant.grounded and (plant.crash is not None) == crashes
    if not crashes:
        assert advance(plant, 5).position[2] == pytest.approx(0, abs=1e-3)


def test_a_missing_rotorpy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rotorpy.vehicles.hummingbird_params", None)
    with pytest.raises(InputError, match=r"pip install '.\[rotorpy\]'"):
        make_plant(HUMMINGBIRD, START, 0.0)


@pytest.mark.parametrize("distribution", ["uniform", "extreme"])
def test_noise_fills_its_bounds_and_never_passes_them(distribution):
    noise = Noise(scale=2.0, distribution=distribution)
    sensors = Sensors(noise, QUADROTOR, np.random.default_rng(0))
    still = Motion(*np.zeros((5, 3)), np.full(4, 0.5))
    errors = []
    for _ in range(500):
        sensors.draw()
        errors.append(np.concatenate(sensors.measure(still, set())) - np.concatenate(still))
    parts = noise.position, noise.velocity, noise.attitude, noise.gyro, noise.accelerometer
    shares = np.abs(errors) / (2 * np.r_[np.repeat(parts, 3), [noise.rotor_speed] * 4])
    assert shares.max() <= 1 + 1e-12 and shares.max(axis=0).min() > 0.95
    assert (shares.min() > 0.999) == (distribution == "extreme")
