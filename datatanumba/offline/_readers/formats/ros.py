"""ROS 1 bags, ROS 2 bags and MCAP files of ROS 2 messages."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from datatanumba import DataError

from ..table import MAX_ARRAY_FIELD, damage, library
from .topics import Loaded, Messages, TopicTable, Wanted

_KIND = "ROS bag"
_REMEDY = "Repair it with `rosbag reindex`, `ros2 bag reindex` or `mcap recover`."
_MESSAGES_TO_FIND_FIELDS = 20


class BagTable(TopicTable):
    """The field `twist.linear.x` of the topic `/robot/odom` is `robot.odom.twist.linear.x`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        fields: dict[str, dict[str, None]] = {}
        with self._open() as reader:
            unseen = {
                c.id: min(c.msgcount, _MESSAGES_TO_FIND_FIELDS)
                for c in reader.connections
                if c.msgcount and c.msgtype in reader.typestore.fielddefs
            }
            if any(c.msgcount for c in reader.connections) and not unseen:
                raise DataError(f"{path} holds no ROS messages of a known type. Export it as CSV.")
            for connection, _, raw in reader.messages():
                if connection.id in unseen:
                    message = reader.deserialize(raw, connection.msgtype)
                    fields.setdefault(_topic(connection), {}).update(dict.fromkeys(_paths(message)))
                    unseen[connection.id] -= 1
                    if not unseen[connection.id]:
                        del unseen[connection.id]
                if not unseen:
                    break
        super().__init__(path, {topic: list(names) for topic, names in fields.items()})

    def load(self, wanted: Wanted, warnings: list[str]) -> Loaded:
        found = {topic: Messages(self.label) for topic in wanted}
        paths = {t: [re.findall(r"\w+", name) for name in names] for t, names in wanted.items()}
        with self._open() as reader:
            connections = [c for c in reader.connections if _topic(c) in wanted]
            for connection, received, raw in reader.messages(connections):
                topic, message = _topic(connection), reader.deserialize(raw, connection.msgtype)
                stamp = getattr(getattr(message, "header", None), "stamp", None)
                stamped = stamp.sec * 10**9 + stamp.nanosec if stamp else 0
                found[topic].add(stamped, received, [_at(message, path) for path in paths[topic]])
        return self.on_one_clock(found, wanted, warnings)

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        highlevel = library("rosbags.highlevel", self._path, f"a {_KIND}", "ros")
        from rosbags.typesys import Stores, get_typestore

        # Bags from before ROS 2 Iron do not carry the definitions of their messages.
        with (
            damage(self._path, _KIND, _REMEDY),
            highlevel.AnyReader(
                [self._path], default_typestore=get_typestore(Stores.LATEST)
            ) as bag,
        ):
            yield bag


def _topic(connection: Any) -> str:
    return str(connection.topic).strip("/").replace("/", ".")


def _paths(value: Any, prefix: str = "") -> Iterator[str]:
    """Name every number in a message."""
    if isinstance(value, int | float | np.number | np.bool_):
        yield prefix
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            if not field.name.isupper() and not field.name.startswith("_"):  # Not a constant.
                name = f"{prefix}.{field.name}" if prefix else field.name
                yield from _paths(getattr(value, field.name), name)
    elif isinstance(value, list | np.ndarray) and len(value) <= MAX_ARRAY_FIELD:
        for i, item in enumerate(value):
            yield from _paths(item, f"{prefix}[{i}]")


def _at(value: Any, path: Sequence[str]) -> float:
    try:
        for step in path:
            value = value[int(step)] if step.isdigit() else getattr(value, step)
    except IndexError:
        return math.nan
    return float(value)
