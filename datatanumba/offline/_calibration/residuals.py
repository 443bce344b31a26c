"""Share what a fit leaves unexplained between measurement noise and disturbance.

Over any stretch of a log, the unexplained change of a state is at most twice the noise plus the
disturbance times the duration: noise cancels from step to step, and a disturbance adds up.
"""

import numpy as np
from numpy.typing import NDArray

from .._common.basics import Array

_SHARES = np.unique(np.concatenate((np.linspace(0, 1, 21), np.geomspace(1e-4, 0.05, 12))))
_NEARLY_NARROWEST = 1.05


class Drift:
    """The unexplained change of one state in each step. Steps that are not `used` end a stretch."""

    def __init__(self, change: Array, dt: Array, used: NDArray[np.bool_]) -> None:
        self._change, self._dt = np.where(used, change, 0.0), np.where(used, dt, 0.0)
        self._barrier = np.where(used, 0.0, np.abs(self._change).sum())
        self._typical_dt = float(np.median(dt[used]))
        self._fastest = float(np.max(np.abs(change[used]) / dt[used]))

    def noise(self, disturbance: float) -> float:
        """The least noise bound that explains every stretch, given the disturbance bound."""
        worst = 0.0
        for change in (self._change, -self._change):
            total = np.cumsum(np.append(0.0, change - disturbance * self._dt - self._barrier))
            worst = max(worst, float(np.max(total - np.minimum.accumulate(total))))
        return worst / 2

    def disturbance(self, noise: float) -> float:
        """The least disturbance bound that explains every stretch, given the noise bound."""
        lo, hi = 0.0, self._fastest
        for _ in range(20):
            middle = (lo + hi) / 2
            lo, hi = (lo, middle) if self.noise(middle) <= noise else (middle, hi)
        return hi

    def narrowest(self) -> tuple[float, float]:
        """The noise and disturbance bounds that give about the narrowest one-step band.

        Among near ties the least disturbance wins, because it alone widens a tube step by step.
        """
        disturbances = _SHARES * self._fastest
        noises = np.array([self.noise(disturbance) for disturbance in disturbances])
        widths = 2 * noises + disturbances * self._typical_dt
        best = int(np.argmax(widths <= _NEARLY_NARROWEST * widths.min()))
        return float(noises[best]), float(disturbances[best])
