"""The firmware as a function from datagrams to datagrams. It owns no socket and no clock."""

import logging
import math
import time
from collections.abc import Hashable

from firmware_sim._base.airframes import AIRFRAMES
from firmware_sim._base.geometry import DT, TICK_US
from firmware_sim._base.signals import Answer, Order
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.pilot import Pilot
from firmware_sim._firmware.setpoints import Setpoints
from firmware_sim._link import messages
from firmware_sim._link.packets import FIRMWARE_COMPONENT, SYSTEM, Message, Reader, Writer

_SENSORS = ("HIL_SENSOR", "ODOMETRY", "ACTUATOR_OUTPUT_STATUS")

_log = logging.getLogger(__name__)


class Firmware:
    """Answers every new HIL_SENSOR with a report and a command."""

    def __init__(self, config: FirmwareConfig, pilot: Pilot) -> None:
        self.airframe = AIRFRAMES[config.airframe]
        self.reader, self.writer = Reader(), Writer(FIRMWARE_COMPONENT)
        # The sender of the first sensor message. No one else's are believed afterwards.
        self.plant: Hashable | None = None
        self.plant_left = False
        self.ticks = 0
        self._pilot = pilot
        self._setpoints = Setpoints(self.reader)
        self._waiting: dict[str, Message] = {}
        self._time_us: int | None = None
        self._warned: set[str] = set()
        self._tick_us = math.nan
        self._spent_ns = 0

    def receive(self, datagram: bytes, sender: Hashable) -> list[bytes]:
        """Take one datagram, and return those to send back to its sender."""
        replies = []
        for message in self.reader.messages(datagram):
            reply = self._dispatch(message, sender)
            if reply:
                replies.append(reply)
        return replies

    def charge(self, since_ns: int, ticks_before: int) -> None:
        """Book the time since `since_ns` to this tick, and close the account if it was answered."""
        self._spent_ns += time.perf_counter_ns() - since_ns
        if self.ticks > ticks_before:
            self._tick_us, self._spent_ns = self._spent_ns / 1e3, 0

    def heartbeat(self, leaving: bool = False) -> bytes:
        """Return a HEARTBEAT."""
        return self.writer.pack(messages.heartbeat(self.airframe, firmware=True, leaving=leaving))

    def _dispatch(self, message: Message, sender: Hashable) -> bytes | None:
        kind = message.get_type()
        from_plant = message.get_srcSystem() == SYSTEM and self.plant in (None, sender)
        if kind == "SET_POSITION_TARGET_LOCAL_NED":
            self._setpoints.receive(message, sender, from_plant)
        elif kind == "HEARTBEAT":
            leaving = messages.is_leaving(message)
            self.plant_left |= leaving and from_plant and self.plant is not None
            return None if leaving else self.heartbeat()
        elif not from_plant or kind not in _SENSORS or not self._follows_the_rules(message):
            self.reader.reject("foreign")
        elif self._time_us is not None and message.time_usec < self._time_us:
            self.reader.reject("out_of_order")
        elif self.reader.is_fresh(message):
            self.plant = sender
            if kind == "HIL_SENSOR":
                return self._tick(message)
            self._waiting[kind] = message
        return None

    def _follows_the_rules(self, message: Message) -> bool:
        """Refuse what would be misread, and say why once."""
        kind, problem = message.get_type(), None
        if self._time_us is not None and (message.time_usec - self._time_us) % TICK_US:
            problem = f"time_usec must advance in steps of {TICK_US}"
        elif kind == "ODOMETRY":
            frames = 1, messages.velocity_frame(self.airframe)
            if (message.frame_id, message.child_frame_id) != frames:
                problem = "frame_id must be {} and child_frame_id {}".format(*frames)
        if problem and problem not in self._warned:
            self._warned.add(problem)
            _log.warning("ignoring %s: %s", kind, problem)
        return problem is None

    def _tick(self, imu: Message) -> bytes:
        now, motors, pilot = imu.time_usec, len(self.airframe.inputs), self._pilot
        period = DT if self._time_us is None else (now - self._time_us) / 1e6
        self._time_us = now
        waiting = (self._waiting.pop(kind, None) for kind in _SENSORS[1:])
        pose, rotors = (m if m is not None and m.time_usec == now else None for m in waiting)
        reading = messages.read_sensors(imu, pose, rotors, motors)._replace(period=period)
        setpoint = self._setpoints.current(pilot.motion)
        decision, target = pilot.step(reading, Order.FLY, setpoint), setpoint.position
        self.ticks += 1
        answer = Answer(now, decision, target, self._tick_us, self.reader.rejected)
        report = self.writer.pack(messages.report(answer))
        return report + self.writer.pack(messages.actuator_controls(now, decision.controls))
