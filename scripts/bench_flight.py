"""Fly built-in scenarios with several seeds, and print the worst of each figure."""

import argparse
import logging
import sys
from pathlib import Path
from typing import Any

import joblib

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from firmware_sim import _scenario
from firmware_sim._firmware.boot import boot
from firmware_sim._report.summary import summarise
from firmware_sim._runs.flight import fly_in_process
from firmware_sim._world.world import World

_SCENARIOS = (
    "sortie", "any-vehicle", "waypoints", "rotor-damage", "delay", "no-rotor-speeds", "unknown-lag",
    "three-rotors", "lost-rotor", "rotorpy-damage", "rotorpy-crazyflie", "figure-eight", "bad-link",
    "planar-waypoints", "planar-climb", "planar-damage", "planar-payload", "paper-speed",
    "paper-altitude", "paper-altitude-horizon",
)  # fmt: skip


def fly(name: str, seed: int) -> dict[str, Any]:
    """Return the summary of one flight."""
    logging.disable(logging.WARNING)
    scenario = _scenario.load(name)
    world = World(scenario, seed)
    return summarise(world, fly_in_process(world, boot(scenario.firmware, seed)))


def _worst(rows: list[dict[str, Any]], key: str, form: str) -> str:
    values = [row[key] for row in rows if row.get(key) is not None]
    return format(max(values), form) if values else ""


def row(name: str, flights: list[dict[str, Any]]) -> str:
    """Return one line of the table."""
    changes = [change for flight in flights for change in flight["changes"]]
    steps = [flight["step"] for flight in flights if flight.get("step")]
    ticks = (
        _worst(changes, f"ticks_to_{event}", "d") for event in ("detect", "certify", "recover")
    )
    cells = [
        name,
        f"{sum(flight['completed'] for flight in flights)}",
        f"{sum(flight['enclosure_violations'] for flight in flights)}",
        f"{sum(max(flight['model_changes'] - len(flight['changes']), 0) for flight in flights)}",
        f"{min(flight['certified_share_after_1s'] for flight in flights):.1%}",
        ", ".join(filter(None, ticks)),
        _worst(changes, "max_error_m", ".3f"),
        *(_worst(flights, key, ".3f") for key in ("final_error_m", "rms_error_m")),
        *(_worst(flights, key, ".2f") for key in ("takeoff_drift_m", "touchdown_speed_m_s")),
        *(_worst(steps, key, ".3f") for key in ("overshoot", "settled_s")),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=_SCENARIOS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    print(
        "| Scenario | Completed | Violations | Extra flags | Certified | Ticks from the fault "
        "| Error after it | Final error | RMS error | Drift | Touchdown | Overshoot | Settled |"
    )
    with joblib.Parallel(options.jobs) as parallel:
        for name in options.scenarios:
            flights = parallel(joblib.delayed(fly)(name, seed) for seed in range(options.seeds))
            print(row(name, flights), flush=True)


if __name__ == "__main__":
    main()
