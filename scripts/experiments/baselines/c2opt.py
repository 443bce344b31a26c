"""C2Opt: minimise the mean of two bounds on a cost whose gradient is Lipschitz."""

import numpy as np
from scipy.optimize import linprog

from ..data import Start
from ..systems import Task

LIPSCHITZ = 10.0
_STEP = 1e-5


class C2Opt:
    """It is told the true cost and its gradient at every (state, input) that has been applied."""

    def __init__(self, task: Task, start: Start) -> None:
        self._task = task
        self._points = list(np.hstack([start.X, start.U]))
        self._oracle = [self._ask(point) for point in self._points]

    def step(self, x: np.ndarray, xdot: np.ndarray | None) -> np.ndarray:
        """Learn the outcome of the last command, and return the next."""
        self._oracle += [self._ask(point) for point in self._points[len(self._oracle) :]]
        command = self._minimise(*self._planes(x))
        self._points.append(np.concatenate([x, command]))
        return command

    def _ask(self, point: np.ndarray) -> np.ndarray:
        """Return the cost at `point`, followed by its gradient."""
        system, size = self._task.system, len(point)
        around = point[:, None] + _STEP * np.hstack(
            [np.zeros((size, 1)), np.eye(size), -np.eye(size)]
        )
        cost = self._task.cost(system.advance(*np.split(around, [len(system.origin)])))
        return np.append(cost[0], (cost[1 : size + 1] - cost[size + 1 :]) / (2 * _STEP))

    def _planes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each sample's lower and upper bound as a row that multiplies `[1, u]`.

        They lack `-L/2 |u|^2` and `+L/2 |u|^2`, which cancel in the mean.
        """
        oracle, n = np.array(self._oracle), len(x)
        cost, gradient = oracle[:, 0], oracle[:, 1:]
        offset = np.append(x, np.zeros(gradient.shape[1] - n)) - np.array(self._points)
        tangent = np.column_stack([cost + (gradient * offset).sum(axis=1), gradient[:, n:]])
        curvature = LIPSCHITZ * np.column_stack([0.5 * (offset**2).sum(axis=1), offset[:, n:]])
        return tangent - curvature, tangent + curvature

    def _minimise(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Minimise `max(lower) + min(upper)`: one linear program for each row of `upper`."""
        lo, hi = self._task.system.model.input_limits
        # A floor under each program's optimum spares most of them.
        sums = upper[:, None] + lower
        least = sums[..., 0] + np.minimum(sums[..., 1:] * lo, sums[..., 1:] * hi).sum(axis=2)
        floor = least.max(axis=1)
        best, command = np.inf, 0.5 * (lo + hi)
        for row in np.argsort(floor):
            if floor[row] >= best:
                break
            result = linprog(
                np.append(upper[row, 1:], 1.0),
                A_ub=np.column_stack([lower[:, 1:], -np.ones(len(lower))]),
                b_ub=-lower[:, 0],
                bounds=[*zip(lo, hi, strict=True), (None, None)],
            )
            if not result.success:
                raise RuntimeError(f"a linear program of C2Opt failed: {result.message}")
            if result.fun + upper[row, 0] < best:
                best, command = result.fun + upper[row, 0], result.x[:-1]
        return np.clip(command, lo, hi)
