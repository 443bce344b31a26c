"""Plants on which a one-step cost fails, with true but loose side information, and a loop."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import datatanumba as dn

CONSTANT = {"lipschitz": 0}


@dataclass(frozen=True)
class Task:
    """A plant with its goal. `rate` takes NumPy arrays, or lists of CasADi symbols."""

    rate: Callable[[Any, Any], Sequence[Any]]
    model: dict[str, Any]
    start: Sequence[float]
    goal: dict[str, float]
    dt: float
    ticks: int
    horizon: float
    tolerance: float

    def having(self, **changes: Any) -> "Task":
        """Return the task with other fields, or with other tables in its model."""
        fields = {key: changes.pop(key) for key in vars(self).keys() & changes.keys()}
        fields.setdefault("model", self.model | changes)
        return replace(self, **fields)

    def controller(self, **options: Any) -> dn.Controller:
        """Return a controller with an empty memory and the plain tracking cost."""
        model = dn.Model(**self.model)
        cost = dn.Cost.tracking(model, self.goal)
        options.setdefault("horizon", self.horizon)
        return dn.Controller(dn.Inclusion(model), cost, self.dt, **options)

    def errors(self, states: np.ndarray) -> np.ndarray:
        """Return the distances from the goal, one column for each of its states."""
        columns = [self.model["states"].index(name) for name in self.goal]
        return states[:, columns] - list(self.goal.values())

    def cost(self, states: np.ndarray) -> float:
        """Return the squared errors, summed over time."""
        return self.dt * float((self.errors(states) ** 2).sum())

    def advance(self, x: np.ndarray, acting: Sequence[np.ndarray]) -> np.ndarray:
        """Take a Runge-Kutta step, given the input at its start, middle and end."""
        dt, slopes = self.dt, [np.array(self.rate(x, acting[0]))]
        for share, u in ((0.5, acting[1]), (0.5, acting[1]), (1.0, acting[2])):
            slopes.append(np.array(self.rate(x + share * dt * slopes[-1], u)))
        return x + dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


@dataclass(frozen=True)
class Run:
    """What happened after each tick."""

    task: Task
    controller: dn.Controller
    x: np.ndarray
    xdot: np.ndarray
    u: np.ndarray
    status: np.ndarray
    missed: int  # Certified boxes that did not hold the true state.

    @property
    def cost(self) -> float:
        """The squared errors, summed over time."""
        return self.task.cost(self.x)

    @property
    def error(self) -> float:
        """The largest distance from the goal in the last twentieth of the run."""
        return float(np.abs(self.task.errors(self.x[-len(self.x) // 20 :])).max())

    @property
    def arrived(self) -> bool:
        """Whether the run ended within the tolerance, and stayed there."""
        return self.error < self.task.tolerance

    def share(self, flag: dn.Status) -> float:
        """Return the share of the ticks with a flag."""
        return float(np.mean(self.status & int(flag) > 0))


def fly(
    task: Task,
    noise: np.ndarray | None = None,
    seed: int = 0,
    controller: dn.Controller | None = None,
    before_tick: Callable[[int, dn.Controller], object] | None = None,
    **options: Any,
) -> Run:
    """Run the loop. With bounds on the `noise` of the states, there is no derivative sensor.

    The plant has the model's lag, and the delay of the options in whole periods.
    """
    if noise is not None:
        task = task.having(noise={"state": dict(zip(task.model["states"], noise, strict=True))})
        options["differenced"] = True
    controller = controller or task.controller(**options)
    model, rng = controller.inclusion.model, np.random.default_rng(seed)
    lag = np.array([task.model.get("lag", {}).get(name, 0.0) for name in model.inputs])
    left = np.exp(-np.outer([0, 0.5, 1], task.dt / np.maximum(lag, 1e-300))) * (lag > 0)
    middle = (model.input_limits.lo + model.input_limits.hi) / 2
    actuator = np.zeros(len(lag)) + options.get("u0", middle)
    in_flight = deque([actuator] * round(options.get("delay", 0) / task.dt))
    x, xdot, rows, missed = np.array(task.start, dtype=float), None, [], 0
    for tick in range(task.ticks):
        if before_tick:
            before_tick(tick, controller)
        if noise is None:
            in_flight.append(controller.step(x, xdot))
        else:
            in_flight.append(controller.step(x + noise * rng.uniform(-1, 1, len(x))))
        command, arriving = in_flight[-1], in_flight.popleft()
        acting = arriving + (actuator - arriving) * left
        x, actuator = task.advance(x, acting), acting[2]
        xdot = np.array(task.rate(x, actuator))
        missed += not controller.next_state.contains(x)
        rows.append((x, xdot, command, int(controller.status)))
    states, rates, commands, status = map(np.array, zip(*rows, strict=True))
    return Run(task, controller, states, rates, commands, status, missed)


def _free(lipschitz: float, *depends_on: str) -> dict[str, Any]:
    return {"lipschitz": lipschitz, "depends_on": list(depends_on)}


def cart(seed: int) -> Task:
    """Drive a cart 9 m."""
    rng = np.random.default_rng(seed)
    gain, drag = rng.uniform(0.6, 1.2), rng.uniform(0.05, 0.3)
    model = {
        "states": ["p", "v"],
        "inputs": {"u": (-2, 2)},
        "f": {"p": {"known": "v"}, "v": _free(0.5, "v")},
        "G": {"v": {"u": CONSTANT}},
    }
    return Task(
        lambda x, u: [x[1], gain * u[0] - drag * x[1]],
        model,
        [0, 0],
        {"p": 9.0},
        0.02,
        750,
        3.0,
        0.05,
    )


def cart_pole(seed: int) -> Task:
    """Catch a falling pole, and carry it 0.5 m."""
    rng = np.random.default_rng(seed)
    mass, bob, length = rng.uniform(0.8, 1.3), rng.uniform(0.08, 0.2), rng.uniform(0.4, 0.6)

    def rate(x: Any, u: Any) -> list[Any]:
        s, c = np.sin(x[2]), np.cos(x[2])
        push = (u[0] + bob * s * (length * x[3] ** 2 - 9.81 * c)) / (mass + bob * s * s)
        return [x[1], push, x[3], (9.81 * s - push * c) / length]

    model = {
        "states": ["p", "v", "th", "w"],
        "inputs": {"u": (-15, 15)},
        "domain": {"th": (-0.6, 0.6), "w": (-4, 4)},
        "f": {
            "p": {"known": "v"},
            "v": _free(4, "th", "w"),
            "th": {"known": "w"},
            "w": _free(40, "th", "w"),
        },
        "G": {"v": {"u": _free(0.5, "th")}, "w": {"u": _free(3, "th")}},
    }
    return Task(rate, model, [0, 0, 0.1, 0], {"p": 0.5, "th": 0.0}, 0.01, 800, 2.0, 0.05)


def planar(seed: int) -> Task:
    """Fly a planar quadrotor 2 m across and 3 m up."""
    rng = np.random.default_rng(seed)
    mass, inertia = rng.uniform(1.15, 1.6), rng.uniform(0.04, 0.08)

    def rate(x: Any, u: Any) -> list[Any]:
        thrust = u[0] + u[1]
        across = (-0.25 * x[1] - thrust * np.sin(x[4])) / mass
        up = (-0.25 * x[3] + thrust * np.cos(x[4])) / mass - 9.81
        return [x[1], across, x[3], up, x[5], (-0.02255 * x[5] + 0.5 * (u[1] - u[0])) / inertia]

    rotors = "T1", "T2"
    tilted = dict.fromkeys(rotors, _free(0.9, "phi"))
    model = {
        "states": ["px", "vx", "py", "vy", "phi", "omega"],
        "inputs": dict.fromkeys(rotors, (0, 18.4)),
        "f": {"px": {"known": "vx"}, "py": {"known": "vy"}, "phi": {"known": "omega"}}
        | {"vx": _free(0.3, "vx"), "vy": _free(0.3, "vy"), "omega": _free(0.9, "omega")},
        "G": {"vx": tilted, "vy": tilted, "omega": dict.fromkeys(rotors, CONSTANT)},
    }
    return Task(
        rate, model, [0, 0, 5, 0, 0, 0], {"px": 2.0, "py": 8.0, "phi": 0.0}, 0.01, 600, 1.5, 0.05
    )


def tanks(seed: int) -> Task:
    """Level two of Johansson's four tanks, in the setting that is not minimum-phase."""
    first, second = np.random.default_rng(seed).uniform(3.0, 3.4, 2)

    def rate(x: Any, u: Any) -> list[Any]:
        out = [hole * np.sqrt(1962 * x[i]) for i, hole in enumerate((0.071, 0.057, 0.071, 0.057))]
        a, b = first * u[0], second * u[1]
        inflow = out[2] + 0.43 * a, out[3] + 0.34 * b, 0.66 * b, 0.57 * a
        return [(inflow[i] - out[i]) / area for i, area in enumerate((28, 32, 28, 32))]

    levels = ["h1", "h2", "h3", "h4"]
    model = {
        "states": levels,
        "inputs": {"a": (0, 10), "b": (0, 10)},
        "domain": dict.fromkeys(levels, (0.2, 30)),
        "f": {
            "h1": _free(0.2, "h1", "h3"),
            "h2": _free(0.2, "h2", "h4"),
            "h3": _free(0.2, "h3"),
            "h4": _free(0.2, "h4"),
        },
        "G": {level: {pump: CONSTANT} for level, pump in zip(levels, "abba", strict=True)},
    }
    return Task(rate, model, [12.6, 13, 4.8, 4.9], {"h1": 14.0, "h2": 12.7}, 1.0, 1500, 400.0, 0.1)


def climb(seed: int) -> Task:
    """The planar quadrotor climbs from 5 m to 8 m."""
    return planar(seed).having(goal={"px": 0.0, "py": 8.0, "phi": 0.0})


PLANTS = {"cart": cart, "cart_pole": cart_pole, "planar": planar, "tanks": tanks}
