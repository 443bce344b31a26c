"""Closed-loop inputs for the latency benchmark."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import datatanumba as dn
from firmware_sim import _scenario
from firmware_sim._base.geometry import DT, Array
from firmware_sim._firmware.learning import LearningPilot
from firmware_sim._firmware.node import Firmware
from firmware_sim._runs.flight import fly_in_process
from firmware_sim._world.world import World


class Tick(NamedTuple):
    """The calls of one tick: `set_target(*target)` unless it is None, then `step(x, xdot, u=u)`."""

    target: tuple[Array, Array] | None
    x: Array
    xdot: Array | None
    u: Array | None
    command: Array  # what `step` returned


class Recording(NamedTuple):
    """`controller(capacity=, relaxation=, ...)` makes a controller as the flight's was at first."""

    controller: Callable[..., dn.Controller]
    ticks: list[Tick]


class _Listener:
    """Stands in for a controller, and keeps a copy of what it is given."""

    def __init__(self, controller: dn.Controller, calls: list[Tick]) -> None:
        self._controller, self._calls = controller, calls
        self._target: tuple[Array, Array] | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._controller, name)

    def set_target(self, states: Array, inputs: Array) -> None:
        self._target = states.copy(), inputs.copy()
        self._controller.set_target(states, inputs)

    def step(self, x: Array, xdot: Array | None, u: Array | None = None, **out: Array) -> Array:
        command = self._controller.step(x, xdot, u=u, **out)
        slope, acting = (None if given is None else given.copy() for given in (xdot, u))
        self._calls.append(Tick(self._target, x.copy(), slope, acting, command.copy()))
        self._target = None
        return command


def record(scenario_name: str, ticks: int, seed: int = 0) -> Recording:
    """Fly a scenario in process for a number of ticks, and keep the controller's inputs."""
    scenario = _scenario.load(scenario_name)
    scenario = replace(
        scenario,
        mission=replace(scenario.mission, duration=ticks * DT),
        faults=tuple(fault for fault in scenario.faults if round(fault.at / DT) < ticks),
    )
    calls: list[Tick] = []

    class ListeningPilot(LearningPilot):
        def arm(self, *reading: Any) -> None:
            super().arm(*reading)
            self.controller = _Listener(self.controller, calls)  # type: ignore[assignment]

    pilot = ListeningPilot(scenario.firmware, seed)
    fly_in_process(World(scenario, seed), Firmware(scenario.firmware, pilot))
    return Recording(pilot.make_controller, calls)
