"""Turn a horizon in seconds into stages."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._control.timing import Timing

MAX_PERIODS = 100_000
# Each stage is this much longer than the last, until it is this share of the horizon.
_GROWTH, _LONGEST = 1.3, 1 / 14
# The smoothing time, over the geometric mean of the period and the horizon.
_SMOOTHING = 0.35
# The last node also stands for this share of the horizon, beyond it.
_TAIL = 0.25
# The price of a change grows with this power of a stage's length over the smoothing time.
_STIFFENING = 2


@dataclass(frozen=True)
class Horizon:
    """The lengths of the stages, which begin when the new command starts to act."""

    dt: float
    delay: float
    lengths: tuple[float, ...]

    @classmethod
    def checked(cls, horizon: Any, timing: Timing) -> "Horizon":
        """Read the option. The first stages last a period, and later ones grow."""
        seconds, dt = check.number(horizon, "horizon"), float(timing.dt)
        periods = seconds / dt * (1 + 1e-6)
        if not 1 <= periods <= MAX_PERIODS + 1:
            raise ModelError(
                f"horizon is in seconds, and must be from dt = {dt:g} to {MAX_PERIODS:,} times "
                f"that, but it is {seconds:g}. Leave it out for the one-step controller"
            )
        lengths = [1.0]
        while sum(lengths) < periods - 0.5 * lengths[-1] and len(lengths) + 1 <= periods:
            lengths.append(max(1.0, min(_GROWTH * lengths[-1], _LONGEST * periods)))
        extra = np.array(lengths) - 1
        extra[-1] += not extra.any()
        extra *= max(seconds / dt - len(lengths), 0.0) / extra.sum()
        return cls(dt, float(timing.delay), tuple((dt * (1 + extra)).tolist()))

    @property
    def nodes(self) -> np.ndarray:
        """The times of the nodes, from the first."""
        return np.append(0.0, np.cumsum(self.lengths))

    @property
    def seconds(self) -> float:
        """The length of the whole."""
        return math.fsum(self.lengths)

    @property
    def smoothing(self) -> float:
        """About the time in which the loop answers a small error."""
        return max(
            _SMOOTHING * math.sqrt(self.dt * self.seconds), min(self.delay, self.seconds) / 2
        )

    def grid(self) -> dict[str, Any]:
        """Return the fields of the kernels' `Grid` that depend on time alone."""
        lengths = np.array(self.lengths)
        return {
            "stages": len(lengths),
            "length": lengths,
            "spacing": (lengths + np.append(self.dt, lengths[:-1])) / 2,
            "weight": (lengths + np.append(lengths[1:], 2 * _TAIL * self.seconds)) / 2,
            "stiffening": np.maximum(lengths / self.smoothing, 1.0) ** _STIFFENING,
            "advance": self.dt / lengths,
            "caution": np.minimum(10 * self.nodes[:-1] / self.seconds, 1.0),
        }

    def tempo(self) -> dict[str, Any]:
        """Return the same for `Tempo`."""
        near, far = (
            1 + np.abs(self.nodes[1:] - t).argmin() for t in (self.smoothing, self.seconds / 4)
        )
        return {
            "horizon": self.seconds,
            "smoothing": self.smoothing,
            "near": near,
            "far": max(near, far),
        }
