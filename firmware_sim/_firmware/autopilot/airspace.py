"""Where a client may send the vehicle: inside the fence, and where the model's bounds hold."""

import math

import numpy as np

from firmware_sim._base.airframes import AIRFRAMES
from firmware_sim._base.geometry import Array
from firmware_sim._base.signals import Setpoint
from firmware_sim._firmware import fence
from firmware_sim._firmware.autopilot.refusal import Refusal
from firmware_sim._firmware.config import FirmwareConfig

# A goal stays this share of `bounds.distance` from the origin, which leaves room to overshoot.
_REACH = 0.98
# A latitude and a longitude cannot name a plane more exactly than this, in metres.
_OFF_PLANE = 0.5
# A goal that is meant to be on the fence misses it by their rounding, and by the noise in home.
_ON_FENCE = 0.05
# The speed allowed towards a limit, per metre that is left.
_BRAKING = 1.5


class Airspace:
    """The lowest and highest north, east and down of a goal."""

    def __init__(self, config: FirmwareConfig) -> None:
        self.reach = _REACH * config.bounds.distance
        self.moves = AIRFRAMES[config.airframe].moves
        free = (-math.inf,) * 3, (math.inf,) * 3
        self._lo, self._hi = map(np.array, config.fence.corners if config.fence else free)

    def nearest(self, goal: Array) -> Array:
        """Return the nearest place at which the pilot, who keeps off the fence, will stop."""
        margin = np.minimum(max(fence.MARGIN, 0.0), (self._hi - self._lo) / 2)
        return np.clip(goal, self._lo + margin, self._hi - margin).clip(-self.reach, self.reach)

    def beyond_fence(self, goal: Array) -> bool:
        """Tell whether a goal is outside the fence. A NaN part of it is inside."""
        return bool((goal < self._lo - _ON_FENCE).any() or (goal > self._hi + _ON_FENCE).any())

    def require(self, goal: Array) -> None:
        """Raise a `Refusal` unless the vehicle can get to a goal."""
        if (np.abs(goal) > self.reach).any():
            raise Refusal(f"over {self.reach:g} m from the origin")
        if self.beyond_fence(goal):
            raise Refusal("outside the fence")
        if (np.abs(goal) * (1 - self.moves) > _OFF_PLANE).any():
            raise Refusal("the planar vehicle cannot go east")

    def confine(self, setpoint: Setpoint, position: Array, lowest: float) -> Setpoint:
        """Keep a set-point within reach, and above `lowest`. The fence is the pilot's to hold."""
        place, pace, push = (part.tolist() for part in setpoint[:3])
        confined = False
        for axis, here in enumerate(position.tolist()):
            lo, hi = -self.reach, min(lowest, self.reach) if axis == 2 else self.reach
            slowest, fastest = _BRAKING * (lo - here), _BRAKING * (hi - here)
            if place[axis] < lo or place[axis] > hi:
                place[axis], pace[axis] = min(max(place[axis], lo), hi), 0.0
            elif pace[axis] < slowest or pace[axis] > fastest:
                pace[axis] = min(max(pace[axis], slowest), fastest)
            else:
                continue
            push[axis], confined = 0.0, True
        if not confined:
            return setpoint
        return Setpoint(np.array(place), np.array(pace), np.array(push), *setpoint[3:])
