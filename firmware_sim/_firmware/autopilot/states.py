"""The one table of states: what each does, what it is called, and what leads out of it."""

from enum import Enum, auto
from typing import NamedTuple

from firmware_sim._base.signals import Order


class Mode(Enum):
    """PX4's main mode and sub-mode, which clients know."""

    TAKEOFF = 4, 2
    HOLD = 4, 3
    MISSION = 4, 4
    RETURN = 4, 5
    LAND = 4, 6
    OFFBOARD = 6, 0


class State(Enum):
    """What the autopilot is doing."""

    DISARMED = auto()
    DISARMED_OFFBOARD = auto()  # The mode was chosen first, and starts on arming.
    DISARMED_MISSION = auto()
    ARMED = auto()
    ARMED_OFFBOARD = auto()  # On the ground until a set-point leads up.
    TAKEOFF = auto()
    HOLD = auto()
    OFFBOARD = auto()
    OFFBOARD_DESCENT = auto()  # The set-points lead into the ground.
    MISSION = auto()
    RETURN = auto()
    LAND = auto()
    BLIND_LAND = auto()
    LANDED = auto()
    # A flight that starts in the air follows set-points unasked, until it is given a mode.
    WAIT = auto()
    FOLLOW = auto()


class Request(Enum):
    """What a client, or an item of the mission, may ask for."""

    ARM = auto()
    DISARM = auto()
    KILL = auto()
    TAKEOFF = auto()
    HOLD = auto()
    OFFBOARD = auto()
    MISSION = auto()
    RETURN = auto()
    LAND = auto()


class Condition(Enum):
    """What is checked on every tick."""

    BLIND = auto()
    SIGHTED = auto()
    STUCK = auto()
    SILENT = auto()
    SPOKEN_TO = auto()
    LED_UP = auto()
    LED_DOWN = auto()
    ARRIVED = auto()
    ON_GROUND = auto()
    SETTLED = auto()
    UNUSED = auto()


class Row(NamedTuple):
    """One state. A request that it does not list is refused; the first condition to hold wins."""

    order: Order
    mode: Mode
    requests: dict[Request, State]
    conditions: dict[Condition, State]


S, R, C = State, Request, Condition

_DISARMED = {
    R.DISARM: S.DISARMED,
    R.KILL: S.DISARMED,
    R.HOLD: S.DISARMED,
    R.LAND: S.DISARMED,
    R.OFFBOARD: S.DISARMED_OFFBOARD,
    R.MISSION: S.DISARMED_MISSION,
}
_ARMED = {
    R.ARM: S.ARMED,
    R.DISARM: S.DISARMED,
    R.KILL: S.DISARMED,
    R.TAKEOFF: S.TAKEOFF,
    R.HOLD: S.ARMED,
    R.OFFBOARD: S.ARMED_OFFBOARD,
    R.MISSION: S.MISSION,
    R.LAND: S.LANDED,
}
_FLYING = {
    R.KILL: S.DISARMED,
    R.HOLD: S.HOLD,
    R.OFFBOARD: S.OFFBOARD,
    R.MISSION: S.MISSION,
    R.RETURN: S.RETURN,
    R.LAND: S.LAND,
}
_FAILSAFES = {C.BLIND: S.BLIND_LAND, C.STUCK: S.LAND}


def _flying(state: State, order: Order, mode: Mode, conditions: dict[Condition, State]) -> Row:
    return Row(order, mode, _FLYING | {R.ARM: state}, conditions)


TABLE = {
    S.DISARMED: Row(Order.OFF, Mode.HOLD, _DISARMED | {R.ARM: S.ARMED}, {}),
    S.DISARMED_OFFBOARD: Row(
        Order.OFF, Mode.OFFBOARD, _DISARMED | {R.ARM: S.ARMED_OFFBOARD}, {C.SILENT: S.DISARMED}
    ),
    S.DISARMED_MISSION: Row(Order.OFF, Mode.MISSION, _DISARMED | {R.ARM: S.MISSION}, {}),
    S.ARMED: Row(Order.IDLE, Mode.HOLD, _ARMED, {C.BLIND: S.DISARMED, C.UNUSED: S.DISARMED}),
    S.ARMED_OFFBOARD: Row(
        Order.IDLE,
        Mode.OFFBOARD,
        _ARMED | {R.ARM: S.ARMED_OFFBOARD},
        {C.BLIND: S.DISARMED, C.SILENT: S.ARMED, C.LED_UP: S.OFFBOARD},
    ),
    S.TAKEOFF: Row(
        Order.FLY,
        Mode.TAKEOFF,
        _FLYING | {R.ARM: S.TAKEOFF, R.TAKEOFF: S.TAKEOFF},
        _FAILSAFES | {C.ARRIVED: S.HOLD},
    ),
    S.HOLD: _flying(S.HOLD, Order.FLY, Mode.HOLD, _FAILSAFES),
    S.OFFBOARD: _flying(
        S.OFFBOARD,
        Order.FLY,
        Mode.OFFBOARD,
        _FAILSAFES | {C.SILENT: S.HOLD, C.LED_DOWN: S.OFFBOARD_DESCENT},
    ),
    S.OFFBOARD_DESCENT: _flying(
        S.OFFBOARD_DESCENT,
        Order.LAND,
        Mode.OFFBOARD,
        {
            C.ON_GROUND: S.ARMED_OFFBOARD,
            C.BLIND: S.BLIND_LAND,
            C.SILENT: S.LAND,
            C.LED_UP: S.OFFBOARD,
        },
    ),
    S.MISSION: _flying(S.MISSION, Order.FLY, Mode.MISSION, _FAILSAFES | {C.ARRIVED: S.HOLD}),
    S.RETURN: _flying(S.RETURN, Order.FLY, Mode.RETURN, _FAILSAFES | {C.ARRIVED: S.LAND}),
    S.LAND: _flying(S.LAND, Order.LAND, Mode.LAND, {C.ON_GROUND: S.LANDED, C.BLIND: S.BLIND_LAND}),
    S.BLIND_LAND: Row(
        Order.LAND,
        Mode.LAND,
        {R.KILL: S.DISARMED, R.ARM: S.BLIND_LAND, R.LAND: S.BLIND_LAND},
        {C.ON_GROUND: S.LANDED, C.SIGHTED: S.LAND},
    ),
    S.LANDED: Row(Order.IDLE, Mode.LAND, _ARMED, {C.SETTLED: S.DISARMED}),
    S.WAIT: _flying(S.WAIT, Order.FLY, Mode.HOLD, {C.SPOKEN_TO: S.FOLLOW}),
    S.FOLLOW: _flying(S.FOLLOW, Order.FLY, Mode.OFFBOARD, {C.SILENT: S.WAIT}),
}

# What clients are told when a failsafe changes the state.
WARNINGS = {
    C.BLIND: "odometry lost",
    C.STUCK: "no lift-off",
    C.SILENT: "set-points stopped",
    C.UNUSED: "no take-off",
}
