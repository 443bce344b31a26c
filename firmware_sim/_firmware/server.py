"""The firmware on a UDP port."""

import gc
import logging
import threading
import time
from typing import cast

from firmware_sim._base.errors import LinkError
from firmware_sim._firmware.node import Firmware, Mail
from firmware_sim._link.udp import HEARTBEAT_PERIOD, SILENCE, Address, Port

_log = logging.getLogger(__name__)


def serve(firmware: Firmware, port: Port, stop: threading.Event, spin: bool = False) -> None:
    """Fly one flight: wait for a plant, and answer it until it shuts down or `stop` is set.

    With `spin`, poll between ticks: a core that sleeps wakes late, and with cold caches.

    Raises
    ------
    LinkError
        If the plant goes silent, unless it is in lockstep and only paused.
    """
    # A full collection of everything that the imports made would take many ticks.
    gc.collect()
    gc.freeze()
    server = _Server(firmware, port)
    try:
        while not stop.is_set() and not firmware.plant_left:
            if port.wait(0.0 if spin and firmware.plant is not None else 0.05):
                server.answer()
            server.keep_alive()
    finally:
        server.leave()
        gc.unfreeze()


class _Server:
    def __init__(self, firmware: Firmware, port: Port) -> None:
        self._firmware, self._port = firmware, port
        self._heard = self._spoke = time.monotonic()
        self._paused = False
        self._answered: tuple[bytes, list[bytes]] | None = None

    def answer(self) -> None:
        """Answer one datagram, and only then spend time on telemetry."""
        firmware, started = self._firmware, time.perf_counter_ns()
        if (received := self._port.read()) is None:
            return
        (datagram, sender), ticks, answers = received, firmware.ticks, firmware.answers
        if sender != firmware.plant:
            firmware.plant_gone = self._plant_is_there() is False
        if sender == firmware.plant and self._answered and datagram == self._answered[0]:
            # The plant asks again, because the answer was lost.
            firmware.reader.reject("duplicate")
            replies = self._answered[1]
        else:
            replies = firmware.receive(datagram, sender)
        for reply in replies:
            self._port.send(reply, sender)
        if sender == firmware.plant:
            firmware.charge(started, ticks)
            if firmware.answers > answers:
                self._answered = datagram, replies
            if replies:
                self._heard, self._paused = time.monotonic(), False
        self._post(firmware.stream())

    def keep_alive(self) -> None:
        """Send the heartbeats, and look who is still there."""
        firmware, now = self._firmware, time.monotonic()
        if firmware.plant is None:
            self._heard = now
        if now - self._spoke < HEARTBEAT_PERIOD or firmware.plant_left:
            return
        self._spoke = now
        for address in firmware.clients.callers():
            if self._port.is_held(cast(Address, address)) is False:
                firmware.clients.forget(address)
        self._post(firmware.keep_alive() + firmware.stream())
        if now - self._heard > SILENCE:
            self._bear_silence()
        elif firmware.plant is not None:
            self._post([(firmware.plant, firmware.heartbeat())])

    def leave(self) -> None:
        """Say goodbye."""
        firmware = self._firmware
        self._post(firmware.farewell())
        if firmware.plant is not None and not firmware.plant_left:
            self._post([(firmware.plant, firmware.heartbeat(leaving=True))])

    def _bear_silence(self) -> None:
        """Wait for a plant that is paused. It gets no heartbeats, which would fill its socket."""
        firmware = self._firmware
        if not (firmware.lockstep and self._plant_is_there()):
            ticks = firmware.ticks
            raise LinkError(f"the plant has been silent for {SILENCE} s, after {ticks} ticks")
        if not self._paused:
            self._paused = True
            _log.warning("the plant is paused after %d ticks: waiting for it", firmware.ticks)

    def _plant_is_there(self) -> bool | None:
        plant = self._firmware.plant
        return None if plant is None else self._port.is_held(cast(Address, plant))

    def _post(self, mail: Mail) -> None:
        for address, datagram in mail:
            self._port.send(datagram, cast(Address, address))
