"""Which unknown makes a tube wide. This is an estimate, and no part of the certificate."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from datatanumba import Inclusion

from .._common.basics import Array
from .._common.skeleton import lookup
from .._common.terms import Term, known_derivative, terms_of

START = "the starting box"
_MOST_STEPS = 100
_HUGE = 1e30


def shares(
    inclusion: Inclusion, t: Array, lo: Array, hi: Array, U: Array, input_widths: Array
) -> dict[str, dict[str, float]]:
    """Share each state's width at the end of a tube among its causes, the largest first.

    Along the tube's centre, an unknown term adds what the memory leaves open about it, plus its
    Lipschitz bound times the width so far. Known terms pass widths on from state to state.
    """
    model = inclusion.model
    tables = model.to_dict()
    rows = [terms_of(tables, state) for state in model.states]
    n = len(rows)
    parts: dict[str, Array] = defaultdict(lambda: np.zeros(n), {START: hi[0] - lo[0]})
    stops = np.unique(np.linspace(0, len(t) - 1, _MOST_STEPS + 1).astype(int))
    for i, duration in zip(stops, np.diff(t[stops]), strict=False):
        x, width = (lo[i] + hi[i]) / 2, hi[i] - lo[i]
        coupling = np.abs([_known_gradient(terms, x, U[i]) for terms in rows])
        for part in parts.values():
            part += duration * coupling @ part
        spread = _Spread(inclusion, tables, x, U[i])
        for k, terms in enumerate(rows):
            for cause, rate in spread.causes(k, terms, width, input_widths).items():
                parts[cause][k] += duration * rate
    return {
        state: _normalised({cause: part[k] for cause, part in parts.items()})
        for k, state in enumerate(model.states)
    }


def least_known(inclusion: Inclusion, x: Array, u: Array) -> dict[str, dict[str, float]]:
    """Share the width of each state's derivative at one point, for a tube with no steps."""
    model = inclusion.model
    tables = model.to_dict()
    spread = _Spread(inclusion, tables, x, u)
    return {
        state: _normalised(spread.causes(k, terms_of(tables, state), 0 * x, 0 * u))
        for k, state in enumerate(model.states)
    }


class _Spread:
    """The widths of the learned enclosures at one state and input."""

    def __init__(self, inclusion: Inclusion, tables: Mapping[str, Any], x: Array, u: Array) -> None:
        self._model, self._tables, self._u = inclusion.model, tables, u
        boxes = inclusion.f(x), inclusion.G(x), inclusion.derivative(x, u)
        f, G, total = (np.clip((box.lo, box.hi), -_HUGE, _HUGE) for box in boxes)
        self._f, self._G, self._total = (ends[1] - ends[0] for ends in (f, G, total))
        self._gain = np.abs(G.mean(axis=0))

    def causes(
        self, k: int, terms: list[Term], width: Array, input_widths: Array
    ) -> dict[str, float]:
        """How fast each cause widens state `k`."""
        state = self._model.states[k]
        disturbance = 2 * (lookup(self._tables, ("disturbance", state)) or 0.0)
        causes = {f"disturbance.{state}": disturbance}
        for name, gain, spread in zip(self._model.inputs, self._gain[k], input_widths, strict=True):
            causes[f"the uncertainty of {name}"] = gain * spread
        unknown = [term for term in terms if term.unknown]
        factors = [1.0 if term.input is None else abs(self._u[term.input]) for term in unknown]
        alone = [
            factor * (self._f[k] if term.input is None else self._G[k, term.input])
            for term, factor in zip(unknown, factors, strict=True)
        ]
        # Together the terms are known better than one by one.
        together = min(max(self._total[k] - disturbance, 0.0), sum(alone)) / (sum(alone) or 1.0)
        for term, factor, own in zip(unknown, factors, alone, strict=True):
            growth = term.entry["lipschitz"] * factor * np.linalg.norm(width[term.depends_on])
            causes[".".join(term.key)] = together * own + growth
        return causes


def _known_gradient(terms: list[Term], x: Array, u: Array) -> Array:
    nudges = np.diag(1e-6 * (1 + np.abs(x)))
    U = np.tile(u, (len(x), 1))
    with np.errstate(invalid="ignore"):
        rise = known_derivative(terms, x + nudges, U) - known_derivative(terms, x - nudges, U)
    return np.nan_to_num(rise / (2 * np.diag(nudges)), posinf=0.0, neginf=0.0)


def _normalised(parts: dict[str, float]) -> dict[str, float]:
    ranked = sorted(parts.items(), key=lambda part: -part[1])
    return {cause: float(size / sum(parts.values())) for cause, size in ranked if size > 0}
