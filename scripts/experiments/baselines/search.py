"""The global search for a command that the nonconvex baselines share."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.optimize import minimize

import datatanumba as dn

_GRID = 11
_RESTARTS = 3
_STEP = 1e-5
_STENCIL = _STEP * np.array([[0, 1, 0, -1, 0], [0, 0, 1, 0, -1]])


def best_command(
    costs: Callable[[np.ndarray], np.ndarray], limits: dn.Box, previous: np.ndarray
) -> np.ndarray:
    """Minimise `costs`, which takes one command per column, over two bounded inputs.

    L-BFGS-B starts from the previous command, which wins ties, and from the best local minima of
    a grid. The costs are scaled by their spread, as the altitude task's barely depend on the input.
    """
    lo, width = limits.lo[:, None], limits.width[:, None]
    axis = np.linspace(0.0, 1.0, _GRID)
    grid = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    values = costs(lo + width * grid)
    least, spread = values.min(), np.ptp(values)
    if not 0 < spread < np.inf:
        return previous

    def value_and_slope(point: np.ndarray) -> tuple[float, np.ndarray]:
        around = (costs(lo + width * (point[:, None] + _STENCIL)) - least) / spread
        return around[0], (around[1:3] - around[3:]) / (2 * _STEP)

    lowest_nearby = minimum_filter(values.reshape(_GRID, _GRID), size=3, mode="nearest").ravel()
    minima = [i for i in np.argsort(values) if values[i] == lowest_nearby[i]][:_RESTARTS]
    results = [
        minimize(value_and_slope, point, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * 2)
        for point in ((previous - limits.lo) / limits.width, *grid.T[minima])
    ]
    best = min(result.fun for result in results)
    point = next((result.x for result in results if result.fun <= best + 1e-9), results[0].x)
    return np.clip(limits.lo + limits.width * point, limits.lo, limits.hi)
