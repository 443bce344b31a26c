import re
import runpy

import numpy as np
import pytest
from paper_systems import ROOT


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


def test_the_readme_example_runs(tmp_path):
    script = tmp_path / "readme.py"
    script.write_text(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[0])
    result = runpy.run_path(str(script))
    assert result["controller"].certified and result["x"] == pytest.approx([2], abs=0.01)
