"""Cut datagrams into MAVLink messages, and count the ones that are to be ignored."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._base.signals import Rejected

Message = Any

SYSTEM = 1
FIRMWARE_COMPONENT = mavlink.MAV_COMP_ID_AUTOPILOT1
PLANT_COMPONENT = mavlink.MAV_COMP_ID_USER1

_V1, _V2 = mavlink.PROTOCOL_MARKER_V1, mavlink.PROTOCOL_MARKER_V2
_MARKER = re.compile(b"[%c%c]" % (_V1, _V2))
_OVERHEAD = {_V1: mavlink.HEADER_LEN_V1 + 2, _V2: mavlink.HEADER_LEN_V2 + 2}


def is_for_the_firmware(message: Message) -> bool:
    """Tell whether a message names the firmware, everyone, or has no addressee."""
    system = getattr(message, "target_system", 0)
    component = getattr(message, "target_component", 0)
    return system in (0, SYSTEM) and component in (0, FIRMWARE_COMPONENT)


class Writer:
    """Packs messages from one sender, in sequence."""

    def __init__(self, component: int, system: int = SYSTEM) -> None:
        self._mav = mavlink.MAVLink(None, system, component)

    def pack(self, message: Message) -> bytes:
        """Return the message's bytes."""
        packet = message.pack(self._mav)
        self._mav.seq = (self._mav.seq + 1) % 256
        return packet


class Reader:
    """Reads each datagram by itself, so that a cut packet cannot spoil the next one."""

    def __init__(self) -> None:
        self._mav = mavlink.MAVLink(None)
        self._counts: Counter[str] = Counter()
        self._newest: dict[str, int] = {}

    @property
    def rejected(self) -> Rejected:
        """What has been ignored so far."""
        return Rejected(**self._counts)

    def reject(self, reason: str) -> None:
        """Count a packet under one of the fields of `Rejected`."""
        self._counts[reason] += 1

    def is_fresh(self, message: Message) -> bool:
        """Tell whether a message is the newest of its type, and count it if it is not."""
        kind = message.get_type()
        newest = self._newest.get(kind, -1)
        if message.time_usec <= newest:
            self.reject("duplicate" if message.time_usec == newest else "out_of_order")
            return False
        self._newest[kind] = message.time_usec
        return True

    def messages(self, datagram: bytes) -> Iterator[Message]:
        """Yield the sound messages. A run of bad bytes counts as one corrupt packet."""
        at, in_bad_run = 0, False
        while at < len(datagram):
            message, size = self._decode(datagram, at)
            # An unknown message has no checksum to prove that it is one.
            unknown = isinstance(message, mavlink.MAVLink_unknown)
            if message is None or (unknown and in_bad_run):
                if not in_bad_run:
                    self.reject("corrupt")
                marker = _MARKER.search(datagram, at + 1)
                at, in_bad_run = marker.start() if marker else len(datagram), True
                continue
            at, in_bad_run = at + size, False
            if unknown:
                self.reject("foreign")
            else:
                yield message

    def _decode(self, datagram: bytes, at: int) -> tuple[Message | None, int]:
        overhead = _OVERHEAD.get(datagram[at])
        if overhead is None or len(datagram) - at < overhead:
            return None, 0
        size = overhead + datagram[at + 1]
        if datagram[at] == _V2 and datagram[at + 2] & mavlink.MAVLINK_IFLAG_SIGNED:
            size += mavlink.MAVLINK_SIGNATURE_BLOCK_LEN
        try:
            return self._mav.decode(bytearray(datagram[at : at + size])), size
        except (mavlink.MAVError, ValueError):
            return None, 0
