"""A mission's items, what each one means, and how far the vehicle has got."""

import math
from typing import NamedTuple

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._base.geometry import Array
from firmware_sim._firmware.autopilot.airspace import Airspace
from firmware_sim._firmware.autopilot.globe import Origin
from firmware_sim._firmware.autopilot.refusal import Refusal
from firmware_sim._firmware.autopilot.states import Request

# A goal nearer to the ground than this, in metres, would touch it.
LOWEST = 0.25
# The sensors' noise could keep a vehicle out of a smaller circle for ever.
SMALLEST_RADIUS = 0.05

ABOVE_SEA = mavlink.MAV_FRAME_GLOBAL, mavlink.MAV_FRAME_GLOBAL_INT
ABOVE_HOME = mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT, mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT_INT
_PLACED = mavlink.MAV_CMD_NAV_WAYPOINT, mavlink.MAV_CMD_NAV_TAKEOFF, mavlink.MAV_CMD_NAV_LAND


class Item(NamedTuple):
    """A mission item or a command, with `x` and `y` in degrees or metres."""

    command: int
    frame: int
    params: tuple[float, float, float, float]
    x: float
    y: float
    z: float
    autocontinue: bool = True


class Step(NamedTuple):
    """What an item asks for. A NaN keeps what was, or takes the default."""

    goal: Array
    yaw: float = math.nan
    radius: float = math.nan
    dwell: float = 0.0
    then: Request | None = None


def scale(frame: int) -> float:
    """Return the factor by which a message with whole numbers multiplies `x` and `y`."""
    if frame == mavlink.MAV_FRAME_MISSION:
        return 1.0
    return 1e4 if frame == mavlink.MAV_FRAME_LOCAL_NED else 1e7


def place(item: Item, origin: Origin, home: Array) -> Array:
    """Return an item's north, east and down. A latitude and longitude of 0 name no place."""
    if item.frame == mavlink.MAV_FRAME_LOCAL_NED:
        return np.array([item.x, item.y, item.z])
    if item.frame not in ABOVE_SEA + ABOVE_HOME:
        reason = f"frame {item.frame} is unsupported"
        raise Refusal(reason, mavlink.MAV_MISSION_UNSUPPORTED_FRAME)
    if abs(item.x) > 90 or abs(item.y) > 180:
        raise Refusal("no such latitude or longitude", mavlink.MAV_MISSION_INVALID_PARAM5_X)
    north, east = origin.to_local(item.x, item.y) if item.x or item.y else (math.nan, math.nan)
    level = origin.altitude if item.frame in ABOVE_SEA else home[2]
    return np.array([north, east, level - item.z])


def interpret(item: Item, origin: Origin, home: Array, airspace: Airspace) -> Step:
    """Return what an item asks for, or raise a `Refusal` with a MAV_MISSION_RESULT."""
    first, second, _, fourth = item.params
    goal = place(item, origin, home) if item.command in _PLACED else np.full(3, np.nan)
    if any(map(math.isinf, item.params)):
        raise Refusal("a parameter is infinite", mavlink.MAV_MISSION_INVALID)
    then = None if item.autocontinue else Request.HOLD
    match item.command:
        case mavlink.MAV_CMD_NAV_WAYPOINT:
            radius = max(second, SMALLEST_RADIUS) if second > 0 else math.nan
            step = Step(goal, math.radians(fourth), radius, first if first > 0 else 0.0, then)
        case mavlink.MAV_CMD_NAV_TAKEOFF:
            step = Step(goal, math.radians(fourth), then=then)
        case mavlink.MAV_CMD_NAV_LAND:
            goal[2] = math.nan
            step = Step(goal, math.radians(fourth), then=Request.LAND)
        case mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH:
            step = Step(goal, then=Request.RETURN)
        case mavlink.MAV_CMD_NAV_DELAY:
            if not first >= 0:
                raise Refusal("give the delay in seconds", mavlink.MAV_MISSION_INVALID_PARAM1)
            step = Step(goal, dwell=first, then=then)
        case mavlink.MAV_CMD_DO_CHANGE_SPEED:
            if first > 1:
                raise Refusal(
                    "only the ground speed can be set", mavlink.MAV_MISSION_INVALID_PARAM1
                )
            if not (second > 0 or second in (-1, -2)):
                raise Refusal("the speed must be positive", mavlink.MAV_MISSION_INVALID_PARAM2)
            step = Step(goal, then=then)
        case _:
            reason = f"command {item.command} is unsupported"
            raise Refusal(reason, mavlink.MAV_MISSION_UNSUPPORTED)
    if goal[2] > home[2] - LOWEST:
        raise Refusal(f"less than {LOWEST} m above home", mavlink.MAV_MISSION_INVALID_PARAM7)
    try:
        airspace.require(goal)
    except Refusal as refusal:
        raise Refusal(str(refusal), mavlink.MAV_MISSION_INVALID) from None
    return step


class Mission:
    """The stored items. They are only ever replaced as a whole."""

    def __init__(self) -> None:
        self.items: tuple[Item, ...] = ()
        # The item being flown to, or the number of items once all are done.
        self.current = 0
        self.started = False

    @property
    def finished(self) -> bool:
        """Whether no item is left."""
        return self.current >= len(self.items)

    def speed(self) -> float | None:
        """Return the speed that the items before the current one have set, if any."""
        for item in reversed(self.items[: self.current]):
            if item.command == mavlink.MAV_CMD_DO_CHANGE_SPEED and item.params[1] != -1:
                return item.params[1] if item.params[1] > 0 else None
        return None
