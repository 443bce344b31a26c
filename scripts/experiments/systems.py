"""The paper's two systems and its three control tasks.

States and inputs lie along the first axis, so that one call moves a whole batch of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import datatanumba as dn

ROOT = Path(__file__).resolve().parents[2]
Rate = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MASS, _GRAVITY, _ARM, _INERTIA, _DRAG, _SPIN_DRAG = 1.25, 9.81, 0.5, 0.03, 0.25, 0.02255
HOVER_THRUST = _MASS * _GRAVITY / 2


def load_model(name: str) -> dn.Model:
    """Read the side information `models/NAME.toml`."""
    return dn.Model.from_toml(ROOT / "models" / f"{name}.toml")


def integrate(rate: Rate, x: np.ndarray, u: np.ndarray, dt: float, substeps: int) -> np.ndarray:
    """Hold `u` for `dt`, by the classical Runge-Kutta method."""
    h = dt / substeps
    for _ in range(substeps):
        k1 = rate(x, u)
        k2 = rate(x + 0.5 * h * k1, u)
        k3 = rate(x + 0.5 * h * k2, u)
        k4 = rate(x + h * k3, u)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return x


def predict(rate: Rate, x: np.ndarray, commands: np.ndarray, dt: float) -> np.ndarray:
    """Return the next state for each column of `commands`, as cheaply as an optimiser needs it."""
    return integrate(rate, np.repeat(x[:, None], commands.shape[1], axis=1), commands, dt, 1)


@dataclass(frozen=True)
class System:
    """True dynamics, with the paper's side information, period and initial state."""

    name: str
    rate: Rate
    model_name: str
    dt: float
    origin: tuple[float, ...]

    @cached_property
    def model(self) -> dn.Model:
        """The side information."""
        return load_model(self.model_name)

    def advance(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the true state one period later."""
        return integrate(self.rate, x, u, self.dt, substeps=8)


def _unicycle(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])


def _quadrotor(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    lift = (u[0] + u[1]) / _MASS
    vx_dot = -_DRAG / _MASS * x[1] - lift * np.sin(x[4])
    vy_dot = -_DRAG / _MASS * x[3] + lift * np.cos(x[4]) - _GRAVITY
    omega_dot = (_ARM * (u[1] - u[0]) - _SPIN_DRAG * x[5]) / (2 * _INERTIA)
    return np.array([x[1], vx_dot, x[3], vy_dot, x[5], omega_dot])


UNICYCLE = System("unicycle", _unicycle, "unicycle_b", 0.1, (-2.0, -2.5, np.pi / 2))
QUADROTOR = System("quadrotor", _quadrotor, "quadrotor", 0.01, (0.0, 0.0, 5.0, 0.0, 0.0, 0.0))


@dataclass(frozen=True)
class Task:
    """Bring the states in `targets` to their values within `steps` periods.

    The goal is a cost of at most `goal_cost`. A run ends there if `stops_at_goal`.
    """

    name: str
    system: System
    targets: dict[str, float]
    goal_cost: float
    steps: int
    stops_at_goal: bool = False

    def cost(self, x: np.ndarray) -> np.ndarray:
        """Return half the squared distance from the targets."""
        row = self.system.model.states.index
        return 0.5 * np.sum([(x[row(name)] - at) ** 2 for name, at in self.targets.items()], axis=0)


TASKS = (
    Task("unicycle", UNICYCLE, {"px": 0.0, "py": 0.0}, 0.1, steps=150, stops_at_goal=True),
    Task("speed", QUADROTOR, {"vx": 5.0}, 0.5 * 0.1**2, steps=190),
    Task("altitude", QUADROTOR, {"py": 8.0}, 0.5 * 0.1**2, steps=190),
)
