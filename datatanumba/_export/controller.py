"""A controller as a C library."""

import copy
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from datatanumba._base.errors import ModelError
from datatanumba._compiler.c_functions import Call, Doubles, Function, Image
from datatanumba._compiler.exact import Specialised, specialise_workspaces, transfer
from datatanumba._compiler.workspace import Workspace
from datatanumba._export import library, rehearsal
from datatanumba._export.library import Interface, Report, template
from datatanumba._export.rehearsal import literal
from datatanumba._export.subject import Controller
from datatanumba._export.toolchains import TOOLCHAINS
from datatanumba.kernels import exported
from datatanumba.kernels.decide.qp import qp_sizes
from datatanumba.kernels.decide.task import Constraints
from datatanumba.kernels.predict.actuator import Actuators
from datatanumba.kernels.tick import tick

# No reset writes this word.
_UNTOUCHED = 0x7FF8_DEAD_BEEF_0001


def export(
    controller: Controller,
    folder: str | os.PathLike[str],
    target: str,
    name: str,
    ticks: Iterable[Any] | None,
) -> Report:
    """Do `Controller.export`."""
    library.check_options(folder, target, name)
    if controller._control["task.settings.external"]:
        raise ModelError('quadprog cannot be exported; use solver="builtin"')
    say, toolchain = library.progress(4), TOOLCHAINS[target]
    say("recording ticks for the self-test")
    recorded = rehearsal.rehearse(copy.deepcopy(controller), ticks)
    exact = specialised(controller, target)
    interface = Interface(
        name, "controller", _summary(controller), _functions(controller, exact), _macros(controller)
    )
    files, report = library.build_library(interface, exact, target, say)
    names = {"name": name, "NAME": name.upper()}
    files |= toolchain.board_files() | {
        "CMakeLists.txt": toolchain.cmake_file(name, target),
        "main.c": template("main.c", **names, start=literal(np.nan_to_num(recorded[0].x))[1:-1]),
        "selftest.c": template(
            "selftest.c",
            **names,
            spans=literal(controller.inclusion.model.input_limits.width)[1:-1],
            ticks=",\n".join(f"    {literal(each)}" for each in recorded),
            checks=rehearsal.shared_checks(name),
        ),
    }
    say(f"writing {os.fspath(folder)}")
    library.write_all(folder, files)
    return report


def specialised(
    controller: Controller, target: str, *others: Workspace, edited: Sequence[type] = ()
) -> Specialised:
    """Specialise a controller's two workspaces, and any `others`, to its model and its options.

    The records in `edited` stay in memory, for other kernels to write.
    """
    control = controller._control
    constraints = int(control["task.constraints.count"])
    costed = int(control["task.goal.cost.costed"] * control["task.settings.optimistic"])
    sizes = qp_sizes(controller._n, controller._m, constraints, costed)
    sources = [controller.inclusion._memory, control, *others]
    pinned: dict[tuple[type, str], int] = {(Actuators, "lagged"): int(sources[0]["side.lag"].any())}
    # A vector unit takes whole vectors, and the larger features fill the lanes in their own ways.
    is_narrow = target != "host" and control.build.features <= {"timed", "stiff"}
    width = max(controller._n, controller._m) if is_narrow else None
    if is_narrow:
        sizes |= {"inputs": controller._m, "columns": controller._m + 1}
    return specialise_workspaces(
        sources, sizes, [*edited, Constraints] if constraints else edited, pinned, width
    )


def _summary(controller: Controller) -> str:
    model, inclusion = controller.inclusion.model, controller.inclusion
    limits = zip(model.inputs, *model.input_limits, strict=True)
    lines = [
        f"A certified controller from datatanumba, with {len(inclusion)} samples learned.",
        "",
        f"States, in order: {', '.join(model.states)}.",
        f"Inputs: {', '.join(f'{name} in [{lo:g}, {hi:g}]' for name, lo, hi in limits)}.",
    ]
    rows = [words for words, _, bound in controller._limits.rows() if bound != np.inf]
    return "\n".join(lines + [f"Constraint {r}: {words}." for r, words in enumerate(rows)])


def _macros(controller: Controller) -> dict[str, tuple[int | float, str]]:
    return {
        "STATES": (controller._n, "The length of x."),
        "INPUTS": (controller._m, "The length of u."),
        "DT": (controller.dt, "The period, in seconds."),
        **library.STATUS_MACROS,
    }


def _functions(controller: Controller, exact: Specialised) -> list[Function]:
    n, m, rows = controller._n, controller._m, int(controller._control["task.constraints.count"])
    functions: list[Function] = [
        library.initial_state(exact),
        Call(
            "step",
            "Learn from the measurements, write the command to out, and return the status. Call it "
            "once in each period. xdot is measured at x while the last command still acts, and u "
            "is the input that acts then; either may be NULL. The command is always finite and "
            "within its limits.",
            tick.function,
            [
                Doubles("x", n),
                Doubles("xdot", n, True),
                Doubles("u", m, True),
                Doubles("out", m, written=True),
            ],
        ),
        Call(
            "set_target",
            "Move the set-point of the states and of the inputs. Either may be NULL.",
            exported.set_target,
            [Doubles("states", n, True), Doubles("inputs", m, True)],
        ),
        Call(
            "next_state",
            "Write the box that holds the true state after one period. It is infinite unless the "
            "last step was certified.",
            exported.next_state,
            [Doubles("lo", n, written=True), Doubles("hi", n, written=True)],
        ),
        Call(
            "set_applied",
            "Before a step, give the command that was really sent, if it was not the returned one.",
            exported.set_applied,
            [Doubles("applied", m, True)],
        ),
        _reset(controller, exact),
        Call("predicted_cost", "The cost that the last step expects.", exported.predicted_cost),
        Call(
            "suboptimality",
            "A bound on its distance from the true optimum.",
            exported.suboptimality,
        ),
        Call(
            "missed_boxes",
            "How many certified boxes a measurement contradicted.",
            exported.missed_boxes,
        ),
    ]
    if rows:
        doc = "Move the constraints above, read as C y <= d. A lower limit counts negated."
        functions.append(Call("set_bounds", doc, exported.set_bounds, [Doubles("d", rows)]))
    if "guarded" in controller._control.build.features:
        doc = "The seconds from the last measurement for which the limits are proven to be kept."
        functions.append(Call("safe_for", doc, exported.safe_for))
    return functions + ([] if controller.plan is None else _planning(controller.plan.t, n, m))


def _planning(times: np.ndarray, n: int, m: int) -> list[Function]:
    states, inputs = len(times) * n, (len(times) - 1) * m
    rows = (
        f"The {len(times)} rows of states are for {', '.join(f'{t:.6g}' for t in times)} seconds "
        "after the measurement, and each row of inputs holds from one of these times to the next."
    )
    return [
        Call(
            "set_reference",
            f"Follow a set-point that varies, until set_target. Either may be NULL. {rows}",
            exported.set_reference,
            [Doubles("states", states, True), Doubles("inputs", inputs, True)],
        ),
        Call(
            "plan",
            "Write the last plan in the same rows. It is not certified. Return 0 if there is none.",
            exported.plan,
            [Doubles("states", states, written=True), Doubles("inputs", inputs, written=True)],
        ),
    ]


def _reset(controller: Controller, exact: Specialised) -> Image:
    """Find out what `Controller.reset` writes, by running it on a workspace full of markers."""
    twin, control = copy.deepcopy(controller), exact.workspaces[1]
    marked = Workspace(control.record, control.build, control.sizes)
    for name in marked.values():
        if not name.startswith("task."):
            twin._control[name].view(np.int64)[...] = _UNTOUCHED
    marked.buffer.view(np.int64)[:] = _UNTOUCHED
    twin.reset()
    transfer(twin._control, "", marked)
    for name in marked.values():
        if name.startswith("task."):
            marked[name].view(np.int64)[...] = _UNTOUCHED
    content = np.concatenate([exact.workspaces[0].buffer, marked.buffer])
    chosen = content.view(np.int64) != _UNTOUCHED
    chosen[: len(exact.workspaces[0].buffer)] = False
    doc = "Start a new episode, and keep what has been learned."
    return Image("reset", doc, content, chosen)
