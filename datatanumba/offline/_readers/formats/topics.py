"""Logs made of messages, in which each topic has its own times."""

from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from datatanumba import DataError

from ..._common.basics import Array
from ..resample import TIME, Stream, resample
from ..table import EPOCH, MAX_ROWS, Cells, Request, check_rows

Wanted = Mapping[str, Sequence[str]]


class Messages:
    """The messages of one topic: the wanted fields, and two clocks in nanoseconds.

    `stamped` is the sender's time, or 0 if it gave none. `received` is the recorder's.
    """

    def __init__(self, label: str) -> None:
        self._label = label
        self.stamped, self.received, self._values = array("q"), array("q"), array("d")

    def add(self, stamped: int, received: int, values: Iterable[float]) -> None:
        """Append one message."""
        self.stamped.append(stamped)
        self.received.append(received)
        self._values.extend(values)
        if len(self.stamped) > MAX_ROWS:
            check_rows(self._label, len(self.stamped))

    def fields(self, number: int) -> list[Array]:
        """The values of each field."""
        return list(np.array(self._values).reshape(len(self.stamped), number).T)


Loaded = dict[str, tuple[np.ndarray, list[Array]]]


class TopicTable(ABC):
    """Every field as `topic.field`, after a column `t` for the common clock."""

    row_word = "sample"

    def __init__(self, path: Path, fields: Wanted) -> None:
        self.label = self.header_place = str(path)
        self.fields = {topic: names for topic, names in fields.items() if names}
        if not self.fields:
            raise DataError(f"{path} holds no messages with numbers. Copy or record it again.")
        self._places = [(topic, name) for topic, names in self.fields.items() for name in names]
        self.headers = ["t", *(f"{topic}.{name}" for topic, name in self._places)]

    @abstractmethod
    def load(self, wanted: Wanted, warnings: list[str]) -> Loaded:
        """Return each topic's times, in whole nanoseconds, and the values of its wanted fields."""

    def read(self, request: Request) -> Cells:
        """Read the requested fields onto one clock."""
        columns: dict[str, list[int]] = {}
        for column in sorted(request.columns - {0}):
            columns.setdefault(self._places[column - 1][0], []).append(column)
        if not columns:
            raise DataError(f"{self.label}: [columns] names no field of the log.")
        warnings: list[str] = []
        wanted = {topic: [self._places[c - 1][1] for c in cs] for topic, cs in columns.items()}
        loaded = self.load(wanted, warnings)
        for topic, (times, _) in loaded.items():
            if len(times) == 0:
                raise DataError(f"{self.label}: the topic {topic} has no readable message.")
        dated = [times[times >= EPOCH * 1e9] for times, _ in loaded.values()]
        origin = min((int(times[0]) for times in dated if len(times)), default=0)
        streams = [
            Stream(
                f"topic {topic}",
                (times - origin) / 1e9,
                dict(zip(columns[topic], values, strict=True)),
                np.arange(1, len(times) + 1),
            )
            for topic, (times, values) in loaded.items()
        ]
        cells = resample(self.label, self.row_word, streams, request)
        cells.values[0] = cells.values.pop(TIME)
        cells.origin, cells.warnings = origin / 1e9, warnings + cells.warnings
        return cells

    def on_one_clock(
        self, messages: Mapping[str, Messages], wanted: Wanted, warnings: list[str]
    ) -> Loaded:
        """Prefer the senders' stamps, which have no transport jitter, if they can be compared."""
        received = {topic: np.array(m.received) for topic, m in messages.items()}
        stamped = {topic: np.array(m.stamped) for topic, m in messages.items()}
        stamped = {t: times for t, times in stamped.items() if len(times) and np.ptp(times) > 0}
        offsets = [float(np.median(times - received[t])) / 1e9 for t, times in stamped.items()]
        offsets += [0.0] * (len(stamped) < len(messages))
        if np.ptp(offsets) > 1.0:
            warnings.append(
                f"{self.label}: {' and '.join(messages)} are not stamped by one clock, so their "
                "times are those at which they were recorded."
            )
            stamped = {}
        return {
            topic: (stamped.get(topic, received[topic]), m.fields(len(wanted[topic])))
            for topic, m in messages.items()
        }
