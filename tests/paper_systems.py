"""The paper's two systems, and its data."""

from pathlib import Path

import numpy as np
import pytest

import datatanumba as dn
from scripts.experiments.systems import QUADROTOR, UNICYCLE, integrate

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
FIGURE_3_SIGNAL = {"v": "1", "omega": "cos(6*(t - 1.4))"}
FIGURE_3_OFFSET = {"v": (-0.1, 0.1), "omega": (-0.01, 0.01)}


def model(name):
    return dn.Model.from_toml(ROOT / "models" / f"{name}.toml")


def data(name):
    if not (DATA / name).exists():
        pytest.skip(f"the reference data {name} is not beside the checkout")
    return np.genfromtxt(DATA / name, delimiter=",", skip_header=1)


def starts(name, n):
    """Yield X, Xdot, U and the state where control begins."""
    for start in data(f"{name}_starts.csv")[:, 1:].reshape(-1, 11, 2 * n + 2):
        yield start[:10, :n], start[:10, n : 2 * n], start[:10, 2 * n :], start[10, :n]


unicycle, quadrotor = UNICYCLE.rate, QUADROTOR.rate


def rk4(rate, x, u, dt, substeps=4):
    return integrate(rate, x, u, dt, substeps)
