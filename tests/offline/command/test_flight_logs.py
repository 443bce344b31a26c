"""The simulator's logs need no conversion."""

import json
from pathlib import Path

from datatanumba.offline import calibrate, reach, replay
from firmware_sim.cli import main

QUADROTOR = Path(__file__).resolve().parents[3] / "models" / "quadrotor.toml"


def fly(folder, scenario, seed=0):
    assert main(["fly", scenario, "--in-process", "--seed", str(seed), "--out", str(folder)]) == 0
    return folder / "model.toml", folder / "flight.csv"


def test_planar_flight_replays_with_its_own_model_and_the_papers(tmp_path):
    own, log = fly(tmp_path, "planar-waypoints")
    for model in (own, QUADROTOR):
        result = replay(model, log)
        assert (result.contradictions, result.warnings) == ((), ())
        assert result.covered[result.certified].all()
        assert min(result.coverage.values()) > 0.99


def test_calibration_adds_a_flights_noise_to_the_papers_model(tmp_path):
    model = calibrate(QUADROTOR, fly(tmp_path / "first", "planar-climb")[1]).model
    result = replay(model, fly(tmp_path / "second", "planar-climb", seed=1)[1])
    assert min(result.coverage.values()) > 0.97


def test_3d_flight_replays_and_continues_into_a_tube(tmp_path):
    model, log = fly(tmp_path, "hover")
    result = replay(model, log)
    assert len(result.log) == json.loads((tmp_path / "summary.json").read_text())["ticks"]
    assert result.contradictions == ()
    assert min(result.coverage.values()) > 0.99
    assert reach(model, result.log, horizon=0.1).tube.certified_steps == 10
