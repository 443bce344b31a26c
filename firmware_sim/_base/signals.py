"""What the plant and the firmware say to each other, apart from its encoding."""

import math
from enum import IntEnum
from typing import NamedTuple

from firmware_sim._base.geometry import DT, Array


class Reading(NamedTuple):
    """One tick's sensor values. Whatever is missing is NaN."""

    force: Array  # specific force, body frame
    rates: Array
    position: Array
    velocity: Array  # in the frame that the airframe names
    quaternion: Array
    rotors: Array  # speeds, as a share of the top speed
    # In seconds: the time since the last tick's IMU values, and how much older than these the
    # odometry and the rotor speeds are.
    period: float = DT
    pose_age: float = 0.0
    rotor_age: float = 0.0
    relocated: bool = False  # The odometry has jumped to another estimate or origin.


class Order(IntEnum):
    """What the motors are for. On the ground, `FLY` takes off."""

    OFF = 0
    IDLE = 1  # Turning slowly on the ground; in the air, the same as LAND.
    FLY = 2
    LAND = 3  # The set-point's height is replaced by a descent. After touchdown, as IDLE.


class Setpoint(NamedTuple):
    """Where to be, north-east-down. A NaN position, velocity or yaw leaves that part free."""

    position: Array
    velocity: Array
    acceleration: Array
    yaw: float
    yaw_rate: float
    # A limit on the whole speed, sideways and vertically. Without one, `max_speed` limits only
    # what is added to `velocity` to reach `position`.
    top_speed: float = math.nan


class Decision(NamedTuple):
    """A controller's answer for one tick."""

    controls: Array  # rotor speed commands from 0 to 1; NaN before the first usable reading
    status: int = 0
    box: tuple[Array, Array] | None = None  # certified bounds on the next state
    model_changes: int = 0  # since the start, so that a lost packet hides none
    step_us: float = 0.0
    airborne: bool = True  # From the start of a take-off until touchdown.
    safe_for: float = 0.0  # The seconds for which the fence is proven.
    # The lowest and highest north, east and down of that proof's tube.
    tube: tuple[Array, Array] | None = None
    instructions: float = math.nan  # Of this tick, on an emulated processor.


class Rejected(NamedTuple):
    """How many packets of each kind a receiver has ignored."""

    corrupt: int = 0
    duplicate: int = 0
    out_of_order: int = 0
    foreign: int = 0


class Answer(NamedTuple):
    """A decision as the plant receives it, with the firmware's own bookkeeping."""

    time_us: int
    decision: Decision
    target: Array  # the position that the firmware is flying to
    previous_tick_us: float
    rejected: Rejected
