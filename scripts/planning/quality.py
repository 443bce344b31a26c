"""How well a horizon controls, from an empty memory and with default settings."""

import hashlib
import importlib
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

import datatanumba as dn
from datatanumba._base.files import write_text
from scripts.planning import plants

_HERE = Path(__file__).resolve().parent


def _outside_costs(name: str, seeds: int, folder: Path) -> list[float]:
    """Return the outside controller's costs. They are kept until its code or the plants change."""
    sources = b"".join((_HERE / file).read_bytes() for file in ("outside.py", "plants.py"))
    path = folder / f"outside-{name}-{hashlib.sha256(sources).hexdigest()[:12]}.json"
    costs: list[float] = json.loads(path.read_text()) if path.exists() else []
    for seed in range(len(costs), seeds):
        from scripts.planning.outside import closed_loop_cost

        costs.append(closed_loop_cost(plants.PLANTS[name](seed)))
        write_text(path, json.dumps(costs) + "\n")
    return costs[:seeds]


def goals(seeds: int, folder: Path) -> dict[str, Any]:
    """Fly each plant with exact derivatives, and then with noisy states alone."""
    results = {}
    for name, make in plants.PLANTS.items():
        exact = [plants.fly(make(seed)) for seed in range(seeds)]
        noisy = [
            plants.fly(r.task, 1e-3 * np.ptp(r.x, axis=0), seed) for seed, r in enumerate(exact)
        ]
        cost = float(np.median([run.cost for run in exact]))
        outside = float(np.median(_outside_costs(name, seeds, folder)))
        results[name] = {
            "arrived": sum(run.arrived for run in exact) / seeds,
            "cost": cost,
            "outside_cost": outside,
            "ratio": cost / outside,
            "noisy_arrived": sum(run.arrived for run in noisy) / seeds,
            "noisy_ratio": float(np.median([run.cost for run in noisy])) / outside,
            "missed_boxes": sum(run.missed for run in exact + noisy),
            "certified": 1 - max(run.share(dn.Status.NO_ENCLOSURE) for run in exact + noisy),
        }
    return results


def climb(seeds: int) -> dict[str, Any]:
    """Return the worst overshoot and settling time of the climb from 5 m to 8 m."""
    runs = [plants.fly(plants.climb(seed)) for seed in range(seeds)]
    errors = np.array([run.x[:, 2] - 8 for run in runs])
    last_outside = np.flatnonzero((np.abs(errors) >= 0.05).any(axis=0))[-1]
    return {"planar": {"overshoot": errors.max(), "settled": (last_outside + 2) * runs[0].task.dt}}


def gymnasium(seeds: int) -> dict[str, Any]:
    """Play the two examples."""
    sys.path.insert(0, str(_HERE.parents[1] / "examples"))
    pendulum, pole = map(importlib.import_module, ("gym_pendulum", "gym_cart_pole"))
    returns, _, controllers = zip(*map(pendulum.episode, range(seeds)), strict=True)
    steps = np.array([pole.episodes(seed) for seed in range(seeds)])
    return {
        "Pendulum-v1": {
            "mean": np.mean(returns),
            "worst": min(returns),
            "missed_boxes": sum(controller.missed_boxes for controller in controllers),
        },
        "InvertedPendulum-v5": {"first": steps[:, 0].min(), "second": steps[:, 1].min()},
    }
