"""Calibrate on one real recording, and predict another."""

import re
import tomllib
from pathlib import Path

import pytest

from datatanumba.offline import calibrate, read_log, replay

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

    result = replay(calibrate(model, flight("figure8")).model, flight("circle"))
    assert result.coverage["vz"] >= 0.97
    assert result.median_width["vz"] <= 2 * result.naive_width["vz"]


def test_first_half_of_the_pendulum_predicts_the_second():
    model = skeleton("real_pendulum")
    log = read_log(DATA / "pendulum.csv", model)
    result = replay(calibrate(model, log[:500]).model, log[500:])
    assert min(result.coverage.values()) >= 0.97


def test_papers_samples_replay_with_the_papers_model():
    result = replay(ROOT / "models" / "unicycle_c.toml", DATA / "figure2_samples.csv")
    assert result.contradictions == ()
    assert result.coverage["px"] == result.coverage["py"] == 1
    # The model states no noise, so the integrator's rounding of the exactly known heading shows.
    assert re.search(r"'theta' leaves its band by up to [\d.]+e-1[4-6]", result.warnings[0])
