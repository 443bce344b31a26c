"""The X layout, shared by the built-in plant and by the baseline that is told about it."""

import math
from collections.abc import Sequence

import numpy as np

from firmware_sim._base.geometry import Array

# Forward, right and spin of each place: front left, front right, rear right, rear left.
_PLACES = ((1, -1, -1), (1, 1, 1), (-1, 1, -1), (-1, -1, 1))


def wrench_matrix(arm: float, torque_ratio: float, order: Sequence[int]) -> Array:
    """Map the motors' thrusts to total thrust and the three body torques.

    Motor `i` sits at place `order[i]`, counted from 1.
    """
    lever = arm / math.sqrt(2)
    places = (_PLACES[place - 1] for place in order)
    return np.array([(1.0, -y * lever, x * lever, spin * torque_ratio) for x, y, spin in places]).T
