"""Stream a log through the online learner."""

import itertools
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from datatanumba import Inclusion, Model, ModelError
from datatanumba._memory.diagnosis import in_doubt
from datatanumba._tubes.stream import stream

from .._common.basics import Array, count
from .._common.progress import progress_bar
from .._common.skeleton import ModelLike, Values, complete_model, filled, lookup
from .._readers.log import Log
from .._readers.reading import LogLike, as_log
from .._report.output import FORMAT_VERSION, json_number, write_bands
from .actuators import acting_inputs, as_received
from .tubes import STARTS, Judge, Tubes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CAPACITY = 32
LOGGED_COMMANDS = "disturbance_under_logged_commands"  # A table under `[calibration]`.
_CHUNK_ROWS = 20_000
_RECENT = 100  # Rows for each sample of the memory.


@dataclass(frozen=True, eq=False)
class Replay:
    """One-step predictions of a log, each made before its row was seen.

    Attributes
    ----------
    log
        The rows that were replayed.
    lo, hi
        The band for each row's measurement: the certified box, widened by the state noise.
        Infinite where nothing was certified.
    contradictions
        The time and the state of each row that contradicted the model and the memory.
    contradicted
        For each row, the index of that state, or -1.
    inclusion
        The learner after the last row.
    tubes
        With a horizon, the tubes from many rows: `.coverage`, `.median_width`, `.baseline_width`.
    warnings
        The reader's warnings, and why rows were not certified.
    """

    log: Log
    lo: Array
    hi: Array
    contradictions: tuple[tuple[float, str], ...]
    inclusion: Inclusion
    contradicted: NDArray[np.int8] = field(default_factory=lambda: np.empty(0, np.int8))
    tubes: Tubes | None = None

    @cached_property
    def certified(self) -> NDArray[np.bool_]:
        """Which rows have a finite band."""
        return np.asarray((np.isfinite(self.lo) & np.isfinite(self.hi)).all(axis=1))

    @cached_property
    def covered(self) -> NDArray[np.bool_]:
        """For each row and state, whether the measurement lies in a finite band."""
        return self.certified[:, None] & (self.lo <= self.log.X) & (self.hi >= self.log.X)

    @property
    def predicted(self) -> int:
        """How many rows follow another without a gap, and so were to be predicted."""
        return int(self.log.connected.sum())

    @property
    def uncertified(self) -> int:
        """How many of those got no finite band."""
        return int((self.log.connected & ~self.certified).sum())

    @cached_property
    def coverage(self) -> dict[str, float]:
        """The fraction of predicted rows in their band. An uncertified row counts as a miss."""
        hits = self.covered[self.log.connected].sum(axis=0) / max(self.predicted, 1)
        return dict(zip(self.log.states, hits.tolist(), strict=True))

    @cached_property
    def median_width(self) -> dict[str, float]:
        """The median width of the band. An uncertified row counts as infinitely wide."""
        widths = (
            (hi - lo)[self.log.connected] for lo, hi in zip(self.lo.T, self.hi.T, strict=True)
        )
        medians = [float(np.median(width)) if width.size else np.inf for width in widths]
        return dict(zip(self.log.states, medians, strict=True))

    @cached_property
    def naive_width(self) -> dict[str, float]:
        """For comparison, the width of a constant band around 99% of the one-step changes."""
        changes = (np.diff(x)[self.log.connected[1:]] for x in self.log.X.T)
        widths = [
            float(np.ptp(np.percentile(c, [0.5, 99.5]))) if c.size else np.inf for c in changes
        ]
        return dict(zip(self.log.states, widths, strict=True))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        ranges = list(_range_warnings(self.inclusion.model, self.log))
        gains = _open_gain_warnings(self.inclusion.model)
        return (*self.log.warnings, *ranges, *gains, *_diagnoses(self, ranges))

    def summary(self) -> dict[str, Any]:
        """The result as plain data for JSON, with None for an infinite width."""
        return {
            "format_version": FORMAT_VERSION,
            "rows": len(self.log),
            "skipped_rows": self.log.skipped,
            "predicted_rows": self.predicted,
            "uncertified_rows": self.uncertified,
            "coverage": self.coverage,
            "median_width": {k: json_number(w) for k, w in self.median_width.items()},
            "naive_width": {k: json_number(w) for k, w in self.naive_width.items()},
            "contradictions": [{"t": t, "state": state} for t, state in self.contradictions],
            "warnings": list(self.warnings),
        } | ({"tubes": self.tubes.summary()} if self.tubes else {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bands as CSV: `t`, then `NAME_lo` and `NAME_hi` for each state."""
        write_bands(path, self.log.states, self.log.t, self.lo, self.hi)

    def plot(
        self,
        axes: "Axes | Sequence[Axes] | None" = None,
        states: Sequence[str] | None = None,
        *,
        centred: bool = False,
    ) -> "list[Axes]":
        """Draw the bands, misses and contradictions, one state to each of `axes`.

        With `centred`, subtract the band's centre, so that a narrow band can be seen.
        """
        from .._report.plots import plot_replay

        return plot_replay(self, axes, states, centred)


def replay(
    model: ModelLike,
    log: LogLike,
    *,
    capacity: int = CAPACITY,
    horizon: float | None = None,
    starts: int = STARTS,
    progress: bool = False,
) -> Replay:
    """Predict each row of a log from the rows before it, starting with an empty memory.

    Parameters
    ----------
    model
        A Model, a model file or its dictionary.
    log
        A Log, anything that `read_log` takes, or a list of these.
    capacity
        The size of the learner's memory.
    horizon, starts
        Also judge tubes of this many seconds, from this many rows spread over the log.
    progress
        Show progress bars on a terminal.

    Raises
    ------
    ModelError, DataError
        For a mistake in the model, or a broken log.
    """
    model = complete_model(model)
    log = as_log(log, model, progress)
    if not (logged := _under_logged_commands(model)):
        return learn(model, log, capacity, progress, horizon, starts)
    smaller: Values = {("disturbance", state): bound for state, bound in logged.items()}
    narrow = Model.from_dict(filled(model.to_dict(), smaller))
    return with_learner_of(learn(narrow, log, capacity, progress, horizon, starts), model)


def with_learner_of(result: Replay, model: Model) -> Replay:
    """Swap a learner that holds for the logged commands alone for one that holds for any."""
    capacity = result.inclusion.capacity
    recent = result.log[-_RECENT * capacity :]
    return replace(result, inclusion=learn(model, recent, capacity).inclusion)


def _under_logged_commands(model: Model) -> dict[str, Any]:
    """By state, a smaller disturbance that holds for commands like those of the calibration log."""
    logged = lookup(model.to_dict(), ("calibration", LOGGED_COMMANDS)) or {}
    if not isinstance(logged, dict):
        raise ModelError(f"calibration.{LOGGED_COMMANDS} must be a table by state, not {logged!r}.")
    return logged


def _open_gain_warnings(model: Model) -> Iterator[str]:
    """Say which disturbances stand for an effect that the calibration log did not show."""
    for state, bound in _under_logged_commands(model).items():
        yield (
            f"disturbance.{state} is {lookup(model.to_dict(), ('disturbance', state))}, because "
            "the calibration log left the effect of an input open. `reach` and controllers use "
            f"that. `replay` uses {bound}, which holds only for commands like that log's."
        )


def learn(
    model: Model,
    log: Log,
    capacity: int,
    progress: bool = False,
    horizon: float | None = None,
    starts: int = STARTS,
) -> Replay:
    """Replay a log under a model's own bounds, which hold for any signal."""
    inclusion = Inclusion(model, capacity=capacity)
    noise = state_noise(model)
    judge = None if horizon is None else Judge(model.to_dict(), log, horizon, starts)
    pauses = set(judge.starts.tolist() if judge else ())
    lo, hi = np.empty_like(log.X), np.empty_like(log.X)
    contradicted = np.empty(len(log), np.int8)
    with progress_bar("replaying", len(log), progress) as bar:
        for rows, predictions in _chunks(inclusion, as_received(log, model.delay), pauses):
            lo[rows] = np.nextafter(predictions.lo - noise, -np.inf)
            hi[rows] = np.nextafter(predictions.hi + noise, np.inf)
            contradicted[rows] = predictions.contradicted
            if judge and rows.stop - 1 in pauses:
                judge.add(inclusion, rows.stop - 1, noise, contradicted)
            bar.update(len(predictions.lo))
    found = np.flatnonzero(contradicted >= 0)
    contradictions = tuple((float(log.t[i]), log.states[contradicted[i]]) for i in found)
    return Replay(
        log, lo, hi, contradictions, inclusion, contradicted, judge.result() if judge else None
    )


def state_noise(model: Model) -> Array:
    """The bound on each state's measurement error."""
    tables = model.to_dict()
    return np.array([lookup(tables, ("noise", "state", name)) or 0.0 for name in model.states])


def _range_warnings(model: Model, log: Log) -> Iterator[str]:
    """Say where a log leaves the model's input limits or its domain."""
    tables = model.to_dict()
    acting = (
        acting_inputs(tables, log)[0]
        if set(log.inputs) & tables.get("domain", {}).keys()
        else log.U
    )
    advice = {
        "inputs": "Check the range and the units.",
        "domain": "Nothing is certified there. Calibrate on a log that goes as far.",
    }
    for table, names, values in (
        ("inputs", log.inputs, log.U),
        ("domain", log.states, log.X),
        ("domain", log.inputs, acting),
    ):
        for name, column in zip(names, values.T, strict=True):
            lo, hi = lookup(tables, (table, name)) or (-np.inf, np.inf)
            if (outside := np.flatnonzero((column < lo) | (column > hi))).size:
                yield (
                    f"{name!r} is outside [{lo:g}, {hi:g}], its range under [{table}], in "
                    f"{count(len(outside), 'row')}: first {column[outside[0]]:g} at t = "
                    f"{log.t[outside[0]]:g} s. {advice[table]}"
                )


def _diagnoses(result: Replay, ranges: list[str]) -> Iterator[str]:
    """Say why rows were missed."""
    log = result.log
    for state, times in Counter(state for _, state in result.contradictions).most_common():
        if times >= 3:
            yield (
                f"The log contradicts the model of {state!r} {times} times, so its known part or "
                "its bounds are probably wrong. `calibrate` estimates those that are left open."
            )
    if in_doubt(result.inclusion._memory):
        yield (
            "The contradictions are repeated up to the end of the log. The bands go on so as to "
            "test the model, but `reach` and a controller would certify nothing there."
        )
    outside = any("[domain]" in text for text in ranges)
    if (
        len(result.contradictions) < 3
        and not outside
        and result.uncertified > min(0.1 * result.predicted + 10, result.predicted - 1)
    ):
        yield (
            f"{result.uncertified} of {result.predicted} rows are uncertified. The learner needs "
            "every input excited or `bounds` on its entries, and steps that are short against "
            "1 / slope, for every Lipschitz bound and known part."
        )
    unflagged = result.certified & (result.contradicted < 0)
    for k, state in enumerate(log.states):
        if (missed := unflagged & ~result.covered[:, k]).any():
            x = log.X[missed, k]
            excess = np.maximum(result.lo[missed, k] - x, x - result.hi[missed, k]).max()
            yield (
                f"{state!r} leaves its band by up to {excess:.2g} in {count(len(x), 'row')} with "
                f"no contradiction. Check that noise.state.{state} covers the sensor and rounding."
            )


def _chunks(inclusion: Inclusion, log: Log, pauses: set[int]) -> Iterator[tuple[slice, Any]]:
    """Stream the log, stopping after each of the rows `pauses`."""
    ends = sorted({*range(0, len(log), _CHUNK_ROWS), len(log), *(row + 1 for row in pauses)})
    for start, stop in itertools.pairwise(ends):
        rows = slice(start, stop)
        yield (
            rows,
            stream(
                inclusion,
                log.t[rows],
                log.X[rows],
                log.U[rows],
                Xdot=None if log.Xdot is None else log.Xdot[rows],
                acting=None if log.acting is None else log.acting[rows],
                connected=log.connected[rows],
                resume=start > 0,
            ),
        )
