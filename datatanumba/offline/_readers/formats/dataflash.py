"""ArduPilot's onboard logs: `.bin`, and the same as text."""

import contextlib
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..table import damage
from .topics import Loaded, Messages, TopicTable, Wanted

_KIND = "ArduPilot log"
_CLOCKS = {"TimeUS": 1000, "TimeMS": 1_000_000}
_NOT_NUMBERS = "nNZa"
_MESSAGES_TO_FIND_INSTANCES = 200
# pymavlink never gets past a message that is declared to be shorter than its own header.
_EMPTY_FORMAT = re.compile(rb"\xa3\x95\x80.[\0-\2][A-Z]", re.S)


class DataFlashTable(TopicTable):
    """A message's second instance is `IMU_1`."""

    def __init__(self, path: Path, is_text: bool) -> None:
        self._path, self._is_text = path, is_text
        self._kinds: dict[str, str] = {}
        fields = {}
        with self._open([]) as reader:
            for form in list(reader.formats.values()):
                if not _CLOCKS.keys() & form.columns:
                    continue
                pairs = zip(form.columns, form.format, strict=False)
                names = [name for name, code in pairs if code not in _NOT_NUMBERS]
                enough = _MESSAGES_TO_FIND_INSTANCES if form.instance_field else 1
                for message in islice(_messages(reader, {form.name}), enough):
                    fields[_topic(message)], self._kinds[_topic(message)] = names, form.name
        super().__init__(path, fields)

    def load(self, wanted: Wanted, warnings: list[str]) -> Loaded:
        found = {topic: Messages(self.label) for topic in wanted}
        with self._open(warnings) as reader:
            for message in _messages(reader, {self._kinds[topic] for topic in wanted}):
                if (topic := _topic(message)) in wanted:
                    clock = next(name for name in _CLOCKS if name in message.fmt.colhash)
                    time = int(getattr(message, clock)) * _CLOCKS[clock] % 2**62
                    found[topic].add(time, time, [getattr(message, f) for f in wanted[topic]])
        return {t: (np.array(m.stamped), m.fields(len(wanted[t]))) for t, m in found.items()}

    @contextlib.contextmanager
    def _open(self, warnings: list[str]) -> Iterator[Any]:
        from pymavlink import DFReader

        class Binary(DFReader.DFReader_binary):
            def init_arrays_fast(self, progress_callback: Any = None) -> None:
                self.init_arrays()

            def init_arrays(self, progress_callback: Any = None) -> None:
                """Index in Python: the compiled indexer ends the process on a damaged file."""
                if _EMPTY_FORMAT.search(self.data_map):
                    raise ValueError("a message has no length")
                super().init_arrays()

        complaints = io.StringIO()
        with (
            damage(self._path, _KIND, "Download it from the vehicle again."),
            contextlib.redirect_stdout(complaints),
            contextlib.redirect_stderr(complaints),
        ):
            reader = (DFReader.DFReader_text if self._is_text else Binary)(str(self._path))
            try:
                yield reader
            finally:
                reader.data_map.close()
                reader.filehandle.close()
        if complaints.getvalue():
            warnings.append(f"{self._path}: skipped damaged parts of the file.")


def _messages(reader: Any, kinds: set[str]) -> Iterator[Any]:
    reader.rewind()
    while (message := reader.recv_match(type=kinds)) is not None:
        yield message


def _topic(message: Any) -> str:
    field = message.fmt.instance_field
    instance = getattr(message, field) if field else 0
    return f"{message.fmt.name}_{instance}" if instance else str(message.fmt.name)
