"""Figures of a replay and of a tube. Only a call to `plot` loads Matplotlib."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from datatanumba import ModelError
from datatanumba._base.files import atomic_path

from .._common.basics import Array
from .._readers.log import timeline
from .results import Bands, Forecast

AxesLike = Axes | Sequence[Axes] | None

_MOST_POINTS = 4000
_MOST_MARKS = 500
_BAND: dict[str, Any] = {"color": "tab:blue", "alpha": 0.3, "linewidth": 0}
_MEASURED: dict[str, Any] = {"color": "black", "linewidth": 0.8, "label": "measured"}


def plot_replay(
    replay: Bands, axes: AxesLike, states: Sequence[str] | None, centred: bool
) -> list[Axes]:
    """Draw each state's measurements in their one-step band."""
    log = replace(replay.log, t=timeline(replay.log))
    panels = _panels(axes, log.states, states)
    for ax, k in panels:
        name, x = log.states[k], log.X[:, k]
        band = np.where(replay.certified, (replay.lo[:, k], replay.hi[:, k]), np.nan)
        base = band.mean(axis=0) if centred else 0.0
        ax.fill_between(*_envelope(log.t, *(band - base)), label="certified band", **_BAND)
        _line(ax, log.t, x - base, ~log.connected)
        missed = _some(np.flatnonzero(replay.certified & ~replay.covered[:, k]))
        if missed.size:
            ax.plot(log.t[missed], (x - base)[missed], ".", color="tab:red", label="missed")
        across: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "linewidth": 0.8,
            "zorder": 0,
        }
        if (blind := _some(np.flatnonzero(log.connected & ~replay.certified))).size:
            ax.vlines(log.t[blind], 0, 0.05, color="tab:gray", label="uncertified", **across)
        if (times := _some(log.t[replay.contradicted == k])).size:
            ax.vlines(times, 0, 1, color="navajowhite", label="contradiction", **across)
        # The first few bands can be orders of magnitude wider than the rest.
        typical = replay.median_width[name]
        _limit_view(ax, x - base, typical if np.isfinite(typical) else 0.0)
        ax.set_ylabel(f"{name} − centre of band" if centred else name)
        ax.set_xlabel("t (s)")
    return [ax for ax, _ in panels]


def plot_forecast(forecast: Forecast, axes: AxesLike, states: Sequence[str] | None) -> list[Axes]:
    """Draw each state's tube, after the end of the log if the tube continues it."""
    log, tube = forecast.log, forecast.tube
    panels = _panels(axes, log.states, states)
    proven = slice(tube.certified_steps + 1)
    recent = log.t >= log.t[-1] - max(tube.t[-1] - tube.t[0], log.period)
    recent[: np.flatnonzero(np.diff(log.t, prepend=np.inf) < 0)[-1]] = False  # Earlier runs.
    for ax, k in panels:
        name = log.states[k]
        lo, hi = tube.lo[proven, k], tube.hi[proven, k]
        ax.fill_between(*_envelope(tube.t[proven], lo, hi), label="certified tube", **_BAND)
        if tube.t[0] == log.t[-1]:
            _line(ax, log.t[recent], log.X[recent, k], ~log.connected[recent])
        if name in forecast.too_wide:
            ax.axvline(
                forecast.too_wide[name], color="tab:orange", linestyle="--", label="too wide"
            )
            useful = tube.t[proven] <= forecast.too_wide[name]
            shown = np.concatenate((lo[useful], hi[useful], log.X[recent, k]))
            _limit_view(ax, shown, float(np.ptp(shown)))
        if tube.certified_steps < len(tube.t) - 1:
            ax.axvspan(tube.t[proven][-1], tube.t[-1], color="0.9", label="uncertified")
        ax.set_ylabel(name)
        ax.set_xlabel("t (s)")
    return [ax for ax, _ in panels]


def save_figure(result: Bands | Forecast, path: Path) -> None:
    """Write a command's figure, without pyplot, so that no display is needed."""
    columns = 2 if isinstance(result, Bands) else 1
    n = len(result.log.states)
    figure = Figure(figsize=(4 + 4.5 * columns, 1 + 2.1 * n), layout="constrained")
    grid = figure.subplots(n, columns, sharex=True, squeeze=False)
    if isinstance(result, Bands):
        plot_replay(result, list(grid[:, 0]), None, centred=False)
        plot_replay(result, list(grid[:, 1]), None, centred=True)
        for ax, name in zip(grid[:, 1], result.log.states, strict=True):
            coverage, width = result.coverage[name], result.median_width[name]
            ax.set_title(f"{coverage:.1%} covered, median width {width:.3g}", fontsize="medium")
    else:
        plot_forecast(result, list(grid[:, 0]), None)
    for ax in grid[:-1].flat:
        ax.set_xlabel("")
    legend = {
        label: handle
        for ax in grid.flat
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=len(legend))
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)


def _panels(
    axes: AxesLike, names: Sequence[str], states: Sequence[str] | None
) -> list[tuple[Axes, int]]:
    states = [states] if isinstance(states, str) else states or names
    if unknown := [state for state in states if state not in names]:
        raise ModelError(f"cannot plot {unknown[0]!r}: the states are {', '.join(names)}.")
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(len(states), sharex=True, layout="constrained")[1]
    given = list(np.ravel(np.array(axes, dtype=object)))
    if len(given) != len(states):
        raise ModelError(
            f"got {len(given)} axes for {len(states)} states. Give one for each, or choose with "
            f"states=[{states[0]!r}]."
        )
    return [(ax, names.index(state)) for ax, state in zip(given, states, strict=True)]


def _envelope(t: Array, lo: Array, hi: Array) -> tuple[Array, Array, Array]:
    """Merge neighbouring rows of a long band into their extremes, so that no spike is lost."""
    if len(t) <= _MOST_POINTS:
        return t, lo, hi
    starts = np.linspace(0, len(t), _MOST_POINTS, endpoint=False).astype(int)
    return t[starts], np.fmin.reduceat(lo, starts), np.fmax.reduceat(hi, starts)


def _line(ax: Axes, t: Array, x: Array, after_gap: np.ndarray) -> None:
    if len(t) <= _MOST_POINTS:
        gaps = np.flatnonzero(after_gap)
        ax.plot(np.insert(t, gaps, np.nan), np.insert(x, gaps, np.nan), **_MEASURED)
    else:
        t, lo, hi = _envelope(t, x, x)
        ax.plot(np.repeat(t, 2), np.column_stack((lo, hi)).ravel(), **_MEASURED)


def _some(marks: np.ndarray) -> np.ndarray:
    return marks[:: len(marks) // _MOST_MARKS + 1]


def _limit_view(ax: Axes, values: Array, slack: float) -> None:
    values = values[np.isfinite(values)]
    if values.size and (slack := max(slack, 0.05 * np.ptp(values))) > 1e-12 * abs(values[0]):
        ax.set_ylim(values.min() - slack, values.max() + slack)
