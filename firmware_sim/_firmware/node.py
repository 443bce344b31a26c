"""The firmware as a function from datagrams to datagrams. It owns no socket and no clock."""

import math
import time
from collections.abc import Hashable

import numpy as np

import datatanumba as dn
from firmware_sim._base.airframes import AIRFRAMES
from firmware_sim._base.geometry import DT
from firmware_sim._base.signals import Answer, Decision, Order, Reading
from firmware_sim._firmware.autopilot import services, telemetry
from firmware_sim._firmware.autopilot.routes import NOWHERE
from firmware_sim._firmware.autopilot.supervisor import Supervisor
from firmware_sim._firmware.config import FirmwareConfig
from firmware_sim._firmware.pilot import Pilot
from firmware_sim._firmware.sensing import SENSORS, Beat, Sensing
from firmware_sim._firmware.setpoints import Setpoints
from firmware_sim._link import messages
from firmware_sim._link.clients import Clients
from firmware_sim._link.packets import (
    FIRMWARE_COMPONENT,
    SYSTEM,
    Message,
    Reader,
    Writer,
    is_for_the_firmware,
)
from firmware_sim._link.targets import UNFOLLOWED, read_target

Mail = list[tuple[Hashable, bytes]]


class Firmware:
    """Answers every new HIL_SENSOR with a report and a command, and serves its clients."""

    def __init__(self, config: FirmwareConfig, pilot: Pilot) -> None:
        self.airframe = AIRFRAMES[config.airframe]
        self.reader, self.writer, self.clients = Reader(), Writer(FIRMWARE_COMPONENT), Clients()
        # The sender of the first sensor message. No one else's are believed afterwards.
        self.plant: Hashable | None = None
        # Whether its socket has closed. A simulator that was restarted may then take its place.
        self.plant_gone = False
        self.plant_left = False
        self.lockstep = True
        # A build for an exact clock stays so, and exported code keeps the jitter that it was given.
        self.adapts_to_jitter = config.jitter > 0
        # Sensors that are faster than the control have more answers than ticks.
        self.ticks = self.answers = 0
        self._pilot, self._gains, self._jitter = pilot, config.gains, config.jitter
        self._sensing = Sensing(config, self.reader)
        self._setpoints = Setpoints(self.reader)
        self.supervisor = Supervisor(config, self._setpoints)
        self._services = services.Services(config, self.supervisor)
        self._tick_us = math.nan
        self._spent_ns = self._streamed = 0
        self._decision: Decision
        self._order: Order
        self._forget_the_flight()

    def receive(self, datagram: bytes, sender: Hashable) -> list[bytes]:
        """Take one datagram, and return those to send back to its sender.

        Replies to the plant share a datagram with the tick's answer, and so share its fate.
        """
        replies, pending = [], b""
        may_be_plant = self.plant_gone or self.plant in (None, sender)
        for message in self.reader.messages(datagram):
            from_plant = message.get_srcSystem() == SYSTEM and may_be_plant
            if message.get_type() in SENSORS:
                if answer := self._sense(message, sender, from_plant):
                    replies.append(pending + answer)
                    pending = b""
            elif from_plant:
                pending += b"".join(map(self.writer.pack, self._serve(message, sender, True)))
            else:
                client = self.clients.hear(sender, message)
                if reply := client.pack(self._serve(message, sender, False)):
                    replies.append(reply)
        return [*replies, pending] if pending else replies

    def stream(self) -> Mail:
        """Return the telemetry that is due, with its addresses. Call it after the replies."""
        if not self.clients:
            return []
        tick = None
        if self._streamed != self.ticks:
            tick = self._streamed = self.ticks
            for news in self._pilot.news():
                self.supervisor.warn(news)
        due = self._services.stream(tick)
        return self.clients.to_all(due) if due else []

    def keep_alive(self) -> Mail:
        """Return what clients are owed by the wall clock, whether the simulator runs or not."""
        mail = self.clients.to_all([telemetry.heartbeat(self.supervisor)])
        if reminder := self._services.transfer.remind():
            mail += self.clients.to_one(*reminder)
        return mail

    def farewell(self) -> Mail:
        """Return a last heartbeat for each client."""
        return self.clients.to_all([telemetry.heartbeat(self.supervisor, leaving=True)])

    def charge(self, since_ns: int, ticks_before: int) -> None:
        """Book the time since `since_ns` to this tick, and close the account if it was answered."""
        self._spent_ns += time.perf_counter_ns() - since_ns
        if self.ticks > ticks_before:
            self._tick_us, self._spent_ns = self._spent_ns / 1e3, 0

    def heartbeat(self, leaving: bool = False) -> bytes:
        """Return a HEARTBEAT for the plant."""
        return self.writer.pack(telemetry.heartbeat(self.supervisor, leaving))

    def _serve(self, message: Message, sender: Hashable, from_plant: bool) -> list[Message]:
        kind = message.get_type()
        if kind == "SET_POSITION_TARGET_LOCAL_NED" and (target := read_target(message)):
            self._setpoints.receive(message, target, sender, from_plant)
        elif kind == "HEARTBEAT":
            leaving = messages.is_leaving(message)
            self.plant_left |= leaving and from_plant and self.plant is not None
            return [] if leaving else [telemetry.heartbeat(self.supervisor)]
        elif kind in services.KINDS and is_for_the_firmware(message):
            return self._services.answer(message, sender)
        else:
            self.reader.reject("foreign")
            if kind in UNFOLLOWED and is_for_the_firmware(message):
                self.supervisor.warn_once(f"Set-point ignored: {UNFOLLOWED[kind]}")
        return []

    def _sense(self, message: Message, sender: Hashable, from_plant: bool) -> bytes | None:
        if not from_plant:
            self.reader.reject("foreign")
            return None
        beat = self._sensing.receive(message)
        if self._sensing.heard:
            self.plant, self.plant_gone = sender, False
        return None if beat is None else self._answer(beat)

    def _answer(self, beat: Beat) -> bytes:
        if beat.restarted:
            self._pilot.restart()
            self._setpoints.restart()
            self.supervisor.restart()
            self.supervisor.warn("The simulator was reset")
            self._forget_the_flight()
        if beat.reading is None:
            decision = self._decision._replace(box=None, tube=None, safe_for=0.0)
        else:
            decision = self._decision = self._tick(beat.reading)
        if beat.doubted:
            decision = decision._replace(controls=self._off + np.nan)
        else:
            self.answers += 1
        answer = Answer(beat.time_us, decision, self._target, self._tick_us, self.reader.rejected)
        report = messages.report(
            answer, beat.reading is None, self._jitter, self._order is Order.LAND
        )
        command = messages.actuator_controls(
            beat.time_us, decision.controls, self._order is not Order.OFF, self.lockstep
        )
        return self.writer.pack(report) + self.writer.pack(command)

    def _tick(self, reading: Reading) -> Decision:
        pilot, supervisor = self._pilot, self.supervisor
        if self.adapts_to_jitter and self._jitter != self._sensing.jitter:
            self._jitter = self._sensing.jitter
            pilot.allow_jitter(self._jitter)
        if self._gains is not supervisor.settings.gains:
            self._gains = supervisor.settings.gains
            pilot.tune(self._gains)

        # The autopilot's timers take a period of unknown length for a tick.
        timed = reading._replace(period=DT) if math.isnan(reading.period) else reading
        order, setpoint = supervisor.steer(timed.period)
        decision = pilot.step(reading, order, setpoint)
        supervisor.observe(timed, pilot.motion, decision.airborne)

        self.ticks += 1
        self._target, self._order = setpoint.position, order
        if setpoint is NOWHERE and order is Order.FLY:
            self._target = supervisor.navigator.anchor.position  # This was the first reading.
        if decision.model_changes > self._decision.model_changes:
            supervisor.warn(f"Model change {decision.model_changes}: learning anew")
        return decision._replace(controls=self._off) if order is Order.OFF else decision

    def _forget_the_flight(self) -> None:
        self._off, self._target = np.zeros(len(self.airframe.inputs)), np.full(3, np.nan)
        self._order = self.supervisor.row.order
        controls = self._off + (np.nan if self.supervisor.armed else 0.0)
        self._decision = Decision(controls, dn.Status.BAD_MEASUREMENT.value)
