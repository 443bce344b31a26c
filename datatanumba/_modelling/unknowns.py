"""Number the unknowns of each row of the dynamics.

Slot `j <= m` is the free part of column `j`. The row's coefficients follow, and then the slopes of
its free parts that have a curvature.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from datatanumba._base.errors import ModelError
from datatanumba._base.limits import MAX_EXTRA_UNKNOWNS
from datatanumba._modelling.entry import Entry, Free, Term


@dataclass(frozen=True)
class Coefficient:
    """The unknown constant that multiplies `term` in column `column` of row `row`."""

    row: int
    slot: int
    column: int
    term: Term


@dataclass(frozen=True)
class Slope:
    """The unknown slope in `state` of the free part `free`, which is in column `column`."""

    row: int
    slot: int
    column: int
    state: int
    free: Free


def number(
    entries: Mapping[tuple[int, int], Entry], states: Sequence[str], m: int
) -> tuple[list[Coefficient], list[Slope]]:
    """Give slots to the coefficients and the slopes. `entries` is keyed by column and row."""
    coefficients: list[Coefficient] = []
    slopes: list[Slope] = []
    for k, state in enumerate(states):
        row = [(j, entries[j, k]) for j in range(m + 1) if (j, k) in entries]
        terms = [
            (j, term)
            for j, entry in row
            for term in entry.terms
            if not (entry.free and entry.free.absorbs(term, states))
        ]
        curved = [
            (j, p, entry.free)
            for j, entry in row
            if entry.free and entry.free.curvature is not None
            for p in entry.free.states
        ]
        if len(terms) + len(curved) > MAX_EXTRA_UNKNOWNS:
            raise ModelError(
                f"f.{state} and G.{state} have {len(terms)} terms, and {len(curved)} slopes under "
                f"curvature, but the limit for one state is {MAX_EXTRA_UNKNOWNS} in all; drop "
                "terms, or shorten depends_on"
            )
        coefficients += [Coefficient(k, s, *each) for s, each in enumerate(terms, m + 1)]
        slopes += [Slope(k, s, *each) for s, each in enumerate(curved, m + 1 + len(terms))]
    return coefficients, slopes
