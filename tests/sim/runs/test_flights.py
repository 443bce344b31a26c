"""The flight targets, flown in process."""

import numpy as np
import pytest
from sim.flying import fly

from datatanumba import Status
from firmware_sim import _scenario
from firmware_sim._firmware.boot import boot
from firmware_sim._report.summary import summarise
from firmware_sim._runs.flight import fly_in_process
from firmware_sim._world.world import World


def assert_certified_flight(summary):
    assert summary["completed"], summary["reason"]
    assert summary["enclosure_violations"] == 0
    assert summary["certified_share_after_1s"] >= 0.9


@pytest.mark.parametrize("vehicle", [{}, {"rotor_order": [3, 1, 4, 2], "mass": 1.3}])
def test_the_default_flight_takes_off_loses_part_of_a_rotor_and_lands(vehicle):
    summary, world = fly(_scenario.DEFAULT, vehicle=vehicle)
    assert_certified_flight(summary)
    assert summary["landed"] and summary["touchdown_speed_m_s"] < 0.5
    assert summary["takeoff_drift_m"] < 1 and summary["model_changes"] == 1
    assert summary["changes"][0]["ticks_to_detect"] <= 3
    assert not world.log["acting"][0].max() > 1e-6 and not world.plant.controls.any()


@pytest.mark.parametrize("name", ["hover", "planar-damage"])
def test_a_hover_takes_off_and_lands_over_a_lossy_link(name):
    mission = {"takeoff": True, "land": True, "start": [1, 0, 1], "duration": 1.5}
    loss = {"kind": "packet-loss", "at": 0, "duration": 0.5, "probability": 0.5}
    summary, _ = fly(name, mission=mission, faults=[loss])
    assert summary["completed"] and summary["landed"], summary["reason"]
    assert summary["enclosure_violations"] == 0 and summary["certified_share_after_1s"] > 0.8


@pytest.mark.parametrize("name", ["delay", "no-rotor-speeds", "unknown-lag"])
def test_a_damaged_rotor_is_survived_with_real_sensing(name):
    summary, _ = fly(name)
    assert_certified_flight(summary)
    assert summary["changes"][0]["max_error_m"] < 0.3


@pytest.mark.parametrize(("name", "reach"), [("three-rotors", 0.3), ("lost-rotor", 1.0)])
def test_giving_up_yaw_holds_the_place_on_three_rotors(name, reach):
    summary, world = fly(name)
    assert_certified_flight(summary)
    assert summary["changes"][0]["max_error_m"] < reach and abs(world.log["true"][-1, 11]) > 5


def test_a_flight_through_waypoints_flags_its_fault_and_finishes():
    summary, _ = fly("waypoints")
    assert_certified_flight(summary)
    assert summary["final_error_m"] < 0.05 and summary["max_tilt_deg"] < 45
    (change,) = summary["changes"]
    assert change["ticks_to_detect"] <= 3 and change["ticks_to_certify"] <= 50
    assert change["ticks_to_certify"] < change["ticks_to_recover"]
    assert summary["model_changes"] == 1
    for state in summary["states"].values():
        assert 0 < state["median_box_width"] < 0.25


@pytest.mark.parametrize("name", ["rotor-damage", "rotorpy-damage", "rotorpy-crazyflie"])
def test_a_damaged_rotor_is_survived(name):
    if "rotorpy" in name:
        pytest.importorskip("rotorpy", reason="needs the rotorpy extra")
    summary, _ = fly(name)
    assert_certified_flight(summary)
    assert summary["changes"][0]["ticks_to_detect"] <= 3
    assert summary["changes"][0]["max_error_m"] < 0.3 and summary["final_error_m"] < 0.05


def test_the_figure_eight_is_tracked():
    summary, _ = fly("figure-eight")
    assert_certified_flight(summary)
    assert summary["rms_error_m"] < 0.15 and summary["model_changes"] == 0


@pytest.mark.parametrize("name", ["figure-eight", "planar-climb"])
@pytest.mark.parametrize("scale", [0, 2])
def test_no_noise_and_noise_at_its_bounds_raise_no_false_alarm(name, scale):
    noise = {"distribution": "extreme", "scale": scale}
    summary, _ = fly(name, seed=1, noise=noise, mission={"duration": 5})
    assert_certified_flight(summary)
    assert summary["model_changes"] == 0


def test_yaw_runs_on_through_the_wrap():
    mission = {"start_yaw_deg": 530, "points": [[1, 0, 2]], "yaw_deg": [650]}
    summary, world = fly("waypoints", mission=mission, faults=[])
    assert_certified_flight(summary)
    assert summary["model_changes"] == 0
    assert np.degrees(world.log["euler"][-1, 2]) == pytest.approx(650, abs=2)


def test_the_planar_quadrotor_flies_waypoints_from_a_ten_sample_start():
    summary, world = fly("planar-waypoints")
    assert_certified_flight(summary)
    assert summary["final_error_m"] < 0.05 and summary["max_tilt_deg"] < 45
    assert world.log["certified"][:11].tolist() == [0] * 10 + [1]


def test_the_papers_tasks_reach_their_set_points():
    speed, world = fly("paper-speed")
    assert speed["completed"] and world.log["true"][-1, 1] == pytest.approx(5, abs=0.1)
    altitude, _ = fly("paper-altitude")
    assert altitude["completed"] and altitude["step"]["overshoot"] > 1
    assert speed["enclosure_violations"] == altitude["enclosure_violations"] == 0


def test_the_papers_altitude_cost_settles_with_a_horizon():
    summary, world = fly("paper-altitude-horizon")
    assert_certified_flight(summary)
    height = world.log["true"][:, 2]
    assert height[0] == 5 and height.max() < 8.15 and np.abs(height[300:] - 8).max() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_the_planar_climb_settles_without_overshoot(seed):
    summary, world = fly("planar-climb", seed)
    assert_certified_flight(summary)
    height = world.log["true"][:, 2]
    assert height[0] == 5 and height.max() < 8.15 and np.abs(height[300:] - 8).max() < 0.05
    assert summary["step"]["overshoot"] == pytest.approx(max(height.max() - 8, 0))
    assert 1 < summary["step"]["settled_s"] <= 3


# The memory is saturated within seconds, so the late fault need not wait its ten minutes.
SOONER = {
    "mission": {"duration": 93.0},
    "faults": [{"kind": "rotor-loss", "at": 90.0, "rotor": 1, "fraction": 0.3}],
}


@pytest.mark.parametrize(
    ("name", "changes"),
    [("planar-damage", {}), ("planar-payload", {}), ("planar-late-damage", SOONER)],
)
def test_a_planar_fault_is_flagged_at_once_and_relearned(name, changes):
    summary, _ = fly(name, **changes)
    assert_certified_flight(summary)
    (change,) = summary["changes"]
    assert change["ticks_to_detect"] <= 3 and change["ticks_to_recover"] <= 50
    assert change["max_error_m"] < 0.3 and summary["model_changes"] == 1


def test_a_bad_link_does_not_lose_the_vehicle():
    summary, _ = fly("bad-link")
    assert summary["completed"] and summary["max_error_m"] < 0.3
    assert summary["enclosure_violations"] == 0
    assert 0.03 < summary["link"]["lost"] / (5 * summary["ticks"]) < 0.07
    assert summary["link"]["delayed"] > 0
    assert summary["ticks_without_their_command"] > 0.05 * summary["ticks"]


@pytest.mark.parametrize("kind", ["sensor-dropout", "nan-readings"])
@pytest.mark.parametrize("sensor", ["all", "imu", "odometry", "rotors"])
def test_a_sensor_outage_is_flown_through_uncertified(kind, sensor):
    outage = {"kind": kind, "sensor": sensor, "at": 1.2, "duration": 0.3}
    summary, world = fly("figure-eight", mission={"duration": 2.5}, faults=[outage])
    blind = world.log["status"].astype(int) & Status.BAD_MEASUREMENT > 0
    assert np.flatnonzero(blind).tolist() == list(range(120, 150))
    assert not world.log["certified"][blind].any() and world.log["certified"][155:].all()
    assert summary["max_error_m"] < 0.3
    assert summary["enclosure_violations"] == summary["model_changes"] == 0


def test_bounds_that_do_not_fit_the_vehicle_are_diagnosed(caplog):
    summary, _ = fly("hover", mission={"duration": 1}, vehicle={"inertia": [0.001, 0.001, 0.002]})
    assert summary["model_changes"] >= 3 and "not certified" in caplog.text


def test_after_a_reset_the_firmware_learns_another_vehicle_from_nothing():
    changes = {"mission": {"duration": 2.5}}
    firmware = boot(_scenario.load("hover").firmware, 0)
    for vehicle in ({}, {"rotor_order": [2, 4, 1, 3], "mass": 1.3}):
        world = World(_scenario.load("hover", changes | {"vehicle": vehicle}), 0)
        summary = summarise(world, fly_in_process(world, firmware))
        assert_certified_flight(summary)
        assert summary["model_changes"] == 0


def test_a_seed_fixes_the_flight_and_more_noise_changes_it():
    def path(seed, scale):
        return fly("hover", seed, mission={"duration": 1}, noise={"scale": scale})[1].log["true"]

    assert np.array_equal(path(4, 1), path(4, 1))
    assert not np.array_equal(path(4, 1), path(5, 1))
    assert not np.array_equal(path(4, 1), path(4, 2))


def test_only_the_learning_controller_copes_with_shuffled_motors():
    vehicle = {"rotor_order": [3, 1, 4, 2]}
    assert fly("hover", vehicle=vehicle)[0]["completed"]
    assert fly("hover", firmware={"controller": "geometric"})[0]["completed"]
    assert fly("hover", vehicle=vehicle, firmware={"controller": "geometric"})[0]["crashed"]
