"""Time the tick from Python, on inputs recorded in closed loop. Run it on a quiet machine.

1 Q is one raw quadprog call on a two-variable box QP, timed between the calls under test. The exit
status is 1 if a required figure is missed.
"""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import datatanumba as dn
from datatanumba._base.files import atomic_path, write_text
from firmware_sim._runs.controller_calls import record
from scripts.experiments import data
from scripts.latency import clock, flights, process, solvers, stages, worst_case

_DATA = flights.MODELS.parents[1] / "shared" / "data"
_IDEALISTIC, _OPTIMISTIC = "planar, idealistic", "planar, optimistic"
_LARGE, _FIRMWARE, _SPATIAL = "planar, 320 samples", "planar firmware", "3D firmware"
_TERMS = "planar, with terms"
_FIGURE_3 = "Figure 3 (b), 125 steps"
_PARTS = ("ticks", "flight", "solvers", "worst-case", "stages", "start-up", "memory")


def _median(results: dict[str, Any], name: str) -> float:
    return float(results["ticks"][name]["p50_q"])


def _qp_median(results: dict[str, Any], name: str) -> float:
    return float(results["solvers"][name]["inside"]["p50_q"])


def _slowest(results: dict[str, Any]) -> float:
    return float(max(each["ratio"] for each in results["worst-case"].values()))


# What is measured, its unit, where the result is, the required figure and the aim.
_TARGETS: list[tuple[str, str, Callable[[dict[str, Any]], float], float, float]] = [
    ("Planar tick, idealistic", "Q", lambda r: _median(r, _IDEALISTIC), 0.45, 0.3),
    ("Planar tick, with terms", "Q", lambda r: _median(r, _TERMS), 1, 1),
    ("Planar tick, optimistic", "Q", lambda r: _median(r, _OPTIMISTIC), 2, 1),
    ("3D tick", "Q", lambda r: _median(r, _SPATIAL), 1.9, 1.3),
    ("Flight code / its step", "times", lambda r: r["flight"]["3D"]["over_step"], 1.5, 1.5),
    (_FIGURE_3, "Q", lambda r: _median(r, _FIGURE_3), 150, 150),
    ("Built-in QP, planar", "Q", lambda r: _qp_median(r, _IDEALISTIC), 0.05, 0.02),
    ("Built-in QP, 3D", "Q", lambda r: _qp_median(r, _SPATIAL), 0.05, 0.02),
    ("320 samples / 32", "times", lambda r: _median(r, _LARGE) / _median(r, _IDEALISTIC), 10, 6),
    ("Slowest input class", "times", _slowest, 3, 2),
    ("First command, warm cache", "s", lambda r: r["start-up"]["warm"]["seconds"], 1.5, 1.5),
    ("First command, first run", "s", lambda r: r["start-up"]["cold"]["seconds"], 30, 20),
    ("Planar workspace", "kB", lambda r: r["memory"]["workspace_bytes"] / 1e3, 100, 100),
]


def _figure_3(repeats: int) -> clock.Times:
    samples = (data.read(_DATA) if _DATA.is_dir() else data.generate()).samples
    inclusion = dn.Inclusion(dn.Model.from_toml(flights.MODELS / "unicycle_b.toml"))
    inclusion.fit(samples.X, samples.Xdot, samples.U)
    offset = {"v": (-0.1, 0.1), "omega": (-0.01, 0.01)}
    signal = dn.Signal({"v": "1", "omega": "cos(6*(t - 1.4))"}, offset)
    if dn.reach(inclusion, samples.x, signal, 0.02, 125, 1.5).status != dn.Status.OK:
        raise RuntimeError("the tube of Figure 3 is not certified")
    return clock.repeat(lambda: dn.reach(inclusion, samples.x, signal, 0.02, 125, 1.5), repeats)


def _measure(parts: list[str], quick: bool) -> tuple[dict[str, Any], dict[str, clock.Times]]:
    ticks, rounds = (500, 1) if quick else (3000, 10)
    recordings = {
        _IDEALISTIC: flights.planar_flight(ticks),
        _OPTIMISTIC: flights.planar_flight(ticks, relaxation="optimistic"),
        _TERMS: flights.planar_flight(ticks, model="quadrotor_terms"),
        _LARGE: flights.planar_flight(ticks, capacity=320),
        _FIRMWARE: record("planar-waypoints", ticks),
        _SPATIAL: record("figure-eight", ticks),
    }
    two = {name: recordings[name] for name in (_IDEALISTIC, _SPATIAL)}
    results: dict[str, Any] = {}
    times = {}
    with clock.no_collector():
        if "ticks" in parts:
            times = {
                name: flights.time_ticks(flight, rounds) for name, flight in recordings.items()
            }
            times[_FIGURE_3] = _figure_3(ticks)
            results["ticks"] = {name: each.summary() for name, each in times.items()}
        if "flight" in parts:
            results["flight"] = {
                "planar": flights.time_flight_code(
                    recordings[_FIRMWARE], "planar-waypoints", rounds
                ),
                "3D": flights.time_flight_code(recordings[_SPATIAL], "figure-eight", rounds),
            }
        if "solvers" in parts:
            results["solvers"] = {name: solvers.compare(flight, 10) for name, flight in two.items()}
        if "worst-case" in parts:
            results["worst-case"] = worst_case.measure(*((3, 20) if quick else (20, 300)))
        if "stages" in parts:
            results["stages"] = {name: stages.breakdown(flight) for name, flight in two.items()}
            results["instructions in the loops over samples"] = stages.instruction_mix()
    if "start-up" in parts:
        results["start-up"] = {"warm": process.start_up(False, 1 if quick else 5)}
        if not quick:
            results["start-up"]["cold"] = process.start_up(True, 1)
    if "memory" in parts and sys.platform == "linux":
        results["memory"] = process.memory_growth(10**4 if quick else 10**7)
    return results, times


def _show(name: str, value: Any, indent: str = "") -> None:
    if any(isinstance(item, dict) for item in value.values()):
        print(f"{indent}{name}")
        for key, item in value.items():
            if isinstance(item, dict):
                _show(key, item, indent + "  ")
    else:
        cells = (f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in value.items())
        print(f"{indent + name:34} {', '.join(cells)}")


def _judge(results: dict[str, Any]) -> list[dict[str, Any]]:
    verdicts = []
    for name, unit, find, required, aim in _TARGETS:
        try:
            value = find(results)
        except KeyError:
            continue  # That part was not run.
        verdict = "meets the aim" if value <= aim else "met" if value <= required else "MISSED"
        print(f"{name:28} {value:8.3g} {unit:6} required {required:<5} aim {aim:<5} {verdict}")
        verdicts.append({"name": name, "value": value, "unit": unit, "met": value <= required})
    return verdicts


def _plot(times: dict[str, clock.Times], path: Path) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for name, each in times.items():
        if name != _FIGURE_3:
            axes.loglog(
                np.sort(each.work) / 1e3, np.linspace(1, 0, len(each.work), False), label=name
            )
    axes.axvline(times[_IDEALISTIC].summary()["q_us"], color="grey", linestyle=":", label="1 Q")
    axes.set(xlabel="time of one step from Python (µs)", ylabel="share of ticks that took longer")
    axes.legend()
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/latency"), help="folder for results")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS, help="parts to run")
    parser.add_argument("--quick", action="store_true", help="few calls, and no first-ever run")
    options = parser.parse_args(argv)
    options.out.mkdir(parents=True, exist_ok=True)
    results, times = _measure(options.only, options.quick)
    print("Times are in microseconds.")
    for name, value in results.items():
        _show(name, value)
    print()
    results["targets"] = _judge(results)
    write_text(options.out / "latency.json", json.dumps(results, indent=2) + "\n")
    if times:
        _plot(times, options.out / "latency.png")
    return int(not all(target["met"] for target in results["targets"]))


if __name__ == "__main__":
    sys.exit(main())
