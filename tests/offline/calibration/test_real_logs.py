"""Calibrate on one real recording, and predict another."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import datatanumba as dn
from datatanumba.offline import calibrate, reach, read_log, replay

ROOT = Path(__file__).resolve().parents[3]
DATA = ROOT.parent / "shared" / "data"

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")


def skeleton(name):
    return tomllib.loads((ROOT / "models" / f"{name}.toml").read_text())


@pytest.mark.parametrize("lag", [True, False])
@pytest.mark.parametrize("airborne", ["4 s to 22 s", "above 0.3 m", "above 0.5 m"])
def test_vertical_model_from_one_flight_predicts_another(airborne, lag):
    model = skeleton("crazyflie_vertical")
    if not lag:
        del model["lag"]

    def flight(name):
        path = DATA / f"crazyflie_{name}.csv"
        if airborne.startswith("above"):
            log = read_log(path, model)
            return log[log.X[:, 0] > float(airborne.split()[1])]
        return read_log(path, model, start=4, end=22)

    first, second = flight("figure8"), flight("circle")
    result = replay(calibrate(model, first, horizon=0.01).model, second)
    # Above 0.3 m the circle flight includes a fall, under a thrust that the other never had. With
    # the rows in which a lagging actuator is still unknown, that leaves 96.8% to certify.
    counted = second.connected
    if lag and airborne == "above 0.3 m":
        counted = counted & (second.U[:, 0] > first.U.min() - np.ptp(first.U))
    assert result.covered[counted, 1].mean() >= 0.97
    assert result.covered[result.certified].mean() >= 0.99
    assert result.median_width["vz"] <= 2 * result.naive_width["vz"]


def helix(number):
    model = skeleton("crazyflie_vertical")
    return read_log(DATA / f"crazyflie_helix_{number}.csv", model, start=6, end=34)


@pytest.fixture(scope="module")
def helix_model():
    return calibrate(skeleton("crazyflie_vertical"), helix(1)).model


@pytest.mark.parametrize("replayed", [1, 2])
def test_tubes_from_one_helix_flight_hold_on_the_other(helix_model, replayed):
    if replayed == 1:
        helix_model = calibrate(skeleton("crazyflie_vertical"), helix(2)).model
    tubes = replay(helix_model, helix(replayed), horizon=0.1).tubes
    assert (tubes.steps, tubes.baseline_log) == (10, "calibration")
    assert tubes.coverage["vz"] >= 0.98
    assert tubes.median_width["vz"] <= 2 * tubes.baseline_width["vz"]


def test_motor_cut_is_not_certified_from_a_flight_that_only_hovered(helix_model):
    forecast = reach(helix_model, helix(1), {"thrust": 0}, horizon=0.15)
    assert forecast.tube.certified_steps == 0
    assert re.search(r"'thrust' may leave .*\[domain\]", forecast.warnings[-1])


def test_feedback_does_not_hide_gravity(helix_model):
    thrust = helix(1).U.mean()
    gain = dn.Inclusion(helix_model).G([1.0, 0.0])
    assert gain.lo[1, 0] * thrust == pytest.approx(9.81, rel=0.25)


def test_first_half_of_the_pendulum_predicts_the_second():
    model = skeleton("real_pendulum")
    log = read_log(DATA / "pendulum.csv", model)
    result = replay(calibrate(model, log[:500]).model, log[500:], horizon=10 * log.period)
    assert min(result.coverage.values()) >= 0.97
    assert result.tubes.coverage["velocity"] >= 0.98
    assert result.tubes.median_width["velocity"] < np.ptp(log.X[:, 1])


def test_papers_samples_replay_with_the_papers_model():
    result = replay(ROOT / "models" / "unicycle_c.toml", DATA / "figure2_samples.csv")
    assert result.contradictions == ()
    assert result.coverage["px"] == result.coverage["py"] == 1
    # The model states no noise, so the integrator's rounding of the exactly known heading shows.
    assert re.search(r"'theta' leaves its band by up to [\d.]+e-1[4-6]", result.warnings[0])
