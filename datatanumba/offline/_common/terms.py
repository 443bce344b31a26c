"""The entries of `f` and `G` in floating point, for estimates rather than certificates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba._modelling.expression import evaluate, parse

from .basics import Array
from .skeleton import Key, lookup


@dataclass(frozen=True)
class Term:
    """One entry. `input` is the column of `G`, or None for `f`."""

    key: Key
    input: int | None
    entry: Mapping[str, Any]
    states: tuple[str, ...]
    expression: Any

    @property
    def unknown(self) -> bool:
        """Whether the entry has an unknown part."""
        return "lipschitz" in self.entry

    @property
    def depends_on(self) -> list[int]:
        """The states of the unknown part, by index."""
        return [self.states.index(name) for name in self.entry.get("depends_on", self.states)]

    def factor(self, U: Array) -> Array:
        """What multiplies the entry in each row: 1 or an input."""
        return np.ones(len(U)) if self.input is None else U[:, self.input]

    def known(self, X: Array) -> Array:
        """The known part at each row of `X`."""
        if self.expression is None:
            return np.zeros(len(X))
        values = evaluate(self.expression, dict(zip(self.states, X.T, strict=True)))
        return np.broadcast_to(values, len(X))


def terms_of(model: Mapping[str, Any], state: str) -> list[Term]:
    """The entries that a model lists for the derivative of one state."""
    states = tuple(model["states"])
    keys: list[tuple[Key, int | None]] = [(("f", state), None)]
    keys += [(("G", state, name), l) for l, name in enumerate(model.get("inputs", ()))]
    terms = []
    for key, column in keys:
        if (entry := lookup(model, key)) is not None:
            text = entry.get("known")
            node = None if text is None else parse(str(text), states, model.get("constants", {}))
            terms.append(Term(key, column, entry, states, node))
    return terms


def known_derivative(terms: list[Term], X: Array, U: Array) -> Array:
    """The known part of one state's derivative."""
    with np.errstate(all="ignore"):
        return sum((term.known(X) * term.factor(U) for term in terms), np.zeros(len(X)))
