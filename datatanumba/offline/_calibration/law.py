"""One state's derivative as a short sum of terms, chosen and fitted by least squares."""

from collections.abc import Sequence

import numpy as np

from .._common.basics import Array
from .._common.entries import Entry
from .dictionary import Term, design, optional_terms, periodic_states, required_terms, total
from .steps import Steps, Windows

_FOLDS, _BLOCKS = 5, 20
_MOST_ADDED = 8
_WINDOWS_FOR_A_TERM = 4
_WORTH_A_TERM = 0.9  # The share of the held-out squared error that one more term may leave.
_HANDICAP = 1.03
_LONGEST_WINDOW = 32


class Law:
    """The `terms` and `coefficients` that predict best over windows of `horizon` steps.

    `A @ coefficients` approximates `y`. `spare` holds the terms that were not chosen, and `B` their
    columns. A fraction `outliers` of the steps is left out. The law repeats with each turn of
    the `periodic` states. In single steps, `step_drift` is its part in `f`.
    """

    def __init__(
        self, entries: Sequence[Entry], steps: Steps, rates: Array, horizon: int, outliers: float
    ) -> None:
        self.steps, self.rates = steps, rates
        angles, X = steps.model.get("angles", ()), steps.log.X
        required = [term for entry in entries for term in required_terms(entry)]
        optional = [
            term
            for entry in entries
            for term in optional_terms(entry, variables(entry), X, angles)
            if term.text.replace(" ", "") not in (text.replace(" ", "") for text in entry.terms)
        ]
        terms = required + optional
        columns = design(terms, steps.X, steps.U)
        # An entry of a stated form gets no more terms. Its spare ones only test that form.
        allowed = [j for j, term in enumerate(terms) if term.is_open]
        used = steps.used
        for _ in range(1 + (outliers > 0)):
            self.used = used
            self.windows = Windows(steps.dt, used, min(horizon, _LONGEST_WINDOW))
            means, self.y = self.windows(columns), self.windows(rates)
            chosen = _select(means, self.y, terms, len(required), allowed, self.windows.overlap)
            self.terms, self.A = [terms[j] for j in chosen], means[:, chosen]
            self.coefficients = self._within_stated_ranges()
            self.step_residual = rates - columns[:, chosen] @ self.coefficients
            size = np.abs(self.step_residual)
            used = steps.used & (
                size <= np.quantile(size[steps.used], 1 - outliers, method="higher")
            )
        is_drift = [term.entry.input is None for term in self.terms]
        self.step_drift = columns[:, chosen] @ (self.coefficients * is_drift)
        self.periodic = periodic_states(self.terms, X)
        rest = [
            j
            for j, term in enumerate(terms)
            if j not in chosen
            and all(i in periodic_states([term], X) for i in self.periodic & set(term.states))
        ]
        self.spare, self.B = [terms[j] for j in rest], means[:, rest]
        self.residual = self.y - self.A @ self.coefficients

    def stated_part(self, X: Array, U: Array) -> Array:
        """The sum of the terms that the model states."""
        return total(self.terms, self.coefficients * [t.is_stated for t in self.terms], X, U)

    def _within_stated_ranges(self) -> Array:
        """Hold a coefficient that breaks its stated range at the edge, and refit the rest."""
        lo, hi = np.reshape([term.limits for term in self.terms], (-1, 2)).T
        coefficients, held = np.zeros(len(lo)), np.zeros(len(lo), bool)
        while True:
            rest = self.y - self.A[:, held] @ coefficients[held]
            coefficients[~held] = solve(self.A[:, ~held], rest)
            if not (broken := (coefficients < lo) | (coefficients > hi)).any():
                return coefficients
            held[np.argmax(broken)] = True
            coefficients[held] = np.clip(coefficients, lo, hi)[held]


def variables(entry: Entry) -> list[int]:
    """The states on which anything unknown in an entry depends, by index."""
    return sorted({*entry.depends_on, *entry.states_in(" ".join(entry.terms))})


def states_of(law: Law) -> list[int]:
    """The states on which a law may depend, by index."""
    return sorted({j for term in law.terms for j in variables(term.entry)})


def solve(A: Array, y: Array) -> Array:
    """Least squares whatever the columns' units, with the least norm where they are collinear."""
    scale = np.linalg.norm(A, axis=0)
    scale[scale == 0] = 1.0
    return np.asarray((np.linalg.lstsq(A / scale, y, rcond=1e-7)[0].T / scale).T)


def blocks(rows: int, number: int = _BLOCKS) -> np.ndarray:
    """Number the rows by consecutive blocks."""
    return np.arange(rows) * min(number, rows) // rows


def held_out_error(A: Array, y: Array) -> float:
    """Neighbouring windows share their errors, so whole stretches are held out."""
    block, seen = blocks(len(y)), (y - A @ solve(A, y)) ** 2
    unseen = np.empty(len(y))
    for fold in range(_FOLDS):
        out = block % _FOLDS == fold
        unseen[out] = (y[out] - A[out] @ solve(A[~out], y[~out])) ** 2
    known, new = np.bincount(block, seen), np.bincount(block, unseen)
    # No fit can foresee a manoeuvre that happens once, so the worst stretches count as if seen.
    return float(np.minimum(new, known + np.quantile(new, 0.9)).sum() / len(y))


def errors_with_each(A: Array, y: Array, B: Array, distinct: float = 1e-10) -> Array:
    """The squared error of a fit to `A` and one column of `B`, for each of these.

    It is infinite for a column of which `A` leaves less than the share `distinct` unexplained.
    """
    rest = np.column_stack((y, B))
    rest = rest - A @ solve(A, rest)
    residual, new = rest[:, 0], rest[:, 1:]
    size = (new**2).sum(axis=0)
    usable = size > distinct * (B**2).sum(axis=0)
    gain = (residual @ new) ** 2 / np.where(usable, size, 1.0)
    return np.where(usable, np.maximum(residual @ residual - gain, 0.0), np.inf)


def _select(
    means: Array, y: Array, terms: list[Term], required: int, allowed: list[int], overlap: float
) -> list[int]:
    """Add the most useful term while that helps, and drop any that has become needless."""
    floor = 1e-14 * float(np.mean(y**2)) + 1e-300

    def error(columns: list[int]) -> float:
        return held_out_error(means[:, columns], y) + floor

    best = trial = list(range(required))
    least = error(best)
    most = min(required + _MOST_ADDED, int(len(y) / overlap / _WINDOWS_FOR_A_TERM))
    for _ in range(2 * _MOST_ADDED):
        rest = [j for j in allowed if j >= required and j not in trial]
        # Two terms may help only together, as a sine and a cosine do.
        if not rest or len(trial) >= min(most, len(best) + 2):
            break
        errors = errors_with_each(means[:, trial], y, means[:, rest])
        if np.isinf(errors).all():
            break
        errors = (errors + floor * len(y)) * [_HANDICAP ** terms[j].complexity for j in rest]
        trial = [*trial, rest[int(np.argmin(errors))]]
        if (found := error(trial)) < _WORTH_A_TERM ** (len(trial) - len(best)) * least:
            for j in trial[required:-1]:
                fewer = [i for i in trial if i != j]
                if _WORTH_A_TERM * (without := error(fewer)) <= found:
                    trial, found = fewer, without
            best, least = trial, found
    return best
