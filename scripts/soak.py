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
from scripts.random_systems import FORMS, IMPERFECTIONS, SIDE_INFORMATION, System, random_system

OPTIONS = (
    "paper", "optimistic", "empty", "differenced", "measured", "constraints", "rate_limit", "delay",
    "jitter", "u0", "overrides", "moving_limits", "episodes", "eased",
)  # fmt: skip
FAULTS = (
    "violations", "false_alarms", "missed_boxes", "crossed_constraints", "bad_commands",
    "broken_promises",
)  # fmt: skip
# The share of the command's systems that also have the feature "guard", a build of its own.
_GUARDED = 0.25


class Plant:
    """A system behind a link that delays its commands, measured at uneven times."""

    def __init__(self, system: System, features: Collection[str], dt: float) -> None:
        rng = system.rng
        self.system, self.dt, self.delay, self.jitter = system, dt, 0.0, 0.0
        self.queued = 0  # The periods of a delay that is counted in ticks, and not in seconds.
        if "delay" in features:
            periods = rng.uniform(0, rng.choice([1, 3, 17]))
            self.queued = int(np.ceil(periods)) if rng.random() < 0.5 else 0
            self.delay = (self.queued or periods) * dt
        if "jitter" in features:
            self.jitter = dt * 10 ** rng.uniform(-3, -0.5)
        if "guard" in features:  # It allows less than a period of jitter over the delay.
            self.jitter = min(self.jitter, 0.99 * dt * dt / (dt + self.delay))
        self.looks = 3 if "guard" in features else 1  # How often a command's period is seen.
        self.path: list[np.ndarray] = []
        self.u0 = system.command() if "u0" in features else None

    def start(self, x: np.ndarray) -> None:
        """Begin an episode at `x`. Without `u0`, unknown commands are on their way."""
        periods = int(np.ceil(self.delay / self.dt)) + 1
        earlier = [
            self.system.command() if self.u0 is None else self.u0 for _ in range(periods + 1)
        ]
        self.x, self.acting = x, earlier.pop()
        self.flight = [(self.delay - (periods - i) * self.dt, u) for i, u in enumerate(earlier)]

    def send(self, u: np.ndarray) -> None:
        """Run until the next measurement."""
        unit = self.system.rng.uniform(-1, 1)
        period = self.dt + self.jitter * (np.sign(unit) if self.system.extreme else unit)
        self.flight.append((self.delay, u))
        self.path = []
        if self.queued:
            self._run(self.flight[-1 - self.queued][1], period)
            del self.flight[0]
            return
        ends = [start for start, _ in self.flight[1:]] + [period]
        for (start, command), end in zip(self.flight, ends, strict=True):
            self._run(command, min(end, period) - max(start, 0.0))
        kept = zip(self.flight, [*ends[:-1], np.inf], strict=True)
        self.flight = [(start - period, command) for (start, command), end in kept if end > period]

    def _run(self, u: np.ndarray, time: float) -> None:
        for _ in range(self.looks if time > 0 else 0):
            self.x, self.acting = self.system.step(self.x, self.acting, u, time / self.looks)
            self.path.append(self.x)


def _limits(system: System, features: Collection[str], x: np.ndarray, dt: float) -> tuple[Any, Any]:
    C = system.rng.normal(size=(2, system.n))
    constraints = C, C @ x + system.rng.uniform(0, 0.3, 2)
    rate_limit = np.ptp(system.limits, axis=0) * system.rng.uniform(0.1, 0.5) / dt
    return (
        constraints if "constraints" in features else None,
        rate_limit if "rate_limit" in features else None,
    )


def _can_difference(inclusion: dn.Inclusion) -> bool:
    """Some models, such as one with a square root, give no bound on their slopes."""
    try:
        inclusion._check_can_difference()
    except dn.ModelError:
        return False
    return True


def _controller(plant: Plant, features: Collection[str]) -> dn.Controller:
    system = plant.system
    rng, model = system.rng, system.model
    method = "paper" if "paper" in features and "curvature" not in features else "joint"
    inclusion = dn.Inclusion(model, int(rng.choice([8, 16, 32, 40])), method)
    X, Xdot, U, x = system.trajectory(0 if "empty" in features else 15, plant.dt)
    inclusion.fit(X, Xdot, U)
    plant.start(x)
    constraints, rate_limit = _limits(system, features, x, plant.dt)
    differenced = [name for name in model.states if rng.random() < 0.7]
    can_difference = "differenced" in features and _can_difference(inclusion)
    return dn.Controller(
        inclusion,
        dn.Cost.tracking(model, dict.fromkeys(model.states, 0.0)),
        plant.dt,
        "optimistic" if "optimistic" in features else "idealistic",
        constraints=constraints,
        rate_limit=rate_limit,
        differenced=differenced if can_difference else False,
        u0=plant.u0,
        delay=plant.delay,
        jitter=plant.jitter,
        safe_horizon=plant.dt * 10 ** rng.uniform(0.5, 2) if "guard" in features else None,
    )


def fly(seed: int, features: Collection[str], ticks: int) -> Counter[str]:
    """Run one closed loop, and count its ticks, its certified ticks and its `FAULTS`."""
    if "guard" in features:
        features = {*features} - {"paper"}
    system = random_system(seed, features)
    rng, tally = system.rng, Counter[str]()
    plant = Plant(system, features, 10 ** rng.uniform(-2.5, -1.3))
    controller = _controller(plant, features)
    if "guard" in features and "eased" in features:  # Few of these systems would come to it.
        controller._control["guard.fallback.eased"] = True
    last, applied, promised = plant.u0, None, 0
    for tick in range(ticks):
        if np.abs(plant.x).max() > 50:
            break
        if tick % 40 == 0:
            controller.set_target(rng.uniform(-1, 1, system.n))
        if "moving_limits" in features and rng.random() < 0.1:
            limits = _limits(system, features, plant.x, plant.dt)
            controller.constraints, controller.rate_limit = limits
            promised = min(
                promised, int(controller.safe_for / (plant.dt - plant.jitter) + 1e-6) - 1
            )
        if "episodes" in features and rng.random() < 0.02:
            controller.reset()
            plant.start(rng.uniform(-1, 1, system.n))
            last, applied, promised = plant.u0, None, 0
        seen, xdot, reading = system.measure(plant.x, plant.acting)
        if promised > 0 and tick % 60 > 30:  # No new proof is possible, so the last one is used.
            xdot = xdot * np.nan
        u = controller.step(
            seen, xdot, reading if "measured" in features else None, applied=applied
        )
        applied = system.command() if "overrides" in features and rng.random() < 0.1 else None
        plant.send(u if applied is None else applied)
        tally["ticks"] += 1
        tally["false_alarms"] += dn.Status.MODEL_CHANGED in controller.status
        tally["iteration_limits"] += dn.Status.ITERATION_LIMIT in controller.status
        tally["bad_commands"] += not system.model.input_limits.contains(u)
        if (rate_limit := controller.rate_limit) is not None and last is not None:
            tally["bad_commands"] += bool((np.abs(u - last) > rate_limit * plant.dt).any())
        if applied is None:  # The promises are for the command that was returned.
            _judge(controller, plant.x, tally)
            promised = _judge_promise(controller, plant, promised, tally)
        else:
            promised = 0
        last = u if applied is None else applied
    tally["missed_boxes"] = controller.missed_boxes
    return tally


def _judge(controller: dn.Controller, x: np.ndarray, tally: Counter[str]) -> None:
    tally["certified"] += controller.certified
    tally["violations"] += controller.certified and not controller.next_state.contains(x)
    if controller.constraints and dn.Status.CONSTRAINT_RELAXED not in controller.status:
        C, d = controller.constraints
        tally["crossed_constraints"] += bool((C @ x > d).any())


def _judge_promise(
    controller: dn.Controller, plant: Plant, promised: int, tally: Counter[str]
) -> int:
    """Check a period, with `promised` periods owed before it. Return how many are owed after."""
    path, periods = plant.path, int(controller.safe_for / (plant.dt - plant.jitter) + 1e-6)
    broken = periods < promised
    if (tube := controller.safe_tube) is not None:
        broken |= not dn.Box(tube.swept.lo[0], tube.swept.hi[0]).contains(path)
        if controller.constraints:
            C, d = controller.constraints
            broken |= bool((path @ C.T > d).any())
        tally["promised"] += 1
        tally["counted_down"] += periods == promised
    tally["broken_promises"] += broken
    return periods - 1


def soak(certified_ticks: int, first_seed: int = 0, guarded: float = 0.0) -> Counter[str]:
    """Fly systems with random features until enough ticks are certified."""
    tally, seed = Counter[str](), first_seed
    with tqdm(total=certified_ticks, unit="tick", disable=None) as bar:
        while tally["certified"] < certified_ticks:
            rng = np.random.default_rng([seed, 1])
            names = (*SIDE_INFORMATION, *FORMS, *IMPERFECTIONS, *OPTIONS)
            features = [name for name in names if rng.random() < (0.1 if name == "paper" else 0.4)]
            features += ["guard"] * (rng.random() < guarded)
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
    tally = soak(arguments.ticks, arguments.seed, _GUARDED)
    for name in (
        "systems",
        "ticks",
        "certified",
        "promised",
        "counted_down",
        "iteration_limits",
        *FAULTS,
    ):
        print(f"{name:20} {tally[name]:>10,}")
    return int(any(tally[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
