"""Measure `horizon=`: its cost beside a controller that knows the model, and its speed.

It needs the extras `baselines` and `gym`. TinyMPC is timed too where it is installed, which takes
NumPy 1.26. The exit status is 1 if a required figure is missed.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from datatanumba._base.files import write_text
from scripts.planning import quality, speed

_Results = dict[str, dict[str, dict[str, float]]]
_PARTS: dict[str, Callable[[argparse.Namespace], dict[str, Any]]] = {
    "goals": lambda options: quality.goals(options.seeds, options.out),
    "climb": lambda options: quality.climb(options.seeds),
    "gymnasium": lambda options: quality.gymnasium(options.seeds),
    "ticks": lambda options: speed.ticks(rounds=5),
    "stages": lambda options: speed.stages(rounds=5),
    "worst-case": lambda options: speed.worst_case(repeats=50),
}


def _targets(results: _Results) -> Iterator[tuple[str, float, str, float, float | None]]:
    """Yield a name, the measured value, its relation to the required one, that, and the aim."""
    for name, row in results.get("goals", {}).items():
        yield f"{name}: share that arrives", row["arrived"], ">=", 1, None
        yield f"{name}: the same with noise", row["noisy_arrived"], ">=", 0.9, None
        yield f"{name}: missed boxes", row["missed_boxes"], "<=", 0, None
        yield f"{name}: cost over the outside one's", row["ratio"], "<=", 1.2, 1.05
    for row in results.get("climb", {}).values():
        yield "Climb: overshoot (m)", row["overshoot"], "<=", 0.15, None
        yield "Climb: within 0.05 m from (s)", row["settled"], "<=", 3, None
    if games := results.get("gymnasium"):
        yield "Pendulum-v1: mean return", games["Pendulum-v1"]["mean"], ">=", -250, -170
        yield (
            "InvertedPendulum: second episode",
            games["InvertedPendulum-v5"]["second"],
            ">=",
            1e3,
            None,
        )
    if ticks := results.get("ticks"):
        peer = ticks["TinyMPC"]["p50_q"] if "TinyMPC" in ticks else None
        yield "Planar tick (Q)", ticks["horizon"]["p50_q"], "<=", 5, peer
    if classes := results.get("worst-case"):
        yield "Slowest class over the median", max(c["ratio"] for c in classes.values()), "<=", 4, 2


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/planning"), help="folder for results")
    parser.add_argument(
        "--only", nargs="+", choices=_PARTS, default=list(_PARTS), help="parts to run"
    )
    parser.add_argument("--seeds", type=int, default=20, help="runs of each plant")
    options = parser.parse_args(argv)
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    options.out.mkdir(parents=True, exist_ok=True)
    results: _Results = {}
    for part in options.only:
        results[part] = _PARTS[part](options)
        for name, row in results[part].items():
            print(
                f"{part}, {name}:", *(f"{key} {value:.4g}" for key, value in row.items()), sep="  "
            )
    write_text(options.out / "planning.json", json.dumps(results, indent=2, default=float) + "\n")
    missed = 0
    for name, value, relation, required, aim in _targets(results):
        met = value <= required if relation == "<=" else value >= required
        missed += not met
        wish = "" if aim is None else f", aim {aim:.3g}"
        print(
            f"{'ok' if met else 'MISSED':6} {name:42} {value:8.4g}  ({relation} {required:g}{wish})"
        )
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
