import re
import runpy

import numpy as np
import pytest
from paper_systems import ROOT


@pytest.fixture(autouse=True)
def _beside_the_examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_pendulum_stands_upright():
    result = run("pendulum")
    assert result["x"] == pytest.approx([np.pi, 0], abs=0.01) and result["certified"] > 490


def test_the_oscillator_comes_to_rest():
    result = run("van_der_pol")
    assert result["x"] == pytest.approx([0, 0], abs=0.01) and result["certified"] > 490


def test_the_safety_filter_stops_just_short_of_the_limit():
    assert 19.9 < run("safety_filter")["top"] <= 20


def test_the_cart_reaches_one_goal_and_stops_short_of_the_other():
    position = run("cart")["position"]
    assert position[399] == pytest.approx(9, abs=0.01) and 9.99 < position.max() <= 10


def test_the_quadrotor_follows_its_path():
    assert run("quadrotor")["error"][300:].max() < 0.005


def test_the_gymnasium_pendulum_swings_up_in_its_first_episode():
    pytest.importorskip("gymnasium")
    returns, states, controllers = zip(*map(run("gym_pendulum")["episode"], range(20)), strict=True)
    assert np.mean(returns) > -250 and max(abs(each[-1, 0]) for each in states) < 0.05
    assert all(each.certified and each.missed_boxes == 0 for each in controllers)


def test_the_safety_wrapper_keeps_a_reckless_agent_just_within_its_limits():
    pytest.importorskip("gymnasium")
    result = run("gym_safety_filter")
    assert -1 <= min(result["positions"]) < -0.9 and max(result["positions"]) <= 0.1
    assert result["controller"].missed_boxes == 0 and min(result["changes"][10:]) < 0.01


def test_the_mujoco_pole_stays_up():
    pytest.importorskip("mujoco")
    assert run("gym_cart_pole")["episodes"](seed=0)[1] == 1000


def test_the_readme_example_runs(tmp_path):
    script = tmp_path / "readme.py"
    script.write_text(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[0])
    result = runpy.run_path(str(script))
    assert result["controller"].certified and result["x"] == pytest.approx([9, 0], abs=0.01)
