"""CGP-LCB: a Gaussian process on the cost over (state, input), and its lower confidence bound."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from ..data import Start
from ..systems import Task
from .search import best_command

EXPLORATION = 2.0
_JITTER = 1e-6
# Longer length scales would let a narrow start convince it that an input does not matter.
_SCALE_BOUNDS = (0.01, 10.0)
_RETUNE_GROWTH = 1.1


class CgpLcb:
    """A Matérn 5/2 process with one length scale per coordinate, conditioned on every step so far.

    Its prior mean is the cost of the present state. Without that, the input's small effect on the
    cost is lost beside the state's. The likelihood is maximised whenever the data has grown by a
    tenth.
    """

    def __init__(self, task: Task, start: Start) -> None:
        self._task = task
        self._states, self._commands = list(start.X), list(start.U)
        scales = np.append(np.ones(len(start.x)), task.system.model.input_limits.width)
        self._kernel = ConstantKernel() * Matern(scales, np.outer(scales, _SCALE_BOUNDS), nu=2.5)
        self._tuned_on = 0

    def step(self, x: np.ndarray, xdot: np.ndarray | None) -> np.ndarray:
        """Learn the cost of the last command, and return the next."""
        self._states.append(x)
        process = self._fit()

        def lower_bound(commands: np.ndarray) -> np.ndarray:
            points = np.column_stack([np.tile(x, (commands.shape[1], 1)), commands.T])
            mean, deviation = process.predict(points, return_std=True)
            return mean - EXPLORATION * deviation

        limits = self._task.system.model.input_limits
        self._commands.append(best_command(lower_bound, limits, self._commands[-1]))
        return self._commands[-1]

    def _fit(self) -> GaussianProcessRegressor:
        states, count = np.array(self._states), len(self._commands)
        retune = count >= _RETUNE_GROWTH * self._tuned_on
        process = GaussianProcessRegressor(
            self._kernel,
            alpha=_JITTER,
            optimizer="fmin_l_bfgs_b" if retune else None,
            normalize_y=True,
        )
        with warnings.catch_warnings():
            # A length scale at its bound only says that the coordinate does not matter.
            warnings.simplefilter("ignore", ConvergenceWarning)
            process.fit(
                np.hstack([states[:-1], self._commands]), np.diff(self._task.cost(states.T))
            )
        if retune:
            self._kernel, self._tuned_on = process.kernel_, count
        return process
