"""The firmware on a UDP port."""

import gc
import threading
import time
from typing import cast

from firmware_sim._base.errors import LinkError
from firmware_sim._firmware.node import Firmware
from firmware_sim._link.udp import HEARTBEAT_PERIOD, SILENCE, Address, Port


def serve(firmware: Firmware, port: Port, stop: threading.Event, spin: bool = False) -> None:
    """Fly one flight: wait for a plant, and answer it until it shuts down or `stop` is set.

    With `spin`, poll between ticks: a core that sleeps wakes late, and with cold caches.

    Raises
    ------
    LinkError
        If the plant goes silent.
    """
    # A full collection of everything that the imports made would take many ticks.
    gc.collect()
    gc.freeze()
    heard = spoke = time.monotonic()
    answered: tuple[bytes, list[bytes]] = (b"", [])
    try:
        while not stop.is_set() and not firmware.plant_left:
            ready = port.wait(0.0 if spin and firmware.plant is not None else 0.05)
            started, ticks = time.perf_counter_ns(), firmware.ticks
            if ready and (received := port.read()):
                datagram, sender = received
                replies = firmware.receive(datagram, sender)
                if sender == firmware.plant:
                    if firmware.ticks > ticks:
                        answered = datagram, replies
                    elif datagram == answered[0]:
                        replies = answered[1]  # the plant asks again: the answer was lost
                    heard = time.monotonic() if replies else heard
                for reply in replies:
                    port.send(reply, sender)
                if firmware.plant is not None:
                    firmware.charge(started, ticks)
            if firmware.plant is None:
                heard = time.monotonic()
            elif time.monotonic() - heard > SILENCE and not firmware.plant_left:
                raise LinkError(f"the plant has been silent for {SILENCE} s, after {ticks} ticks")
            elif time.monotonic() - spoke > HEARTBEAT_PERIOD:
                port.send(firmware.heartbeat(), cast(Address, firmware.plant))
                spoke = time.monotonic()
    finally:
        if firmware.plant is not None and not firmware.plant_left:
            port.send(firmware.heartbeat(leaving=True), cast(Address, firmware.plant))
        gc.unfreeze()
