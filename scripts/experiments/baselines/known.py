"""The one-step optimum under the true dynamics."""

import numpy as np

from ..data import Start
from ..systems import Task, predict
from .search import best_command


class KnownDynamics:
    """Solve the one-step problem that every other method approximates."""

    def __init__(self, task: Task, start: Start) -> None:
        self._task, self._command = task, start.U[-1]

    def step(self, x: np.ndarray, xdot: np.ndarray | None) -> np.ndarray:
        """Return the command of least cost after one period."""
        task, system = self._task, self._task.system
        self._command = best_command(
            lambda commands: task.cost(predict(system.rate, x, commands, system.dt)),
            system.model.input_limits,
            self._command,
        )
        return self._command
