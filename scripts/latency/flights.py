"""Recorded closed-loop inputs, and their timed replay."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import datatanumba as dn
from firmware_sim import _scenario
from firmware_sim._firmware.learning import LearningPilot
from firmware_sim._runs.controller_calls import Recording, Tick, record_flight
from scripts.experiments.systems import QUADROTOR
from scripts.latency.clock import Times, now

MODELS = Path(__file__).resolve().parents[2] / "models"
DT = 0.01


def planar_controller(
    capacity: int = 32, model: str = "quadrotor", **options: Any
) -> dn.Controller:
    """Return a controller with no data, by default for the paper's side information."""
    side = dn.Model.from_toml(MODELS / f"{model}.toml")
    cost = dn.Cost.tracking(side, {"vy": 0, "omega": 0})
    return dn.Controller(dn.Inclusion(side, capacity), cost, DT, trim=6.0, **options)


def planar_flight(ticks: int, **options: Any) -> Recording:
    """Fly the paper's quadrotor between far waypoints, so that the motors sometimes saturate."""
    controller, calls = planar_controller(**options), []
    x, xdot, rng = np.array([0.0, 0, 5, 0, 0, 0]), None, np.random.default_rng(0)
    for tick in range(ticks):
        if tick % 150 == 0:
            px, py = rng.uniform(-3, 3), rng.uniform(3, 7)
        tilt = np.clip(0.3 * (x[0] - px + x[1]), -0.5, 0.5)
        target = np.zeros(6)
        target[3] = x[3] + DT * (9 * (py - x[2]) - 5 * x[3])
        target[5] = x[5] + 0.3 * (9 * (tilt - x[4]) - x[5])
        controller.set_target(target)
        u = controller.step(x, xdot)
        calls.append(Tick((target, np.zeros(2)), x, xdot, None, u))
        x = QUADROTOR.advance(x, u)
        xdot = QUADROTOR.rate(x, u)
    return Recording(lambda: planar_controller(**options), calls)


def replay(recording: Recording) -> Iterator[tuple[dn.Controller, Tick]]:
    """Yield each tick, with its target set, once the memory is full. The caller makes the step."""
    controller = recording.controller()
    for tick, cost in itertools.zip_longest(recording.ticks, recording.costs):
        if cost is not None:
            controller.cost = cost
        if tick.target is not None:
            controller.set_target(*tick.target)
        if len(controller.inclusion) == controller.inclusion.capacity:
            yield controller, tick
        else:
            controller.step(tick.x, tick.xdot, tick.u)


def time_ticks(recording: Recording, rounds: int) -> Times:
    """Time the public call on every tick that has a full memory."""
    times, out = Times(), np.empty_like(recording.ticks[0].command)
    for _ in range(rounds):
        for controller, (_, x, xdot, u, command) in replay(recording):
            start = now()
            controller.step(x, xdot, u, out=out)
            times.add(now() - start)
            if not (out == command).all():
                raise RuntimeError("the replay left the recorded flight")
    return times


def time_flight_code(recording: Recording, scenario_name: str, rounds: int) -> dict[str, float]:
    """Time the whole compiled flight call, and `Controller.step` alone, by turns on each tick."""
    scenario = _scenario.load(scenario_name)
    calls = record_flight(scenario, len(recording.ticks))
    whole, alone, out = Times(), Times(), np.empty_like(recording.ticks[0].command)
    pilot = LearningPilot(scenario.firmware, 0)
    for _ in range(rounds):
        pilot.restart()
        fly, arrays = pilot._fly, (*pilot._handle, pilot.state.buffer)
        controller, result = recording.controller(), pilot.result
        for call, tick, cost in zip(calls, recording.ticks, recording.costs, strict=False):
            start = now()
            fly(*arrays, call.reading, call.orders, result)
            whole.add(now() - start)
            controller.cost = cost
            controller.set_target(*(tick.target or ()))
            start = now()
            controller.step(tick.x, tick.xdot, tick.u, out=out)
            alone.add(now() - start)
        if not np.array_equal(result, calls[-1].result, equal_nan=True):
            raise RuntimeError("the replay left the recorded flight")
    figures, step = whole.summary(), alone.summary()["p50"]
    return figures | {"step_p50": step, "over_step": figures["p50"] / step}
