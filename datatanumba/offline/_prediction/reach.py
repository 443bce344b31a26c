"""A certified tube from the end of a log."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import datatanumba as dn
from datatanumba import ModelError
from datatanumba._base.limits import MAX_CAPACITY
from datatanumba._tubes.stream import last_actuators

from .._common.basics import Array, count
from .._common.skeleton import ModelLike, complete_model
from .._readers.log import Log
from .._readers.reading import LogLike, as_log
from .._report.output import FORMAT_VERSION, write_bands
from .blame import least_known, shares, why_uncertified
from .plan import Plan, Ranges, by_name
from .replay import CAPACITY, learn
from .start import Starts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_DEFAULT_STEPS = 50
_MOST_STEPS = 1_000_000
_LEARNING_BUDGET = 50_000 * MAX_CAPACITY  # Rows times capacity.


@dataclass(frozen=True, eq=False)
class Forecast:
    """A tube, and how far it is of use.

    Attributes
    ----------
    log
        The rows that were learned.
    tube
        The result of `datatanumba.reach`: `.t`, `.lo`, `.hi`, `.certified_steps`.
    too_wide
        For each state whose tube outgrows its useful width, the time when it does.
    causes
        For each state, the estimated share of each unknown in its width, the largest first. It is
        taken where the state becomes too wide, or else at the last certified step.
    warnings
        The reader's warnings, and what limits the tube.
    """

    log: Log
    tube: Any
    too_wide: dict[str, float]
    causes: dict[str, dict[str, float]]
    warnings: tuple[str, ...]

    def main_cause(self, state: str) -> str:
        """The unknown that contributes most to one state's width, with its share."""
        return _main_cause(self.causes[state])

    def summary(self) -> dict[str, Any]:
        """The result as plain data for JSON. The `final` values are the last certified ones."""
        tube, last = self.tube, self.tube.certified_steps
        ends = list(
            zip(self.log.states, tube.lo[last].tolist(), tube.hi[last].tolist(), strict=True)
        )
        return {
            "format_version": FORMAT_VERSION,
            "rows": len(self.log),
            "skipped_rows": self.log.skipped,
            "steps": len(tube.t) - 1,
            "certified_steps": int(last),
            "t0": float(tube.t[0]),
            "final_t": float(tube.t[last]),
            "final_box": {name: [lo, hi] for name, lo, hi in ends},
            "final_width": {name: hi - lo for name, lo, hi in ends},
            "too_wide": self.too_wide,
            "causes": self.causes,
            "warnings": list(self.warnings),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tube as CSV: `t`, then `NAME_lo` and `NAME_hi` for each state."""
        write_bands(path, self.log.states, self.tube.t, self.tube.lo, self.tube.hi)

    def plot(
        self, axes: "Axes | Sequence[Axes] | None" = None, states: Sequence[str] | None = None
    ) -> "list[Axes]":
        """Draw the tube, one state to each of `axes`."""
        from .._report.plots import plot_forecast

        return plot_forecast(self, axes, states)


def reach(
    model: ModelLike,
    log: LogLike,
    signal: Mapping[str, str | float] | None = None,
    *,
    schedule: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    offset: Ranges | None = None,
    disturbance: Ranges | None = None,
    horizon: float | None = None,
    dt: float | None = None,
    t0: float | None = None,
    box: Ranges | None = None,
    max_width: Mapping[str, float] | None = None,
    capacity: int | None = None,
    progress: bool = False,
) -> Forecast:
    """Learn from a log, then enclose every trajectory from its last state.

    Parameters
    ----------
    model, log, progress
        As for `replay`.
    capacity
        The size of the learner's memory. A tube needs samples from everywhere it goes, so the
        default holds the whole log, up to 4,096 rows; a log of over 50,000 rows gets less.
    signal
        Inputs as expressions in `t`. Any other input keeps its last logged value. Under the
        model's `delay`, the last logged commands act first.
    schedule
        Instead of `signal`, piecewise-constant inputs: a log with a time and every input, whose
        first row applies at `t0`.
    offset, disturbance
        By input, the range of an unknown constant and of an arbitrary signal that add to it.
        One number `a` stands for `(-a, a)`.
    horizon, dt, t0
        The tube's length, longest step and first time. The defaults are 50 steps, the log's median
        step and its last time.
    box
        By state, a starting range in place of what the last rows show.
    max_width
        By state, the width beyond which the tube is of no use. The default is the largest of half
        the state's range in the log, the travel of the tube's centre, and ten starting widths.

    Raises
    ------
    ModelError, DataError
        For a mistake in the model or an option, or a broken log.
    """
    model = complete_model(model)
    log = as_log(log, model, progress)
    dt, steps = _grid(log, horizon, dt)
    t0 = float(log.t[-1]) if t0 is None else float(t0)
    ranges = _starting_ranges(log, box or {})
    for name, width in by_name(max_width or {}, log.states, "max_width").items():
        if not width > 0:
            raise ModelError(f"the largest useful width of {name!r} must be positive, not {width}.")
    plan = Plan(log, model.delay, signal or {}, schedule, t0, offset or {}, disturbance or {})
    if capacity is None:
        capacity = max(min(len(log), MAX_CAPACITY, _LEARNING_BUDGET // len(log)), CAPACITY)
    learned = learn(model, log, capacity, progress)
    inclusion = learned.inclusion
    start = Starts(model.to_dict(), log).box(inclusion, len(log) - 1, learned.contradicted)
    start = dn.Box(*np.where(np.isnan(ranges), [start.lo, start.hi], ranges))
    tube = dn.reach(
        inclusion, start, plan.signal, dt=dt, steps=steps, t0=t0, u0=last_actuators(inclusion)
    )
    last = tube.certified_steps
    t, lo, hi = tube.t[: last + 1], tube.lo[: last + 1], tube.hi[: last + 1]
    U = plan.nominal(t)
    outgrown = _outgrown(log, lo, hi, max_width or {})
    causes = least_known(inclusion, (lo[0] + hi[0]) / 2, U[0])
    for end in {outgrown.get(name, last) for name in log.states} if last else ():
        found = shares(inclusion, t[: end + 1], lo, hi, U, plan.widths)
        causes |= {name: found[name] for name in log.states if outgrown.get(name, last) == end}
    warnings = [*learned.warnings, *plan.warnings]
    limits = model.input_limits
    beyond = ((limits.lo > U) | (limits.hi < U)).any(axis=0)
    warnings += [
        f"The signal of {name!r} leaves its limits. The tube follows it there, without clipping."
        for name in np.compress(beyond, log.inputs).tolist()
    ]
    if learned.contradictions:
        time, state = learned.contradictions[-1]
        warnings.append(
            f"The log contradicts the model {count(len(learned.contradictions), 'time')}, last in "
            f"{state!r} at t = {time:g} s. The tube rests on the rows since then, and on bounds "
            "that have failed before."
        )
    warnings += [
        f"The tube of {name!r} is too wide to be of use from t = {t[i]:g} s, where its width is "
        f"{(hi - lo)[i, log.states.index(name)]:.3g}. It comes mostly from "
        f"{_main_cause(causes[name])}."
        for name, i in outgrown.items()
    ]
    if last < steps:
        ahead = plan.extremes(tube.t[last : last + 2])
        cause = why_uncertified(inclusion, lo[-2:], hi[-2:], ahead, len(learned.contradictions))
        warnings.append(f"The tube is not certified after t = {t[-1]:g} s. {cause}")
    too_wide = {name: float(t[i]) for name, i in outgrown.items()}
    return Forecast(log, tube, too_wide, causes, tuple(warnings))


def _grid(log: Log, horizon: float | None, dt: float | None) -> tuple[float, int]:
    """Choose equal steps of at most `dt` that end on the horizon."""
    dt = float(f"{log.period:.3g}") if dt is None else dt
    horizon = _DEFAULT_STEPS * dt if horizon is None else horizon
    for name, value in (("dt", dt), ("the horizon", horizon)):
        if not 0 < value < math.inf:
            raise ModelError(f"{name} must be a positive number of seconds, not {value}.")
    if horizon / dt > _MOST_STEPS:
        raise ModelError(f"{horizon:g} s in steps of {dt:g} s is over {_MOST_STEPS:,} steps.")
    steps = max(math.ceil(horizon / dt - 1e-9), 1)
    return horizon / steps, steps


def _starting_ranges(log: Log, box: Ranges) -> Array:
    """A row of lower and a row of upper ends, with NaN where the user gave none."""
    lo, hi = ranges = np.full((2, len(log.states)), np.nan)
    for name, limits in by_name(box, log.states, "box").items():
        k = log.states.index(name)
        lo[k], hi[k] = np.broadcast_to(limits, 2)
        if not -np.inf < lo[k] <= hi[k] < np.inf:
            raise ModelError(f"the box of {name!r} must run from low to high, not {limits}.")
    return ranges


def _outgrown(log: Log, lo: Array, hi: Array, max_width: Mapping[str, float]) -> dict[str, int]:
    """The first step at which each state's tube is wider than is of use."""
    width, centre = hi - lo, (lo + hi) / 2
    travel = np.ptp(centre, axis=0)
    floor = np.maximum(10 * width[0], 1e-6 * (1 + np.abs(centre[0])))
    limits = np.maximum(np.maximum(np.ptp(log.X, axis=0) / 2, floor), travel)
    wide = {n: width[:, k] > max_width.get(n, limits[k]) for k, n in enumerate(log.states)}
    return {name: int(np.argmax(steps)) for name, steps in wide.items() if steps.any()}


def _main_cause(causes: dict[str, float]) -> str:
    return next((f"{cause} ({share:.0%})" for cause, share in causes.items()), "nothing")
