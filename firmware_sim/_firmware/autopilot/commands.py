"""What each MAV_CMD does."""

import math

from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._firmware.autopilot import telemetry
from firmware_sim._firmware.autopilot.mission import Item, place
from firmware_sim._firmware.autopilot.refusal import Refusal, not_now
from firmware_sim._firmware.autopilot.states import Mode, Request
from firmware_sim._firmware.autopilot.supervisor import Supervisor
from firmware_sim._link.packets import Message

_FORCE = 21196
_NAMES = {
    mavlink.MAV_CMD_COMPONENT_ARM_DISARM: "Arming",
    mavlink.MAV_CMD_NAV_TAKEOFF: "Take-off",
    mavlink.MAV_CMD_NAV_LAND: "Landing",
    mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH: "Return",
    mavlink.MAV_CMD_DO_SET_MODE: "Mode",
    mavlink.MAV_CMD_MISSION_START: "Mission",
}


def name(command: Item) -> str:
    """Return what to call a command in the reason for refusing it."""
    if command.command == mavlink.MAV_CMD_COMPONENT_ARM_DISARM and command.params[0] == 0:
        return "Disarming"
    return _NAMES.get(command.command, f"Command {command.command}")


def read(m: Message) -> Item:
    """Return the command in a COMMAND_LONG, a COMMAND_INT or a SET_MODE."""
    if m.get_type() == "SET_MODE":
        params = m.base_mode, m.custom_mode >> 16 & 0xFF, m.custom_mode >> 24, 0.0
        return Item(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_FRAME_MISSION, params, 0, 0, 0)
    params = m.param1, m.param2, m.param3, m.param4
    # No command goes to a place on the map, so `x` and `y` are not read.
    if m.get_type() == "COMMAND_INT":
        return Item(m.command, m.frame, params, math.nan, math.nan, m.z)
    return Item(m.command, mavlink.MAV_FRAME_GLOBAL, params, math.nan, math.nan, m.param7)


def execute(supervisor: Supervisor, command: Item) -> list[Message]:
    """Carry out a command and return the messages that it asks for, or raise a `Refusal`."""
    first, second, third, _ = command.params
    match command.command:
        case mavlink.MAV_CMD_COMPONENT_ARM_DISARM:
            if first not in (0, 1):
                raise Refusal("param1 must be 0 or 1")
            stop = Request.KILL if second == _FORCE else Request.DISARM
            supervisor.request(Request.ARM if first else stop)
        case mavlink.MAV_CMD_NAV_TAKEOFF:
            supervisor.take_off(_level(supervisor, command))
        case mavlink.MAV_CMD_NAV_LAND:
            supervisor.request(Request.LAND)
        case mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH:
            supervisor.request(Request.RETURN)
        case mavlink.MAV_CMD_DO_SET_MODE:
            _set_mode(supervisor, second, third)
        case mavlink.MAV_CMD_MISSION_START:
            _start_mission(supervisor, first, second)
        case mavlink.MAV_CMD_REQUEST_MESSAGE:
            return _requested(supervisor, first)
        case mavlink.MAV_CMD_REQUEST_AUTOPILOT_CAPABILITIES:
            return _requested(supervisor, mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION)
        case _:
            raise Refusal("unsupported", mavlink.MAV_RESULT_UNSUPPORTED)
    return []


def _level(supervisor: Supervisor, command: Item) -> float:
    if command.z == 0 or math.isnan(command.z):
        return math.nan
    navigator = supervisor.navigator
    try:
        return float(place(command, navigator.origin, navigator.home)[2])
    except Refusal as refusal:
        raise Refusal(str(refusal)) from None


def _set_mode(supervisor: Supervisor, main: float, sub: float) -> None:
    # Only the automatic modes have sub-modes.
    wanted = main, 0 if main == Mode.OFFBOARD.value[0] else sub
    mode = next((mode for mode in Mode if mode.value == wanted), None)
    if mode is None:
        raise Refusal(f"there is no mode {main:g}/{sub:g}")
    if mode is Mode.TAKEOFF:
        supervisor.take_off(math.nan)
    else:
        supervisor.request(Request[mode.name])


def _start_mission(supervisor: Supervisor, first: float, last: float) -> None:
    """Start at an item. Like PX4, take 0 and 0 to mean the whole mission."""
    mission = supervisor.navigator.mission
    first = 0 if math.isnan(first) else first
    if mission.items and first not in range(len(mission.items)):
        raise Refusal(f"there is no item {first:g}")
    if 0 < last < len(mission.items) - 1:
        raise Refusal("it can only be flown to its end")
    supervisor.request(Request.MISSION)
    mission.current = int(first)
    supervisor.replan()


def _requested(supervisor: Supervisor, number: float) -> list[Message]:
    if number not in telemetry.MESSAGES:
        raise Refusal(f"there is no message {number:g}", mavlink.MAV_RESULT_UNSUPPORTED)
    messages = telemetry.describe(supervisor, int(number))
    if not messages:
        raise not_now("no position yet")
    return messages
