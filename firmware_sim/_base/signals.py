"""What the plant and the firmware say to each other, apart from its encoding."""

from typing import NamedTuple

from firmware_sim._base.geometry import Array


class Reading(NamedTuple):
    """One tick's sensor values. Whatever is missing is NaN."""

    force: Array  # specific force, body frame
    rates: Array
    position: Array
    velocity: Array  # in the frame that the airframe names
    quaternion: Array
    rotors: Array  # speeds, as a share of the top speed


class Setpoint(NamedTuple):
    """Where to be, north-east-down. A NaN position, velocity or yaw leaves that part free."""

    position: Array
    velocity: Array
    acceleration: Array
    yaw: float
    yaw_rate: float


class Decision(NamedTuple):
    """A controller's answer for one tick."""

    controls: Array  # rotor speed commands from 0 to 1; NaN before the first usable reading
    status: int = 0
    box: tuple[Array, Array] | None = None  # certified bounds on the next state
    model_changes: int = 0  # since the start, so that a lost packet hides none
    step_us: float = 0.0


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
