"""The controller to compare with: nonlinear predictive control on the true model, by CasADi.

It has the same cost, horizon and limits, no regularisation, and a stage for every tick or two. As
its model is exact, solving again after each quarter of the horizon loses next to nothing.
"""

import math
from typing import Any

import casadi
import numpy as np

from scripts.planning.plants import Task

# The plants call NumPy's functions on symbols, which newer versions want to be told of.
if hasattr(casadi.GlobalOptions, "setNumpyMode"):
    casadi.GlobalOptions.setNumpyMode(-1)

_MOST_STAGES = 200
_OPTIONS: dict[str, Any] = {
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-6,
    "print_time": False,
}


def _solver(task: Task, hold: int, stages: int) -> casadi.Function:
    """Return IPOPT on the multiple-shooting problem, with the start as its parameter."""
    names, dt = task.model["states"], task.dt
    x, u = casadi.SX.sym("x", len(names)), casadi.SX.sym("u", len(task.model["inputs"]))
    end, cost = x, casadi.SX(0)
    for _ in range(hold):
        middle = end + dt / 2 * casadi.vertcat(*task.rate(end, u))
        end = end + dt * casadi.vertcat(*task.rate(middle, u))
        cost += dt * sum((end[names.index(name)] - goal) ** 2 for name, goal in task.goal.items())
    states, inputs = casadi.SX.sym("X", x.numel(), stages), casadi.SX.sym("U", u.numel(), stages)
    step = casadi.Function("step", [x, u], [end, cost]).map(stages)
    ends, costs = step(casadi.horzcat(x, states[:, :-1]), inputs)
    problem = {
        "x": casadi.vec(casadi.vertcat(states, inputs)),
        "p": x,
        "f": casadi.sum2(costs),
        "g": casadi.vec(ends - states),
    }
    return casadi.nlpsol("mpc", "ipopt", problem, _OPTIONS)


def closed_loop_cost(task: Task) -> float:
    """Run the task, and return its cost."""
    periods = round(task.horizon / task.dt)
    hold = math.ceil(periods / _MOST_STAGES)
    stages, names = periods // hold, task.model["states"]
    domain = [task.model.get("domain", {}).get(name, (-math.inf, math.inf)) for name in names]
    limits = np.array(list(task.model["inputs"].values()), dtype=float)
    lower, upper = np.tile(np.vstack([domain, limits]).T, stages)
    solver, x = _solver(task, hold, stages), np.array(task.start, dtype=float)
    states: list[np.ndarray] = []
    plan, used = np.tile(np.append(x, limits.mean(axis=1)), (stages, 1)), stages // 4
    while len(states) < task.ticks:
        result = solver(x0=plan.ravel(), p=x, lbx=lower, ubx=upper, lbg=0, ubg=0)
        if not solver.stats()["success"]:
            raise RuntimeError(f"IPOPT failed: {solver.stats()['return_status']}")
        plan = np.reshape(result["x"].full(), plan.shape)
        for u in np.repeat(plan[:used, len(x) :], hold, axis=0):
            x = task.advance(x, [u] * 3)
            states.append(x)
        plan = np.vstack([plan[used:], [plan[-1]] * used])
    return task.cost(np.array(states[: task.ticks]))
