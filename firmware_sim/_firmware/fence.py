"""The fence, as the controller's guard takes it."""

import math
from typing import Any

import numpy as np

from firmware_sim._base.airframes import AIRFRAMES
from firmware_sim._firmware.config import FirmwareConfig

# The guidance stays this far inside, so that the guard seldom has to act.
MARGIN = 0.8


def options(config: FirmwareConfig) -> dict[str, Any]:
    """Return the controller's options for the fence. The floor, if any, is the first constraint."""
    if config.fence is None:
        return {}
    states = AIRFRAMES[config.airframe].states
    lo, hi = config.fence.corners
    axes = {2: ("down", 1), 0: ("north", 1), 1: ("east", 1)}
    if config.airframe == "planar":
        axes = {2: ("py", -1), 0: ("px", 1)}
    rows = [
        (side * sign * np.eye(len(states))[states.index(name)], side * limit)
        for axis, (name, sign) in axes.items()
        for side, limit in ((1, hi[axis]), (-1, lo[axis]))
        if math.isfinite(limit)
    ]
    normals, bounds = zip(*rows, strict=True)
    return {
        "constraints": (np.array(normals), np.array(bounds)),
        "safe_horizon": config.fence.horizon,
    }
