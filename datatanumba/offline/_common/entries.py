"""The entries of `f` and `G` in floating point, for estimates rather than certificates."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba._modelling.expression import evaluate, parse

from .basics import Array
from .skeleton import STEEPEST, Key, lookup


@dataclass(frozen=True, eq=False)
class Entry:
    """One entry and its `table` in the model. `input` is the column of `G`, or None for `f`."""

    key: Key
    input: int | None
    table: Mapping[str, Any]
    states: tuple[str, ...]
    constants: Mapping[str, float]

    @property
    def free(self) -> bool:
        """Whether the entry has an unknown part of no stated form."""
        return "lipschitz" in self.table or "curvature" in self.table

    @property
    def terms(self) -> dict[str, tuple[float, float]]:
        """Each stated term, with the range of its coefficient."""
        terms = self.table.get("terms", ())
        if isinstance(terms, Mapping):
            return {text: (ends[0], ends[1]) for text, ends in terms.items()}
        return dict.fromkeys(map(str, terms), (-np.inf, np.inf))

    @property
    def unknown(self) -> bool:
        """Whether anything about the entry is left to learn."""
        return self.free or bool(self.terms)

    @property
    def is_confined(self) -> bool:
        """Whether the model states a range for the free part or for its gradient."""
        return bool(self.table.keys() & {"bounds", "gradient", "region"})

    @property
    def is_open(self) -> bool:
        """Whether there is a free part, and the model leaves all its bounds to be estimated."""
        least = min([*self.slopes[self.depends_on], self.table.get("curvature", np.inf)])
        return self.free and not self.is_confined and least >= STEEPEST

    @property
    def slopes(self) -> Array:
        """The bound on the free part's slope along each state."""
        bound = self.table.get("lipschitz", np.inf if self.free else 0.0)
        if isinstance(bound, Mapping):
            return np.array([bound.get(name, 0.0) for name in self.states], float)
        names = self.table.get("depends_on", self.states)
        return np.array([bound if name in names else 0.0 for name in self.states], float)

    @property
    def depends_on(self) -> list[int]:
        """The states along which the free part may vary, by index."""
        return [int(j) for j in np.flatnonzero(self.slopes)]

    def states_in(self, text: str) -> list[int]:
        """The states that an expression uses, by index."""
        names = set(re.findall(r"\w+", text))
        return [j for j, name in enumerate(self.states) if name in names]

    def factor(self, U: Array) -> Array:
        """What multiplies the entry in each row: 1 or an input."""
        return np.ones(len(U)) if self.input is None else U[:, self.input]

    def value(self, text: Any, X: Array) -> Array:
        """An expression at each row of `X`."""
        node = parse(str(text), self.states, self.constants)
        with np.errstate(all="ignore"):
            return np.broadcast_to(evaluate(node, dict(zip(self.states, X.T, strict=True))), len(X))


def entries_of(model: Mapping[str, Any], state: str) -> list[Entry]:
    """The entries that a model lists for the derivative of one state."""
    keys: list[tuple[Key, int | None]] = [(("f", state), None)]
    keys += [(("G", state, name), l) for l, name in enumerate(model.get("inputs", ()))]
    return [
        Entry(key, column, table, tuple(model["states"]), model.get("constants", {}))
        for key, column in keys
        if (table := lookup(model, key)) is not None
    ]


def known_derivative(entries: list[Entry], X: Array, U: Array) -> Array:
    """The known part of one state's derivative."""
    with np.errstate(all="ignore"):
        parts = (e.value(e.table["known"], X) * e.factor(U) for e in entries if "known" in e.table)
        return sum(parts, np.zeros(len(X)))
