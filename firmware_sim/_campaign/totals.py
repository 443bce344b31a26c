"""A campaign's totals, table and plot."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from datatanumba._base.files import atomic_path
from firmware_sim._base.schema import FORMAT
from firmware_sim._campaign.flights import CONTROLLERS, Result
from firmware_sim._report.text import number, table

Totals = dict[str, Any]

_COLOURS = dict(zip(CONTROLLERS, ("#0b5fa5", "#c1272d", "#e69f00"), strict=True))


def total(results: list[Result], seed: int) -> Totals:
    """Return the contents of campaign.json."""
    faults = sorted({result["fault"] for result in results})
    by_fault = {fault: [r for r in results if r["fault"] == fault] for fault in faults}
    return {
        "format": FORMAT,
        "seed": seed,
        **_group(results),
        "by_fault": {fault: _group(group) for fault, group in by_fault.items()},
        "failures": [
            {key: result[key] for key in ("number", "seed", "fault")} | result["learning"]
            for result in results
            if not result["learning"]["completed"] or result["learning"]["enclosure_violations"]
        ],
    }


def _group(results: list[Result]) -> Totals:
    return {"flights": len(results)} | {name: _controller(results, name) for name in CONTROLLERS}


def _controller(results: list[Result], name: str) -> Totals:
    flights = [result[name] for result in results]
    completed = [flight for flight in flights if flight["completed"]]
    totals: Totals = {
        "completed": len(completed),
        "crashed": sum(flight["outcome"] == "crashed" for flight in flights),
        "enclosure_violations": sum(flight["enclosure_violations"] for flight in flights),
        "lower_rms_than_learning": sum(_beats(r[name], r["learning"]) for r in results),
    }
    for key in ("rms_error_m", "max_error_m", "final_error_m", "certified_share_after_1s"):
        values = [flight[key] for flight in completed]
        totals[f"median_{key}"] = float(np.median(values)) if values else None
    for key in ("takeoff_drift_m", "touchdown_speed_m_s"):
        values = [flight[key] for flight in flights if flight.get(key) is not None]
        totals[f"max_{key}"] = max(values, default=None)
    return totals


def _beats(flight: Result, other: Result) -> bool:
    if not (flight["completed"] and other["completed"]):
        return flight["completed"]
    return flight["rms_error_m"] < other["rms_error_m"]


def describe(totals: Totals, folder: Path) -> str:
    """Return the tables, and a line on each flight that the learning controller failed."""
    head = ["completed", "crashed", "beat learning", "RMS (m)", "worst (m)", "final (m)"]
    rows = [[f"{totals['flights']} flights", *head]]
    for name, label in CONTROLLERS.items():
        one = totals[name]
        wins = "-" if name == "learning" else str(one["lower_rms_than_learning"])
        errors = (number(one[f"median_{key}_error_m"], ".4f") for key in ("rms", "max", "final"))
        rows.append([label, str(one["completed"]), str(one["crashed"]), wins, *errors])
    faults = [["completed, worst error (m)", *CONTROLLERS.values()]]
    for fault, group in totals["by_fault"].items():
        cells = (
            f"{group[name]['completed']}/{group['flights']}, "
            + number(group[name]["median_max_error_m"], ".3f")
            for name in CONTROLLERS
        )
        faults.append([fault, *cells])
    learning = totals["learning"]
    lines = [
        table(rows),
        "",
        table(faults),
        "",
        "Errors are medians over completed flights. The learning controller certified a median of "
        f"{number(learning['median_certified_share_after_1s'], '.1%')} of the ticks after the "
        f"first second, with {learning['enclosure_violations']} enclosure violations in all.",
    ]
    if learning["max_takeoff_drift_m"] is not None:
        lines.append(
            f"At worst it drifted {learning['max_takeoff_drift_m']:.2f} m from the pad, and "
            f"touched down at {number(learning['max_touchdown_speed_m_s'], '.2f')} m/s."
        )
    for failure in totals["failures"]:
        why = failure["reason"] or f"{failure['enclosure_violations']} enclosure violations"
        scenario = folder / "flights" / f"{failure['number']:04d}.toml"
        lines.append(
            f"flight {failure['number']} ({failure['fault']}): {why}; "
            f"see it with: firmware-sim fly {scenario} --seed {failure['seed']}"
        )
    return "\n".join(lines)


def plot(results: list[Result], path: Path) -> None:
    """Draw how many flights stay within each error, and each flight's worst error by fault."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    share, spread = figure.subplots(1, 2)
    faults = sorted({result["fault"] for result in results})
    for offset, (name, label) in enumerate(CONTROLLERS.items()):
        done = [result for result in results if result[name]["completed"]]
        errors = [result[name]["max_error_m"] for result in done]
        label = f"{label}: {len(done)} of {len(results)}"
        counts = np.arange(1, len(done) + 1)
        share.step(sorted(errors), counts, ".-", where="post", color=_COLOURS[name], label=label)
        rows = [faults.index(result["fault"]) + 0.2 * (offset - 1) for result in done]
        spread.plot(errors, rows, "o", ms=4, alpha=0.6, color=_COLOURS[name])
    share.set(ylabel="completed flights within that error", ylim=(0, 1.03 * len(results)))
    share.legend(loc="best", fontsize=8)
    spread.set_yticks(range(len(faults)), faults)
    for axes in (share, spread):
        axes.set(xlabel="worst error of the flight (m)", xlim=(0, None))
        axes.grid(alpha=0.25)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100)
