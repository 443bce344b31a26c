"""The input classes that force the most work, each repeated from one saved state."""

import copy
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import datatanumba as dn
from datatanumba import Status
from firmware_sim._runs.controller_calls import Tick
from scripts.latency import flights
from scripts.latency.clock import Times, now

_Input = tuple[np.ndarray, Any]
_Class = Callable[[dn.Controller, Tick], tuple[_Input, Callable[[dn.Controller], bool]]]
# Two-sided limits on the three states that the motors drive. The classes move them.
_LIMITS = dict.fromkeys(("vx", "vy", "omega"), (-50.0, 50.0))


def _push(controller: dn.Controller, tick: Tick, climb: float, turn: float) -> None:
    controller.set_target({"vy": tick.x[3] + climb, "omega": tick.x[5] + turn})


def _ordinary(controller: dn.Controller, tick: Tick) -> Any:
    # With a full memory, every sample that is learned evicts another.
    return (tick.x, tick.xdot), lambda c: c.certified and len(c.inclusion) == 32


def _saturated(controller: dn.Controller, tick: Tick) -> Any:
    _push(controller, tick, 50.0, 0.0)
    return (tick.x, tick.xdot), lambda c: bool((c._control["outcome.command"][:2] > 18.399).all())


def _constrained(controller: dn.Controller, tick: Tick) -> Any:
    _push(controller, tick, 5.0, 0.5)
    controller._control["task.constraints.bound"][[2, 4]] = tick.x[3] + 0.05, tick.x[5] + 0.2
    return (tick.x, tick.xdot), lambda c: c.status == Status.OK and c._control["qp.active"] == 2


def _infeasible(controller: dn.Controller, tick: Tick) -> Any:
    controller._control["task.constraints.bound"][[0, 2, 4]] = tick.x[[1, 3, 5]] - 5.0
    return (tick.x, tick.xdot), lambda c: Status.CONSTRAINT_RELAXED in c.status


def _failing(controller: dn.Controller, tick: Tick) -> Any:
    # Lipschitz bounds just too large for dt make both loops run to their cap.
    controller.inclusion._memory["side.norm_lipschitz"] *= 150.0
    return (tick.x, tick.xdot), lambda c: c._control["sweep.passes"] == 24


def _changed(controller: dn.Controller, tick: Tick) -> Any:
    assert tick.xdot is not None
    return (tick.x, tick.xdot + np.eye(6)[3] * 30), lambda c: Status.MODEL_CHANGED in c.status


def _tiny(controller: dn.Controller, tick: Tick) -> Any:
    x = np.full(6, 1e-310)
    controller.set_target(x)
    u = controller._control["outcome.command"][:2]
    return (x, flights.QUADROTOR.rate(x, u)), lambda c: Status.MODEL_CHANGED not in c.status


CLASSES: dict[str, tuple[_Class, dict[str, Any]]] = {
    "ordinary, with an eviction": (_ordinary, {}),
    "saturated motors": (_saturated, {}),
    "all constraints active": (_constrained, {"constraints": _LIMITS}),
    "infeasible QP": (_infeasible, {"constraints": _LIMITS}),
    "failing enclosure": (_failing, {}),
    "model change": (_changed, {}),
    "tiny values": (_tiny, {}),
}


def cases(name: str, count: int) -> list[tuple[dn.Controller, _Input]]:
    """Return controllers in mid-flight, with inputs checked to have the effect of the class."""
    make, options = CLASSES[name]
    found: list[tuple[dn.Controller, _Input]] = []
    for i, (controller, tick) in enumerate(flights.replay(flights.planar_flight(1500, **options))):
        if i % 37 == 0 and len(found) < count:
            twin = copy.deepcopy(controller)
            inputs, has_effect = make(twin, tick)
            trial = copy.deepcopy(twin)
            trial.step(*inputs)
            if has_effect(trial):
                found.append((twin, inputs))
        controller.step(tick.x, tick.xdot)
    if not found:
        raise RuntimeError(f"no input had the effect of the class {name!r}")
    return found


class _Repeater:
    """Makes one step again and again, undoing only the words that it writes."""

    def __init__(self, controller: dn.Controller, inputs: _Input) -> None:
        self.controller, self.inputs, self.times = controller, inputs, Times()
        before = [buffer.copy() for buffer in controller.handle]
        self.out = controller.step(*inputs)
        self.undo = []
        for buffer, old in zip(controller.handle, before, strict=True):
            changed = np.flatnonzero(buffer.view(np.int64) != old.view(np.int64))
            self.undo.append((buffer, changed, old[changed]))

    def run(self, repeats: int) -> None:
        controller, (x, xdot), out = self.controller, self.inputs, self.out
        for _ in range(repeats):
            for buffer, changed, old in self.undo:
                buffer[changed] = old
            start = now()
            controller.step(x, xdot, out=out)
            self.times.add(now() - start)


def measure(inputs: int, repeats: int) -> dict[str, dict[str, float]]:
    """Time each class by its slowest input; an input's time is its median over the repeats."""
    classes = {name: [_Repeater(*case) for case in cases(name, inputs)] for name in CLASSES}
    for _ in range(10):  # Taking turns spreads any drift of the machine over all classes.
        for repeater in itertools.chain(*classes.values()):
            repeater.run(repeats // 10)
    medians = {
        name: [float(np.median(r.times.work)) / 1e3 for r in repeaters]
        for name, repeaters in classes.items()
    }
    typical = float(np.median(next(iter(medians.values()))))
    return {
        name: {"inputs": len(values), "slowest_us": max(values), "ratio": max(values) / typical}
        for name, values in medians.items()
    }
