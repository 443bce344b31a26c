"""The programs that talk to the firmware, each answered in its own version of MAVLink."""

from collections.abc import Hashable, Iterable

from pymavlink.dialects.v10 import common as mavlink1
from pymavlink.dialects.v20 import common as mavlink

from firmware_sim._link.packets import FIRMWARE_COMPONENT, SYSTEM, Message

# Each one costs time on every tick that streams.
_MOST_CLIENTS = 16


class Client:
    """One listener, with a sequence of its own so that it can count its losses."""

    def __init__(self) -> None:
        self.version_1 = False
        self._new = mavlink.MAVLink(None, SYSTEM, FIRMWARE_COMPONENT)
        self._old = mavlink1.MAVLink(None, SYSTEM, FIRMWARE_COMPONENT)
        self._sequence = 0

    def pack(self, messages: Iterable[Message]) -> bytes:
        """Return one datagram. MAVLink 1 has no extension fields and no number over 255."""
        packets = []
        for message in messages:
            sender = self._new
            if self.version_1:
                kind = mavlink1.mavlink_map.get(message.get_msgId())
                if kind is None:
                    continue
                fields = (getattr(message, name) for name in kind.fieldnames)
                message = kind(*(f.encode() if isinstance(f, str) else f for f in fields))
                sender = self._old
            sender.seq, self._sequence = self._sequence, (self._sequence + 1) % 256
            packets.append(message.pack(sender))
        return b"".join(packets)


class Clients:
    """Everyone who is streamed to."""

    def __init__(self) -> None:
        # In the order in which they last spoke.
        self._clients: dict[Hashable, Client] = {}
        self._invited: set[Hashable] = set()

    def __bool__(self) -> bool:
        return bool(self._clients)

    def invite(self, address: Hashable) -> None:
        """Stream to an address for good, whether it speaks or not."""
        self._clients[address] = Client()
        self._invited.add(address)

    def hear(self, address: Hashable, message: Message) -> Client:
        """Return the sender of a message. A newcomer may displace the longest silent."""
        client = self._clients.pop(address, None) or Client()
        if len(self._clients) >= _MOST_CLIENTS:
            self.forget(self.callers()[0])
        self._clients[address] = client
        client.version_1 = message.get_msgbuf()[0] == mavlink.PROTOCOL_MARKER_V1
        return client

    def callers(self) -> list[Hashable]:
        """Return the addresses that are streamed to only because they spoke."""
        return [address for address in self._clients if address not in self._invited]

    def forget(self, address: Hashable) -> None:
        """Stop streaming to a caller, until it speaks again."""
        del self._clients[address]

    def to_one(self, address: Hashable, message: Message) -> list[tuple[Hashable, bytes]]:
        """Return the datagram for one client, if it is still known."""
        client = self._clients.get(address)
        return [(address, client.pack([message]))] if client else []

    def to_all(self, messages: list[Message]) -> list[tuple[Hashable, bytes]]:
        """Return a datagram for each client."""
        return [(address, client.pack(messages)) for address, client in self._clients.items()]
