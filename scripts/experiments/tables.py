"""The results as the Markdown tables of docs/results.md."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from datatanumba import DataError

from .methods import METHODS

_LABELS = {method.name: method.label for method in METHODS}
_ENCLOSURES = {"joint": "`joint` (default)", "paper": "`paper`", "authors": "The authors'"}


def render(results: dict[str, Any]) -> dict[str, str]:
    """Return each table under the heading that it has in docs/results.md."""
    comparison = results["comparison"]
    return {
        "Figure 2: the differential inclusion": _figure2(results["figure2"]),
        "Figure 3: the reachable set": _figure3(results["figure3"]),
        "Ten samples near hover": _near_hover(results["near_hover"]),
        "Figure 4: the unicycle": _task(comparison["unicycle"], runs_on=False),
        "Figure 5: the quadrotor's speed": _task(comparison["speed"], runs_on=True),
        "Figure 5: the quadrotor's altitude": _task(comparison["altitude"], runs_on=True),
        "Time per step": _times(comparison),
    }


def paste(page: str, tables: dict[str, str]) -> str:
    """Replace the first table under each heading of `page`.

    Raises
    ------
    DataError
        If a heading is missing, or has no table under it.
    """
    for heading, table in tables.items():
        found = re.search(rf"^#+ {re.escape(heading)}\n(?:(?![#|]).*\n)*((?:\|.*\n?)+)", page, re.M)
        if found is None:
            raise DataError(f"the page has no table under the heading {heading!r}")
        page = page[: found.start(1)] + table + "\n" + page[found.end(1) :]
    return page


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = [["–" if cell is None else str(cell) for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def _number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "unbounded"
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def _duration(microseconds: float) -> str:
    scale, unit = (1, "µs") if microseconds < 1000 else (1000, "ms")
    return f"{_number(microseconds / scale, 3)} {unit}"


def _figure2(bands: dict[str, Any]) -> str:
    rows = [(_ENCLOSURES[name], _number(b["mean_width"]), b["misses"]) for name, b in bands.items()]
    return _table(["Method", "Mean width", "Misses"], rows)


def _figure3(figure: dict[str, Any]) -> str:
    rows = [
        (f"({case})", _ENCLOSURES[name], *map(_number, tube["final_widths"]), tube["misses"])
        for case, tubes in figure["cases"].items()
        for name, tube in tubes.items()
    ]
    rows.append((None, "True set", *map(_number, figure["true_widths"]), None))
    return _table(["Case", "Method", "`px`", "`py`", "`theta`", "Misses"], rows)


def _near_hover(found: list[dict[str, Any]]) -> str:
    rows = [
        (
            f"±{row['noise']}" if row["noise"] else "None",
            _ENCLOSURES[row["method"]],
            _number(row["median_width"], 3),
            f"{row['misses']} of {row['draws']}",
        )
        for row in found
    ]
    return _table(["Derivative noise", "Method", "Median width", "Misses"], rows)


def _task(by_method: dict[str, Any], runs_on: bool) -> str:
    header = ["Method", "Reached", *["There at the end"] * runs_on, "Median steps", "Mean cost"]
    rows = [
        (
            _LABELS[name],
            f"{row['reached']} of {row['starts']}",
            *[f"{row['at_goal_at_end']} of {row['starts']}"] * runs_on,
            row["median_steps"] and _number(row["median_steps"]),
            _number(row["mean_accumulated_cost"]),
            None if row["violations"] is None else f"{row['certified_ticks']} of {row['ticks']}",
            row["violations"],
        )
        for name, row in by_method.items()
    ]
    return _table([*header, "Certified steps", "Violations"], rows)


def _times(comparison: dict[str, Any]) -> str:
    def cell(row: dict[str, Any]) -> str:
        median, mean = _duration(row["median_step_us"]), _duration(row["mean_step_us"])
        return f"{median} ({_number(row['median_step_q'], 3)} Q), mean {mean}"

    rows = [
        (label, *(cell(task[name]) if name in task else None for task in comparison.values()))
        for name, label in _LABELS.items()
        if any(name in task for task in comparison.values())
    ]
    return _table(["Method", *map(str.capitalize, comparison)], rows)
