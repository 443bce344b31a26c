"""Closed-loop runs, and the figures that sum them up."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

import datatanumba as dn
from scripts.latency import clock

from .data import Start
from .methods import Method
from .systems import Task


@dataclass(frozen=True)
class Run:
    """One method from one start. `states` has one row more than there were steps.

    `certified` and `violations` count steps, and are `None` for a method without certificates.
    """

    states: list[list[float]]
    certified: int | None
    violations: int | None


@dataclass(frozen=True)
class Timing:
    """The wall time of each step of each timed run, and the unit Q measured between the runs."""

    step_us: list[list[float]]
    q_us: float


@dataclass(frozen=True)
class Trial:
    """One method on one task."""

    runs: list[Run]
    timing: Timing


def run_trial(method: Method, task: Task, starts: list[Start]) -> Trial:
    """Run `method` from each start."""
    runs, step_us, q_us = [], [], []
    for start in starts:
        run, times = _run(method, task, start)
        runs.append(run)
        step_us.append(times)
        q_us.append(clock.one_q())
    return Trial(runs, Timing(step_us, float(np.median(q_us))))


def summarise(task: Task, trial: Trial) -> dict[str, Any]:
    """Return a row of the comparison. A run that never reaches the goal counts as the slowest."""
    costs = [task.cost(np.transpose(run.states)) for run in trial.runs]
    arrivals = [np.append(np.flatnonzero(cost <= task.goal_cost), np.inf)[0] for cost in costs]
    steps, times = float(np.median(arrivals)), np.concatenate(trial.timing.step_us)
    certifies = trial.runs[0].certified is not None
    return {
        "starts": len(costs),
        "reached": int(np.isfinite(arrivals).sum()),
        "at_goal_at_end": sum(bool(cost[-1] <= task.goal_cost) for cost in costs),
        "median_steps": steps if np.isfinite(steps) else None,
        "mean_accumulated_cost": float(np.mean([cost[1:].sum() for cost in costs])),
        "ticks": sum(len(cost) - 1 for cost in costs),
        "certified_ticks": sum(run.certified or 0 for run in trial.runs) if certifies else None,
        "violations": sum(run.violations or 0 for run in trial.runs) if certifies else None,
        "median_step_us": float(np.median(times)),
        "mean_step_us": float(times.mean()),
        "median_step_q": float(np.median(times)) / trial.timing.q_us,
    }


def _run(method: Method, task: Task, start: Start) -> tuple[Run, list[float]]:
    policy, system = method.build(task, start), task.system
    states, xdot, times, held = [start.x], None, [], []
    for _ in range(task.steps):
        x = states[-1]
        began = time.perf_counter_ns()
        u = policy.step(x, xdot)
        times.append((time.perf_counter_ns() - began) / 1e3)
        if not system.model.input_limits.contains(u):
            raise RuntimeError(f"{method.label} commanded {u}, which is outside the limits")
        states.append(system.advance(x, u))
        xdot = system.rate(states[-1], u)
        if isinstance(policy, dn.Controller) and policy.certified:
            held.append(policy.next_state.contains(states[-1]))
        if task.stops_at_goal and task.cost(states[-1]) <= task.goal_cost:
            break
    counts = (len(held), held.count(False)) if isinstance(policy, dn.Controller) else (None, None)
    return Run(np.array(states).tolist(), *counts), times
