"""A pendulum's logs and a skeleton model, for the tutorial."""

import math
from pathlib import Path

import numpy as np

from datatanumba._base.files import atomic_path, write_text

from .._common.basics import Array

SKELETON = """\
# A pendulum with a motor. The form of its equations is known, and the numbers are not.
states = ["angle", "rate"]

[inputs]
torque = [-2.0, 2.0]

[f.angle]
known = "rate"

[f.rate]
terms = ["sin(angle)", "rate"]

[G.rate.torque]
terms = ["1"]

[columns]
rate = "gyro"
"""
FILES = ("pendulum.toml", "first.csv", "second.csv")
NOISE = (2e-4, 1e-3)

_DT, _SUBSTEPS = 0.01, 4


def derivative(angle: float, rate: float, torque: float) -> tuple[float, float]:
    """The true dynamics."""
    return rate, -4.0 * math.sin(angle) - 0.5 * rate + 1.5 * torque


def simulate(rows: int, seed: int, noise: tuple[float, float] = NOISE) -> Array:
    """Return time, measured angle, measured rate and torque, for random torques."""
    random = np.random.default_rng(seed)
    torques = np.repeat(random.uniform(-1.5, 1.5, rows // 40 + 1), 40)[:rows]
    torques = np.round(torques + random.uniform(-0.5, 0.5, rows), 4)
    states = np.empty((rows, 2))
    angle = rate = 0.0
    h = _DT / _SUBSTEPS
    for i, torque in enumerate(torques.tolist()):
        states[i] = angle, rate
        for _ in range(_SUBSTEPS):
            turning, speeding = derivative(angle, rate, torque)
            turning, speeding = derivative(angle + turning * h / 2, rate + speeding * h / 2, torque)
            angle, rate = angle + turning * h, rate + speeding * h
    measured = states + random.uniform(-1, 1, states.shape) * noise
    return np.column_stack((np.arange(rows) * _DT, measured, torques))


def write_log(path: Path, rows: int, seed: int) -> None:
    """Write a log with units in its headers and no derivatives."""
    header = "time [s],angle [rad],gyro [rad/s],torque [N m]"
    with atomic_path(path) as scratch:
        np.savetxt(scratch, simulate(rows, seed), "%.2f,%.6f,%.6f,%.4f", header=header, comments="")


def write_example(folder: Path) -> None:
    """Write `FILES` into a folder, unless one of them exists."""
    model, *logs = paths = [folder / name for name in FILES]
    for path in paths:
        if path.exists():
            raise FileExistsError(f"{path} exists already. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    write_text(model, SKELETON)
    for seed, path in enumerate(logs):
        write_log(path, 3000, seed)
