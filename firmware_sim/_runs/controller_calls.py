"""Closed-loop inputs, for benchmarks and for the self-test of an export."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import datatanumba as dn
from firmware_sim import _scenario
from firmware_sim._base.geometry import DT, Array
from firmware_sim._firmware.assembly import make_controller
from firmware_sim._firmware.learning import LearningPilot
from firmware_sim._firmware.node import Firmware
from firmware_sim._flight import layout
from firmware_sim._runs.flight import fly_in_process
from firmware_sim._scenario import Scenario
from firmware_sim._world.world import World


class Tick(NamedTuple):
    """The calls of one tick: `set_target(*target)` unless it is None, then `step(x, xdot, u=u)`."""

    target: tuple[Array, Array] | None
    x: Array
    xdot: Array | None
    u: Array | None
    command: Array  # what `step` returned


class Recording(NamedTuple):
    """`controller()` is as the flight's was at first. `costs` has one for each tick, or none."""

    controller: Callable[[], dn.Controller]
    ticks: list[Tick]
    costs: Sequence[dn.Cost] = ()


class FlightCall(NamedTuple):
    """One call of the flight code."""

    reading: Array
    orders: Array
    status: int
    result: Array
    goal: tuple[Array, Array, Array]  # The cost's R and r, and the inputs' target.


def record_flight(scenario: Scenario, ticks: int, seed: int = 0) -> list[FlightCall]:
    """Fly a scenario in process, for at most `ticks`, and keep the calls of the flight code."""
    calls: list[FlightCall] = []
    m, enough = len(scenario.airframe.inputs), threading.Event()

    class ListeningPilot(LearningPilot):
        def _run(self) -> tuple[int, float]:
            status, microseconds = super()._run()
            c = self.controller._control
            R, r, centre = (c[f"task.goal.{name}"] for name in ("cost.R", "cost.r", "input_target"))
            goal = R[:m, :m].T.copy(), r[:m].copy(), centre[:m].copy()
            given = self.reading.copy(), self.orders.copy()
            calls.append(FlightCall(*given, status, self.result.copy(), goal))
            if len(calls) == ticks:
                enough.set()
            return status, microseconds

    pilot = ListeningPilot(scenario.firmware, seed)
    fly_in_process(World(scenario, seed), Firmware(scenario.firmware, pilot), enough)
    return calls


def _lasting(scenario: Scenario, ticks: int) -> Scenario:
    """Return a scenario that lasts for a number of ticks."""
    return replace(
        scenario,
        mission=replace(scenario.mission, duration=ticks * DT),
        faults=tuple(fault for fault in scenario.faults if round(fault.at / DT) < ticks),
    )


def record(scenario_name: str, ticks: int, seed: int = 0) -> Recording:
    """Fly a scenario that starts in the air, and keep what its controller was given."""
    scenario = _lasting(_scenario.load(scenario_name), ticks)
    n, m = len(scenario.airframe.states), len(scenario.airframe.inputs)
    controller, steps, costs = make_controller(scenario.firmware), [], []
    for _, _, _, result, (R, r, centre) in record_flight(scenario, ticks, seed):
        x, xdot, u = result[layout.X :][:n], result[layout.XDOT :][:n], result[layout.U :][:m]
        controller.cost = cost = dn.Cost(R=R, r=r)
        controller.set_target(0 * x, centre)
        steps.append(Tick((0 * x, centre), x, xdot, u, controller.step(x, xdot, u)))
        costs.append(cost)
    return Recording(lambda: make_controller(scenario.firmware), steps, costs)
