"""Three-vectors as tuples, and attitudes as the world's axes seen from the body."""

import math

import numpy as np

from datatanumba._compiler.jit import kernel, scalar
from datatanumba._compiler.records import Array

Triple = tuple[float, float, float]
Attitude = tuple[Triple, Triple, Triple]  # North, east and down: the rows of the rotation.
Numbers = np.ndarray | Array[float]

GRAVITY = 9.81
ZERO = (0.0, 0.0, 0.0)
_TURN = 2.0 * math.pi


@scalar
def triple(numbers: Numbers, at: int) -> Triple:
    """Read three numbers."""
    return numbers[at], numbers[at + 1], numbers[at + 2]


@scalar
def put(numbers: Numbers, at: int, a: Triple) -> None:
    """Write three numbers."""
    numbers[at], numbers[at + 1], numbers[at + 2] = a


@scalar
def step(a: Triple, share: float, b: Triple) -> Triple:
    """Return `a + share * b`."""
    return a[0] + share * b[0], a[1] + share * b[1], a[2] + share * b[2]


@scalar
def dot(a: Triple, b: Triple) -> float:
    """Return the scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@scalar
def cross(a: Triple, b: Triple) -> Triple:
    """Return the vector product."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@scalar
def finite(a: Triple) -> bool:
    """Say whether all three are numbers of a size that cannot overflow."""
    return abs(a[0]) + abs(a[1]) + abs(a[2]) < 1e12


@scalar
def between(x: float, lower: float, upper: float) -> float:
    """Move `x` into a range. A NaN becomes the lower end."""
    return upper if x > upper else x if x > lower else lower


@scalar
def limited(x: float, y: float, limit: float) -> tuple[float, float]:
    """Shorten a flat vector to `limit`, if it is longer."""
    length = math.sqrt(x * x + y * y)
    scale = limit / length if length > limit else 1.0
    return x * scale, y * scale


@scalar
def wrapped(angle: float) -> float:
    """Return the equivalent angle nearest to zero."""
    return angle - _TURN * float(np.rint(angle / _TURN))


@scalar
def to_world(attitude: Attitude, a: Triple) -> Triple:
    """Express a body vector in the world."""
    return dot(attitude[0], a), dot(attitude[1], a), dot(attitude[2], a)


@scalar
def to_body(attitude: Attitude, a: Triple) -> Triple:
    """Express a world vector in the body."""
    return step(step(step(ZERO, a[0], attitude[0]), a[1], attitude[1]), a[2], attitude[2])


@kernel
def attitude_of(euler: Triple) -> Attitude:
    """Return the attitude of roll, pitch and yaw."""
    sr, sp, sy = math.sin(euler[0]), math.sin(euler[1]), math.sin(euler[2])
    cr, cp, cy = math.cos(euler[0]), math.cos(euler[1]), math.cos(euler[2])
    return (
        (cp * cy, sr * sp * cy - cr * sy, cr * sp * cy + sr * sy),
        (cp * sy, sr * sp * sy + cr * cy, cr * sp * sy - sr * cy),
        (-sp, sr * cp, cr * cp),
    )


@kernel
def euler_rates(euler: Triple, rates: Triple) -> Triple:
    """Return the derivative of the Euler angles under the given body rates."""
    sr, cr = math.sin(euler[0]), math.cos(euler[0])
    turn = (rates[1] * sr + rates[2] * cr) / math.cos(euler[1])
    return rates[0] + turn * math.sin(euler[1]), rates[1] * cr - rates[2] * sr, turn


@kernel
def _left_behind(axis: Triple, half: Triple) -> Triple:
    """Turn a world axis against the body's rotation, by Cayley's formula, which keeps lengths."""
    swing = cross(axis, half)
    return step(axis, 2.0 / (1.0 + dot(half, half)), step(swing, 1.0, cross(swing, half)))


@kernel
def turned(attitude: Attitude, rates: Triple, seconds: float) -> Attitude:
    """Return the attitude after a short time at constant body rates."""
    half = step(ZERO, 0.5 * seconds, rates)
    north, east, down = attitude
    return _left_behind(north, half), _left_behind(east, half), _left_behind(down, half)
