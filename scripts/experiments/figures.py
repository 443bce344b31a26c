"""The paper's Figures 2 to 5."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Patch

from datatanumba._base.files import atomic_path

from .data import TURNING_BEGINS, Start
from .enclosures import Figure2, Figure3
from .methods import METHODS
from .systems import Task
from .trials import Trial

_ENCLOSURES = {
    "authors": ("the authors'", "0.45"),
    "paper": ('method="paper"', "#E69F00"),
    "joint": ('method="joint"', "#0072B2"),
}
_LINES = {
    "joint-idealistic": ("#0072B2", "-"),
    "joint-optimistic": ("#0072B2", "--"),
    "paper-idealistic": ("#E69F00", "-"),
    "paper-optimistic": ("#E69F00", "--"),
    "empty-memory": ("#56B4E9", "-"),
    "known": ("black", ":"),
    "sindyc": ("#009E73", "-."),
    "cgp-lcb": ("#CC79A7", "-"),
    "c2opt": ("#D55E00", "-"),
}
_LABELS = {method.name: method.label for method in METHODS}
_CASES = {"a": "Lipschitz bounds only", "b": "depends on the heading", "c": "and partly known"}


def save(figure: Figure, path: Path) -> None:
    """Write `figure` as a picture."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100)


def inclusion(found: Figure2) -> Figure:
    """Draw Figure 2, and the bands' widths beside it."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    values, widths = figure.subplots(1, 2)
    for name, (label, colour) in _ENCLOSURES.items():
        if name in found.bands:
            band, thickness = found.bands[name], 4 if name == "authors" else 1.5
            widths.plot(found.t, band.width, color=colour, lw=thickness, label=label)
    label, colour = _ENCLOSURES["joint"]
    values.fill_between(found.t, *found.bands["joint"], color=colour, alpha=0.5, label=label)
    values.plot(found.t, found.truth, color="black", lw=1, label="truth")
    values.set(xlabel="time (s)", ylabel="px_dot (m/s)")
    widths.set(xlabel="time (s)", ylabel="width of the band (m/s)")
    for axes in (values, widths):
        axes.axvline(TURNING_BEGINS, color="0.6", ls=":")
        axes.legend(loc="upper right" if axes is values else "upper left")
    return figure


def reachable_set(found: Figure3) -> Figure:
    """Draw Figure 3, one case to a panel."""
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    for axes, (case, tubes) in zip(figure.subplots(1, 3), found.tubes.items(), strict=True):
        for name in ("paper", "joint"):
            tube = tubes[name]
            proven = slice(tube.certified_steps + 1)
            (left, bottom), (right, top) = tube.lo[proven, :2].T, tube.hi[proven, :2].T
            boxes = np.transpose(
                [[left, bottom], [right, bottom], [right, top], [left, top]], (2, 0, 1)
            )
            fill, edge = _ENCLOSURES[name][1], (0, 0, 0, 0.3)
            axes.add_collection(PolyCollection(list(boxes[::-1]), lw=0.3, fc=fill, ec=edge))
        truth = axes.plot(found.truth[..., 0].T, found.truth[..., 1].T, color="white", lw=0.4)[0]
        samples = axes.plot(*found.samples.X[:, :2].T, "k.-", ms=4, lw=0.6, label="samples")[0]
        truth.set_label("true trajectories")
        axes.set(title=f"({case}) {_CASES[case]}", xlabel="px (m)", ylabel="py (m)")
    patches = [Patch(color=_ENCLOSURES[name][1], label=_ENCLOSURES[name][0]) for name in tubes]
    handles = [*patches, samples, truth]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, facecolor="0.8")
    return figure


def unicycle(task: Task, start: Start, trials: dict[str, Trial]) -> Figure:
    """Draw Figure 4, from the first start."""
    figure = Figure(figsize=(13, 4.8), layout="constrained")
    path, cost, times = figure.subplots(1, 3)
    path.add_patch(Circle((0, 0), np.sqrt(2 * task.goal_cost), color="0.85"))
    path.plot(*np.vstack([start.X, start.x])[:, :2].T, ".-", color="0.5", lw=0.6, label="samples")
    for name, trial in trials.items():
        states = np.transpose(trial.runs[0].states)
        path.plot(*states[:2], label=_LABELS[name], **_line(name))
        cost.plot(task.cost(states), **_line(name))
    path.set(xlabel="px (m)", ylabel="py (m)")
    path.set_aspect("equal", adjustable="datalim")
    cost.axhline(task.goal_cost, color="0.85", zorder=0)
    cost.set(xlabel="step", ylabel="cost", yscale="log")
    _draw_times(times, trials)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def quadrotor(tasks: list[Task], trials: dict[str, dict[str, Trial]]) -> Figure:
    """Draw Figure 5, from the first start: a panel for each task, and the first one's times."""
    figure = Figure(figsize=(13, 4.8), layout="constrained")
    *panels, times = figure.subplots(1, len(tasks) + 1)
    for axes, task in zip(panels, tasks, strict=True):
        [(state, target)] = task.targets.items()
        axes.axhline(target, color="0.85", lw=3)
        for name, trial in trials[task.name].items():
            values = np.array(trial.runs[0].states)[:, task.system.model.states.index(state)]
            axes.plot(
                task.system.dt * np.arange(len(values)), values, label=_LABELS[name], **_line(name)
            )
        axes.set(title=task.name.capitalize(), xlabel="time (s)", ylabel=state)
    _draw_times(times, trials[tasks[0].name])
    times.set_title(tasks[0].name.capitalize())
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _line(name: str) -> dict[str, Any]:
    colour, dashes = _LINES[name]
    # The default method often coincides with others, and would vanish under them.
    return {"color": colour, "ls": dashes, "lw": 3.5 if name.startswith("joint") else 1.4}


def _draw_times(axes: Axes, trials: dict[str, Trial]) -> None:
    for name, trial in trials.items():
        colour, dashes = _LINES[name]
        axes.plot(trial.timing.step_us[0], color=colour, ls=dashes, lw=1)
    axes.set(xlabel="step", ylabel="time per step (µs)", yscale="log")
