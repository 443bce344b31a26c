"""Share what a fit leaves unexplained between measurement noise and disturbance.

Over any stretch of a log, the unexplained change of a state is at most twice the noise plus the
disturbance times the duration: noise cancels from step to step, and a disturbance adds up.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import takewhile

import numpy as np
from numpy.typing import NDArray

from .._common.basics import Array
from .._common.skeleton import Key, Skeleton, Values
from .rounding import round_up
from .steps import Steps

Witness = Callable[[Array, Array], Array]  # The unknown part of a derivative, by states and inputs.

RELATIVE_FLOOR = 1e-9
_SHARES = np.append(0.0, np.geomspace(1e-4, 1, 255))
_LONG = 100_000  # Steps from which a coarser search has to do.
_NEARLY_NARROWEST = 1.05
_GAUSSIAN_TAIL = 1.6  # A heavier tail of the jitter is taken for brief disturbances.
_MASKED = 3**0.5  # The jitter of noise, over what is left once each step's first error is known.


class Drift:
    """The unexplained change of one state in each step. Steps that are not `used` end a stretch."""

    def __init__(self, change: Array, dt: Array, used: NDArray[np.bool_]) -> None:
        kept, self._dt = np.where(used, change, 0.0), np.where(used, dt, 0.0)
        barriers = np.where(used, 0.0, np.abs(kept).sum())
        self._total, self._elapsed, self._barriers = (
            np.cumsum(np.append(0.0, each)) for each in (kept, self._dt, barriers)
        )
        self._step = float(np.mean(dt[used]))
        self._fastest = float(np.max(np.abs(change[used]) / dt[used]))

    def noise(self, disturbance: float) -> float:
        """The least noise bound that explains every stretch, given the disturbance bound."""
        worst = 0.0
        allowed = disturbance * self._elapsed + self._barriers
        for total in (self._total - allowed, -self._total - allowed):
            worst = max(worst, float(np.max(total - np.minimum.accumulate(total))))
        return worst / 2

    def disturbance(self, noise: float) -> float:
        """The least disturbance bound that explains every stretch, given the noise bound."""
        lo, hi = 0.0, self._fastest
        for _ in range(20):
            middle = (lo + hi) / 2
            lo, hi = (lo, middle) if self.noise(middle) <= noise else (middle, hi)
        return hi

    def narrowest(self, horizon: float) -> tuple[float, float]:
        """The noise and disturbance bounds that give about the narrowest tube after `horizon`.

        Near ties go to the pair that also serves one step and ten horizons best.
        """
        disturbances = _SHARES[:: 1 if len(self._dt) < _LONG else 5] * self._fastest
        noise = cache(lambda i: self.noise(disturbances[i]))

        def width(i: int, time: float = horizon) -> float:
            return float(2 * noise(i) + disturbances[i] * time)

        # The width is convex in the disturbance.
        indices = range(len(disturbances) - 1)
        least = bisect_left(indices, True, key=lambda i: width(i + 1) >= width(i))
        limit = _NEARLY_NARROWEST * width(least)
        first = bisect_left(range(least), True, key=lambda i: width(i) <= limit)
        near = takewhile(lambda i: i <= least or width(i) <= limit, range(first, len(disturbances)))
        # A sample of those below the least is enough: they differ by a few percent.
        stride = max((least - first) // 3, 1)
        ties = (i for i in near if (i - least) % (stride if i < least else 2) == 0 or i == first)
        best = min(
            ties, key=lambda i: width(i) ** 4 * width(i, self._step) * width(i, 10 * horizon)
        )
        return noise(best), float(disturbances[best])


@dataclass(frozen=True)
class Settings:
    """What the user asked for. `horizon` is in seconds."""

    margin: float
    outliers: float
    horizon: float
    fitted_ranges: bool


@dataclass(frozen=True)
class Residual:
    """The least bounds that explain what a witness leaves of a log, before any margin.

    `sensor` is the noise of a measured derivative. `spike` is the time of the worst step, and its
    size relative to the rest.
    """

    noise: float
    disturbance: float
    sensor: float | None
    spike: tuple[float, float]

    @classmethod
    def of(
        cls,
        witness: Witness,
        steps: Steps,
        state: str,
        skeleton: Skeleton,
        settings: Settings,
        is_feedback: bool,
    ) -> "Residual":
        """Explain every step of `steps`, within the bounds that the model states.

        An input that `is_feedback` carries the sensor's error, so a witness explains some of that.
        """
        log, outliers, rates = steps.log, settings.outliers, steps.rates(state)
        change = (rates - witness(steps.X, steps.U)) * steps.dt
        size = np.where(steps.used, np.abs(change), 0.0)
        used = steps.used & (size <= _largest(size[steps.used], outliers))
        floor = RELATIVE_FLOOR * float(np.ptp(log.X[:, log.states.index(state)]))
        worst = int(np.argmax(size * used))
        spike = float(log.t[worst]), size[worst] / max(_largest(size[used], 0.01), floor, 1e-300)
        noise, disturbance, sensor = map(skeleton.stated, _keys(state))
        drift = Drift(change, steps.dt, used)
        evident = _evident_noise(change, used)
        if is_feedback:
            evident = max(evident, min(_evident_noise(rates * steps.dt, used), _MASKED * evident))
        if noise is None and disturbance is None:
            noise, disturbance = drift.narrowest(settings.horizon)
            noise = max(noise, evident)
        elif noise is None:
            noise = max(drift.noise(disturbance), evident)
        elif disturbance is None:
            disturbance = drift.disturbance(noise)
        if (measured := steps.measured_rates(state)) is None:
            return cls(max(noise, floor), disturbance, None, spike)
        residual = measured - witness(log.X, steps.U_at_rows)
        largest = _largest(np.abs(residual[steps.known]), outliers)
        if sensor is None:
            # What changes from one row to the next is taken for the sensor's.
            jitter = _largest(np.abs(np.diff(residual))[used], outliers) / 2
            sensor = max(largest - disturbance, jitter)
        else:
            disturbance = max(disturbance, largest - sensor)
        return cls(max(noise, floor), disturbance, sensor, spike)

    def rate(self, horizon: float) -> float:
        """The disturbance that would widen a tube as much as the noise and disturbance do."""
        return 2 * self.noise / horizon + self.disturbance

    def values(self, state: str, doubt: float, margin: float) -> Values:
        """The bounds for the model, with `doubt`, which needs no margin, in the disturbance."""
        bounds = zip(
            _keys(state), (self.noise, self.disturbance + doubt / margin, self.sensor), strict=True
        )
        return {key: round_up(margin * bound) for key, bound in bounds if bound is not None}


def _evident_noise(change: Array, used: NDArray[np.bool_]) -> float:
    """A bound on noise from the jitter between rows, which is √6 times as large.

    A disturbance bound could explain it too, but a tube's first box would then miss the truth.
    """
    jitter = np.abs(np.diff(change))[used[1:] & used[:-1]]
    usual, rare = np.quantile(jitter, [0.5, 0.99]) if jitter.size else (0.0, 0.0)
    return float(np.clip(rare / 6**0.5, usual, _GAUSSIAN_TAIL * usual))


def _keys(state: str) -> tuple[Key, Key, Key]:
    return ("noise", "state", state), ("disturbance", state), ("noise", "derivative", state)


def _largest(sizes: Array, outliers: float) -> float:
    return float(np.quantile(sizes, 1 - outliers, method="higher") if outliers else sizes.max())
