"""The terms that a fit may use."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._common.basics import Array
from .._common.entries import Entry
from .rounding import round_within

_MOST_STATES_FOR_PRODUCTS = 6
# Over a smaller range a sine is a line, and over a larger one the state is no angle in radians.
_ANGLE_RANGES = (0.5, 200.0)


@dataclass(frozen=True)
class Term:
    """An expression in an entry. Of two terms that fit alike, the less complex is chosen."""

    entry: Entry
    text: str
    complexity: int = 0

    @property
    def is_stated(self) -> bool:
        """Whether the model lists the term."""
        return self.text in self.entry.terms

    @property
    def limits(self) -> tuple[float, float]:
        """The stated range of the coefficient. A free part has a level of its own to add."""
        entry, unbounded = self.entry, (-math.inf, math.inf)
        if not (entry.free and self.is_level):
            return entry.terms.get(self.text, unbounded)
        lo, hi = unbounded if self.is_stated else entry.table.get("bounds", unbounded)
        return lo, hi

    @property
    def states(self) -> list[int]:
        """The states that the term uses, by index."""
        return self.entry.states_in(self.text)

    @property
    def is_level(self) -> bool:
        """Whether the term is the same in every state."""
        return not self.states

    @property
    def is_open(self) -> bool:
        """Whether the entry's free part could have this shape, at any size."""
        return set(self.states) <= set(self.entry.depends_on) and self.entry.is_open

    def __call__(self, X: Array, U: Array) -> Array:
        return self.entry.value(self.text, X) * self.entry.factor(U)


def design(terms: Sequence[Term], X: Array, U: Array) -> Array:
    """One column for each term."""
    columns = np.empty((len(X), len(terms)), order="F")
    for j, term in enumerate(terms):
        columns[:, j] = term(X, U)
    return columns


def total(terms: Sequence[Term], coefficients: Array, X: Array, U: Array) -> Array:
    """A sum of terms at each row."""
    parts = (c * term(X, U) for term, c in zip(terms, coefficients, strict=True) if c)
    return sum(parts, np.zeros(len(X)))


def gradients(terms: Sequence[Term], coefficients: Array, entry: Entry, X: Array) -> Array:
    """The gradient at each row of the terms that stand for one entry's free part."""
    found = np.zeros(X.shape)
    for term, coefficient in zip(terms, coefficients, strict=True):
        for j in term.states if term.entry is entry and not term.is_stated else ():
            nudge = np.zeros(X.shape[1])
            nudge[j] = 1e-5 * (np.ptp(X[:, j]) or 1.0)
            rise = entry.value(term.text, X + nudge) - entry.value(term.text, X - nudge)
            found[:, j] += coefficient * rise / (2 * nudge[j])
    return found


def shifted(name: str, middle: float, as_factor: bool) -> str:
    """Write a state less a number."""
    if not middle:
        return name
    text = f"{name} {'-' if middle > 0 else '+'} {abs(middle)!r}"
    return f"({text})" if as_factor else text


def required_terms(entry: Entry) -> list[Term]:
    """What the model says the entry has: its stated terms, and the level of its free part."""
    terms = [Term(entry, text) for text in entry.terms]
    if entry.free and not any(term.is_level for term in terms):
        terms.append(Term(entry, "1"))
    return terms


def optional_terms(
    entry: Entry, states: Sequence[int], X: Array, angles: Sequence[str]
) -> Iterator[Term]:
    """Common shapes in some of the states. Powers are about the middle of the log's range."""
    centred, base = {}, 0 if entry.input is None else 2
    for j in states:
        name, lo, hi = entry.states[j], X[:, j].min(), X[:, j].max()
        if not hi - lo > 1e-9 * max(abs(lo), abs(hi), 1e-6):
            continue
        if name in angles or _ANGLE_RANGES[0] < hi - lo < _ANGLE_RANGES[1]:
            yield from (
                Term(entry, f"{f}({name})", base + (1 if hi - lo > math.pi else 3))
                for f in ("sin", "cos")
            )
        if name in angles:
            yield from (Term(entry, f"{f}(2 * {name})", base + 2) for f in ("sin", "cos"))
            continue
        middle = (lo + hi) / 2
        middle = 0.0 if abs(middle) < (hi - lo) / 8 else round_within(middle, hi - lo)
        centred[j] = x = shifted(name, middle, True)
        yield Term(entry, shifted(name, middle, False), base)
        yield Term(entry, f"{x}**2", base + 2)
        if entry.input is None:
            yield Term(entry, f"{x}**3", base + 2)
            if lo < 0 < hi:
                yield Term(entry, f"{name} * abs({name})", base + 2)
    if entry.input is None and len(centred) <= _MOST_STATES_FOR_PRODUCTS:
        for first, second in itertools.combinations(centred.values(), 2):
            yield Term(entry, f"{first} * {second}", base + 2)


def periodic_states(terms: Sequence[Term], X: Array) -> set[int]:
    """The states that enter only through sines and cosines, of which the log shows half a turn."""
    periodic, others = set[int](), set[int]()
    for term in terms:
        for j in term.states:
            turned = X[:: len(X) // 64 + 1].copy()
            before = term.entry.value(term.text, turned).copy()
            turned[:, j] += math.tau
            repeats = np.allclose(term.entry.value(term.text, turned), before, rtol=1e-9, atol=1e-9)
            (periodic if repeats else others).add(j)
    return {j for j in periodic - others if np.ptp(X[:, j]) >= math.pi}
