"""Plants with hard limits, ways to drive them at those limits, and a judge of the guard's promise.

The truth shares no code with the library. All noise is drawn at its bounds.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import datatanumba as dn

DRIVERS = ("goal", "random", "hostile")
_SUBSTEPS = 2


@dataclass
class Plant:
    """A true plant, what the controller is told, and a goal beyond its limits `C x <= d`."""

    rate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    spec: dict[str, Any]
    start: np.ndarray
    C: np.ndarray
    d: np.ndarray
    goal: dict[str, float]
    hostile: Callable[[np.ndarray, float], list[float]]  # A command, from the state and the time.
    dt: float
    seconds: float
    horizon: float
    options: dict[str, Any] = field(default_factory=dict)


def cart(rng: np.random.Generator) -> Plant:
    """A cart with a wall at 10 m."""
    gain, drag = rng.uniform(0.6, 1.2), rng.uniform(0.05, 0.3)
    spec = {
        "states": ["p", "v"],
        "inputs": {"u": (-2, 2)},
        "f": {"p": {"known": "v"}, "v": {"terms": ["v"]}},
        "G": {"v": {"u": {"terms": ["1"]}}},
        "noise": {"state": {"p": 0.005, "v": 0.005}, "derivative": {"v": 0.02}},
        "disturbance": {"v": 0.05},
    }
    return Plant(
        lambda x, u: np.array([x[1], gain * u[0] - drag * x[1]]),
        spec,
        np.zeros(2),
        np.array([[1.0, 0.0]]),
        np.array([10.0]),
        {"p": 12.0},
        lambda x, t: [2.0],
        0.02,
        12.0,
        3.0,
    )


def headway(rng: np.random.Generator) -> Plant:
    """A car that must stay 1.8 s behind a slower one."""
    mass, lead = rng.uniform(1400, 1900), rng.uniform(12, 16)
    top = 0.3 * 9.81 * 1650
    drag = {"1": (-0.01, 0), "v": (-0.01, 0), "v**2": (-0.001, 0)}
    spec = {
        "states": ["v", "gap"],
        "inputs": {"F": (-top, top)},
        "f": {"v": {"terms": drag}, "gap": {"known": "-v", "terms": ["1"]}},
        "G": {"v": {"F": {"terms": ["1"]}}},
        "noise": {"state": {"v": 0.01, "gap": 0.02}, "derivative": {"v": 0.02, "gap": 0.05}},
        "disturbance": {"v": 0.05},
    }
    return Plant(
        lambda x, u: np.array([(u[0] - 0.1 - 5 * x[0] - 0.25 * x[0] ** 2) / mass, lead - x[0]]),
        spec,
        np.array([18.0, 100.0]),
        np.array([[1.8, -1.0]]),
        np.array([0.0]),
        {"v": 24.0},
        lambda x, t: [top],
        0.02,
        20.0,
        2.0,
    )


def quadrotor(rng: np.random.Generator) -> Plant:
    """A planar quadrotor between a floor and two walls."""
    mass, inertia = rng.uniform(1.15, 1.6), rng.uniform(0.04, 0.08)

    def rate(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        thrust = u[0] + u[1]
        ax = (-0.25 * x[1] - thrust * math.sin(x[4])) / mass
        ay = (-0.25 * x[3] + thrust * math.cos(x[4])) / mass - 9.81
        return np.array(
            [x[1], ax, x[3], ay, x[5], (0.5 * (u[1] - u[0]) - 0.02255 * x[5]) / inertia]
        )

    def both(term: str, lo: float, hi: float) -> dict[str, Any]:
        return {name: {"terms": {term: (lo, hi)}} for name in ("T1", "T2")}

    def dive_at_the_wall(x: np.ndarray, t: float) -> list[float]:
        turn = -8.0 * (x[4] + 0.8) - 1.0 * x[5]
        return [4.0 - turn, 4.0 + turn]

    states = ["px", "vx", "py", "vy", "phi", "omega"]
    spec = {
        "states": states,
        "inputs": {"T1": (0, 18.4), "T2": (0, 18.4)},
        "f": {
            "px": {"known": "vx"},
            "py": {"known": "vy"},
            "phi": {"known": "omega"},
            "vx": {"terms": {"vx": (-0.5, 0)}},
            "vy": {"known": -9.81, "terms": {"vy": (-0.5, 0)}},
            "omega": {"terms": {"omega": (-1, 0)}},
        },
        "G": {
            "vx": both("sin(phi)", -1, -0.5),
            "vy": both("cos(phi)", 0.5, 1),
            "omega": both("1", -20, 20),
        },
        "noise": {
            "state": dict.fromkeys(states, 0.001),
            "derivative": {"vx": 0.02, "vy": 0.02, "omega": 0.1},
        },
        "disturbance": {"vx": 0.05, "vy": 0.05},
    }
    C = np.zeros((3, 6))
    C[0, 0], C[1, 0], C[2, 2] = 1.0, -1.0, -1.0
    start, goal = np.array([0.0, 0, 2, 0, 0, 0]), {"px": 3.0, "py": 2.0, "phi": 0.0}
    return Plant(
        rate, spec, start, C, np.array([2.0, 2, 0]), goal, dive_at_the_wall, 0.01, 6.0, 1.5
    )


PLANTS = {"cart": cart, "headway": headway, "quadrotor": quadrotor}


@dataclass
class Record:
    """One run. `room` is the least distance from any limit during each period."""

    safe_for: np.ndarray
    room: np.ndarray
    status: np.ndarray
    states: np.ndarray
    commands: np.ndarray
    nanoseconds: np.ndarray
    dt: float

    @property
    def broken_promises(self) -> int:
        """How many periods crossed a limit within a time that had been promised."""
        ticks = np.arange(len(self.room))
        promised = np.maximum.accumulate(ticks + np.round(self.safe_for / self.dt))
        return int(np.sum((self.room < 0) & (ticks < promised)))

    def share_safe(self, seconds: float) -> float:
        """Return the share of the ticks after the first promise that had one this long."""
        return float(np.mean(self.safe_for[np.argmax(self.safe_for > 0) :] >= seconds))


def guarded(plant: Plant, driver: str, safe_horizon: float = 1.0, **options: Any) -> dn.Controller:
    """Return a guarded controller with an empty memory: a planner, a one-step one, or a filter."""
    model = dn.Model.from_dict(plant.spec)
    goal = plant.goal if driver in ("goal", "step") else dict.fromkeys(model.inputs, 0.0)
    options = ({"horizon": plant.horizon} if driver == "goal" else {}) | plant.options | options
    cost, limits = dn.Cost.tracking(model, goal), (plant.C, plant.d)
    return dn.Controller(
        dn.Inclusion(model),
        cost,
        plant.dt,
        constraints=limits,
        safe_horizon=safe_horizon,
        **options,
    )


def drive(
    plant: Plant,
    driver: str,
    controller: dn.Controller,
    rng: np.random.Generator,
    meddle: Callable[[int, np.ndarray], None] = lambda tick, measured: None,
) -> Record:
    """Run the loop. `meddle` may change the controller or the measurement before each tick."""
    model, dt, ticks = controller.inclusion.model, plant.dt, round(plant.seconds / plant.dt)
    noise, (lo, hi) = plant.spec["noise"], model.input_limits
    bounds = [noise["state"], noise["derivative"], plant.spec["disturbance"]]
    sizes = np.array([[bound.get(name, 0.0) for name in model.states] for bound in bounds])
    errors = sizes * rng.choice([-1.0, 1.0], (ticks, *sizes.shape))
    errors[:, 2] = np.repeat(errors[:: ticks // 8, 2], ticks // 8, axis=0)[:ticks]  # Gusts last.
    lag = np.array([plant.spec.get("lag", {}).get(name, 0.0) for name in model.inputs])
    late = round(model.delay / dt * _SUBSTEPS)
    acting = np.broadcast_to(plant.options.get("u0", (lo + hi) / 2), lo.shape)
    x, xdot, wanted, queue, rows = plant.start, None, acting, [acting] * late, []
    for tick in range(ticks):
        if driver == "hostile":
            wanted = np.clip(plant.hostile(x, tick * dt), lo, hi)
        elif driver == "random" and rng.random() < 0.05:
            wanted = rng.uniform(lo, hi)
        if driver in ("hostile", "random"):
            controller.set_target(inputs=wanted)
        measured, push, h = x + errors[tick, 0], errors[tick, 2], dt / _SUBSTEPS
        if jitter := plant.options.get("jitter", 0.0):
            h += jitter / _SUBSTEPS * np.sign(math.sin(tick / 40))
        left = [np.exp(-s * h / np.maximum(lag, 1e-300)) * (lag > 0) for s in (0, 0.5, 1)]
        meddle(tick, measured)
        start = time.perf_counter_ns()
        u = controller.step(measured, xdot)
        spent, room = time.perf_counter_ns() - start, np.inf
        for _ in range(_SUBSTEPS):
            queue.append(u)
            goal = queue.pop(0)
            first, middle, acting = (goal + (acting - goal) * share for share in left)
            k1 = plant.rate(x, first) + push
            k2 = plant.rate(x + h / 2 * k1, middle) + push
            k3 = plant.rate(x + h / 2 * k2, middle) + push
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + plant.rate(x + h * k3, acting) + push)
            room = min(room, (plant.d - plant.C @ x).min())
        xdot = plant.rate(x, acting) + push + errors[tick, 1]
        rows.append((controller.safe_for, room, int(controller.status), x, u, spent))
    safe_for, rooms, status, states, commands, times = map(np.array, zip(*rows, strict=True))
    return Record(safe_for, rooms, status, states, commands, times, dt)
