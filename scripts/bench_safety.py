"""Drive guarded plants at their limits, count broken promises, and time the guarded tick.

python scripts/bench_safety.py [--runs 1000] [--safe-horizon 1.0]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from scripts.latency import clock
from scripts.safety_cases import DRIVERS, PLANTS, drive, guarded


def _run(name: str, driver: str, seed: int, seconds: float) -> list[float]:
    rng = np.random.default_rng(seed)
    plant = PLANTS[name](rng)
    run = drive(plant, driver, guarded(plant, driver, seconds), rng)
    first = np.argmax(run.safe_for > 0) * plant.dt if run.safe_for.any() else np.inf
    crossed, last = run.room.min() < 0, run.room[-len(run.room) // 20 :].mean()
    return [run.broken_promises, crossed, run.share_safe(seconds), first, last]


def limits(runs: int, seconds: float, jobs: int) -> int:
    """Print what became of each plant under each driver. Return the broken promises."""
    print("| Plant | Driver | Runs | Broken promises | Runs that crossed a limit ", end="")
    print("| Ticks with the whole horizon: mean, worst run | First promise: median, worst ", end="")
    print("| Last distance from the limit: median, worst")
    broken = 0
    for name in PLANTS:
        for i, driver in enumerate(DRIVERS):
            work = (delayed(_run)(name, driver, s, seconds) for s in range(i, runs, len(DRIVERS)))
            faults, crossed, share, first, last = np.transpose(Parallel(jobs)(work))
            broken += int(faults.sum())
            distance = f"{np.median(last):.3f}, {last.max():.3f}" if driver != "random" else "-"
            print(
                f"| {name} | {driver} | {len(faults)} | {faults.sum():.0f} | {crossed.sum():.0f} "
                f"| {share.mean():.1%}, {share.min():.1%} "
                f"| {np.median(first):.2f} s, {first.max():.2f} s | {distance}",
                flush=True,
            )
    return broken


def speed(seconds: float) -> None:
    """Print the planar quadrotor's tick, from Python, for each class of input."""
    print("\n| Planar tick | Median | 99th percentile")
    for driver in DRIVERS:
        rng, reference = np.random.default_rng(0), clock.Times()
        plant = PLANTS["quadrotor"](rng)
        controller = guarded(plant, driver, seconds)
        with clock.no_collector():
            run = drive(plant, driver, controller, rng, lambda *_, into=reference: into.add(0))  # type: ignore[misc]
        reference.work = run.nanoseconds.tolist()
        times = reference.summary()
        print(f"| {driver} | {times['p50']:.0f} µs, {times['p50_q']:.1f} Q | {times['p99']:.0f} µs")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000, help="for each plant; 0 only times")
    parser.add_argument("--safe-horizon", type=float, default=1.0, help="in seconds")
    parser.add_argument("--jobs", type=int, default=1, help="processes for the runs")
    arguments = parser.parse_args()
    runs = arguments.runs and max(arguments.runs, len(DRIVERS))
    broken = limits(runs, arguments.safe_horizon, arguments.jobs) if runs else 0
    speed(arguments.safe_horizon)
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main())
