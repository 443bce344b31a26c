"""The compiled flight code, on vehicles and links that are not as it was told."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sim.flying import fly

import firmware_sim
from datatanumba import Status
from datatanumba._compiler import fingerprint
from firmware_sim import _scenario
from firmware_sim._base.signals import Order, Reading, Setpoint
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.learning import LearningPilot
from firmware_sim._firmware.node import Firmware
from firmware_sim._flight import layout, tick
from firmware_sim._link import messages
from firmware_sim._runs.controller_calls import record, record_flight
from firmware_sim._runs.flight import fly_in_process
from firmware_sim._world.world import World

BRIEF = {"duration": 2.0}
NO_SENSOR = {"rotor_speed_sensor": False}
LEVEL = Reading(
    np.array([0, 0, -9.81]), np.zeros(3), np.zeros(3), np.zeros(3), np.eye(4)[0], np.full(4, 0.5)
)
STAY = Setpoint(np.zeros(3), np.zeros(3), np.zeros(3), 0.0, 0.0)


@pytest.mark.parametrize("sensor", [True, False])
@pytest.mark.parametrize("lag", [0.015, 0.06])
def test_a_lag_that_is_not_the_stated_one_is_flagged_named_and_flown(lag, sensor, caplog):
    summary, world = fly(
        "hover",
        mission=BRIEF,
        vehicle={"motor_time_constant": lag},
        avionics={"rotor_speed_sensor": sensor},
        firmware={"motor_time_constant": 0.03},
    )
    assert summary["completed"] and summary["model_changes"] >= 1
    assert not world.log["certified"][50:].any()
    if sensor:
        assert summary["enclosure_violations"] == 0
    guess = float(caplog.text.rpartition("seems to be ")[2].split()[0])
    assert guess == pytest.approx(lag, rel=0.2)


@pytest.mark.parametrize("sensor", [True, False])
def test_an_unstated_delay_is_flown_through_without_certificates(sensor, caplog):
    avionics = {"delay": 0.02, "rotor_speed_sensor": sensor}
    summary, world = fly("hover", mission=BRIEF, avionics=avionics, firmware={"delay": 0})
    assert summary["completed"] and summary["max_tilt_deg"] < 10
    assert not world.log["certified"][50:].any() and "delay" in caplog.text


@pytest.mark.parametrize("thrust", [4.0, 13.0])
def test_without_rotor_speeds_it_finds_its_hover_in_the_air(thrust):
    vehicle = {"max_thrust": thrust, "rotor_order": [2, 4, 1, 3], "rotor_gains": [0.9, 1, 1.1, 1]}
    summary, _ = fly("hover", mission=BRIEF, vehicle=vehicle, avionics=NO_SENSOR)
    assert summary["completed"] and summary["max_error_m"] < 0.1
    assert summary["certified_share_after_1s"] == 1 and summary["enclosure_violations"] == 0


def test_nothing_is_learned_or_certified_while_a_foot_is_on_the_ground():
    scenario = _scenario.load(
        "hover", {"mission": {"takeoff": True, "land": True, "duration": 0.5}}
    )
    samples = []

    class Watched(LearningPilot):
        def step(self, *given):
            decision = super().step(*given)
            samples.append(self.controller.inclusion._memory["samples.x"].tobytes())
            return decision

    world = World(scenario, 0)
    fly_in_process(world, Firmware(scenario.firmware, Watched(scenario.firmware, 0)))
    grounded = np.flatnonzero(world.log["on_ground"][:-1])
    assert grounded[0] == 0 and grounded[-1] > 300 and len(set(samples)) > 30
    assert all(samples[k + 1] == samples[k] for k in grounded)
    assert not world.log["certified"][grounded].any()


def test_slow_odometry_certifies_its_own_ticks_as_tightly():
    gaps = [
        {"kind": "sensor-dropout", "sensor": "odometry", "at": k / 100, "duration": 0.03}
        for k in range(1, 295, 4)
    ]
    slow, world = fly("figure-eight", mission={"duration": 2.97}, faults=gaps)
    fast, _ = fly("figure-eight", mission={"duration": 2.97})
    assert np.flatnonzero(world.log["certified"]).tolist() == list(range(0, 297, 4))
    assert slow["enclosure_violations"] == slow["model_changes"] == 0
    for name in "wpqr":
        widths = (flight["states"][name]["median_box_width"] for flight in (slow, fast))
        assert next(widths) < 1.5 * next(widths)


@pytest.mark.parametrize("wait", [1, 10])
def test_a_landing_that_is_called_off_on_the_ground_certifies_nothing_there(wait):
    scenario = _scenario.load("hover", {"mission": {"start": [0, 0, 0.6], "duration": 4}})
    world = World(scenario, 0)

    class Undecided(LearningPilot):
        def step(self, reading, order, setpoint):
            touched = np.flatnonzero(world.log["on_ground"])
            landing = world.tick > 50 and not (len(touched) and world.tick >= touched[0] + wait)
            return super().step(reading, Order.LAND if landing else Order.FLY, setpoint)

    fly_in_process(world, Firmware(scenario.firmware, Undecided(scenario.firmware, 0)))
    log = world.log
    assert log["on_ground"].any() and not (log["certified"] * log["on_ground"]).any()
    assert log["error"][-1] < 0.05 and log["certified"][-50:].all()
    assert not log["outside_box"].any() and log["model_changes"][-1] == 0


@pytest.mark.parametrize("sensor", [True, False])
def test_a_stray_stamp_costs_no_box_and_raises_no_alarm(sensor, monkeypatch):
    honest = messages.hil_sensor

    def stray(time_us, *rest, **options):
        return honest(time_us + 30_000 * (time_us == 160_000), *rest, **options)

    monkeypatch.setattr(messages, "hil_sensor", stray)
    summary, _ = fly("hover", mission=BRIEF, avionics={"rotor_speed_sensor": sensor})
    assert summary["completed"] and summary["certified_share_after_1s"] == 1
    assert summary["enclosure_violations"] == summary["model_changes"] == 0


def test_a_dead_rotor_sensor_is_named(caplog):
    fault = {"kind": "sensor-dropout", "sensor": "rotors", "at": 0.5}
    summary, _ = fly("hover", mission=BRIEF, faults=[fault])
    assert summary["completed"] and "rotor speeds have stopped" in caplog.text


def test_a_wide_clearance_only_withholds_certificates():
    mission = {"takeoff": True, "duration": 1}
    summary, _ = fly("hover", mission=mission, firmware={"clearance": 10})
    assert summary["completed"] and summary["certified_ticks"] == 0


def test_a_vehicle_with_little_thrust_to_spare_takes_off():
    mission = {"takeoff": True, "start": [0, 0, 1], "duration": 1}
    summary, _ = fly("hover", mission=mission, vehicle={"max_thrust": 2.9})
    assert summary["completed"] and summary["takeoff_drift_m"] < 0.1


def test_a_vehicle_that_is_too_heavy_gives_up_and_says_so(caplog):
    summary, world = fly("hover", mission={"takeoff": True}, vehicle={"max_thrust": 2.2})
    assert not summary["completed"] and not summary["crashed"] and "too heavy" in caplog.text
    assert world.log["command"][:250].max() == 1 and world.log["command"][-1].max() < 0.02


def test_it_holds_its_place_while_it_spins_beyond_its_envelope():
    fault = {"kind": "rotor-loss", "at": 1.0, "rotor": 3, "fraction": 0.9}
    summary, world = fly("hover", mission={"duration": 4}, faults=[fault])
    assert summary["max_error_m"] < 0.1 and abs(world.log["true"][-1, -1]) > 15
    assert not world.log["certified"][-100:].any() and summary["enclosure_violations"] == 0


@pytest.fixture(scope="module")
def pilot():
    return LearningPilot(FirmwareConfig(), 0)


@given(
    st.lists(
        st.tuples(st.booleans(), st.integers(0, 100), st.floats() | st.floats(-300, 300)),
        min_size=1,
        max_size=30,
    )
)
def test_any_reading_and_any_orders_give_commands_within_the_limits(pilot, spoiled):
    pilot.restart()
    for _ in range(3):
        pilot.step(LEVEL, Order.FLY, STAY)
    reading, orders = pilot.reading.copy(), pilot.orders.copy()
    for in_reading, place, value in [*spoiled, *[(True, layout.RELOCATED, 0.0)] * 3]:
        array = pilot.reading if in_reading else pilot.orders
        array[place % len(array)] = value
        pilot._run()
        assert all(0 <= control <= 1 for control in pilot.result[:4])
    pilot.reading[:], pilot.orders[:] = reading, orders
    for _ in range(3):
        status, _ = pilot._run()
    assert np.isfinite(pilot.state["response.x"]).all() and np.isfinite(pilot.state["wish.r"]).all()
    assert not status & Status.BAD_MEASUREMENT


def test_a_vehicle_that_has_rolled_over_is_level_again(pilot):
    pilot.restart()
    for roll in [*np.linspace(0, math.tau, 20), *[math.tau] * 5]:
        attitude = np.array([math.cos(roll / 2), math.sin(roll / 2), 0, 0])
        pilot.step(LEVEL._replace(quaternion=attitude), Order.FLY, STAY)
    assert pilot.motion.euler == pytest.approx([0, 0, 0], abs=1e-9)


def test_there_is_no_command_before_a_whole_reading(pilot):
    pilot.restart()
    decision = pilot.step(LEVEL._replace(position=np.full(3, math.nan)), Order.FLY, STAY)
    assert np.isnan(decision.controls).all() and pilot.motion is None
    assert np.isfinite(pilot.step(LEVEL, Order.FLY, STAY).controls).all()


@pytest.mark.parametrize("name", ["planar-climb", "waypoints"])
def test_the_controller_alone_gives_the_flights_commands(name):
    flown = [call.result for call in record_flight(_scenario.load(name), 120)]
    recording = record(name, 120)
    assert len(recording.ticks) == len(flown) == 120
    for step, result in zip(recording.ticks, flown, strict=True):
        assert step.command == pytest.approx(result[layout.OUT :][: len(step.command)], abs=1e-9)


def test_an_edit_anywhere_in_the_flight_code_changes_its_key(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(tick.__file__).parent, tmp_path / "flight")
    monkeypatch.setattr(firmware_sim._flight, "__path__", [str(copy)])
    before = fingerprint.of_function(tick.fly.function)
    with (copy / "ground.py").open("a") as file:
        file.write("_STILL = 0.2\n")
    assert None not in (before, after := fingerprint.of_function(tick.fly.function))
    assert after != before
