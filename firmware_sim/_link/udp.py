"""UDP sockets, with errors that name the remedy."""

import errno
import select
import socket
from typing import Any

from firmware_sim._base.errors import InputError

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 14560
HEARTBEAT_PERIOD = 0.25
# How long either side bears silence, leaving time to stop within two seconds.
SILENCE = 1.0

Address = tuple[Any, ...]


class Port:
    """One UDP socket."""

    def __init__(self, host: str, port: int, listen: bool) -> None:
        """Listen on the address, or else talk to it alone."""
        try:
            family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        except (socket.gaierror, UnicodeError):
            raise InputError(f"cannot resolve the host {host!r}: check --host") from None
        self._socket = socket.socket(family, kind)
        try:
            (self._socket.bind if listen else self._socket.connect)(address)
        except OSError as error:
            self._socket.close()
            if error.errno == errno.EADDRINUSE:
                raise InputError(
                    f"UDP port {port} on {host} is busy: stop its user or pick another with --port"
                ) from None
            raise InputError(
                f"cannot use {host}:{port} ({error.strerror}): check --host and --port"
            ) from None
        self._socket.setblocking(False)
        # Whether the peer's host has said that nothing listens there. A paused process still does.
        self.refused = False

    @property
    def number(self) -> int:
        """The local port."""
        return self._socket.getsockname()[1]

    def send(self, datagram: bytes, address: Address | None = None) -> None:
        """Send, or fail to: a peer that is gone shows up as silence."""
        try:
            if address is None:
                self._socket.send(datagram)
            else:
                self._socket.sendto(datagram, address)
        except OSError as error:
            self.refused |= isinstance(error, ConnectionError)

    def wait(self, timeout: float) -> bool:
        """Wait until there may be something to read."""
        return bool(select.select([self._socket], [], [], max(timeout, 0.0))[0])

    def read(self) -> tuple[bytes, Address] | None:
        """Return the next datagram and its sender, if there is one."""
        try:
            received = self._socket.recvfrom(65535)
        except OSError as error:
            self.refused |= isinstance(error, ConnectionError)
            return None
        self.refused = False
        return received

    def neighbour(self, number: int) -> Address:
        """Return the address of a port on loopback, as this socket names it."""
        return (
            (LOOPBACK, number) if self._socket.family == socket.AF_INET else ("::1", number, 0, 0)
        )

    def is_held(self, address: Address) -> bool | None:
        """Tell whether a program has an address open, or return None if it is another machine's.

        A process that is stopped keeps its ports, and a dead one does not.
        """
        try:
            with socket.socket(self._socket.family, socket.SOCK_DGRAM) as probe:
                probe.bind(address)
        except OSError as error:
            return True if error.errno == errno.EADDRINUSE else None
        return False

    def __enter__(self) -> "Port":
        return self

    def __exit__(self, *exception: object) -> None:
        self._socket.close()
