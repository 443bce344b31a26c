"""Time the planar quadrotor's tick with a horizon, from Python."""

import copy
import importlib.util
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.linalg

import datatanumba as dn
from scripts.latency.clock import Times, no_collector, now
from scripts.latency.worst_case import _Repeater
from scripts.planning import plants

_TASK = plants.planar(0).having(ticks=1200)
_WAYPOINTS = ((2.0, 8.0), (0.0, 6.0), (-1.0, 7.0), (1.0, 5.0))
_LEG = 300
_WALLS = {"px": (-3.0, 3.0), "py": (4.0, 9.0), "phi": (-0.8, 0.8)}


def _target(tick: int) -> np.ndarray:
    px, py = _WAYPOINTS[tick // _LEG % len(_WAYPOINTS)]
    return np.array([px, 0, py, 0, 0, 0])


def _flight(**options: Any) -> list[tuple[np.ndarray, np.ndarray, Any]]:
    """Return the target and the measurements of each tick of a flight between waypoints."""
    run = plants.fly(_TASK, before_tick=lambda i, c: c.set_target(_target(i)), **options)
    seen = [(np.array(_TASK.start, dtype=float), None), *zip(run.x, run.xdot, strict=True)]
    return [(_target(i), *seen[i]) for i in range(_TASK.ticks)]


@contextmanager
def _no_output() -> Iterator[None]:
    """TinyMPC prints a line for each solve, from C++."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _tinympc() -> Callable[[Times], None]:
    """Return a timed flight of TinyMPC, with 20 stages of the true model at hover.

    Its stages are one period long, so it looks 0.2 s ahead, and its weights are chosen to suit.
    """
    import tinympc

    rest = np.zeros(6)
    hover = np.full(2, 9.81 / (_TASK.rate(rest, [1.0, 1.0])[3] + 9.81))
    slopes = [np.array(_TASK.rate(1e-6 * e[:6], hover + 1e-6 * e[6:])) / 1e-6 for e in np.eye(8)]
    step = scipy.linalg.expm(np.vstack([np.transpose(slopes), np.zeros((2, 8))]) * _TASK.dt)
    solver = tinympc.TinyMPC()
    weights = np.diag([10.0, 1, 10, 1, 10, 0.1]), 0.1 * np.eye(2)
    solver.setup(step[:6, :6], step[:6, 6:], *weights, 20, u_min=-hover, u_max=18.4 - hover)

    @_no_output()
    def fly(times: Times) -> None:
        x = np.array(_TASK.start, dtype=float)
        for tick in range(_TASK.ticks):
            error = x - _target(tick)
            start = now()
            solver.set_x0(error)
            u = solver.solve()["controls"]
            times.add(now() - start)
            x = _TASK.advance(x, [np.clip(hover + np.ravel(u), 0, 18.4)] * 3)
        if not np.abs(error).max() < 0.5:
            raise RuntimeError(f"TinyMPC did not fly the task: it ended {error} off")

    return fly


def _replayer(**options: Any) -> Callable[[Times], None]:
    flight, fresh, out = _flight(**options), _TASK.controller(**options), np.empty(2)

    def fly(times: Times) -> None:
        controller = copy.deepcopy(fresh)
        for target, x, xdot in flight:
            controller.set_target(target)
            start = now()
            controller.step(x, xdot, out=out)
            times.add(now() - start)

    return fly


def _take_turns(flights: dict[str, Callable[[Times], None]], rounds: int) -> dict[str, Any]:
    times = {name: Times() for name in flights}
    with no_collector():
        for _ in range(rounds):
            for name, fly in flights.items():
                fly(times[name])
    return {name: each.summary() for name, each in times.items()}


def ticks(rounds: int) -> dict[str, Any]:
    """Time a flight between waypoints, beside TinyMPC if that is installed."""
    flights = {"horizon": _replayer(), "horizon and walls": _replayer(constraints=_WALLS)}
    if importlib.util.find_spec("tinympc"):
        flights["TinyMPC"] = _tinympc()
    return _take_turns(flights, rounds)


def stages(rounds: int) -> dict[str, Any]:
    """Time a hover, which takes one iteration, for horizons with ever more stages."""
    hover = _TASK.having(goal={"px": 0.0, "py": 5.0, "phi": 0.0}, ticks=300)

    def flight(horizon: float) -> tuple[str, Callable[[Times], None]]:
        run = plants.fly(hover.having(dt=min(0.01, horizon / 15)), horizon=horizon)
        return f"{run.controller._control['planner.path.grid.stages']} stages", _hover(run)

    return _take_turns(dict(map(flight, (0.15, 1.5, 15.0))), rounds)


def _hover(run: plants.Run) -> Callable[[Times], None]:
    def fly(times: Times) -> None:
        controller, x, xdot = copy.deepcopy(run.controller), run.x[-1], run.xdot[-1]
        for _ in range(300):
            start = now()
            u = controller.step(x, xdot)
            times.add(now() - start)
            x = run.task.advance(x, [u] * 3)
            xdot = np.array(run.task.rate(x, u))

    return fly


def _new_target(controller: dn.Controller, x: np.ndarray, xdot: np.ndarray) -> Any:
    controller.set_target(x + np.array([-3, 0, 3, 0, 0, 0]))
    return x, xdot


def _outside(controller: dn.Controller, x: np.ndarray, xdot: np.ndarray) -> Any:
    controller.constraints = {"px": (x[0] + 1, 9), "py": (-9, x[2] - 1), "phi": (-0.8, 0.8)}
    return x, xdot


def _cold(controller: dn.Controller, x: np.ndarray, xdot: np.ndarray) -> Any:
    controller.reset()
    return x, None


def _tiny(controller: dn.Controller, x: np.ndarray, xdot: np.ndarray) -> Any:
    x = np.array([1e-310, 1e-310, 5, 1e-310, 1e-310, 1e-310])
    controller.set_target(x)
    return x, None


_CLASSES: dict[str, Callable[[dn.Controller, np.ndarray, np.ndarray], Any]] = {
    "ordinary": lambda controller, x, xdot: (x, xdot),
    "a far new target": _new_target,
    "limits that exclude the state": _outside,
    "model change": lambda controller, x, xdot: (x, xdot + 30 * np.eye(6)[3]),
    "cold start": _cold,
    "subnormal values": _tiny,
}


def worst_case(repeats: int) -> dict[str, Any]:
    """Time each class of input by its slowest member, from 20 moments of a flight between walls."""
    controller = _TASK.controller(constraints=_WALLS)
    classes: dict[str, list[_Repeater]] = {name: [] for name in _CLASSES}
    iterations = dict.fromkeys(_CLASSES, 0)
    for tick, (target, x, xdot) in enumerate(_flight(constraints=_WALLS)):
        controller.set_target(target)
        for name, make in _CLASSES.items() if tick % 60 == 37 else ():
            twin = copy.deepcopy(controller)
            classes[name].append(_Repeater(twin, make(twin, x, xdot)))
            iterations[name] = max(
                iterations[name], int(twin._control["planner.barrier.iterations"])
            )
        controller.step(x, xdot)
    with no_collector():
        for _ in range(5):  # Taking turns spreads any drift of the machine over all classes.
            for repeater in itertools.chain(*classes.values()):
                repeater.run(repeats // 5)
    times = {name: [np.median(r.times.work) / 1e3 for r in each] for name, each in classes.items()}
    typical = float(np.median(times["ordinary"]))
    return {
        name: {"iterations": iterations[name], "us": max(each), "ratio": max(each) / typical}
        for name, each in times.items()
    }
