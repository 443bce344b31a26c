"""Finished trials on disk, one JSON file each (format version 1).

A file's name holds a digest of the code, the task and the starts, so a stale one is never read.
"""

import dataclasses
import hashlib
import json
from pathlib import Path

import numpy as np

from datatanumba._base.files import write_text

from .data import Start
from .methods import Method
from .systems import Task
from .trials import Run, Timing, Trial

_FORMAT_VERSION = 1
_SHARED_SOURCES = [Path(__file__).with_name(name) for name in ("systems.py", "trials.py")]


def locate(folder: Path, method: Method, task: Task, starts: list[Start]) -> Path:
    """Return where the trial is kept."""
    digest = hashlib.sha256(np.hstack([task.steps, *task.system.model.input_limits]).tobytes())
    for source in (*_SHARED_SOURCES, *method.sources):
        digest.update(source.read_bytes())
    for start in starts:
        digest.update(b"".join(part.tobytes() for part in dataclasses.astuple(start)))
    return folder / f"{task.name}.{method.name}.{digest.hexdigest()[:12]}.json"


def load(path: Path) -> Trial | None:
    """Return the trial, or `None` if there is none that can be read."""
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format_version"] != _FORMAT_VERSION:
            return None
        return Trial([Run(**run) for run in stored["runs"]], Timing(**stored["timing"]))
    except (OSError, ValueError, LookupError, TypeError):
        return None


def save(path: Path, trial: Trial) -> None:
    """Write the trial."""
    stored = {"format_version": _FORMAT_VERSION, **dataclasses.asdict(trial)}
    write_text(path, json.dumps(stored))
