"""PX4 ULog files."""

import contextlib
import io
from pathlib import Path

import numpy as np

from ..table import damage, library
from .topics import Loaded, TopicTable, Wanted


class ULogTable(TopicTable):
    """A topic's second instance is `topic_1`."""

    def __init__(self, path: Path) -> None:
        pyulog = library("pyulog", path, "a ULog file", "ulog")
        # pyulog prints its complaints.
        with (
            path.open("rb") as file,
            damage(path, "ULog file"),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            ulog = pyulog.ULog(file)
        self._damaged = bool(ulog.file_corruption)
        self._data = {
            topic.name + (f"_{topic.multi_id}" if topic.multi_id else ""): topic.data
            for topic in ulog.data_list
            if "timestamp" in topic.data
        }
        fields = {
            topic: [name for name in data if "_padding" not in name]
            for topic, data in self._data.items()
        }
        super().__init__(path, fields)

    def load(self, wanted: Wanted, warnings: list[str]) -> Loaded:
        if self._damaged:
            warnings.append(f"{self.label}: skipped damaged parts of the file.")
        with np.errstate(invalid="ignore"):  # Damaged bytes can be signalling NaNs.
            return {
                topic: (
                    self._data[topic]["timestamp"].astype(np.int64) * 1000,
                    [self._data[topic][name].astype(np.float64) for name in names],
                )
                for topic, names in wanted.items()
            }
