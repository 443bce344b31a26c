"""Smooth functions that explain one state's derivative.

A fit is a witness: bounds that it and its residuals satisfy are bounds that agree with the log.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._common.basics import Array
from .._common.entries import Entry

CONSTANT, AFFINE, ADDITIVE, JOINT = range(4)

# Ever more flexible fits: a basis, and how much held-out error to accept for a flatter surface.
_CLOSE, _STIFF = 1.05, 2.0
_LADDER = ((AFFINE, _CLOSE), (ADDITIVE, _STIFF), (ADDITIVE, _CLOSE), (JOINT, _CLOSE))
_BUMPS, _MOST_WEIGHTS = 40, 200
_RIDGES = 10.0 ** np.arange(1, -9.5, -0.5)
_FOLDS, _BLOCKS = 5, 40
_SMOOTHING_STEPS = 8
_CHUNK = 50_000


@dataclass(frozen=True)
class Samples:
    """Equations `y = f(X) + G(X) U` for the unknown parts, mostly consecutive in time."""

    X: Array
    U: Array
    y: Array


@dataclass(frozen=True)
class Surface:
    """A constant, a slope and Gaussian bumps in some of the states, clipped to `limits`."""

    states: list[int]
    centre: Array
    spread: Array
    peaks: Array
    sharpness: Array
    weights: Array
    limits: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def spanning(cls, X: Array, states: list[int], level: int) -> "Surface":
        """Lay out the basis of one level of flexibility over the data."""
        states = [j for j in states if level > CONSTANT and np.ptp(X[:, j]) > 0]
        lo, hi = X[:, states].min(axis=0), X[:, states].max(axis=0)
        d = len(states)
        peaks: list[np.ndarray] = [np.empty((0, d))]
        sharpness = peaks.copy()
        if level >= ADDITIVE and d:
            knots = np.linspace(-1, 1, np.clip(_BUMPS // d, 4, 16))
            peaks.append(np.kron(np.eye(d), knots[:, None]))
            sharpness.append(np.repeat(np.eye(d), len(knots), 0) / (1.3 * np.diff(knots)[0]) ** 2)
        if level >= JOINT and d > 1:
            points, gap = _spread_out((2 * X[:, states] - lo - hi) / (hi - lo))
            peaks.append(points)
            sharpness.append(np.full(points.shape, 1 / (2 * gap) ** 2))
        weights = np.zeros(1 + d + sum(map(len, peaks)))
        return cls(
            states, (lo + hi) / 2, (hi - lo) / 2, np.vstack(peaks), np.vstack(sharpness), weights
        )

    def basis(self, X: Array) -> Array:
        """The value of each basis function at each row."""
        z = (X[:, self.states] - self.centre) / self.spread
        pull = self.sharpness * self.peaks
        exponent = z @ pull.T - 0.5 * (z**2 @ self.sharpness.T + (pull * self.peaks).sum(axis=1))
        return np.column_stack((np.ones(len(X)), z, np.exp(exponent)))

    def __call__(self, X: Array) -> Array:
        chunks = (self.basis(X[i : i + _CHUNK]) @ self.weights for i in range(0, len(X), _CHUNK))
        return np.clip(np.concatenate(list(chunks)), *self.limits)

    def gradient(self, X: Array) -> Array:
        """The gradient in all the states at each row, before clipping."""
        d = len(self.states)
        basis = self.basis(X)
        z, bumps = basis[:, 1 : 1 + d], basis[:, 1 + d :] * self.weights[1 + d :]
        slope = self.weights[1 : 1 + d] + bumps @ (self.sharpness * self.peaks)
        gradient = np.zeros(X.shape)
        gradient[:, self.states] = (slope - z * (bumps @ self.sharpness)) / self.spread
        return gradient

    def most_curved(self, X: Array) -> float:
        """The largest Frobenius norm of the second derivative, over a sample of the rows."""
        X, squares = X[:: len(X) // 2000 + 1], np.zeros(1)
        for j, spread in zip(self.states, self.spread, strict=True):
            nudge = 1e-4 * spread * (np.arange(X.shape[1]) == j)
            change = (self.gradient(X + nudge) - self.gradient(X - nudge)) / (2 * nudge[j])
            squares = squares + (change**2).sum(axis=1)
        return float(np.sqrt(squares.max()))


@dataclass(frozen=True)
class Fit:
    """A surface for each unknown entry, and the mean squared error on held-out stretches."""

    entries: Sequence[Entry]
    surfaces: Sequence[Surface]
    error: float

    def __call__(self, X: Array, U: Array) -> Array:
        parts = (
            s(X) * entry.factor(U) for entry, s in zip(self.entries, self.surfaces, strict=True)
        )
        return sum(parts, np.zeros(len(X)))


class Regression:
    """Fits the unknown entries of one state within what the user stated about them.

    `scales` holds the typical size of each entry's factor.
    """

    def __init__(self, entries: Sequence[Entry], samples: Samples, scales: Array) -> None:
        self._entries, self._samples, self._scales = entries, samples, scales
        self._smoothing = 1
        if entries and len(samples.y) >= 10 * _SMOOTHING_STEPS:
            # Differenced measurement noise alternates in sign, and cancels in a running mean.
            change = np.diff(samples.y - self.fit(AFFINE)(samples.X, samples.U))
            if np.median(np.abs(change[1:] + change[:-1])) < 0.93 * np.median(np.abs(change)):
                self._smoothing = _SMOOTHING_STEPS

    def fits(self) -> list[Fit]:
        """Return the fits that predict better than every simpler one, the best first."""
        fits = [self.fit(CONSTANT)]
        for level, tolerance in _LADDER if self._entries else ():
            size = sum(len(surface.weights) for surface in self._surfaces(level))
            most = (
                len(self._samples.y) / 1.5
                if level == AFFINE
                else min(len(self._samples.y) / 3, _MOST_WEIGHTS)
            )
            if size <= most:
                fit = self.fit(level, tolerance)
                if fit.error < 0.8 * fits[0].error:
                    fits.insert(0, fit)
        return fits

    def fit(self, level: int, tolerance: float = _CLOSE) -> Fit:
        """Fit all entries. One that breaks a stated bound is pulled in, and the rest refitted."""
        X, U, y = self._samples.X, self._samples.U, self._samples.y
        surfaces = self._surfaces(level)
        free = list(range(len(surfaces)))
        error = 0.0
        while free:
            error = self._solve(surfaces, free, y, tolerance)
            for i in free:
                if (held := self._within_bounds(i, surfaces[i])) is not None:
                    surfaces[i] = held
                    y = y - held(X) * self._entries[i].factor(U)
                    free.remove(i)
                    break
            else:
                return Fit(self._entries, surfaces, error)
        return Fit(self._entries, surfaces, max(error, float(np.mean(self._smooth(y) ** 2))))

    def _surfaces(self, level: int) -> list[Surface]:
        return [Surface.spanning(self._samples.X, e.depends_on, level) for e in self._entries]

    def _smooth(self, values: Array) -> Array:
        width = self._smoothing
        return np.lib.stride_tricks.sliding_window_view(values, width, axis=0).mean(axis=-1)

    def _solve(self, surfaces: list[Surface], free: list[int], y: Array, tolerance: float) -> float:
        """Set the weights of the `free` surfaces by ridge regression. Return the held-out error."""
        X, U = self._samples.X, self._samples.U
        blocks = [
            surfaces[i].basis(X) * (self._entries[i].factor(U) / self._scales[i])[:, None]
            for i in free
        ]
        starts = np.cumsum([0] + [block.shape[1] for block in blocks])
        penalised = np.ones(starts[-1])
        penalised[starts[:-1]] = 0
        A = self._smooth(np.hstack(blocks))
        weights, error = _ridge(A, self._smooth(y), penalised, tolerance)
        for i, part in zip(free, np.split(weights, starts[1:-1]), strict=True):
            surfaces[i] = replace(surfaces[i], weights=part / self._scales[i])
        return error

    def _within_bounds(self, i: int, surface: Surface) -> Surface | None:
        """Flatten and clip a surface until it obeys the user. None if it does already."""
        entry = self._entries[i]
        X = self._samples.X
        inside = np.ones(len(X), bool)
        for name, (lo, hi) in entry.table.get("region", {}).items():
            column = X[:, entry.states.index(name)]
            inside &= (lo <= column) & (column <= hi)
        lowest, highest = np.full((2, X.shape[1]), [[-np.inf], [np.inf]])
        for name, limits in entry.table.get("gradient", {}).items():
            lowest[entry.states.index(name)], highest[entry.states.index(name)] = limits
        lowest, highest = lowest[surface.states], highest[surface.states]
        gradient = surface.gradient(X)[:, surface.states]
        steepest = entry.slopes[surface.states]
        by_state = surface.states and isinstance(entry.table.get("lipschitz"), dict)
        norm = np.inf if by_state else 2
        curvature = (
            surface.most_curved(X) if "curvature" in entry.table and len(surface.peaks) else 0.0
        )
        # The gentlest plane that the gradient bounds allow.
        plane = np.clip(0.0, lowest, highest)

        def obeys(share: float) -> bool:
            blend = plane + share * (gradient - plane)
            return bool(
                np.linalg.norm(blend / steepest, norm, axis=1).max(initial=0.0) <= 1
                and share * curvature <= entry.table.get("curvature", np.inf)
                and ((lowest <= blend[inside]) & (blend[inside] <= highest)).all()
            )

        share = next((s for s in np.linspace(1, 0, 201) if obeys(s)), 0.0)
        weights = share * surface.weights
        weights[1 : 1 + len(plane)] += (1 - share) * plane * surface.spread
        weights[0] += np.mean(surface.basis(X) @ (surface.weights - weights))
        held = replace(surface, weights=weights)
        lo, hi = entry.table.get("bounds", surface.limits)
        values = held(X)[inside]
        if values.size and not lo <= values.min() <= values.max() <= hi:
            if inside.all():
                return replace(held, limits=(lo, hi))
            # Outside its region the entry may leave the bounds, so shift it instead of clipping.
            weights[0] += np.mean(np.clip(values, lo, hi) - values)
            return held
        return None if share == 1 else held


def _spread_out(z: Array) -> tuple[Array, float]:
    """Pick rows far from each other. Return them and the largest distance left to any row."""
    distance = np.linalg.norm(z - z[0], axis=1)
    chosen = [0]
    while len(chosen) < _BUMPS and distance.max() > 0.05:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(z - z[chosen[-1]], axis=1))
    return z[chosen], max(float(distance.max()), 0.05)


def _ridge(A: Array, y: Array, penalised: Array, tolerance: float) -> tuple[Array, float]:
    """Least squares with the strongest penalty whose held-out error is within `tolerance`.

    Neighbouring rows share their errors, so whole stretches are held out, not single rows.
    """
    block = np.arange(len(y)) * min(_BLOCKS, len(y)) // len(y)
    gram, moment = A.T @ A, A.T @ y
    jitter = 1e-11 * np.maximum(np.diag(gram), len(y))  # Collinear inputs must not be singular.

    def solve(gram: Array, moment: Array) -> np.ndarray:
        """One column of weights for each penalty."""
        diagonals = len(y) * np.outer(_RIDGES, penalised) + jitter
        return np.column_stack([np.linalg.solve(gram + np.diag(d), moment) for d in diagonals])

    weights = solve(gram, moment)
    fitted, predicted = A @ weights, np.empty((len(y), len(_RIDGES)))
    for fold in range(_FOLDS):
        out = block % _FOLDS == fold
        predicted[out] = A[out] @ solve(gram - A[out].T @ A[out], moment - A[out].T @ y[out])
    starts = np.flatnonzero(np.diff(block, prepend=-1))
    seen, unseen = (np.add.reduceat((p - y[:, None]) ** 2, starts) for p in (fitted, predicted))
    # No fit can foresee a manoeuvre that happens once, so the worst stretches count as if seen.
    errors = np.minimum(unseen, seen + np.quantile(unseen, 0.9, axis=0)).sum(axis=0) / len(y)
    best = int(np.argmax(errors <= tolerance * errors.min()))
    return weights[:, best], float(errors[best])
