"""Frames and constants: a north-east-down world, a forward-right-down body, ZYX Euler angles."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

GRAVITY = 9.81
TICK_US = 10_000
DT = TICK_US / 1e6


def ticks(seconds: float) -> int:
    """Return the whole number of ticks nearest to a time."""
    return round(seconds / DT)


def wrap(angle: float) -> float:
    """Return the equivalent angle in [-pi, pi)."""
    return (angle + math.pi) % math.tau - math.pi


def finite(vector: Array) -> bool:
    """Tell whether a short vector is all finite, faster than NumPy does."""
    return math.isfinite(sum(vector.tolist()))


def rotation(euler: Array) -> Array:
    """Return the matrix that takes body vectors to the world."""
    roll, pitch, yaw = euler.tolist()
    sr, cr = math.sin(roll), math.cos(roll)
    sp, cp = math.sin(pitch), math.cos(pitch)
    sy, cy = math.sin(yaw), math.cos(yaw)
    return np.array(
        [
            [cp * cy, sr * sp * cy - cr * sy, cr * sp * cy + sr * sy],
            [cp * sy, sr * sp * sy + cr * cy, cr * sp * sy - sr * cy],
            [-sp, sr * cp, cr * cp],
        ]
    )


def quaternion(euler: Iterable[float]) -> Array:
    """Return the quaternion (w, x, y, z) of roll, pitch and yaw."""
    (sr, cr), (sp, cp), (sy, cy) = ((math.sin(a / 2), math.cos(a / 2)) for a in euler)
    return np.array(
        [
            cr * cp * cy + sr * sp * sy,
            sr * cp * cy - cr * sp * sy,
            cr * sp * cy + sr * cp * sy,
            cr * cp * sy - sr * sp * cy,
        ]
    )


def euler_angles(q: Array) -> Array:
    """Return roll, pitch and yaw of a quaternion (w, x, y, z) of any length."""
    w, x, y, z = q.tolist()
    sin_roll, cos_roll = 2 * (w * x + y * z), w * w - x * x - y * y + z * z
    return np.array(
        [
            math.atan2(sin_roll, cos_roll),
            math.atan2(2 * (w * y - x * z), math.hypot(sin_roll, cos_roll)),
            math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z),
        ]
    )


def euler_rates(euler: Array, rates: Array) -> Array:
    """Return the derivative of the Euler angles under the given body rates."""
    roll, pitch, _ = euler.tolist()
    p, q, r = rates.tolist()
    sr, cr = math.sin(roll), math.cos(roll)
    turn = q * sr + r * cr
    return np.array([p + turn * math.tan(pitch), q * cr - r * sr, turn / math.cos(pitch)])


def unwrap(euler: Array, near: Array) -> Array:
    """Shift each angle by whole turns to lie closest to `near`."""
    return euler + math.tau * np.rint((near - euler) / math.tau)


def tilt(euler: Array) -> float:
    """Return the angle between the body's vertical axis and the world's."""
    return math.acos(math.cos(euler[0]) * math.cos(euler[1]))


def cross(a: Array, b: Array) -> Array:
    """Return a cross product, without the overhead of `np.cross`."""
    ax, ay, az = a.tolist()
    bx, by, bz = b.tolist()
    return np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])
