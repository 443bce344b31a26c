"""Candidate bounds for one state's derivative.

Each is backed by a witness: a function that obeys the bounds, and whose residual on the log is
within the noise and the disturbance.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from .._common.basics import Array
from .._common.entries import Entry, entries_of
from .._common.skeleton import Skeleton, Values
from .dictionary import gradients, total
from .doubt import Doubt, box_points
from .fit import Fit, Regression, Samples
from .law import Law, variables
from .news import News
from .pinning import Cover, can_be_known, cover, loose_terms, pinned_values
from .residuals import RELATIVE_FLOOR, Residual, Settings, Witness
from .rounding import round_out
from .slopes import SLOPE_MARGIN, Slopes
from .steps import Steps
from .support import (
    AFFORDABLE,
    SLACKS,
    WIDEST_SLACK,
    input_box,
    input_domain,
    state_box,
    state_domain,
)

_UNEXCITED = 0.01
_PLAIN = 0.1
_GENTLE = 0.01  # The growth of a tube by a slope, over the horizon.
_FEW_STATES, _WORTH_KNOWING = 8, 0.5
_REGION_SLACKS = (0.25, 0.05)
Kind = Literal["slopes", "curvature", "terms", "ranges"]


def is_unexcited(values: Array, limits: list[float]) -> bool:
    """Whether an input stays within a hundredth of its range."""
    return bool(np.ptp(values) <= _UNEXCITED * (limits[1] - limits[0]))


@dataclass(frozen=True)
class Proposal:
    """Values for one state's blanks, and for the domain in which they hold.

    `doubt` is the part of the disturbance that the log does not show but cannot rule out. `loose`
    holds optional, generous `bounds` that only get the learner started. `misfit` is the fit's
    held-out squared error over the best fit's. One that `is_asked_for` need not give the
    narrowest tube.
    """

    kind: Kind
    values: Values
    witness: Witness
    residual: Residual
    doubt: float
    loose: Values
    misfit: float = 1.0
    is_asked_for: bool = False


class Row:
    """The evidence on one state's derivative."""

    def __init__(
        self, skeleton: Skeleton, steps: Steps, news: News, state: str, settings: Settings
    ) -> None:
        self._skeleton, self._steps, self._state, self._settings = skeleton, steps, state, settings
        entries = entries_of(steps.model, state)
        self._unknown = [entry for entry in entries if entry.unknown]
        self._free = [entry for entry in entries if entry.free]
        rates = steps.rates(state)
        horizon = max(round(settings.horizon / steps.log.period), 1)
        self.law = Law(self._unknown, steps, rates, horizon, settings.outliers)
        self.doubt = Doubt(self.law, [e.input for e in entries if e.input is not None], news)
        self._has_blanks = any(key[:2] in (("f", state), ("G", state)) for key in skeleton.blanks)
        self._has_blanks |= any(np.isinf(list(e.terms.values())).any() for e in entries)
        self._is_large = len(steps.log.states) > _FEW_STATES
        self._estimates_disturbance = skeleton.stated(("disturbance", state)) is None
        X, U, y, rows = steps.X, steps.U, rates, steps.used
        if (measured := steps.measured_rates(state)) is not None:
            X, U, y, rows = steps.log.X, steps.U_at_rows, measured, steps.known
        X, U = X[rows], U[rows]
        self._samples = Samples(X, U, y[rows] - self.law.stated_part(X, U))
        self._scales = np.array([self._typical_factor(entry) for entry in self._free])

    @property
    def blur(self) -> float:
        """About half the width of this state's tube at the horizon."""
        rate = np.abs(self.law.residual).max() + self.doubt.masked + self.doubt.hidden
        return float(self._settings.margin * rate * self.law.windows.durations.mean())

    def proposals(self, blur: Array) -> list[Proposal]:
        """Return a proposal for each useful fit, the best first, and then those of other kinds.

        `blur` holds that of every state.
        """
        self._blurs = blur
        fits = Regression(self._free, self._samples, self._scales).fits()
        found = [
            replace(self._with_slopes(fit), misfit=(fit.error + 1e-300) / (fits[0].error + 1e-300))
            for fit in fits
        ]
        open_slopes = [e for e in self._free if (*e.key, "lipschitz") in self._skeleton.blanks]
        curvatures: Values = {}
        for entry, surface, slopes in zip(
            self._free, fits[0].surfaces, self._slopes(fits[0]), strict=True
        ):
            if entry in open_slopes and surface.states and "curvature" not in entry.table:
                curvatures |= slopes.curvature(surface, self._settings.margin)
        others = [
            self._with_ranges(fits[0])
            if self._settings.fitted_ranges
            else self._with_terms(fits[0], found[0])
        ]
        if curvatures:
            others.append(replace(found[0], kind="curvature", values=found[0].values | curvatures))
        return found + [proposal for proposal in others if proposal]

    def on_whole_log(self, proposal: Proposal, steps: Steps) -> Proposal:
        """Bound the residual again, where the fit saw only a sample of the log."""
        residual = self._residual(proposal.witness, steps)
        bounds = self._bounds(residual, proposal.doubt)
        return replace(proposal, residual=residual, values=proposal.values | bounds)

    def _residual(self, witness: Witness, steps: Steps) -> Residual:
        return Residual.of(
            witness, steps, self._state, self._skeleton, self._settings, self.doubt.is_feedback
        )

    def _box(self, slack: float) -> Array:
        """The states that the log supports. A law that may be off gets only room for tubes."""
        tubes = max(slack / SLACKS[-1], 1.0)
        return state_box(self._steps, slack * (not self.doubt.is_misled), tubes * self._blurs)

    def _with_slopes(self, fit: Fit) -> Proposal:
        """Leave it to the learner to find the dynamics, within bounds on their slopes."""
        steps, law = self._steps, self.law

        def witness(X: Array, U: Array) -> Array:
            return fit(X, U) + law.stated_part(X, U)

        residual = self._residual(witness, steps)
        inputs, doubt = input_box(steps, self.doubt, residual, self._settings)
        doubt += self.doubt.masked + self.doubt.hidden
        steepest = self._gradients(fit)

        def holds(slack: float) -> bool:
            """Whether the law, carried that far, is no steeper than the bounds."""
            points = box_points(self._box(slack))
            return not self.doubt.refutes_form and all(
                _steepest(gradients(law.terms, law.coefficients, entry, points)) <= _steepest(own)
                for entry, own in zip(self._free, steepest, strict=True)
            )

        slack = next(filter(holds, SLACKS), SLACKS[-1])
        values = self._bounds(residual, doubt) | self._slope_values(fit, steepest)
        values |= loose_terms(law, self.doubt, self._unknown, added=False)
        values |= self._support(self._box(slack), inputs)
        loose = self._loose_bounds(fit, residual.disturbance + doubt)
        return Proposal("slopes", values, witness, residual, doubt, loose)

    def _with_ranges(self, fit: Fit) -> Proposal | None:
        """State the law itself, as closely as the log shows it."""
        steps, law, settings = self._steps, self.law, self._settings
        only_constants = not any(entry.depends_on for entry in self._unknown)
        if not (self._unknown and (self._has_blanks or only_constants) and self._law_is_allowed()):
            return None
        witness = partial(total, law.terms, self.doubt.coefficients)
        residual = self._residual(witness, steps)
        inputs, doubt = input_box(steps, self.doubt, residual, settings)
        held = self._cover(inputs, residual.rate(settings.horizon))
        doubt += self.doubt.hidden + self.doubt.stepping + held.disturbance
        wide = self._box(WIDEST_SLACK if self._is_plainly_affine() else SLACKS[0])
        for entry in self._unknown:  # Stated terms have no region, and must hold in the domain.
            states = [j for j in variables(entry) if j not in entry.depends_on or entry.is_confined]
            wide[:, states] = held.box[:, states]
        # Outside its region, a free part must be able to undo the terms or to follow a rival.
        points, factor = box_points(wide), SLOPE_MARGIN * settings.margin
        # A large model cannot afford that in every tick, and a plain law does not need it.
        undone = law.coefficients * (not (self._is_large and self._is_plainly_affine()))
        steepest = [
            np.vstack(
                (
                    factor * gradients(law.terms, undone, entry, self._samples.X),
                    gradients(law.terms, undone, entry, points),
                    gradients(self.doubt.terms, self.doubt.rivals[0], entry, points),
                    self.doubt.unseen_slopes(wide) / scale,
                )
            )
            for entry, scale in zip(self._free, self._scales, strict=True)
        ]
        values = self._bounds(residual, doubt) | self._slope_values(fit, steepest)
        values |= pinned_values(law, self.doubt, self._unknown, held, settings.margin)
        for entry, scale in zip(self._free, self._scales, strict=True):
            slope = values.get((*entry.key, "lipschitz"))
            if isinstance(slope, float) and slope * scale * settings.horizon < _GENTLE:
                values.pop((*entry.key, "gradient"), None)  # It would only cost time.
        asked = any(np.isinf(list(entry.terms.values())).any() for entry in self._unknown)
        return Proposal(
            "ranges",
            values | self._support(wide, inputs),
            witness,
            residual,
            doubt,
            {},
            is_asked_for=asked,
        )

    def _cover(self, inputs: Array, rate: float) -> Cover:
        """Hold the law's rivals, in the widest box of states that is affordable beside `rate`."""
        host = next((e for e in self._free if e.input is None and e.is_open), None)
        # A form that the user states reaches further than one that was chosen to fit.
        slacks = _REGION_SLACKS if any(entry.depends_on for entry in self._unknown) else SLACKS

        def widest(widths: Array, host: Entry | None) -> Cover:
            covers = [
                cover(self.law, self.doubt, widths, self._box(s), inputs, host, rate)
                for s in slacks
            ]
            return next(c for c in covers if c.cost <= covers[-1].cost + AFFORDABLE * rate)

        ranged = widest(self.doubt.half_widths(), host)
        if not self._is_large:
            return ranged
        # In a large model the unknown coefficients take half of every tick.
        known = widest(ranged.widths * [not can_be_known(term) for term in self.law.terms], None)
        return known if known.cost <= ranged.cost + _WORTH_KNOWING * rate else ranged

    def _is_plainly_affine(self) -> bool:
        """Whether a law with no curved term leaves next to nothing of the derivative."""
        is_affine = all(term.complexity == 0 for term in self.law.terms)
        return is_affine and bool(np.std(self.law.residual) < _PLAIN * np.std(self.law.y))

    def _law_is_allowed(self) -> bool:
        """A pinned law needs a disturbance to hold its doubt, and no stated slope that it lacks."""
        stated = [ends for e in self._free for ends in e.table.get("gradient", {}).values()]
        if self.doubt.is_feedback:
            return False  # The law would be the controller's, not the plant's.
        return self._estimates_disturbance and all(lo <= 0 <= hi for lo, hi in stated)

    def _with_terms(self, fit: Fit, plain: Proposal) -> Proposal | None:
        """State the form of the law, and leave its coefficients to the learner."""
        law = self.law
        has_more = any(term.states and not term.is_stated for term in law.terms)
        if not (has_more and self._has_blanks and self._law_is_allowed()):
            return None
        values = loose_terms(law, self.doubt, self._unknown, added=True)
        witness = partial(total, law.terms, law.coefficients)
        residual = self._residual(witness, self._steps)
        box = self._box(SLACKS[-1])
        rest = [
            gradients(
                self.doubt.terms[len(law.terms) :],
                self.doubt.rivals[0, len(law.terms) :],
                e,
                box_points(box),
            )
            for e in self._free
        ]
        inputs = input_box(self._steps, self.doubt, residual, self._settings)[0]
        values |= self._bounds(residual, plain.doubt) | self._slope_values(fit, rest)
        return Proposal(
            "terms", values | self._support(box, inputs), witness, residual, plain.doubt, {}
        )

    def _bounds(self, residual: Residual, doubt: float) -> Values:
        return self._unstated(residual.values(self._state, doubt, self._settings.margin))

    def _support(self, states: Array, inputs: Array) -> Values:
        """An estimate holds only near the log. What the user states needs no support."""
        if not (self._has_blanks or self._estimates_disturbance):
            return {}
        angles = self._steps.model.get("angles", ())
        used = {j for entry in self._unknown for j in variables(entry)} - self.law.periodic
        used = {j for j in used if self._steps.log.states[j] not in angles}
        values = state_domain(self._steps, states, sorted(used))
        return self._unstated(values | input_domain(self._steps, inputs, self.doubt.gains))

    def _unstated(self, values: Values) -> Values:
        return {key: value for key, value in values.items() if self._skeleton.stated(key) is None}

    def _typical_factor(self, entry: Entry) -> float:
        if entry.input is None:
            return 1.0
        u, limits = self._samples.U[:, entry.input], self._steps.model["inputs"][entry.key[2]]
        return (
            float(np.abs(limits).max() if is_unexcited(u, limits) else np.sqrt(np.mean(u**2)))
            or 1.0
        )

    def _slopes(self, fit: Fit) -> list[Slopes]:
        X, U, y = self._samples.X, self._samples.U, self._samples.y
        unseen = 0.25 * SLOPE_MARGIN * self._settings.margin * float(np.std(y - fit(X, U)))
        pairs = zip(self._free, self._scales, strict=True)
        return [Slopes(self._skeleton, entry, X, unseen / scale) for entry, scale in pairs]

    def _gradients(self, fit: Fit) -> list[Array]:
        factor = SLOPE_MARGIN * self._settings.margin
        return [factor * surface.gradient(self._samples.X) for surface in fit.surfaces]

    def _slope_values(self, fit: Fit, steepest: list[Array]) -> Values:
        values: Values = {}
        for entry, surface, slopes, own in zip(
            self._free, fit.surfaces, self._slopes(fit), steepest, strict=True
        ):
            values |= slopes.lipschitz(own)
            if (*entry.key, "curvature") in self._skeleton.blanks:
                values |= slopes.curvature(surface, self._settings.margin)
        return values

    def _loose_bounds(self, fit: Fit, disturbance: float) -> Values:
        """Several times what the fit, its error and the whole derivative come to."""
        reach = 3 * max(np.abs(self._samples.y).max(), disturbance, RELATIVE_FLOOR)
        points = np.vstack((self._samples.X[::8], box_points(self._box(SLACKS[-1]))))
        loose: Values = {}
        for entry, surface, scale in zip(self._free, fit.surfaces, self._scales, strict=True):
            if not entry.table.keys() & {"bounds", "region"}:
                values = surface(points)
                slack = (
                    2 * np.abs(values).max() + self.doubt.level_error(entry.input) + reach / scale
                )
                loose[(*entry.key, "bounds")] = round_out(
                    values.min() - slack, values.max() + slack
                )
        return loose


def _steepest(gradients: Array) -> float:
    return float(np.linalg.norm(gradients, axis=1).max())
