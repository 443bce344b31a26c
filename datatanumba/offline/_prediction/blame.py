"""Which unknown makes a tube wide. This is an estimate, and no part of the certificate."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from datatanumba import Box, Inclusion
from datatanumba._memory.diagnosis import in_doubt

from .._common.basics import Array
from .._common.entries import Entry, entries_of, known_derivative
from .._common.skeleton import filled, lookup

START = "the starting box"
_MOST_STEPS = 100
_HUGE = 1e30


def shares(
    inclusion: Inclusion, t: Array, lo: Array, hi: Array, U: Array, input_widths: Array
) -> dict[str, dict[str, float]]:
    """Share each state's width at the end of a tube among its causes, the largest first.

    Along the tube's centre, an unknown entry adds what the memory leaves open about it, at a point
    and across the width so far. Known parts pass widths on from state to state.
    """
    model = inclusion.model
    tables = model.to_dict()
    tables = _with_terms_as_known(inclusion, tables)
    rows = [entries_of(tables, state) for state in model.states]
    n = len(rows)
    parts: dict[str, Array] = defaultdict(lambda: np.zeros(n), {START: hi[0] - lo[0]})
    stops = np.unique(np.linspace(0, len(t) - 1, _MOST_STEPS + 1).astype(int))
    for i, duration in zip(stops, np.diff(t[stops]), strict=False):
        x, width = (lo[i] + hi[i]) / 2, hi[i] - lo[i]
        coupling = np.abs([_known_gradient(entries, x, U[i]) for entries in rows])
        for part in parts.values():
            part += duration * coupling @ part
        spread = _Spread(inclusion, tables, x, U[i])
        for k, entries in enumerate(rows):
            for cause, rate in spread.causes(k, entries, width, input_widths).items():
                parts[cause][k] += duration * rate
    return {
        state: _normalised({cause: part[k] for cause, part in parts.items()})
        for k, state in enumerate(model.states)
    }


def _with_terms_as_known(inclusion: Inclusion, tables: dict[str, Any]) -> dict[str, Any]:
    """What is proven of a term passes widths on, as a known part does, and causes none."""
    values = {}
    for name, ranges in inclusion.coefficients.items():
        key = (*name.split("."), "known")
        parts = [f"{(lo + hi) / 2!r} * ({t})" for t, (lo, hi) in ranges.items() if hi - lo < _HUGE]
        values[key] = " + ".join([f"({lookup(tables, key) or 0})", *parts])
    return filled(tables, values)


def least_known(inclusion: Inclusion, x: Array, u: Array) -> dict[str, dict[str, float]]:
    """Share the width of each state's derivative at one point, for a tube with no steps."""
    model = inclusion.model
    tables = model.to_dict()
    spread = _Spread(inclusion, tables, x, u)
    return {
        state: _normalised(spread.causes(k, entries_of(tables, state), 0 * x, 0 * u))
        for k, state in enumerate(model.states)
    }


def why_uncertified(
    inclusion: Inclusion, lo: Array, hi: Array, U: Array, contradictions: int
) -> str:
    """Say why a tube stops. `lo` and `hi` are its last boxes, and `U` spans the inputs ahead."""
    model = inclusion.model
    if in_doubt(inclusion._memory):
        return (
            f"The log contradicts the model repeatedly, {contradictions} times in all, so it is "
            "not trusted. Calibrate it on this log, or stop before them with --end."
        )
    step = np.abs([lo[-1] - lo[0], hi[-1] - hi[0]]).max(axis=0)
    spans = zip(
        (*model.inputs, *model.states),
        (*U.T, *np.array([lo[-1] - 2 * step, hi[-1] + 2 * step]).T),
        strict=True,
    )
    domain = model.to_dict().get("domain", {})
    for name, values in spans:
        least, most = domain.get(name, (-np.inf, np.inf))
        if values.min() < least or values.max() > most:
            return (
                f"{name!r} may leave [{least:g}, {most:g}], its range under [domain]. A calibrated "
                "model holds only where its log has been: calibrate on one that goes as far."
            )
    x, u = (lo[-1] + hi[-1]) / 2, U.mean(axis=0)
    box = inclusion.derivative(x, u)
    widths = box.hi - box.lo
    cause = next(iter(least_known(inclusion, x, u)[model.states[int(np.argmax(widths))]]), None)
    if np.isfinite(widths).all():
        remedy = "It outgrew the step or left the domain; a smaller dt may go further."
    elif contradictions and len(inclusion) < inclusion.capacity / 2:
        remedy = "A contradiction emptied the memory, and too few rows have followed it."
    else:
        remedy = "The log does not bound the dynamics there: excite every input, or state `bounds`."
    return remedy + (f" The least known term is {cause}." if cause else "")


class _Spread:
    """The widths of the learned enclosures at one state and input."""

    def __init__(self, inclusion: Inclusion, tables: Mapping[str, Any], x: Array, u: Array) -> None:
        self._model, self._tables, self._u = inclusion.model, tables, u
        self._inclusion, self._x = inclusion, x
        boxes = self._drift(x), inclusion.G(x), inclusion.derivative(x, u)
        f, G, total = (np.clip((box.lo, box.hi), -_HUGE, _HUGE) for box in boxes)
        self._f, self._G, self._total = (ends[1] - ends[0] for ends in (f, G, total))
        self._gain = np.abs(G.mean(axis=0))

    def _drift(self, x: Array | Box) -> Box:
        """Enclose `f`. Where the domain excludes a zero input, the whole derivative stands in."""
        domain = self._tables.get("domain", {})
        if all(np.clip(0, *domain.get(name, (0, 0))) == 0 for name in self._model.inputs):
            return self._inclusion.f(x)
        return self._inclusion.derivative(x, self._u)

    def causes(
        self, k: int, entries: list[Entry], width: Array, input_widths: Array
    ) -> dict[str, float]:
        """How fast each cause widens state `k`."""
        state = self._model.states[k]
        disturbance = 2 * (lookup(self._tables, ("disturbance", state)) or 0.0)
        causes = {f"disturbance.{state}": disturbance}
        for name, gain, spread in zip(self._model.inputs, self._gain[k], input_widths, strict=True):
            causes[f"the uncertainty of {name}"] = gain * spread
        unknown = [entry for entry in entries if entry.unknown]
        factors = [1.0 if entry.input is None else abs(self._u[entry.input]) for entry in unknown]
        alone = [
            factor * (self._f[k] if entry.input is None else self._G[k, entry.input])
            for entry, factor in zip(unknown, factors, strict=True)
        ]
        # Together the entries are known better than one by one.
        together = min(max(self._total[k] - disturbance, 0.0), sum(alone)) / (sum(alone) or 1.0)
        for entry, factor, own in zip(unknown, factors, alone, strict=True):
            growth = factor * self._variation(entry, width, own / (factor or 1.0))
            causes[".".join(entry.key)] = together * own + growth
        return causes

    def _variation(self, entry: Entry, width: Array, at_centre: float) -> float:
        """How much less is known of an entry over a box of states than at its centre."""
        k, box = (
            self._model.states.index(entry.key[1]),
            Box(self._x - width / 2, self._x + width / 2),
        )
        ends = self._drift(box) if entry.input is None else self._inclusion.G(box)
        place = k if entry.input is None else (k, entry.input)
        known: Any = 0.0
        if "known" in entry.table:
            known = (
                np.abs(_gradient(lambda X: entry.value(entry.table["known"], X), self._x)) @ width
            )
        return float(max(min(ends.hi[place] - ends.lo[place], _HUGE) - at_centre - known, 0.0))


def _known_gradient(entries: list[Entry], x: Array, u: Array) -> Array:
    return _gradient(lambda X: known_derivative(entries, X, np.tile(u, (len(X), 1))), x)


def _gradient(function: Callable[[Array], Array], x: Array) -> Array:
    nudges = np.diag(1e-6 * (1 + np.abs(x)))
    with np.errstate(invalid="ignore"):
        rise = function(x + nudges) - function(x - nudges)
    return np.nan_to_num(rise / (2 * np.diag(nudges)), posinf=0.0, neginf=0.0)


def _normalised(parts: dict[str, float]) -> dict[str, float]:
    ranked = sorted(parts.items(), key=lambda part: -part[1])
    return {cause: float(size / sum(parts.values())) for cause, size in ranked if size > 0}
