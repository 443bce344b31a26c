"""Check a controller's options, and write them to its workspace."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.limits import PRECISION
from datatanumba._base.status import Status
from datatanumba._compiler.workspace import Workspace
from datatanumba._control import quadprog
from datatanumba._control.timing import Timing
from datatanumba.inclusion import Inclusion
from datatanumba.model import Model

_DEFAULT_PROBE = 0.1


def set_method(c: Workspace, inclusion: Inclusion, relaxation: str, solver: str) -> None:
    """Write how the command is chosen, and what that needs to know of the model."""
    model, memory = inclusion.model, inclusion._memory
    check.choice(relaxation, "relaxation", ("idealistic", "optimistic"))
    if check.choice(solver, "solver", ("builtin", "quadprog")) == "quadprog":
        quadprog.load()
    c["task.settings.optimistic"] = relaxation == "optimistic"
    c["task.settings.external"] = solver == "quadprog"
    c["task.settings.m"], c["task.settings.span"] = len(model.inputs), model.input_limits.width
    c["task.settings.bilinear"] = memory["side.slot"][:, 0].any()
    c["past.known_rows"] = np.ones(len(model.states))
    c["past.known_rows"][memory["side.row"][: memory["side.rows"], 0]] = 0.0


def set_timing(c: Workspace, inclusion: Inclusion, timing: Timing) -> None:
    """Write the period, and the schedule of a delay or a jitter."""
    memory = inclusion._memory
    c["task.settings.dt"] = float(timing.dt)
    timing.write(c, memory["side.lag_range"], memory["side.squared"])
    c["past.varying"] = (memory["side.lag"][: len(inclusion.model.inputs)] > 0) | timing.switches


def set_differenced(c: Workspace, inclusion: Inclusion, differenced: bool | Sequence[str]) -> None:
    """Mark the states whose derivative comes from consecutive measurements."""
    states = inclusion.model.states
    if isinstance(differenced, bool | np.bool_):
        differenced = states if differenced else ()
    if not isinstance(differenced, list | tuple | set):
        raise ModelError(f"differenced must be True, False or a list of states: {differenced!r}")
    for name in check.table(dict.fromkeys(differenced), "differenced", states, "state"):
        c["task.settings.differenced"][states.index(name)] = 1.0
    if differenced:
        inclusion._check_can_difference()


def set_probing(c: Workspace, inclusion: Inclusion, timing: Timing, trim: Any, probe: Any) -> None:
    """Write the pattern of the probes. This comes after `set_differenced`."""
    inputs, (lo, hi) = inclusion.model.inputs, inclusion.model.input_limits
    centre = check.by_name(trim, "trim", inputs, 0.5 * (lo + hi))
    amplitude = check.by_name(probe, "probe", inputs, _DEFAULT_PROBE * (hi - lo))
    for l, name in enumerate(inputs):
        if not lo[l] <= centre[l] <= hi[l]:
            raise ModelError(f"trim for {name} is {centre[l]}, outside [{lo[l]}, {hi[l]}]")
        check.non_negative(amplitude[l], f"probe for {name}")
    burst = 2 << (len(inputs) - 1).bit_length()
    if "plan" in c.build.features and inclusion.method != "paper" and amplitude.any():
        # A plan also needs slopes, which only an input whose own effect is known may reveal.
        c["planner.curiosity.amplitude"], c["planner.curiosity.burst"] = amplitude, burst
    amplitude *= inclusion._memory["side.unknown"][1 : len(inputs) + 1].any(axis=1)
    c["pattern.trim"] = centre
    c["task.settings.resting"] = check.by_name(trim, "trim", inputs, np.clip(0.0, lo, hi))
    if inclusion.method != "paper" and amplitude.any():
        c["pattern.amplitude"], c["pattern.burst"] = amplitude, burst
        shortest = timing.shortest_hold(bool(c["task.settings.differenced"].any()))
        lag = inclusion._memory["side.lag"].max() / float(timing.dt)
        c["pattern.shortest_hold"] = shortest
        c["pattern.longest_hold"] = max(np.clip(lag, 2, 1e4), 2 * shortest) if lag else shortest


def first_command(model: Model, u0: Any) -> list[float] | None:
    """Check `u0`."""
    if u0 is None:
        return None
    command = check.by_name(u0, "u0", model.inputs, math.nan)
    if not model.input_limits.contains(command):
        raise ModelError(f"u0 needs a value within the limits for every input: {command}")
    return list(command)


def start_episode(c: Workspace, model: Model, u0: list[float] | None) -> None:
    """Forget all that links a tick to the one before. The commands so far were `u0`, or unknown."""
    commands = list(model.input_limits) if u0 is None else [u0, u0]
    c["actuators.value"] = c["actuators.command"] = c["flight.value"] = commands
    c["flight.sent"][:] = c["actuators.command"]
    c["actuators.has_command"] = u0 is not None
    c["flight.known"] = 0 if u0 is None else len(c["flight.sent"])
    c["outcome.steady_command"] = c["pattern.trim"]
    c["outcome.command"] = c["pattern.trim"] if u0 is None else u0
    c["outcome.next_state"][:] = [[-math.inf], [math.inf]]
    c["outcome.status"], c["reading.precision"] = Status.NO_ENCLOSURE, PRECISION
    c["outcome.predicted_cost"], c["outcome.suboptimality"] = math.nan, math.inf
    for name in ("past.has_state", "past.failures", "probe.left", "probe.active", "rough.has_last"):
        c[name][...] = 0
