"""flight.png: the path, the states in their certified bands, the commands and the tick time."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from datatanumba._base.files import atomic_path
from firmware_sim._base.airframes import PLANAR
from firmware_sim._base.geometry import DT, Array, ticks
from firmware_sim._firmware.config import Fence
from firmware_sim._report.summary import Summary
from firmware_sim._report.text import certified_ticks, headline
from firmware_sim._world.world import World

MARKS = {"fault": "#c1272d", "detection": "#e69f00", "recovery": "#009e73"}
_UNITS = {"w": "m/s", "p": "rad/s", "q": "rad/s", "vx": "m/s", "vy": "m/s", "omega": "rad/s"}
_BLUE, _FENCE, _TUBE = "#0b5fa5", "#8e44ad", "#009e73"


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
    if (fence := world.scenario.firmware.fence) is not None:
        lo, hi = _draw_fence(axes, world, fence, lo, hi)
    names = ("px", "py") if planar else ("east", "north", "height")
    for letter, name, limits in zip("xyz", names, zip(lo, hi, strict=True), strict=False):
        axes.set(**{f"{letter}lim": limits, f"{letter}label": f"{name} (m)"})
    if planar:
        axes.set_aspect("equal")
    else:
        axes.set_box_aspect(np.maximum(hi - lo, 0.3 * (hi - lo).max()), zoom=0.92)
        axes.locator_params(nbins=4)
    return axes


def _draw_fence(axes: Any, world: World, fence: Fence, lo: Array, hi: Array) -> tuple[Array, Array]:
    """Outline the fence's faces, and return a window widened to show those that are near."""
    corners = np.sort(view(world, np.array(fence.corners)), axis=1).T
    reach = (hi - lo).max()
    shown = (corners > lo - reach) & (corners < hi + reach)
    lo = np.where(shown[0], np.minimum(lo, corners[0] - 0.1), lo)
    hi = np.where(shown[1], np.maximum(hi, corners[1] + 0.1), hi)
    ends, label = np.where(shown, corners, [lo, hi]), "fence"
    dimensions = np.arange(len(lo))
    for along, sides in product(dimensions, product((0, 1), repeat=len(lo))):
        if sides[along] == 0 and np.delete(shown[sides, dimensions], along).any():
            edge = np.tile(ends[sides, dimensions], (2, 1))
            edge[:, along] = ends[:, along]
            axes.plot(*edge.T, color=_FENCE, lw=1, alpha=0.7, label=label)
            label = "_"
    return lo, hi


def draw(world: World, summary: Summary, path: Path) -> None:
    """Draw the flight."""
    log, airframe = world.log, world.airframe
    t = log["t"]
    fence = world.scenario.firmware.fence
    axes_fenced = [] if fence is None else _fenced_axes(fence)
    rows = 6 if fence is None else 5 + len(axes_fenced)
    figure = Figure(figsize=(13, 2 + rows), layout="constrained")
    figure.suptitle(
        f"{headline(summary)}. Certified: {certified_ticks(summary)}, "
        f"{summary['enclosure_violations']} violations",
        parse_math=False,
    )
    grid = figure.add_gridspec(rows, 2, width_ratios=(2, 3))
    _path(path_axes(figure, grid[:-2, 0], world), world, summary)
    shown: tuple[str, ...] = ("vx", "vy", "omega") if airframe is PLANAR else ("w", "p", "q")
    _close_up(figure.add_subplot(grid[-2:, 0]), world, summary, shown[-1])

    panels = [figure.add_subplot(grid[row, 1]) for row in range(rows)]
    error, *states, commands, timing = panels
    if fence is not None:
        fenced = [states.pop(0) for _ in range(len(axes_fenced) + 1)]
        for axes, axis in zip(fenced, axes_fenced, strict=False):
            _tube(axes, world, fence, axis)
        _proven(fenced[-1], world, fence)
        fenced[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, fontsize=8)
        shown = shown[:1]
    error.plot(t, log["error"], color=_BLUE, lw=1)
    error.set_ylabel("error (m)")
    error.set_ylim(0, 1.4 * (summary["max_error_m"] or 1.0))  # room for the legend
    for axes, name in zip(states, shown, strict=True):
        _band(axes, world, name, slice(None))
    commands.plot(t, log["command"], lw=0.6, label=airframe.inputs)
    commands.set_ylabel("thrust (N)" if airframe is PLANAR else "command")
    for key, label in (("tick_us", "whole tick"), ("step_us", "flight code")):
        timing.plot(t, log[key], ".", ms=1.5, label=label)
    timing.set(ylabel="time (µs)", xlabel="t (s)")
    if (log["step_us"] > 0).any():
        timing.set_yscale("log")
    for axes in panels:
        _mark(axes, summary, label=axes is error)
        _shade_the_ground(axes, world, label=axes is error)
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


def _fenced_axes(fence: Fence) -> list[int]:
    """Down, north and east, as far as the fence limits them."""
    return [axis for axis in (2, 0, 1) if np.isfinite(np.array(fence.corners)[:, axis]).any()]


def _tube(axes: Any, world: World, fence: Fence, axis: int) -> None:
    """Show one coordinate between the fence's faces, in the reach of each tick's proof."""
    log, sign = world.log, -1 if axis == 2 else 1
    lo, hi, true, target = (
        sign * log[group][:, axis] for group in ("tube_lo", "tube_hi", "position", "target")
    )
    axes.fill_between(log["t"], lo, hi, color=_TUBE, alpha=0.35, lw=0, label="proven tube")
    axes.plot(log["t"], target, "--", color="0.45", lw=1, label="set-point")
    axes.plot(log["t"], true, color="k", lw=0.8, label="truth")
    limits = [sign * corner[axis] for corner in fence.corners if np.isfinite(corner[axis])]
    axes.hlines(limits, 0, log["t"][-1] + DT, color=_FENCE, lw=1.2, label="fence")
    axes.set_ylabel(f"{('north', 'east', 'height')[axis]} (m)")


def _proven(axes: Any, world: World, fence: Fence) -> None:
    safe_for = np.nan_to_num(world.log["safe_for"])
    axes.fill_between(world.log["t"], safe_for, step="post", color=_TUBE, alpha=0.5, lw=0)
    axes.set(ylabel="proven (s)", ylim=(0, 1.15 * fence.horizon))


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


def _shade_the_ground(axes: Any, world: World, label: bool) -> None:
    edges = np.flatnonzero(np.diff(world.log["on_ground"], prepend=0, append=0))
    for number, span in enumerate(DT * edges.reshape(-1, 2)):
        name = "on the ground" if label and not number else None
        axes.axvspan(*span, color="0.88", lw=0, zorder=0, label=name)


def _mark(axes: Any, summary: Summary, label: bool) -> None:
    named = set()
    for name, t in events(summary):
        first = label and name not in named
        # A detection is often one tick after its fault, and must not hide it.
        style = {"fault": "-", "detection": ":", "recovery": "--"}[name]
        axes.axvline(t, color=MARKS[name], lw=1.6, ls=style, label=name if first else None)
        named.add(name)
    axes.grid(alpha=0.25)
