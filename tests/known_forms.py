"""Random plants whose form is known, and an integrator that shares no code with the library.

Nothing but the corners of the uncertain constants separates their tubes from the truth, so a
missing error term shows.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp

import datatanumba as dn

FEATURES = (
    "coefficients", "constants", "kinks", "stiff", "lag", "squared_lag", "noise", "disturbance",
    "lag_range",
)  # fmt: skip
_SMOOTH = {
    "{0}": lambda a, b: a,
    "{0} * {1}": lambda a, b: a * b,
    "{0}**2": lambda a, b: a * a,
    "{0}**3 * {1}": lambda a, b: a**3 * b,
    "sin({0} - {1})": lambda a, b: np.sin(a - b),
    "cos(2 * {0})": lambda a, b: np.cos(2 * a),
    "tanh({0}) * {1}": lambda a, b: np.tanh(a) * b,
    "exp(-{0}**2)": lambda a, b: np.exp(-a * a),
    "atan({0})": lambda a, b: np.arctan(a),
    "{1} / (2 + {0}**2)": lambda a, b: b / (2 + a * a),
    "sqrt(1 + {0}**2)": lambda a, b: np.sqrt(1 + a * a),
    "log(1.5 + sin({0}))": lambda a, b: np.log(1.5 + np.sin(a)),
    "tan(0.5 * cos({0}))": lambda a, b: np.tan(0.5 * np.cos(a)),
}
_KINKED = {"abs({0})": lambda a, b: abs(a), "{0} * abs({1})": lambda a, b: a * abs(b)}
_SHAPES = _SMOOTH | _KINKED | {"1": lambda a, b: 1.0}


@dataclass
class Plant:
    """A model, and for each term its row, column, shape, two states and coefficient's range."""

    model: dn.Model
    terms: list
    lag: np.ndarray
    squared: np.ndarray
    noise: np.ndarray
    disturbance: np.ndarray
    coefficients: list = field(default_factory=list)

    def draw_corner(self, rng):
        self.coefficients = [term[-1][rng.integers(2)] for term in self.terms]

    def rate(self, x, acting):
        rate, factors = np.zeros(len(x)), (1.0, *acting)
        for (k, j, shape, p, q, _), size in zip(self.terms, self.coefficients, strict=True):
            rate[k] += size * _SHAPES[shape](x[p], x[q]) * factors[j]
        return rate


def random_plant(rng, features, dt, delay=0.0):
    n, m = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    states, inputs = [f"x{k}" for k in range(n)], [f"u{l}" for l in range(m)]
    shapes = [*_SMOOTH, *[*_KINKED] * 4 * ("kinks" in features)]
    terms, entries = [], {}

    def add(k, j, shape, p, q, size):
        entry, text = entries.setdefault((k, j), {}), shape.format(states[p], states[q])
        ends = tuple(sorted(size * (1 + rng.choice([1e-3, 0.05]) * np.array([-1, 1]))))
        if shape == "1" and "constants" in features:
            entry |= {"lipschitz": 0, "bounds": ends}
        elif "coefficients" in features and rng.random() < 0.6 and "terms" not in entry:
            entry["terms"] = {text: ends}
        else:
            entry["known"], ends = f"{entry.get('known', 0)} + {size!r} * {text}", (size, size)
        terms.append((k, j, shape, p, q, ends))

    for k in range(n):
        pole = float(rng.uniform(0.3, 20) / dt if "stiff" in features and k == 0 else 1.0)
        add(k, 0, "{0}", k, k, -pole)
        add(k, int(rng.integers(1, m + 1)), "1", k, k, float(rng.normal() * pole / 2))
        for j in (0, 0, rng.integers(1, m + 1)):
            size = float(rng.normal() * (1.0 if j == 0 else 0.4) * max(pole / 50, 1))
            add(k, int(j), str(rng.choice(shapes)), *rng.integers(n, size=2), size)
    squared = rng.random(m) < 0.7 * ("squared_lag" in features)
    lag = 10 ** rng.uniform(-2, -0.5, m) * (squared | (rng.random(m) < 0.7 * ("lag" in features)))
    noise = 10 ** rng.uniform(-4, -2, n) * ("noise" in features)
    disturbance = 10 ** rng.uniform(-3, -1, n) * ("disturbance" in features)
    stated = list(lag)
    if "lag_range" in features:
        stated = [[rng.choice([0, 0.3, 1, 1]) * t, rng.choice([1, 1, 1.1, 4]) * t] for t in lag]
    model = dn.Model(
        states,
        {name: (0.0 if root else -2.0, 2.0) for name, root in zip(inputs, squared, strict=True)},
        {states[k]: entry for (k, j), entry in entries.items() if j == 0},
        {
            state: {name: entries.get((k, 1 + l), {}) for l, name in enumerate(inputs)}
            for k, state in enumerate(states)
        },
        noise={"state": dict(zip(states, noise, strict=True))},
        disturbance=dict(zip(states, disturbance, strict=True)),
        lag={
            name: {"time_constant": stated[l], "squared": bool(squared[l])}
            for l, name in enumerate(inputs)
        },
        delay=delay,
    )
    return Plant(model, terms, lag, squared, noise, disturbance)


def follow(plant, x, acting, command, start, end, push=0.0):
    """Return the states that the solver visits under `command(t)`, and the last actuators.

    `plant` has `rate(x, acting)`, `lag` and `squared`.
    """
    n, lagged = len(x), plant.lag > 0

    def inner(u):
        return np.where(plant.squared, np.sqrt(np.abs(u)), u)

    def outer(t, y):
        return np.where(lagged, np.where(plant.squared, y[n:] ** 2, y[n:]), command(t))

    def rate(t, y):
        settling = (inner(command(t)) - y[n:]) / np.where(lagged, plant.lag, np.inf)
        return np.concatenate([plant.rate(y[:n], outer(t, y)) + push, settling])

    first, longest = np.r_[x, inner(acting)], (end - start) / 2
    path = solve_ivp(rate, (start, end), first, "DOP853", rtol=3e-14, atol=1e-14, max_step=longest)
    return path.y[:n].T, outer(end, path.y[:, -1])
