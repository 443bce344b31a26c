"""The flight log: one row per tick, in memory and streamed to flight.csv."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from firmware_sim._base.geometry import Array
from firmware_sim._scenario import Scenario

FLAGS = ("status", "model_changes", "certified", "command_applied", "outside_box", "on_ground")
_AXES = ("north", "east", "down")


class FlightLog:
    """Named groups of columns. Timings stay out of the file, so that a seed fixes every byte."""

    def __init__(self, scenario: Scenario) -> None:
        airframe = scenario.airframe
        measured_rotors = airframe.lagged and scenario.avionics.rotor_speed_sensor
        states, inputs = airframe.states, airframe.inputs
        groups: dict[str, Sequence[str]] = {
            "t": ["t"],
            "measured": states,
            "derivative": [f"{name}_dot" for name in airframe.velocities],
            "command": inputs,
            "acting": [f"{name}_actual" for name in inputs if measured_rotors],
            "true": [f"{name}_true" for name in states],
            "lo": [f"{name}_next_lo" for name in states],
            "hi": [f"{name}_next_hi" for name in states],
            "target": [f"target_{axis}" for axis in _AXES],
            "error": ["error_m"],
            "tilt": ["tilt_deg"],
            **{flag: [flag] for flag in FLAGS},
        }
        groups["stage"] = ["stage"]
        if scenario.firmware.fence is not None:
            groups["safe_for"] = ["safe_for"]
            groups |= {f"tube_{end}": [f"tube_{a}_{end}" for a in _AXES] for end in ("lo", "hi")}
        self.header = [name for names in groups.values() for name in names]
        groups |= {"next": states, "position": _AXES, "euler": _AXES, "velocity": _AXES}
        groups["next_position"] = _AXES
        groups |= {
            name: [name] for name in ("step_us", "tick_us", "instructions", "touchdown", "landing")
        }
        self._columns: dict[str, slice | int] = {}
        width = 0
        for group, names in groups.items():
            self._columns[group] = width if len(names) == 1 else slice(width, width + len(names))
            width += len(names)
        self._rows = np.full((1024, width), np.nan)
        self._length = 0
        self._file: io.FileIO | None = None

    def stream_to(self, path: Path) -> None:
        """Write every row as it ends, in one piece, so that a killed flight leaves a whole log."""
        self._file = io.FileIO(path, "w")
        self._write(self.header)

    def close(self) -> None:
        """Close the file, if there is one."""
        if self._file is not None:
            self._file.close()

    def append(self, **groups: Array | float) -> None:
        """Add a row. Groups that are left out are NaN, and empty in the file."""
        if self._length == len(self._rows):
            self._rows = np.vstack([self._rows, np.full_like(self._rows, np.nan)])
        row = self._rows[self._length]
        for group, values in groups.items():
            row[self._columns[group]] = values
        self._length += 1
        if self._file is not None:
            cells = row[: len(self.header)].tolist()
            self._write(["" if c != c else repr(c).removesuffix(".0") for c in cells])

    def _write(self, cells: list[str]) -> None:
        assert self._file is not None
        self._file.write((",".join(cells) + "\n").encode())

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, group: str) -> Array:
        return self._rows[: self._length, self._columns[group]]
