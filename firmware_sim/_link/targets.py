"""SET_POSITION_TARGET_LOCAL_NED, in each of its frames."""

import math
from typing import NamedTuple

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._base.geometry import Array
from firmware_sim._link.packets import Message, is_for_the_firmware

# The bits of `type_mask` for position, velocity, acceleration, yaw and yaw rate, in order.
_MASK_BITS = [1 << bit for bit in (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 11)]
# Arithmetic on smaller values cannot overflow.
_ABSURD = 1e9
# Why a set-point of each kind is not followed, when it is not.
UNFOLLOWED = {
    "SET_POSITION_TARGET_LOCAL_NED": "bad frame, force or value",
    "SET_POSITION_TARGET_GLOBAL_INT": "use local coordinates",
    "SET_ATTITUDE_TARGET": "attitudes are unsupported",
}


class Frame(NamedTuple):
    """What a set-point is measured from. The body's axes are level, and turn with its heading."""

    offset: bool = False  # The position counts from the vehicle.
    body_pose: bool = False  # The position is along the body's axes, and yaw counts from them.
    body_rates: bool = False  # The velocity and the acceleration are along the body's axes.


LOCAL = Frame()
_FRAMES = {
    mavlink.MAV_FRAME_LOCAL_NED: LOCAL,
    mavlink.MAV_FRAME_LOCAL_OFFSET_NED: Frame(offset=True),
    mavlink.MAV_FRAME_BODY_NED: Frame(body_rates=True),
    mavlink.MAV_FRAME_BODY_OFFSET_NED: Frame(True, True, True),
    mavlink.MAV_FRAME_BODY_FRD: Frame(True, True, True),
}


class Target(NamedTuple):
    """A set-point as it was sent. What is masked is NaN."""

    frame: Frame
    position: Array
    velocity: Array
    acceleration: Array
    yaw: float
    yaw_rate: float


def read_target(m: Message) -> Target | None:
    """Return a message's set-point, or None if it is for another vehicle or cannot be followed."""
    frame = _FRAMES.get(m.coordinate_frame)
    if frame is None or not is_for_the_firmware(m):
        return None
    raw = (m.x, m.y, m.z, m.vx, m.vy, m.vz, m.afx, m.afy, m.afz, m.yaw, m.yaw_rate)
    masked = zip(_MASK_BITS, raw, strict=True)
    values = [math.nan if m.type_mask & bit else value for bit, value in masked]
    # The firmware does not know its mass, so it cannot follow a force.
    force = m.type_mask & mavlink.POSITION_TARGET_TYPEMASK_FORCE_SET
    if any(abs(v) > _ABSURD for v in values) or (force and any(abs(v) > 0 for v in values[6:9])):
        return None
    array = np.array(values)
    return Target(frame, array[:3], array[3:6], array[6:9], values[9], values[10])
