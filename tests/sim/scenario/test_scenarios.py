import numpy as np
import pytest

from firmware_sim import _scenario
from firmware_sim._base.errors import InputError
from firmware_sim._base.schema import to_table, write_toml
from firmware_sim.cli import main

FAULT = '[[faults]]\nkind = "rotor-loss"\nat = 1\nrotor = 1\nfraction = 0.3\n'
HOVER = '[mission]\nkind = "hover"\n'
PLANAR = '[vehicle]\nkind = "planar"\n'


def test_list_shows_the_built_in_scenarios(capsys):
    assert main(["list"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert {"hover", "rotor-damage", "figure-eight", "rotorpy-damage"} <= set(names)


@pytest.mark.parametrize("name", _scenario.built_in())
def test_a_scenario_survives_being_listed_and_being_written(name, tmp_path, capsys):
    scenario, path = _scenario.load(name), tmp_path / f"{name}.toml"
    main(["list", name])
    path.write_text(capsys.readouterr().out)
    assert _scenario.load(path) == scenario
    write_toml(path, to_table(scenario))
    assert _scenario.load(path) == scenario


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_the_same(encoding, tmp_path):
    path = tmp_path / "waypoints.toml"
    path.write_text(_scenario.source_text("waypoints"), encoding=encoding, newline="\r\n")
    assert _scenario.load(path) == _scenario.load("waypoints")


def test_a_scenario_extends_a_file_beside_it(tmp_path):
    (tmp_path / "base.toml").write_text("[vehicle]\nmass = 1.2\narm = 0.3\n" + FAULT)
    (tmp_path / "mine.toml").write_text('extends = "base.toml"\n[vehicle]\nmass = 0.9\n')
    scenario = _scenario.load(tmp_path / "mine.toml")
    assert (scenario.vehicle.mass, scenario.vehicle.arm, len(scenario.faults)) == (0.9, 0.3, 1)


def test_the_firmware_gets_the_noise_and_the_lag_unless_told_otherwise():
    changes = {"noise": {"gyro": 0.1, "position": 0.2}, "vehicle": {"motor_time_constant": 0.05}}
    config = _scenario.load("hover", changes | {"firmware": {"noise": {"gyro": 0.3}}}).firmware
    assert (config.noise.gyro, config.noise.position) == (0.3, 0.2)
    assert config.motor_time_constant == 0.05


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("[vehicle\n", "line 1"),
        ("format = 2", "reads format = 1"),
        ('format = "1"', "without quotes"),
        ("[vehical]\nmass = 1", "unknown key 'vehical': did you mean 'vehicle'"),
        ("[vehicle]\nmas = 1", "did you mean 'mass'"),
        ("[vehicle]\nmass = -1", "vehicle.mass is -1: use a value from"),
        ("[vehicle]\nmass = nan", "vehicle.mass is nan"),
        ("[vehicle]\nmass = true", "write a number"),
        ('[vehicle]\nmass = "1.0"', "without quotes"),
        ("[vehicle]\ninertia = [1, 2]", "a list of 3 values"),
        ('[vehicle]\nkind = "hummingbird"', "did you mean 'rotorpy-hummingbird'"),
        ("[vehicle]\nrotor_order = [1, 1, 2, 3]", "each of 1, 2, 3 and 4 once"),
        ('vehicle = "planar"', r"under \[vehicle\]"),
        ("[mission]\nduration = 3", "mission.kind is missing"),
        ('[mission]\nkind = "waypoints"', "mission.points is missing"),
        ('[mission]\nkind = "waypoints"\npoints = []', "is empty"),
        ('[mission]\nkind = "waypoints"\npoints = [[0, 0, -2]]', r"points\[1\]\[3\] is -2"),
        ('[mission]\nkind = "waypoints"\npoints = [[0, 0, 2]]\nyaw_deg = [1, 2]', "per point"),
        ('[mission]\nkind = "waypoints"\npoints = [[9, 0, 2]]\nspeed = 1e-6', "over an hour"),
        ('[mission]\nkind = "step"\nnorth = 900', "raise firmware.bounds.distance"),
        ('[mission]\nkind = "step"', "needs a target"),
        (FAULT.replace("[[faults]]", "[faults]"), r"\[\[faults\]\]"),
        (FAULT.replace("rotor-loss", "rotor_loss"), "did you mean 'rotor-loss'"),
        (FAULT.replace("0.3", "30"), r"faults\[1\].fraction is 30: use a value from 0 to 1"),
        (FAULT.replace("rotor = 1", "rotor = 0"), "from 1 to 4"),
        (FAULT.replace("at = 1", "at = 99"), "the flight ends at 5 s"),
        (PLANAR + FAULT.replace("rotor = 1", "rotor = 3"), "two rotors"),
        (PLANAR + '[mission]\nkind = "figure-eight"', "cannot move east"),
        (PLANAR + '[firmware]\ncontroller = "geometric"', "only in 3D"),
        ("[avionics]\ndelay = 30", "avionics.delay is 30: use a value from 0 to 0.1"),
        ("[avionics]\nrotor_speed_sensor = 0", "true or false"),
        ("[firmware]\nmotor_time_constant = [0.1, 0.02]", "shortest, longest"),
        (HOVER + 'takeoff = true\n[firmware]\nstart = "flying"', "remove firmware.start"),
        (HOVER + 'takeoff = false\n[firmware]\nstart = "parked"', "must take off"),
        (PLANAR + "ground = false\n" + HOVER + "land = true", "no ground"),
        ("[firmware.fence]\nfloor = 2.5", "not inside firmware.fence"),
        ("[firmware]\nthrottle = [0.9, 0.1]", "lower one first"),
        ("[firmware.bounds.yaw]\ngian = 3", "did you mean 'gain'"),
        ('extends = "mine.toml"', "extends itself"),
        ('extends = "hovr"', "did you mean 'hover'"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(text, message, tmp_path):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        _scenario.load(tmp_path / "mine.toml")


@pytest.mark.parametrize("name", ["waypoints", "figure-eight"])
def test_a_missions_velocity_and_acceleration_are_the_derivatives_of_its_path(name):
    mission, h = _scenario.load(name).mission, 1e-6
    for t in np.linspace(0, mission.length, 97):
        before, now, after = (mission.setpoint(t + step) for step in (-h, 0, h))
        assert (after.position - before.position) / (2 * h) == pytest.approx(now.velocity, abs=1e-4)
        slope = (after.velocity - before.velocity) / (2 * h)
        assert slope == pytest.approx(now.acceleration, abs=1e-4)
        assert (after.yaw - before.yaw) / (2 * h) == pytest.approx(now.yaw_rate, abs=1e-4)


def test_the_figure_eight_has_the_stated_size_and_period():
    mission = _scenario.load("figure-eight").mission
    path = np.array([mission.setpoint(t).position for t in np.arange(2, 14, 0.01)])
    assert np.ptp(path, axis=0) == pytest.approx((4, 2, 0), abs=1e-3)
    assert path[:600] == pytest.approx(path[600:])
