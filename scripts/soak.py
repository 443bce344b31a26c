"""Control random systems, and count certified ticks whose box misses the true next state.

python scripts/soak.py --ticks 1000000
"""

import argparse
import sys
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import datatanumba as dn
from scripts.random_systems import IMPERFECTIONS, SIDE_INFORMATION, System, random_system

OPTIONS = ("paper", "optimistic", "empty", "differenced", "measured", "constraints", "rate_limit")
FAULTS = ("violations", "false_alarms", "crossed_constraints", "bad_commands")


def _controller(system: System, features: Collection[str], dt: float) -> tuple[Any, ...]:
    rng, model = system.rng, system.model
    method = "paper" if "paper" in features else "joint"
    inclusion = dn.Inclusion(model, int(rng.choice([8, 16, 32, 40])), method)
    X, Xdot, U, x = system.trajectory(0 if "empty" in features else 15, dt)
    inclusion.fit(X, Xdot, U)
    C = rng.normal(size=(2, system.n))
    constraints = (C, C @ x + rng.uniform(0, 0.3, 2)) if "constraints" in features else None
    rate_limit = np.ptp(system.limits, axis=0) * 0.3 / dt if "rate_limit" in features else None
    # A known part with a square root in it has no slope bound that interval arithmetic can see.
    differenced = [name for name in model.states if rng.random() < 0.7]
    can_difference = "differenced" in features and "sqrt" not in str(system.spec)
    controller = dn.Controller(
        inclusion,
        dn.Cost.tracking(model, dict.fromkeys(model.states, 0.0)),
        dt,
        "optimistic" if "optimistic" in features else "idealistic",
        constraints=constraints,
        rate_limit=rate_limit,
        differenced=differenced if can_difference else False,
    )
    return controller, x, constraints, rate_limit


def fly(seed: int, features: Collection[str], ticks: int) -> Counter[str]:
    """Run one closed loop, and count its ticks, its certified ticks and its `FAULTS`."""
    system = random_system(seed, features)
    rng, tally = system.rng, Counter[str]()
    dt = 10 ** rng.uniform(-2.5, -1.3)
    controller, x, constraints, rate_limit = _controller(system, features, dt)
    acting, last = system.command(), None
    for tick in range(ticks):
        if np.abs(x).max() > 50:
            break
        if tick % 40 == 0:
            controller.set_target(rng.uniform(-1, 1, system.n))
        seen, xdot, reading = system.measure(x, acting)
        u = controller.step(seen, xdot, reading if "measured" in features else None)
        x, acting = system.step(x, acting, u, dt)
        status = controller.status
        tally["ticks"] += 1
        tally["certified"] += controller.certified
        tally["violations"] += controller.certified and not controller.next_state.contains(x)
        tally["false_alarms"] += dn.Status.MODEL_CHANGED in status
        tally["iteration_limits"] += dn.Status.ITERATION_LIMIT in status
        tally["bad_commands"] += not system.model.input_limits.contains(u)
        if rate_limit is not None and last is not None:
            tally["bad_commands"] += bool((np.abs(u - last) > rate_limit * dt).any())
        if constraints is not None and dn.Status.CONSTRAINT_RELAXED not in status:
            tally["crossed_constraints"] += bool((constraints[0] @ x > constraints[1]).any())
        last = u
    return tally


def soak(certified_ticks: int, first_seed: int = 0) -> Counter[str]:
    """Fly systems with random features until enough ticks are certified."""
    tally, seed = Counter[str](), first_seed
    with tqdm(total=certified_ticks, unit="tick", disable=None) as bar:
        while tally["certified"] < certified_ticks:
            rng = np.random.default_rng([seed, 1])
            names = (*SIDE_INFORMATION, *IMPERFECTIONS, *OPTIONS)
            features = [name for name in names if rng.random() < (0.1 if name == "paper" else 0.4)]
            flight = fly(seed, features, 200)
            if any(flight[fault] for fault in FAULTS):
                bar.write(f"seed {seed} with {features}: {dict(flight)}")
            tally.update(flight, systems=1)
            bar.update(flight["certified"])
            seed += 1
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ticks", type=int, default=1_000_000, help="certified ticks to collect")
    parser.add_argument("--seed", type=int, default=0, help="the first system's seed")
    arguments = parser.parse_args()
    tally = soak(arguments.ticks, arguments.seed)
    for name in ("systems", "ticks", "certified", "iteration_limits", *FAULTS):
        print(f"{name:20} {tally[name]:>10,}")
    return int(any(tally[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
