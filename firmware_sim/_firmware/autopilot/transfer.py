"""The mission protocol. The stored mission changes only when a whole, sound one has come."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._firmware.autopilot import telemetry
from firmware_sim._firmware.autopilot.mission import Item, scale
from firmware_sim._firmware.autopilot.refusal import Refusal
from firmware_sim._firmware.autopilot.supervisor import Supervisor
from firmware_sim._link.packets import Message

KINDS = (
    "MISSION_COUNT",
    "MISSION_ITEM",
    "MISSION_ITEM_INT",
    "MISSION_REQUEST_LIST",
    "MISSION_REQUEST",
    "MISSION_REQUEST_INT",
    "MISSION_ACK",
    "MISSION_CLEAR_ALL",
    "MISSION_SET_CURRENT",
    "MISSION_WRITE_PARTIAL_LIST",
)
_MOST_ITEMS = 2000
# How often a silent uploader is asked again, at the pace of the heartbeats.
_RETRIES = 20
_NO_VALUE = 2**31 - 1


@dataclass
class _Upload:
    address: Hashable
    sender: tuple[int, int]
    count: int
    items: list[Item] = field(default_factory=list)
    first: int = 0
    silences: int = 0
    # The final answer, kept in case it is lost and the last item comes again.
    result: int | None = None

    def prompt(self) -> Message:
        if self.result is not None:
            return mavlink.MAVLink_mission_ack_message(*self.sender, self.result)
        return mavlink.MAVLink_mission_request_int_message(*self.sender, len(self.items))


class Transfer:
    """Uploads, downloads, clearing, and choosing the current item."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._mission = supervisor, supervisor.navigator.mission
        self._upload: _Upload | None = None

    def receive(self, m: Message, address: Hashable) -> list[Message]:
        """Return the replies to one of `KINDS`."""
        sender, plan = (m.get_srcSystem(), m.get_srcComponent()), getattr(m, "mission_type", 0)
        try:
            if plan == mavlink.MAV_MISSION_TYPE_MISSION or (
                plan == mavlink.MAV_MISSION_TYPE_ALL and m.get_type() == "MISSION_CLEAR_ALL"
            ):
                return self._serve(m, address, sender)
            return _serve_empty_plan(m, sender)
        except Refusal as refusal:
            self._supervisor.warn(f"Mission refused: {refusal}")
            return [mavlink.MAVLink_mission_ack_message(*sender, refusal.code, plan)]

    def remind(self) -> tuple[Hashable, Message] | None:
        """Return what to send to an uploader that has said nothing since the last call."""
        upload = self._upload
        if upload is None or upload.result is not None:
            return None
        upload.silences += 1
        if upload.silences > _RETRIES:
            upload.result = mavlink.MAV_MISSION_OPERATION_CANCELLED
            self._supervisor.warn("The upload stopped: the old mission is kept")
        return (upload.address, upload.prompt()) if upload.silences > 1 else None

    def _serve(self, m: Message, address: Hashable, sender: tuple[int, int]) -> list[Message]:
        items, upload = self._mission.items, self._upload
        if upload is not None and (upload.address, upload.sender) != (address, sender):
            upload = None
        match m.get_type():
            case "MISSION_COUNT" if m.count > _MOST_ITEMS:
                raise Refusal(f"over {_MOST_ITEMS} items", mavlink.MAV_MISSION_NO_SPACE)
            case "MISSION_COUNT" if m.count:
                self._upload = _Upload(address, sender, m.count)
                return [self._upload.prompt()]
            case "MISSION_COUNT" | "MISSION_CLEAR_ALL":
                self._store((), 0)
                plan = m.mission_type
                return [
                    mavlink.MAVLink_mission_ack_message(*sender, mavlink.MAV_MISSION_ACCEPTED, plan)
                ]
            case "MISSION_ITEM" | "MISSION_ITEM_INT":
                if upload is None or (upload.result is not None and m.seq >= upload.count):
                    raise Refusal("send MISSION_COUNT first", mavlink.MAV_MISSION_ERROR)
                return self._take(upload, m)
            case "MISSION_ACK":
                if upload is not None and upload.result is None and m.type:
                    upload.result = mavlink.MAV_MISSION_OPERATION_CANCELLED
                return []
            case "MISSION_REQUEST_LIST":
                return [mavlink.MAVLink_mission_count_message(*sender, len(items))]
            case "MISSION_WRITE_PARTIAL_LIST":
                raise Refusal("upload all of it", mavlink.MAV_MISSION_UNSUPPORTED)
            case "MISSION_SET_CURRENT":
                if m.seq < len(items):
                    self._mission.current = m.seq
                    self._supervisor.replan()
                else:
                    self._supervisor.warn(f"The mission has no item {m.seq}")
                return telemetry.describe(self._supervisor, mavlink.MAVLINK_MSG_ID_MISSION_CURRENT)
        if m.seq >= len(items):
            raise Refusal(f"there is no item {m.seq}", mavlink.MAV_MISSION_INVALID_SEQUENCE)
        whole = m.get_type() == "MISSION_REQUEST_INT"
        return [_write(items[m.seq], m.seq, m.seq == self._mission.current, sender, whole)]

    def _take(self, upload: _Upload, m: Message) -> list[Message]:
        if upload.result is not None:
            return [upload.prompt()]
        if m.seq < len(upload.items):
            # Asking again for every repeat would double the traffic from here on.
            return []
        upload.silences = 0
        if m.seq == len(upload.items):
            upload.items.append(_read(m))
            try:
                self._supervisor.navigator.check(m.seq, upload.items[-1])
            except Refusal as refusal:
                upload.result = refusal.code
                raise
            upload.first = m.seq if m.current == 1 and not upload.first else upload.first
        if len(upload.items) == upload.count:
            upload.result = mavlink.MAV_MISSION_ACCEPTED
            self._store(tuple(upload.items), upload.first)
        return [upload.prompt()]

    def _store(self, items: tuple[Item, ...], first: int) -> None:
        mission, supervisor = self._mission, self._supervisor
        mission.items, mission.current, mission.started = items, first, False
        supervisor.navigator.reached.clear()
        supervisor.replan()
        limit = supervisor.settings.gains.max_speed
        if any(i.command == mavlink.MAV_CMD_DO_CHANGE_SPEED and i.params[1] > limit for i in items):
            supervisor.warn(f"The mission's speed is limited to {limit:g} m/s")


def _serve_empty_plan(m: Message, sender: tuple[int, int]) -> list[Message]:
    """Ground stations also ask for fences and rally points. There are none."""
    kind, plan = m.get_type(), m.mission_type
    if kind == "MISSION_ACK":
        return []
    if kind == "MISSION_REQUEST_LIST":
        return [mavlink.MAVLink_mission_count_message(*sender, 0, plan)]
    if kind == "MISSION_CLEAR_ALL" or (kind == "MISSION_COUNT" and not m.count):
        return [mavlink.MAVLink_mission_ack_message(*sender, mavlink.MAV_MISSION_ACCEPTED, plan)]
    raise Refusal("no fence or rally points", mavlink.MAV_MISSION_UNSUPPORTED)


def _read(m: Message) -> Item:
    x, y = m.x, m.y
    if m.get_type() == "MISSION_ITEM_INT":
        x, y = (math.nan if v == _NO_VALUE else v / scale(m.frame) for v in (x, y))
    params = m.param1, m.param2, m.param3, m.param4
    return Item(m.command, m.frame, params, x, y, m.z, bool(m.autocontinue))


def _write(item: Item, seq: int, current: bool, to: tuple[int, int], whole: bool) -> Message:
    kind, x, y = mavlink.MAVLink_mission_item_message, item.x, item.y
    if whole:
        kind, scaled = (
            mavlink.MAVLink_mission_item_int_message,
            (v * scale(item.frame) for v in (x, y)),
        )
        x, y = (round(v) if abs(v) < _NO_VALUE else _NO_VALUE for v in scaled)
    head = seq, item.frame, item.command, current, item.autocontinue
    return kind(*to, *head, *item.params, x, y, item.z)
