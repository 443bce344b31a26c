"""The three ways to run a world against a firmware: in process, in lockstep and in real time."""

import gc
import logging
import threading
import time
from dataclasses import dataclass, field

from firmware_sim._base.errors import InputError, LinkError
from firmware_sim._base.geometry import DT
from firmware_sim._firmware.node import Firmware
from firmware_sim._link.messages import vehicle_type
from firmware_sim._link.udp import HEARTBEAT_PERIOD, SILENCE, Port
from firmware_sim._runs.stop import INTERRUPTED
from firmware_sim._world.world import World

_ASK_AGAIN = 0.05
# A firmware that has missed two heartbeats is paused, or else dead.
_PAUSED = 2.4 * HEARTBEAT_PERIOD
_UNANSWERED_AT_THE_END = 10

_log = logging.getLogger(__name__)


@dataclass
class Run:
    """How a flight was run, and why it stopped early if it did."""

    mode: str
    stopped: str | None = None
    target: str = "host"  # The processor of the flight code.
    deadline_misses: int = 0
    jitter_us: list[float] = field(default_factory=list)


def fly_in_process(world: World, firmware: Firmware, stop: threading.Event | None = None) -> Run:
    """Pass the same datagrams as the other modes do, by function call."""
    while not world.over:
        if stop is not None and stop.is_set():
            return Run("in-process", INTERRUPTED)
        for datagram in world.sense():
            started, ticks = time.perf_counter_ns(), firmware.ticks
            replies = firmware.receive(datagram, "plant")
            firmware.charge(started, ticks)
            for reply in replies:
                world.hear(reply)
        world.advance()
    return Run("in-process")


class RemoteFlight:
    """A world that talks to a firmware over UDP."""

    def __init__(self, world: World, port: Port, stop: threading.Event) -> None:
        self._world, self._port, self._stop = world, port, stop
        self._heard = self._spoke = time.monotonic()
        self._patient = False

    def connect(self, patience: float) -> None:
        """Wait for the firmware's heartbeat. No watchdog runs yet: it may still be compiling."""
        world, deadline = self._world, time.monotonic() + patience
        while world.firmware_type is None:
            if self._stop.is_set():
                raise LinkError(INTERRUPTED)
            if time.monotonic() > deadline:
                raise LinkError(
                    f"no firmware answered within {patience:g} s: "
                    "start `firmware-sim firmware` with the same --host and --port"
                )
            self._port.send(world.heartbeat())
            until = time.monotonic() + 0.1
            while world.firmware_type is None and time.monotonic() < until:
                self._listen(until)
        if world.firmware_type != vehicle_type(world.airframe):
            raise InputError(
                f"the firmware is not set up for a {world.airframe.name} vehicle: "
                "give `firmware-sim firmware` the same scenario"
            )

    def fly(self, realtime: bool) -> Run:
        """Fly to the end, or until the link or the user stops the flight."""
        world, run = self._world, Run("realtime" if realtime else "lockstep")
        gc.collect()
        gc.freeze()
        self._heard = due = time.monotonic()
        self._patient = not realtime
        try:
            while not world.over:
                if realtime and world.tick > 1:
                    due = self._tick_by_the_clock(run, due + DT)
                else:
                    # The first tick arms the firmware, so the clock starts after it.
                    due = time.monotonic()
                    self._tick_in_lockstep()
                world.advance()
            # In real time the flight can end, by a crash above all, before the watchdog is due.
            if (unanswered := world.asked - world.answered) > _UNANSWERED_AT_THE_END:
                raise LinkError(f"the firmware has been silent for {unanswered * DT:.2f} s")
        except LinkError as error:
            run.stopped = str(error)
        finally:
            gc.unfreeze()
            for _ in range(3):
                self._port.send(world.heartbeat(leaving=True))
        return run

    def _tick_in_lockstep(self) -> None:
        world = self._world
        self._check()
        datagrams = world.sense()
        for datagram in datagrams:
            self._port.send(datagram)
        if world.answered >= world.asked:
            self._listen(time.monotonic())
        # Counted, not timed, so that it does not matter if this process is paused.
        attempts, told = 0, False
        while not self._answered_within(_ASK_AGAIN):
            self._check()
            silence = time.monotonic() - self._heard
            if silence > SILENCE and not told:
                _log.warning("the firmware seems to be paused: waiting for it, or for Ctrl-C")
                told = True
            attempts = 0 if silence > _PAUSED else attempts + 1
            if attempts * _ASK_AGAIN > SILENCE:
                raise LinkError(f"the firmware is running, but has not answered for {SILENCE} s")
            if attempts and datagrams:
                self._port.send(datagrams[-1])

    def _answered_within(self, seconds: float) -> bool:
        world, until = self._world, time.monotonic() + seconds
        while world.answered < world.asked:
            self._listen(until)
            if time.monotonic() > until:
                break
        return world.answered >= world.asked

    def _tick_by_the_clock(self, run: Run, due: float) -> float:
        """Run the tick that is due at a time. Return the time that the next one counts from."""
        world = self._world
        while time.monotonic() < due:
            self._listen(due)
        self._check()
        late = time.monotonic() - due
        run.jitter_us.append(1e6 * late)
        for datagram in world.sense():
            self._port.send(datagram)
        # Woken by the answer itself, the plant could take the firmware's core from under it.
        time.sleep(DT / 4)
        # The firmware gets a full tick even when the plant was late, which is then a miss too.
        self._listen(due)
        while world.answered < world.asked and time.monotonic() < due + late + DT:
            self._listen(due + late + DT)
        run.deadline_misses += time.monotonic() > due + DT
        # After a stall, the clock starts afresh and does not race to catch up.
        return due + late if late > DT else due

    def _listen(self, until: float) -> None:
        """Take the datagrams that are waiting, or else the next to come before a time."""
        if self._port.wait(until - time.monotonic()):
            for _ in range(64):
                received = self._port.read()
                if received is None:
                    break
                if self._world.hear(received[0]):
                    self._heard = time.monotonic()

    def _check(self) -> None:
        now = time.monotonic()
        if self._stop.is_set():
            raise LinkError(INTERRUPTED)
        if self._world.firmware_left:
            raise LinkError("the firmware shut down")
        if now - self._heard > SILENCE and (self._port.refused or not self._patient):
            raise LinkError(f"the firmware has been silent for {SILENCE} s")
        if now - self._spoke > HEARTBEAT_PERIOD:
            self._port.send(self._world.heartbeat())
            self._spoke = now
