import json

import pytest

from scripts import bench_planning
from scripts.planning import plants


def test_the_benchmark_judges_what_it_measures(tmp_path, capsys):
    assert bench_planning.main(["--only", "climb", "--seeds", "1", "--out", str(tmp_path)]) == 0
    climb = json.loads((tmp_path / "planning.json").read_text())["climb"]["planar"]
    assert 0 < climb["overshoot"] < 0.15 and 0.5 < climb["settled"] < 3
    assert "ok     Climb: overshoot" in capsys.readouterr().out


def test_the_outside_controller_comes_near_the_optimum_of_the_whole_run():
    outside = pytest.importorskip("scripts.planning.outside", exc_type=ImportError)
    assert outside.closed_loop_cost(plants.cart(1)) == pytest.approx(149.9, rel=2e-3)
