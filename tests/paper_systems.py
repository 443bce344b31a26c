"""The paper's two systems, and its data."""

from pathlib import Path

import numpy as np
import pytest

import datatanumba as dn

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


def unicycle(x, u):
    return np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])


def quadrotor(x, u):
    _, vx, _, vy, phi, omega = x
    thrust = u[0] + u[1]
    return np.array(
        [
            vx,
            (-0.25 * vx - thrust * np.sin(phi)) / 1.25,
            vy,
            -9.81 + (-0.25 * vy + thrust * np.cos(phi)) / 1.25,
            omega,
            (-0.02255 * omega + 0.5 * (u[1] - u[0])) / 0.06,
        ]
    )


def rk4(rate, x, u, dt, substeps=4):
    h = dt / substeps
    for _ in range(substeps):
        a = rate(x, u)
        b = rate(x + h / 2 * a, u)
        c = rate(x + h / 2 * b, u)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, u))
    return x
