"""Candidate bounds for one state's derivative, each backed by a fit to the whole log."""

import itertools
import math
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from datatanumba import DataError
from datatanumba._base.limits import LARGEST

from .._common.basics import Array
from .._common.skeleton import Key, Skeleton
from .._common.terms import known_derivative, terms_of
from .._readers.log import Log
from .fit import Fit, Regression, Samples
from .lag import acting_inputs
from .residuals import Drift

Values = dict[Key, Any]

_FIT_RUNS, _RUN_STEPS = 128, 64
_RELATIVE_FLOOR = 1e-9
_UNEXCITED = 0.01
_NEARLY_BEST = 1.5
_FEWEST_TO_PIN = 300
_SLOPE_MARGIN = 1.4  # A fit is flatter than the truth, and a log misses the steepest places.


def round_up(value: float, digits: int = 3) -> float:
    """Round toward infinity to a number that is pleasant to read."""
    return float(Context(digits, ROUND_CEILING).plus(Decimal(repr(float(value)))))


def round_out(lo: float, hi: float) -> list[float]:
    """Round a range outward, by at most a hundredth of its width at each end."""
    size = max(abs(lo), abs(hi))
    digits = 3 + (min(math.ceil(math.log10(size / (hi - lo))), 12) if size > hi - lo > 0 else 0)
    return [-round_up(-lo, digits) + 0.0, round_up(hi, digits)]


def is_unexcited(values: Array, limits: Any) -> bool:
    """Whether an input stays within a hundredth of its range."""
    return bool(np.ptp(values) <= _UNEXCITED * (limits[1] - limits[0]))


class Steps:
    """A log as steps from each row to the next, with the inputs that act on them."""

    def __init__(self, model: dict[str, Any], log: Log) -> None:
        self.model, self.log = model, log
        self.used = log.connected[1:]
        self.dt = np.where(self.used, np.diff(log.t), log.period)
        self.U_at_rows, means = acting_inputs(model, log)
        self.X, self.U = (log.X[:-1] + log.X[1:]) / 2, means[:-1]
        self.sampled = self._sample(np.flatnonzero(self.used))

    def _sample(self, steps: NDArray[np.intp]) -> NDArray[np.intp]:
        """Draw a bounded number of short runs to fit: at random, and at each signal's extremes."""
        run = np.arange(len(steps)) // _RUN_STEPS
        if run[-1] < _FIT_RUNS:
            return steps
        signals = (column[steps] for column in (*self.X.T, *self.U.T))
        extremes = {run[i] for signal in signals for i in (signal.argmin(), signal.argmax())}
        others = np.random.default_rng(0).choice(run[-1], _FIT_RUNS - len(extremes), replace=False)
        return steps[np.isin(run, [*extremes, *others])]


@dataclass(frozen=True)
class Proposal:
    """Values for one state's blanks.

    `loose` holds optional, generous `bounds` that only get the learner started. `misfit` is the
    fit's held-out squared error over the best fit's. `spike` is the time of the worst step, and
    its size relative to the rest.
    """

    values: Values
    loose: Values
    misfit: float
    spike: tuple[float, float]


class Row:
    """The evidence on one state's derivative."""

    def __init__(self, skeleton: Skeleton, steps: Steps, state: str) -> None:
        self._skeleton, self._steps, self._state = skeleton, steps, state
        log = steps.log
        k = log.states.index(state)
        self._x = log.X[:, k]
        terms = terms_of(steps.model, state)
        self._terms = [term for term in terms if term.unknown]
        self._rates = np.diff(self._x) / steps.dt - known_derivative(terms, steps.X, steps.U)
        self._measured: Array | None = None
        X, U, y = steps.X, steps.U, self._rates
        if log.Xdot is not None and np.isfinite(log.Xdot[0, k]):
            X, U = log.X, steps.U_at_rows
            y = self._measured = log.Xdot[:, k] - known_derivative(terms, X, U)
        self._rates[~steps.used] = 0.0
        for values in (self._rates, y):
            if not (usable := np.abs(values) < LARGEST).all():
                raise DataError(
                    f"{log.source}: at t = {log.t[np.argmin(usable)]:g} s, {state}_dot or its "
                    f"known part is undefined or beyond {LARGEST:g}. Check it and its units."
                )
        self._samples = Samples(X[steps.sampled], U[steps.sampled], y[steps.sampled])
        all_limits = list(steps.model.get("inputs", {}).values())
        self._limits = [(1, 1) if t.input is None else all_limits[t.input] for t in self._terms]
        self._scales = np.array(
            [
                (np.max(np.abs(limits)) if is_unexcited(u, limits) else np.sqrt(np.mean(u**2))) or 1
                for term, limits in zip(self._terms, self._limits, strict=True)
                for u in [term.factor(self._samples.U)]
            ]
        )
        stated = [skeleton.stated((*term.key, "lipschitz")) for term in self._terms]
        lipschitz = [math.inf if bound is None else bound for bound in stated]
        self.regression = Regression(self._terms, self._samples, self._scales, lipschitz)

    def proposals(self, margin: float, outliers: float, fitted_ranges: bool) -> list[Proposal]:
        """Return a proposal for each useful fit, the best first, then those with fitted ranges."""
        fits = self.regression.fits()
        plain, pinned = [], []
        for fit in fits:
            misfit = (fit.error + 1e-300) / (fits[0].error + 1e-300)
            proposal, tight = self._propose(fit, misfit, margin, outliers)
            plain.append(proposal)
            # A poor fit can give a narrow band, but its range says nothing true about the system.
            if fitted_ranges and tight and misfit <= _NEARLY_BEST:
                pinned.append(replace(proposal, values=proposal.values | tight))
        return plain + pinned

    def _propose(
        self, fit: Fit, misfit: float, margin: float, outliers: float
    ) -> tuple[Proposal, Values]:
        """Return bounds that hold for `fit` and its residuals in every step, and its own range."""
        steps = self._steps
        change = (self._rates - fit(steps.X, steps.U)) * steps.dt
        size = np.where(steps.used, np.abs(change), 0.0)
        used = steps.used & (size <= _largest(size[steps.used], outliers))
        worst = int(np.argmax(size * used))
        ordinary = max(_largest(size[used], 0.01), _RELATIVE_FLOOR * np.ptp(self._x), 1e-300)
        values = self._residual_bounds(fit, change, used, margin, outliers)
        residual = self._samples.y - fit(self._samples.X, self._samples.U)
        values |= self._lipschitz_bounds(fit, residual, margin)
        loose, tight = self._ranges(fit, residual, values["disturbance", self._state], margin)
        values = {k: v for k, v in values.items() if self._skeleton.stated(k) is None}
        spike = float(steps.log.t[worst]), size[worst] / ordinary
        return Proposal(values, loose, misfit, spike), tight

    def _residual_bounds(
        self, fit: Fit, change: Array, used: NDArray[np.bool_], margin: float, outliers: float
    ) -> Values:
        steps, state = self._steps, self._state
        keys = ("noise", "state", state), ("disturbance", state), ("noise", "derivative", state)
        noise, disturbance, sensor = map(self._skeleton.stated, keys)
        drift = Drift(change, steps.dt, used)
        if noise is None and disturbance is None:
            noise, disturbance = drift.narrowest()
        elif noise is None:
            noise = drift.noise(disturbance)
        elif disturbance is None:
            disturbance = drift.disturbance(noise)
        bounds = {keys[0]: max(noise, _RELATIVE_FLOOR * np.ptp(self._x)), keys[1]: disturbance}
        if self._measured is not None:
            residual = self._measured - fit(steps.log.X, steps.U_at_rows)
            largest = _largest(np.abs(residual), outliers)
            if sensor is None:
                # What changes from one row to the next is taken for the sensor's.
                jitter = _largest(np.abs(np.diff(residual))[used], outliers) / 2
                bounds[keys[2]] = max(largest - disturbance, jitter)
            else:
                bounds[keys[1]] = max(disturbance, largest - sensor)
        return {key: round_up(margin * bound) for key, bound in bounds.items()}

    def _lipschitz_bounds(self, fit: Fit, residual: Array, margin: float) -> Values:
        X = self._samples.X
        values = {}
        for term, surface, scale in zip(self._terms, fit.surfaces, self._scales, strict=True):
            extent = np.linalg.norm(np.ptp(X[:, term.depends_on], axis=0)) or 1.0
            # A slope this gentle would hide in the residual, so the log cannot rule it out.
            hidden = 0.25 * np.std(residual) / (extent * scale) if term.depends_on else 0.0
            demanded = np.linalg.norm(
                [np.clip(0, *g) for g in term.entry.get("gradient", {}).values()]
            )
            slope = _SLOPE_MARGIN * margin * max(surface.steepest(X), hidden, float(demanded))
            values[(*term.key, "lipschitz")] = round_up(slope)
        return values

    def _ranges(
        self, fit: Fit, residual: Array, disturbance: float, margin: float
    ) -> tuple[Values, Values]:
        if not self._terms:
            return {}, {}
        X, states = self._samples.X, self._steps.log.states
        reach = 3 * max(np.abs(self._samples.y).max(), disturbance, _RELATIVE_FLOOR)
        errors = self._standard_errors(residual, reach)
        doubt = 2 * np.linalg.norm(errors, axis=1)
        corners = np.array(list(itertools.product(*self._limits)), float)
        worst_doubt = 2 * np.linalg.norm(corners @ errors, axis=1).max()
        # The disturbance bound already covers part of the fit's error, for any input.
        uncovered = max(1 - disturbance / worst_doubt, 0.01)
        lo, hi = self._steps.log.X.min(axis=0), self._steps.log.X.max(axis=0)
        lo, hi = lo - (margin - 1) * (hi - lo), hi + (margin - 1) * (hi - lo)
        points = np.vstack((X, np.random.default_rng(0).uniform(lo, hi, (1000, len(lo)))))
        # A fit's range is safe only beside a disturbance that dwarfs the fit's error.
        rough = len(X) >= _FEWEST_TO_PIN and disturbance >= np.std(self._samples.y)
        loose: Values = {}
        tight: Values = {}
        for i, (term, surface) in enumerate(zip(self._terms, fit.surfaces, strict=True)):
            if term.entry.keys() & {"bounds", "region"}:
                continue
            values = surface(points)
            slack = 2 * np.abs(values).max() + doubt[i] + reach / self._scales[i]
            loose[(*term.key, "bounds")] = round_out(values.min() - slack, values.max() + slack)
            # A region would also confine the user's gradient bounds.
            if rough and "gradient" not in term.entry:
                slack = (margin - 1) * np.ptp(values) + uncovered * doubt[i]
                tight[(*term.key, "bounds")] = round_out(values.min() - slack, values.max() + slack)
                region = {states[j]: round_out(lo[j], hi[j]) for j in term.depends_on}
                tight |= {(*term.key, "region"): region} if region else {}
        return loose, tight

    def _standard_errors(self, residual: Array, reach: float) -> Array:
        """A square root of the covariance of the terms' levels. Unexcited, it is `reach`."""
        factors = np.column_stack([term.factor(self._samples.U) for term in self._terms])
        blocks = np.array_split(residual, min(20, len(residual)))
        # Correlated residuals say less than their number suggests.
        long_run = np.mean([block.sum() ** 2 / len(block) for block in blocks])
        variance = max(long_run, (1e-5 * reach) ** 2)
        scaled = factors / self._scales
        excitation, directions = np.linalg.eigh(scaled.T @ scaled)
        precision = np.maximum(excitation, 0.0) / variance + 1 / reach**2
        return directions / np.sqrt(precision) / self._scales[:, None]


def _largest(sizes: Array, outliers: float) -> float:
    return float(np.quantile(sizes, 1 - outliers, method="higher"))
