"""Random smooth control-affine systems with true side information, for the soundness checks.

The truth here shares no code with the library. Every bound is attained or nearly so, because a
generous bound would hide a missing term.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
from scipy.integrate import DOP853

import datatanumba as dn

SIDE_INFORMATION = ("bounds", "gradient", "depends_on", "known", "region")
# With "paper" among the features there is no curvature, and with "differenced" no unbounded slope.
FORMS = ("by_state", "terms", "curvature")
IMPERFECTIONS = ("noise", "disturbance", "lag", "squared_lag", "lag_range", "input_noise")

# Each entry is a sum of a free part, a known part and two terms, each of the form
# offset + gain * shape(weights . x + phase).
_SHAPES = ("sin({})", "tanh({})", "({})", "atan({})", "cos({})**3", "sqrt(1 + ({})**2)")
# The largest second derivative of the first three.
_CURVATURES = (1.0, 4 / 27**0.5, 0.0)
_SUBSTEPS = 24
_A, _B, _C = (np.ascontiguousarray(part) for part in (DOP853.A, DOP853.B, DOP853.C))


@numba.njit
def _columns(terms: np.ndarray, x: np.ndarray) -> np.ndarray:
    out = np.zeros_like(terms[0, :, :, 0])
    for part in range(len(terms)):
        for k in range(out.shape[0]):
            for j in range(out.shape[1]):
                term = terms[part, k, j]
                shape, z = term[0], term[3]
                if term[2] != 0.0:
                    for p in range(len(x)):
                        z += term[4 + p] * x[p]
                    if shape == 0:
                        z = np.sin(z)
                    elif shape == 1:
                        z = np.tanh(z)
                    elif shape == 3:
                        z = np.arctan(z)
                    elif shape == 4:
                        z = np.cos(z) ** 3
                    elif shape == 5:
                        z = np.sqrt(1.0 + z * z)
                out[k, j] += term[1] + term[2] * z
    return out


@numba.njit
def _rate(terms: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    columns = _columns(terms, x)
    rate = columns[:, 0].copy()
    for l in range(len(u)):
        rate += columns[:, l + 1] * u[l]
    return rate


@numba.njit
def _integrate(
    terms: np.ndarray, x: np.ndarray, inputs: np.ndarray, pushes: np.ndarray, dt: float
) -> np.ndarray:
    """Take eighth-order Runge-Kutta steps; `inputs[i, s]` acts at stage `s` of step `i`.

    Integrating the displacement keeps the rounding below an ulp of x.
    """
    moved, h = np.zeros_like(x), dt / _SUBSTEPS
    slopes = np.zeros((len(_B), len(x)))
    for i in range(_SUBSTEPS):
        push = pushes[i * len(pushes) // _SUBSTEPS]
        for s in range(len(_B)):
            ahead = moved + h * (_A[s] @ slopes)
            slopes[s] = _rate(terms, x + ahead, inputs[i, s]) + push
        moved += h * (_B @ slopes)
    return x + moved


def stage_times(dt: float) -> np.ndarray:
    """Return the times within a step at which `System.flow` needs the input."""
    return (np.arange(_SUBSTEPS)[:, None, None] + _C[:, None]) * dt / _SUBSTEPS


@dataclass
class System:
    """A true system, its model, and the source of its noise."""

    rng: np.random.Generator
    terms: np.ndarray
    spec: dict[str, Any]
    limits: np.ndarray
    bounds: dict[str, np.ndarray]
    lag: np.ndarray
    squared: np.ndarray
    extreme: bool
    model: dn.Model = field(init=False)

    def __post_init__(self) -> None:
        self.model = dn.Model.from_dict(self.spec)
        self.n, self.m = len(self.model.states), len(self.model.inputs)

    def columns(self, x: np.ndarray) -> np.ndarray:
        """Return `[f, G]`."""
        return np.asarray(_columns(self.terms, x))

    def rate(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return `f + G u`."""
        return np.asarray(_rate(self.terms, x, u))

    def draw(self, kind: str) -> np.ndarray:
        """Draw an error within its stated bound, or right at it."""
        bound = self.bounds[kind]
        unit = self.rng.uniform(-1, 1, len(bound))
        return bound * (np.sign(unit) if self.extreme else unit)

    def command(self) -> np.ndarray:
        """Draw an input within the limits."""
        return self.rng.uniform(*self.limits)

    def measure(self, x: np.ndarray, acting: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the measured state, derivative and input."""
        xdot = self.rate(x, acting) + self.draw("disturbance") + self.draw("derivative")
        return x + self.draw("state"), xdot, acting + self.draw("input")

    def step(
        self, x: np.ndarray, acting: np.ndarray, u: np.ndarray, dt: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the state and the actuators after `dt` under the command `u`."""

        def actuators(times: Any) -> np.ndarray:
            left = np.exp(-times / np.maximum(self.lag, 1e-300)) * (self.lag > 0)
            roots = np.sqrt(np.abs(u)) * (1 - left) + np.sqrt(np.abs(acting)) * left
            return np.where(self.squared, roots**2, u + (acting - u) * left)

        return self.flow(x, actuators(stage_times(dt)), dt), actuators(dt)

    def flow(self, x: np.ndarray, inputs: np.ndarray, dt: float) -> np.ndarray:
        """Return the state after `dt`, under `inputs` at `stage_times`. Disturbances jump."""
        pushes = np.array([self.draw("disturbance") for _ in range(self.rng.integers(1, 4))])
        return np.asarray(_integrate(self.terms, x, inputs, pushes, dt))

    def trajectory(self, samples: int, dt: float) -> tuple[np.ndarray, ...]:
        """Return measured X, Xdot and U under random inputs, and the true last state."""
        x, rows = self.rng.uniform(-1, 1, self.n), []
        for _ in range(samples):
            # The paper's method needs inputs that are zero.
            u = np.clip(self.command() * (self.rng.random(self.m) < 0.7), *self.limits)
            rows.append(self.measure(x, u))
            x = self.step(x, u, u, dt)[0]
        widths = (self.n, self.n, self.m)
        return (*(np.reshape([row[i] for row in rows], (-1, widths[i])) for i in range(3)), x)


def random_system(seed: int, features: Collection[str], n: int = 0, m: int = 0) -> System:
    """Draw a system whose model uses the named `SIDE_INFORMATION`, `FORMS` and `IMPERFECTIONS`."""
    rng = np.random.default_rng(seed)
    n, m = n or int(rng.integers(1, 5)), m or int(rng.integers(1, 4))
    states, inputs = [f"x{k}" for k in range(n)], [f"u{l}" for l in range(m)]
    squared = np.array([("squared_lag" in features) and rng.random() < 0.7 for _ in inputs])
    lagged = squared | [("lag" in features) and rng.random() < 0.7 for _ in inputs]
    lag = np.where(lagged, 10 ** rng.uniform(-2, -0.7, m), 0.0)
    upper = rng.uniform(0.5, 3, m)
    limits = np.array([np.where(squared | (rng.random(m) < 0.3), 0.0, -upper), upper])
    terms = np.zeros((4, n, m + 1, n + 4))
    spec: dict[str, Any] = {"states": states, "f": {}, "G": {state: {} for state in states}}
    spec["inputs"] = dict(zip(inputs, limits.T.tolist(), strict=True))
    for k, state in enumerate(states):
        for j in range(m + 1):
            entry: dict[str, Any] = {}
            if rng.random() < 0.75:
                entry |= _unknown_part(rng, terms[0, k, j], states, features)
            if "known" in features and rng.random() < 0.5:
                entry["known"] = _known_part(rng, terms[1, k, j], states)
            if "terms" in features and rng.random() < 0.7:
                if rng.random() < 0.7:
                    terms[0, k, j], entry = 0.0, {"known": entry.get("known", 0)}
                entry["terms"] = _terms(rng, terms[2:, k, j], states, "differenced" in features)
            if j == 0:
                spec["f"][state] = entry
            else:
                spec["G"][state][inputs[j - 1]] = entry

    def sizes(feature: str, count: int, low: float, high: float) -> np.ndarray:
        return 10 ** rng.uniform(low, high, count) * (
            rng.random(count) < 0.8 * (feature in features)
        )

    bounds = {
        "state": sizes("noise", n, -5, -2),
        "derivative": sizes("noise", n, -3, -1),
        "input": sizes("input_noise", m, -4, -2),
        "disturbance": sizes("disturbance", n, -3, -0.5),
    }
    named = {
        kind: dict(zip(inputs if kind == "input" else states, values, strict=True))
        for kind, values in bounds.items()
    }
    spec["disturbance"], spec["noise"] = named.pop("disturbance"), named
    stated = list(lag)
    if "lag_range" in features:  # The true one often lies at an end.
        stated = [[rng.choice([0, 0.3, 1, 1]) * t, rng.choice([1, 1, 1.1, 4]) * t] for t in lag]
    spec["lag"] = {
        name: {"time_constant": stated[l], "squared": bool(squared[l])}
        for l, name in enumerate(inputs)
    }
    return System(rng, terms, spec, limits, bounds, lag, squared, bool(rng.random() < 0.5))


def _unknown_part(
    rng: np.random.Generator, term: np.ndarray, states: list[str], features: Collection[str]
) -> dict[str, Any]:
    n = len(states)
    shape, offset, gain = (
        int(rng.integers(3)),
        rng.normal(),
        rng.uniform(0, 1) * (rng.random() < 0.9),
    )
    weights = rng.normal(size=n) / np.sqrt(n)
    entry: dict[str, Any] = {}
    if "depends_on" in features:
        weights *= rng.random(n) < 0.6
        entry["depends_on"] = [name for name, weight in zip(states, weights, strict=True) if weight]
    term[:] = [shape, offset, gain, rng.normal() * 0.3, *weights]
    entry["lipschitz"] = gain * np.linalg.norm(weights) * (1 + 1e-12)
    if "by_state" in features and rng.random() < 0.7:
        slopes = gain * np.abs(weights) * (1 + 1e-12)
        entry["lipschitz"] = {s: size for s, size in zip(states, slopes, strict=True) if size}
        entry.pop("depends_on", None)
    if "curvature" in features and "paper" not in features and rng.random() < 0.7:
        entry["curvature"] = gain * _CURVATURES[shape] * (weights @ weights) * (1 + 1e-12)
        if "differenced" not in features and rng.random() < 0.5:
            del entry["lipschitz"]
    # Without a region, the argument z of the shape can be anything.
    z = np.array([-np.inf, np.inf])
    if "region" in features and rng.random() < 0.7:
        centre, radius = rng.uniform(-1, 1, n), rng.uniform(0.1, 1.5, n)
        entry["region"] = {
            s: [c - r, c + r] for s, c, r in zip(states, centre, radius, strict=True)
        }
        z = term[3] + weights @ centre + np.abs(weights) @ radius * np.array([-1, 1])
    if shape == 0:
        values, slopes = np.array([-1.0, 1.0]), np.array([-1.0, 1.0])
    elif shape == 1:
        values, slopes = np.tanh(z), 1 - np.tanh([np.abs(z).max(), np.clip(0, *z)]) ** 2
    else:
        values, slopes = z, np.ones(2)
    margin = np.array([-1e-12, 1e-12])
    if "bounds" in features and gain:
        entry["bounds"] = offset + gain * values + margin
    if "gradient" in features:
        entry["gradient"] = {
            name: np.sort(gain * weight * slopes) + margin
            for name, weight in zip(states, weights, strict=True)
            if rng.random() < 0.8
        }
    return entry


def _random_shape(rng: np.random.Generator, term: np.ndarray, states: list[str]) -> str:
    """Draw a part, and return the text of its shape."""
    weights = rng.normal(size=len(states)) * (rng.random(len(states)) < 0.6) / len(states)
    term[:] = [rng.integers(len(_SHAPES)), *rng.normal(size=3), *weights]
    shape, _, _, phase, *factors = term.tolist()
    argument = " + ".join(
        [repr(phase), *(f"{w!r} * {s}" for w, s in zip(factors, states, strict=True) if w)]
    )
    return _SHAPES[int(shape)].format(argument)


def _known_part(rng: np.random.Generator, term: np.ndarray, states: list[str]) -> str:
    text = _random_shape(rng, term, states)
    return f"{term[1].item()!r} + {term[2].item()!r} * {text}"


def _terms(rng: np.random.Generator, parts: np.ndarray, states: list[str], ranged: bool) -> Any:
    """Draw one or two terms. A true coefficient may lie at an end of its range."""
    coefficients = {}
    for part in parts[: rng.integers(1, 3)]:
        text = _random_shape(rng, part, states)
        if part[4:].any():
            part[1], coefficients[text] = 0.0, part[2]
        elif "1" not in coefficients:
            part[2], coefficients["1"] = 0.0, part[1]
        else:
            part[:] = 0.0
    if not ranged and len(coefficients) == 1 and rng.random() < 0.5:
        return list(coefficients)
    return {text: c + rng.choice([0, 0.1, 2], 2) * [-1, 1] for text, c in coefficients.items()}
