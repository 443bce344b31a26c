"""MAVLink telemetry logs: each packet follows the time at which it was received."""

import mmap
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from ..._common.basics import count
from ..table import EPOCH, MAX_ARRAY_FIELD, damage
from .topics import Loaded, Messages, TopicTable, Wanted

_STAMP = 8
_START = re.compile(rb"[\xfd\xfe]")
_HEADER = 10
Key = tuple[int, int, int]  # The message's id, the system and the component.


class TelemetryTable(TopicTable):
    """A message from a second sender is `NAME_system_component`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._topics: dict[Key, str] = {}
        fields: dict[str, list[str]] = {}
        for key, _, message in self._packets(self._topics, []):
            topic = message.get_type()
            self._topics[key] = topic = f"{topic}_{key[1]}_{key[2]}" if topic in fields else topic
            fields[topic] = list(_numbers(message))
        super().__init__(path, fields)

    def load(self, wanted: Wanted, warnings: list[str]) -> Loaded:
        found = {topic: Messages(self.label) for topic in wanted}
        unwanted = {key for key, topic in self._topics.items() if topic not in wanted}
        for key, received, message in self._packets(unwanted, warnings):
            topic, numbers = self._topics[key], _numbers(message)
            found[topic].add(_since_boot(numbers), received, [numbers[f] for f in wanted[topic]])
        return self.on_one_clock(found, wanted, warnings)

    def _packets(
        self, ignored: Collection[Key], warnings: list[str]
    ) -> Iterator[tuple[Key, int, Any]]:
        # pymavlink's own file reader changes the dialect of the whole process.
        from pymavlink.dialects.v20 import ardupilotmega as mavlink

        decoder, lost = mavlink.MAVLink(None), 0
        with (
            self._path.open("rb") as file,
            damage(self._path, "telemetry log"),
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            end = 0
            at = _next_start(data, _STAMP)
            while at < len(data):
                key, size = _frame(data[at : at + _HEADER].ljust(_HEADER, b"\0"))
                after = at + size + _STAMP
                framed = at + size == len(data) or _START.match(data[after : after + 1])
                try:
                    known = key[0] in mavlink.mavlink_map
                    if not framed or (known and key not in ignored):
                        if not known:
                            raise mavlink.MAVError("not a packet")
                        message = decoder.decode(bytearray(data[at : at + size]))
                        if key not in ignored:
                            yield (
                                key,
                                int.from_bytes(data[at - _STAMP : at]) * 1000 % 2**62,
                                message,
                            )
                except mavlink.MAVError:
                    at = _next_start(data, at + 1)
                    continue
                lost, end = lost + at - _STAMP - end, at + size
                at = _next_start(data, after)
            lost += len(data) - end
        if lost:
            warnings.append(f"{self._path}: skipped {count(lost, 'damaged byte')}.")


def _next_start(data: mmap.mmap, at: int) -> int:
    match = _START.search(data, at)
    return match.start() if match else len(data)


def _frame(header: bytes) -> tuple[Key, int]:
    """The key and the size of a packet of MAVLink 1 or 2."""
    if header[0] == 0xFE:
        return (header[5], header[3], header[4]), header[1] + 8
    signature = 13 * (header[2] & 1)
    kind = int.from_bytes(header[7:10], "little")
    return (kind, header[5], header[6]), header[1] + 12 + signature


def _numbers(message: Any) -> dict[str, float]:
    numbers = {}
    for name in message.get_fieldnames():
        value = getattr(message, name)
        if isinstance(value, int | float):
            numbers[name] = value
        elif isinstance(value, list | tuple) and len(value) <= MAX_ARRAY_FIELD:
            numbers |= {f"{name}[{i}]": item for i, item in enumerate(value)}
    return numbers


def _since_boot(numbers: dict[str, float]) -> int:
    """The sender's time in nanoseconds, or 0. `time_usec` may be a date instead."""
    microseconds = numbers.get("time_boot_ms", 0) * 1000 or numbers.get("time_usec", 0)
    return int(microseconds) * 1000 if microseconds < EPOCH * 1e6 else 0
