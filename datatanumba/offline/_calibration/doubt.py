"""What a log leaves open about a fitted law.

A small residual does not make a fit right, and says nothing of where the log has not been. So the
law is set against rivals that explain the log about as well, and a model has to hold them too.
"""

from collections.abc import Iterable

import numpy as np

from .._common.basics import Array
from .dictionary import Term, design
from .gains import SIGMAS, Gain, quick_misses, slope_misses, unseen_bends
from .law import Law, blocks, errors_with_each, solve, states_of
from .news import News

_RICHER_TERMS = 3
_REFUTED = 0.7  # A stated form is in doubt once another term leaves this share of its error.
_DISTINCT = 1e-3  # The least share of a rival term that the other terms must not explain.
_SELF_DRIVE = 1.5
_POINTS = 400


class Doubt:
    """The best estimate of a law, its rivals, and its statistical error.

    Attributes
    ----------
    gains
        The evidence on each of the `inputs`.
    swing
        The spread of what the law explains.
    coefficients
        The law's, corrected for the bias of feedback.
    terms, rivals
        The law's terms and some more, and a row for each rival: how its coefficients differ.
    refutes_form
        Whether the log shows a term that a stated form lacks.
    stepping
        The error of taking the law at the middle of each step, for its mean over the step.
    masked
        How much more disturbance the corrected law needs than the plain fit does.
    hidden
        How much more again a rival needs.
    """

    def __init__(self, law: Law, inputs: Iterable[int], news: News) -> None:
        self._law, self.swing = law, float(np.std(law.y))
        self.gains = {l: Gain(law, l, news) for l in inputs}
        self._slope_misses, self._term_misses = slope_misses(law), quick_misses(law, law.A)
        self._levels = {t.entry.input: j for j, t in enumerate(law.terms) if t.is_level}
        self._precision, self._sandwich = self._information()
        correction = self._with_gains({l: gain.bias for l, gain in self.gains.items()})
        lo, hi = np.reshape([term.limits for term in law.terms], (-1, 2)).T
        self.coefficients = np.clip(law.coefficients + correction, lo, hi)
        residual = law.y - law.A @ self.coefficients
        shifts = [
            self._with_gains({l: sign * SIGMAS * gain.error})
            for l, gain in self.gains.items()
            for sign in (-1, 1)
        ]
        shifts.append(self._without_self_drive())
        richer, extra = self._richer()
        self.refutes_form = any(not term.is_open for term in extra)
        self.terms: list[Term] = law.terms + extra
        self.rivals = np.array([richer, *(np.append(s, np.zeros(len(extra))) for s in shifts)])
        worst = np.abs(residual).max()
        self.stepping = self._stepping_error()
        self.masked = max(float(worst - np.abs(law.residual).max()), 0.0)
        self.hidden = max([0.0, *(np.abs(residual - law.A @ s).max() - worst for s in shifts)])

    @property
    def is_firm(self) -> bool:
        """Whether every gain is firm, so that feedback cannot have biased the law by much."""
        return all(gain.is_firm for gain in self.gains.values())

    @property
    def is_feedback(self) -> bool:
        """Whether some input follows from the states."""
        return any(gain.is_feedback for gain in self.gains.values())

    @property
    def is_misled(self) -> bool:
        """Whether an input moves, and yet its gain is not bounded: the whole law may be off."""
        moves = np.ptp(self._law.steps.U, axis=0) > 0
        return any(moves[l] and not gain.is_bounded for l, gain in self.gains.items())

    def half_widths(self) -> Array:
        """How far each coefficient may be from its fit.

        The gain of an input that stays far from zero gets no range: the range would be multiplied
        by the whole input, where only its small variation is in doubt. `excess` counts that.
        """
        law, U = self._law, self._law.steps.U
        ranged = np.ones(len(law.terms), bool)
        for l, j in self._levels.items():
            if l is not None and None in self._levels:
                ranged[j] = abs(U[:, l].max() + U[:, l].min()) <= np.ptp(U[:, l])
        widths = np.zeros(len(ranged))
        widths[ranged] = SIGMAS * np.sqrt(np.diag(self._covariance(ranged)))
        # A user reads the range of a stated term, and expects the truth in it.
        stated = [term.is_stated for term in law.terms]
        return np.where(ranged & stated, 2 * widths + self.stepping / self._scales, widths)

    def errors(self) -> Array:
        """How far each coefficient may be from the plain fit's, with all the others open too."""
        variances = np.diag(self._covariance(np.ones(len(self._law.terms), bool)))
        return np.abs(self.coefficients - self._law.coefficients) + SIGMAS * np.sqrt(variances)

    def level_error(self, l: int | None) -> float:
        """The same for the level of `f`, or for the gain of an input."""
        return float(self.errors()[self._levels[l]])

    def excess(self, X: Array, U: Array, widths: Array) -> Array:
        """How far the derivative may be outside ranges of these half `widths`, at each row."""
        p = len(self._law.terms)
        # A stated term may have a pole beside the log. Nothing is certified there anyway.
        columns = np.nan_to_num(design(self.terms, X, U), posinf=0.0, neginf=0.0)
        own = columns[:, :p]
        variance = ((own @ self._covariance(np.ones(p, bool))) * own).sum(axis=1)
        apart = np.abs(columns @ self.rivals.T).max(axis=1)
        apart += np.abs((own - self._held_at_the_edge(X, U)) @ self._unconfirmed())
        apart += np.abs(X - np.clip(X, *self._range())) @ self._masked_slopes()
        doubt = np.maximum(SIGMAS * np.sqrt(np.maximum(variance, 0.0)), apart)
        return np.asarray(np.maximum(doubt - np.abs(own) @ widths, 0.0))

    def unseen_slopes(self, box: Array) -> Array:
        """For each state, the slope at the edge of `box` of a parabola that the residual hides."""
        law = self._law
        lo, hi = law.steps.log.X.min(axis=0), law.steps.log.X.max(axis=0)
        curvature = 2 * unseen_bends(law) / np.where(hi > lo, (hi - lo) / 2, np.inf) ** 2
        slopes = curvature * (box[1] - box[0]) / 2
        return np.asarray(slopes + self._masked_slopes())

    def _stepping_error(self) -> float:
        """The mean state differs from the middle one by a twelfth of its second difference."""
        law, steps = self._law, self._law.steps
        rows = np.flatnonzero(steps.used[1:] & steps.used[:-1])
        rows = rows[:: len(rows) // 2000 + 1]
        X, U, ends = steps.X[rows], steps.U[rows], steps.log.X
        shift = (ends[rows] - 2 * ends[rows + 1] + ends[rows + 2]) / 12
        change = (design(law.terms, X + shift, U) - design(law.terms, X, U)) @ self.coefficients
        return float(np.quantile(np.nan_to_num(np.abs(change)), 0.99)) if rows.size else 0.0

    def _range(self) -> tuple[Array, Array]:
        """The states that the log covers. It covers all of a periodic one."""
        law = self._law
        lo, hi = law.steps.log.X.min(axis=0), law.steps.log.X.max(axis=0)
        lo[list(law.periodic)], hi[list(law.periodic)] = -np.inf, np.inf
        return lo, hi

    def _masked_slopes(self) -> Array:
        """For each state that the law may depend on, a slope whose effect feedback could mask."""
        law, (lo, hi) = self._law, self._range()
        used = states_of(law)
        extents = np.where(np.isin(range(len(lo)), used) & (hi > lo), hi - lo, np.inf)
        most = 2 * np.std(law.y) / extents
        return np.asarray(most if self.is_misled else np.minimum(most, self._slope_misses))

    def _held_at_the_edge(self, X: Array, U: Array) -> Array:
        """The law's terms if the chosen ones stop at the log's edge, like stand-ins for time."""
        law = self._law
        columns = design(law.terms, np.clip(X, *self._range()), U)
        stated = [term.is_stated for term in law.terms]
        columns[:, stated] = design([term for term in law.terms if term.is_stated], X, U)
        return np.nan_to_num(columns, posinf=0.0, neginf=0.0)

    def _unconfirmed(self) -> Array:
        """The part of each coefficient that may not hold beyond the log.

        It may be a slow disturbance's doing, and many curves look alike over the log's range.
        """
        is_line = [self.is_firm and term.complexity == 0 for term in self._law.terms]
        most = np.where(is_line, self._term_misses, np.inf)
        return np.clip(self.coefficients, -most, most)

    def _without_self_drive(self) -> Array:
        """The rival for a law in which the state seems to push itself away.

        A slow disturbance displaces a state until feedback cancels it. To a fit, the disturbance
        then looks like a term in that state, with the slope of the feedback reversed. The rival
        has none of that slope, and some damping that it could have covered.
        """
        law, change = self._law, np.zeros(len(self._law.terms))
        own = [
            j
            for j, term in enumerate(law.terms)
            if [term.entry.states[i] for i in term.states] == [term.entry.key[1]]
        ]
        if not own:
            return change
        state = law.terms[own[0]].states[0]
        x = law.windows(law.steps.X[:, state])
        x -= x.mean()
        if (drive := x @ (law.A[:, own] @ self.coefficients[own])) <= 0:
            return change
        # Under firm gains, the quick changes that news causes tell a plant that really is unstable.
        can_tell = self.is_firm and not any(gain.has_no_news for gain in self.gains.values())
        in_doubt = self._slope_misses[state] * (x @ x) / drive if can_tell else np.inf
        change[own] = -min(_SELF_DRIVE, in_doubt) * self.coefficients[own]
        if (level := self._levels.get(None)) is not None:
            change[level] = -np.mean(law.A @ change) / np.mean(law.A[:, level])
        return change

    def _with_gains(self, changes: dict[int, float]) -> Array:
        """The change of all coefficients that best goes with a change of some gains."""
        A, change = self._law.A, np.zeros(len(self._law.terms))
        fixed = {self._levels[l]: c for l, c in changes.items() if c and l in self._levels}
        change[list(fixed)] = list(fixed.values())
        rest = [j for j in range(len(change)) if j not in fixed]
        change[rest] = solve(A[:, rest], -A @ change)
        return change

    def _information(self) -> tuple[Array, Array]:
        law = self._law
        reach = 3 * np.abs(law.y).max() + 1e-9
        variance = max(law.windows.overlap * np.mean(law.residual**2), (1e-7 * reach) ** 2)
        self._scales = np.sqrt(np.mean(law.A**2, axis=0))
        self._scales[self._scales == 0] = 1.0
        A = law.A / self._scales
        # What the log does not excite is as uncertain as the derivative is large.
        precision = A.T @ A / variance + np.eye(A.shape[1]) / reach**2
        block = blocks(len(A))
        scores = np.add.reduceat(
            A * law.residual[:, None], np.flatnonzero(np.diff(block, prepend=-1))
        )
        return precision, scores / variance

    def _covariance(self, which: np.ndarray) -> Array:
        """Of some coefficients, given the rest. The mean of the plain and the sandwich estimate."""
        values, vectors = np.linalg.eigh(self._precision[np.ix_(which, which)])
        inverse = vectors / np.maximum(values, 1e-15 * values.max(initial=0.0)) @ vectors.T
        lasting = self._sandwich[:, which] @ inverse
        return np.asarray(
            (inverse + lasting.T @ lasting) / 2 / np.outer(*[self._scales[which]] * 2)
        )

    def _richer(self) -> tuple[Array, list[Term]]:
        """The rival with the next best terms. A stated form stands unless the log refutes it."""
        law, taken = self._law, list[int]()
        A = law.A
        is_open = np.array([term.is_open for term in law.spare], bool)
        for _ in range(_RICHER_TERMS if len(law.y) > 4 * (A.shape[1] + _RICHER_TERMS) else 0):
            errors = errors_with_each(A, law.y, law.B, _DISTINCT)
            present = np.sum((law.y - A @ solve(A, law.y)) ** 2)
            # Carried beyond the log, a term that fits only noise is noise many times over.
            noise = (1.5 * SIGMAS) ** 2 * law.windows.overlap / len(law.y)
            errors[errors > np.where(is_open, 1 - noise, min(1 - noise, _REFUTED)) * present] = (
                np.inf
            )
            if np.isinf(errors).all():
                break
            taken.append(int(np.argmin(errors)))
            A = np.column_stack((A, law.B[:, taken[-1]]))
        change = solve(A, law.residual) if taken else np.zeros(A.shape[1])
        return change, [law.spare[j] for j in taken]


def box_points(box: Array) -> Array:
    """Corners and inner points of a box, which is a row of lower and a row of upper ends."""
    shares = np.random.default_rng(0).random((2 * _POINTS, box.shape[1]))
    shares[:_POINTS] = np.round(shares[:_POINTS])
    return np.asarray(box[0] + shares * (box[1] - box[0]))
