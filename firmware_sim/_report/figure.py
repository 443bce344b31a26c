"""flight.png: the path, the states in their certified bands, the commands and the tick time."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from datatanumba._base.files import atomic_path
from firmware_sim._base.airframes import PLANAR
from firmware_sim._base.geometry import DT, Array, ticks
from firmware_sim._report.summary import Summary
from firmware_sim._report.text import headline
from firmware_sim._world.world import World

MARKS = {"fault": "#c1272d", "detection": "#e69f00", "recovery": "#009e73"}
_UNITS = {"w": "m/s", "p": "rad/s", "q": "rad/s", "vx": "m/s", "vy": "m/s", "omega": "rad/s"}
_BLUE = "#0b5fa5"


def events(summary: Summary) -> list[tuple[str, float]]:
    """Return the name and time of each fault, detection and recovery."""
    found = []
    for change in summary["changes"]:
        delays = 0, change["ticks_to_detect"], change["ticks_to_recover"]
        marks = zip(MARKS, delays, strict=True)
        found += [(name, change["t"] + n * DT) for name, n in marks if n is not None]
    return found


def view(world: World, points: Array) -> list[Array]:
    """Return plot coordinates for north-east-down points: east, north and height, or the plane."""
    north, east, down = np.moveaxis(points, -1, 0)
    return [north, -down] if world.airframe is PLANAR else [east, north, -down]


def path_axes(figure: Figure, place: Any, world: World) -> Any:
    """Add axes that hold the whole flight at equal scales, with the set-points drawn."""
    log, planar = world.log, world.airframe is PLANAR
    axes: Any = figure.add_subplot(place, projection=None if planar else "3d")
    axes.plot(*view(world, log["target"]), "--", color="0.45", lw=1, label="set-point")
    if planar and np.isnan(log["target"][0, 0]) and np.isfinite(log["target"][0, 2]):
        axes.axhline(-log["target"][0, 2], ls="--", color="0.45", lw=1)
    points = np.array(view(world, np.vstack([log["position"], log["target"]])))
    lo, hi = np.nanmin(points, axis=1) - 0.4, np.nanmax(points, axis=1) + 0.4
    if planar:  # a square window, since a climb has no width
        middle, half = (lo + hi) / 2, (hi - lo).max() / 2
        lo, hi = middle - half, middle + half
    names = ("px", "py") if planar else ("east", "north", "height")
    for letter, name, limits in zip("xyz", names, zip(lo, hi, strict=True), strict=False):
        axes.set(**{f"{letter}lim": limits, f"{letter}label": f"{name} (m)"})
    if planar:
        axes.set_aspect("equal")
    else:
        axes.set_box_aspect(np.maximum(hi - lo, 0.3 * (hi - lo).max()), zoom=0.92)
        axes.locator_params(nbins=4)
    return axes


def draw(world: World, summary: Summary, path: Path) -> None:
    """Draw the flight."""
    log, airframe = world.log, world.airframe
    t = log["t"]
    figure = Figure(figsize=(13, 8), layout="constrained")
    figure.suptitle(
        f"{headline(summary)}. {summary['certified_ticks']} of {summary['ticks']} ticks certified, "
        f"{summary['enclosure_violations']} violations",
        parse_math=False,
    )
    grid = figure.add_gridspec(6, 2, width_ratios=(2, 3))
    _path(path_axes(figure, grid[:4, 0], world), world, summary)
    shown = ("vx", "vy", "omega") if airframe is PLANAR else ("w", "p", "q")
    _close_up(figure.add_subplot(grid[4:, 0]), world, summary, shown[-1])

    panels = [figure.add_subplot(grid[row, 1]) for row in range(6)]
    error, *states, commands, timing = panels
    error.plot(t, log["error"], color=_BLUE, lw=1)
    error.set_ylabel("error (m)")
    error.set_ylim(0, 1.4 * (summary["max_error_m"] or 1.0))  # room for the legend
    for axes, name in zip(states, shown, strict=True):
        _band(axes, world, name, slice(None))
    commands.plot(t, log["command"], lw=0.6, label=airframe.inputs)
    commands.set_ylabel("thrust (N)" if airframe is PLANAR else "command")
    for key, label in (("tick_us", "whole tick"), ("step_us", "controller")):
        timing.plot(t, log[key], ".", ms=1.5, label=label)
    timing.set(ylabel="time (µs)", xlabel="t (s)")
    if (log["step_us"] > 0).any():
        timing.set_yscale("log")
    for axes in panels:
        _mark(axes, summary, label=axes is error)
        axes.set_xlim(0, t[-1] + DT)
        axes.tick_params(labelbottom=axes is timing)
    for axes in (error, states[0], commands, timing):
        if axes.get_legend_handles_labels()[0]:
            axes.legend(
                loc="upper right", ncols=4, fontsize=8, markerscale=1 + 3 * (axes is timing)
            )
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100)


def _path(axes: Any, world: World, summary: Summary) -> None:
    position = world.log["position"]
    axes.plot(*view(world, position), color=_BLUE, lw=1.6, label="flown")
    axes.plot(*view(world, position[:1]), "o", color=_BLUE, label="start")
    faults = [ticks(change["t"]) for change in summary["changes"]]
    if faults:
        axes.plot(*view(world, position[faults]), "X", color=MARKS["fault"], ms=10, label="fault")
    if summary["crashed"]:
        axes.plot(*view(world, position[-1:]), "*", color="k", ms=14, label="crash")
    axes.legend(loc="upper left", fontsize=8)


def _band(axes: Any, world: World, name: str, rows: slice) -> None:
    log, i = world.log, world.airframe.states.index(name)
    t, true = log["t"][rows] + DT, log["next"][rows, i]
    lo, hi = log["lo"][rows, i], log["hi"][rows, i]
    axes.fill_between(t, lo, hi, color=_BLUE, alpha=0.3, lw=0, label="certified box")
    axes.plot(t, true, color="k", lw=0.8, label="truth")
    outside = (true < lo) | (true > hi)
    if outside.any():
        axes.plot(t[outside], true[outside], "x", color=MARKS["fault"], label="outside its box")
    # The first boxes after a restart of learning are wide, and would flatten everything else.
    margin = 0.25 * float(np.ptp(true)) + 1e-3
    if np.isfinite(lo).any():
        margin = max(margin, float(np.nanmedian(hi - lo)))
    axes.set(ylabel=f"{name} ({_UNITS[name]})", ylim=(true.min() - margin, true.max() + margin))


def _close_up(axes: Any, world: World, summary: Summary, name: str) -> None:
    """Show the first fault from close by, or else how tightly the boxes hold the truth."""
    log, changes = world.log, summary["changes"]
    if changes:
        first = max(ticks(changes[0]["t"]) - 15, 0)
        _band(axes, world, name, slice(first, first + 70))
        _mark(axes, summary, label=True)
        axes.set_xlim(first * DT, (first + 70) * DT)
        axes.legend(fontsize=8, ncols=2)
        title = f"Around the {changes[0]['kind']}"
    else:
        i = world.airframe.states.index(name)
        lo, hi = (log[side][:, i] - log["next"][:, i] for side in ("lo", "hi"))
        axes.fill_between(log["t"] + DT, lo, hi, color=_BLUE, alpha=0.3, lw=0)
        axes.axhline(0, color="k", lw=0.8)
        axes.set_ylabel(f"{name} ({_UNITS[name]})")
        if np.isfinite(lo).any():
            reach = 1.5 * float(np.nanpercentile(hi - lo, 90))
            axes.set_ylim(-reach, reach)
        title = "The certified box, less the truth"
    axes.set_xlabel("t (s)")
    axes.set_title(title, fontsize=10)


def _mark(axes: Any, summary: Summary, label: bool) -> None:
    named = set()
    for name, t in events(summary):
        first = label and name not in named
        # A detection is often one tick after its fault, and must not hide it.
        style = {"fault": "-", "detection": ":", "recovery": "--"}[name]
        axes.axvline(t, color=MARKS[name], lw=1.6, ls=style, label=name if first else None)
        named.add(name)
    axes.grid(alpha=0.25)
