"""The autopilot as its clients see it: replies to what they ask, and a stream of telemetry."""

import itertools
from collections.abc import Hashable

from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._firmware.autopilot import commands, telemetry, transfer
from firmware_sim._firmware.autopilot.globe import Origin
from firmware_sim._firmware.autopilot.refusal import Refusal
from firmware_sim._firmware.autopilot.settings import Parameters
from firmware_sim._firmware.autopilot.states import State
from firmware_sim._firmware.autopilot.supervisor import Supervisor
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._link.packets import Message

_COMMANDS = "COMMAND_LONG", "COMMAND_INT", "SET_MODE"
_PARAMETERS = "PARAM_REQUEST_LIST", "PARAM_REQUEST_READ", "PARAM_SET"
KINDS = frozenset((*_COMMANDS, *_PARAMETERS, *transfer.KINDS, "SET_GPS_GLOBAL_ORIGIN"))

# These go out at once when they change, as well as in their turn.
_NEWS = (
    mavlink.MAVLINK_MSG_ID_HEARTBEAT,
    mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE,
    mavlink.MAVLINK_MSG_ID_MISSION_CURRENT,
)
_ORDINARY = mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
# PARAM_ERROR's codes. Old versions of pymavlink lack that message.
_NO_SUCH_PARAMETER, _BAD_VALUE = 1, 2


class Services:
    """Speaks in messages. Who gets them, and as which bytes, is the node's business."""

    def __init__(self, config: FirmwareConfig, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._parameters = Parameters(config, supervisor.settings)
        self.transfer = transfer.Transfer(supervisor)
        self._texts = itertools.count()
        self._published: object = None

    def answer(self, message: Message, address: Hashable) -> list[Message]:
        """Return the replies to one of `KINDS`."""
        kind = message.get_type()
        if kind in _COMMANDS:
            return self._command(message)
        if kind in _PARAMETERS:
            return self._parameter(message)
        if kind in transfer.KINDS:
            return self.transfer.receive(message, address)
        return self._set_origin(message)

    def stream(self, tick: int | None) -> list[Message]:
        """Return what has changed, and what is due on a tick if one has just been flown."""
        supervisor, navigator = self._supervisor, self._supervisor.navigator
        mission, due = navigator.mission, []
        if tick is not None:
            due = [n for n, (_, gap) in telemetry.MESSAGES.items() if gap and tick % gap == 0]
        now = supervisor.state, supervisor.vehicle.airborne, mission.current, id(mission.items)
        if now != self._published:
            self._published, due = now, [*_NEWS, *(n for n in due if n not in _NEWS)]
        messages = [mavlink.MAVLink_mission_item_reached_message(n) for n in navigator.reached]
        navigator.reached.clear()
        messages += telemetry.describe(supervisor, *due)
        while supervisor.notices:
            messages += telemetry.status_text(*supervisor.notices.popleft(), next(self._texts))
        return messages

    def _reason(self, text: str, quiet: bool = False) -> list[Message]:
        severity = mavlink.MAV_SEVERITY_DEBUG if quiet else mavlink.MAV_SEVERITY_WARNING
        return telemetry.status_text(severity, text, next(self._texts))

    def _command(self, message: Message) -> list[Message]:
        command, result = commands.read(message), mavlink.MAV_RESULT_ACCEPTED
        try:
            replies = commands.execute(self._supervisor, command)
        except Refusal as refusal:
            # Clients try these in passing, and their users need no alarm.
            quiet = command.command in _ORDINARY
            replies = self._reason(f"{commands.name(command)} refused: {refusal}", quiet)
            result = refusal.code
        sender = message.get_srcSystem(), message.get_srcComponent()
        return [
            mavlink.MAVLink_command_ack_message(command.command, result, 0, 0, *sender),
            *replies,
        ]

    def _parameter(self, m: Message) -> list[Message]:
        parameters, kind = self._parameters, m.get_type()
        if kind == "PARAM_REQUEST_LIST":
            return [self._value(index) for index in range(len(parameters.all))]
        number = getattr(m, "param_index", -1)
        index = parameters.index(m.param_id) if number < 0 else number
        if index is None or index >= len(parameters.all):
            # Ground stations look for many of PX4's.
            quiet = kind != "PARAM_SET"
            reason = self._reason(f"There is no parameter {m.param_id or number}", quiet)
            return _parameter_error(m, number, _NO_SUCH_PARAMETER) + reason
        if kind == "PARAM_SET":
            try:
                if m.param_type != mavlink.MAV_PARAM_TYPE_REAL32:
                    raise Refusal(f"{m.param_id} is a REAL32")
                parameters.set(index, m.param_value)
            except Refusal as refusal:
                error = _parameter_error(m, number, _BAD_VALUE)
                return [*error, self._value(index), *self._reason(str(refusal))]
        return [self._value(index)]

    def _value(self, index: int) -> Message:
        parameters = self._parameters
        return mavlink.MAVLink_param_value_message(
            parameters.all[index].name.encode(),
            parameters.get(index),
            mavlink.MAV_PARAM_TYPE_REAL32,
            len(parameters.all),
            index,
        )

    def _set_origin(self, m: Message) -> list[Message]:
        supervisor, replies = self._supervisor, []
        origin = Origin(m.latitude / 1e7, m.longitude / 1e7, m.altitude / 1e3)
        if abs(origin.latitude) > 90 or abs(origin.longitude) > 180:
            replies = self._reason("Origin refused: no such latitude or longitude")
        elif supervisor.state is State.MISSION:
            replies = self._reason("Origin refused: a mission is being flown")
        else:
            supervisor.navigator.origin = origin
        return telemetry.describe(supervisor, mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN) + replies


def _parameter_error(m: Message, number: int, code: int) -> list[Message]:
    error = getattr(mavlink, "MAVLink_param_error_message", None)
    sender, name = (m.get_srcSystem(), m.get_srcComponent()), m.param_id.encode("ascii", "replace")
    return [error(*sender, name, number, code)] if error else []
