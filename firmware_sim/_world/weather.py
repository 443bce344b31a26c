"""Simulated trouble on the link: lost, late and bad packets, the same for the same seed."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._base.geometry import ticks
from firmware_sim._link.packets import PLANT_COMPONENT, SYSTEM, Writer
from firmware_sim._scenario.faults import Fault, LatePackets, PacketFault

# A tick's set-point and sensors have the slots from 0 to 3.
ANSWER_SLOT, COMMAND_SLOT, ACKNOWLEDGEMENT_SLOT = 4, 5, 6


class Weather:
    """Decides each message's fate. The plant applies it to both directions."""

    def __init__(self, faults: Sequence[Fault], seed: int) -> None:
        self._faults = [f for f in faults if isinstance(f, PacketFault | LatePackets)]
        self._seed = seed
        self._stranger = Writer(PLANT_COMPONENT, system=SYSTEM + 41)
        self._in_flight: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
        self._old: list[bytes] = []
        self.lost = self.delayed = self.spoiled = 0

    def delay(self, tick: int, slot: int) -> int | None:
        """Return by how many ticks a message is late, or None if it is lost."""
        delay = 0
        for number, fault in enumerate(self._faults):
            if fault.kind != "bad-packets" and self._strikes(number, tick, slot):
                if not isinstance(fault, LatePackets):
                    self.lost += 1
                    return None
                delay += ticks(fault.delay)
        self.delayed += delay > 0
        return delay

    def carry(
        self, tick: int, packets: list[bytes], command: bytes | None
    ) -> tuple[list[bytes], int]:
        """Send a command, if there is one, and one tick's packets, of which the last is the clock.

        Returns the datagrams that arrive on this tick, and the newest tick whose clock is among
        them, or -1.
        """
        junk = []
        for slot, packet in [*([(COMMAND_SLOT, command)] if command else []), *enumerate(packets)]:
            delay = self.delay(tick, slot)
            for number, fault in enumerate(self._faults):
                if fault.kind == "bad-packets" and self._strikes(number, tick, slot):
                    junk.append(self._spoil(packet, tick, slot))
            if delay is not None:
                clock = tick if slot == len(packets) - 1 else -1
                self._in_flight[tick + delay].append((clock, packet))
        arriving = self._in_flight.pop(tick, [])
        sound = [packet for _, packet in arriving]
        self._old = (self._old + [p for clock, p in arriving if clock >= 0])[-3:]
        newest = max((clock for clock, _ in arriving), default=-1)
        return junk + ([b"".join(sound)] if sound else []), newest

    def _rng(self, *key: int) -> np.random.Generator:
        # Keyed, so that a message's fate does not depend on which others were ever sent.
        return np.random.default_rng([self._seed, 2, *key])

    def _strikes(self, number: int, tick: int, slot: int) -> bool:
        fault = self._faults[number]
        return fault.active(tick) and self._rng(tick, slot, number + 1).random() < fault.probability

    def _spoil(self, packet: bytes, tick: int, slot: int) -> bytes:
        """Make a corrupt, truncated, foreign, duplicated or out-of-order packet."""
        self.spoiled += 1
        rng = self._rng(tick, slot, 0)
        kind = rng.integers(5 if self._old else 3)
        if kind == 0:
            spoiled = bytearray(packet)
            spoiled[rng.integers(mavlink.HEADER_LEN_V2, len(packet))] ^= 1 << int(rng.integers(8))
            return bytes(spoiled)
        if kind == 1:
            return packet[: rng.integers(1, len(packet))]
        if kind == 2:
            values = rng.normal(0.0, 50.0, 13).tolist()
            return self._stranger.pack(mavlink.MAVLink_hil_sensor_message(2**40, *values, 63, 0))
        return self._old[-1 if kind == 3 else 0]
