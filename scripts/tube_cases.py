"""Standard problems of reachability, each with true trajectories that share no code with a tube."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import datatanumba as dn

# The derivatives of states along the first axis. It takes arrays, and Codac's variables.
Rate = Callable[[Any], list[Any]]

PENDULUM_GRAVITY, PENDULUM_DAMPING, PENDULUM_GAIN, PENDULUM_NOISE = 9.81, 0.5, 2.0, 0.01


@dataclass
class Case:
    """A start, a horizon, what is known, and the truth."""

    inclusion: dn.Inclusion
    start: dn.Box
    seconds: float
    dt: float
    rate: Rate
    signal: dn.Signal = field(default_factory=lambda: dn.Signal({}))

    @property
    def steps(self) -> int:
        """How many steps the horizon takes."""
        return round(self.seconds / self.dt)

    def reach(self, **options: Any) -> dn.Tube:
        """Return the tube."""
        return dn.reach(self.inclusion, self.start, self.signal, self.dt, self.steps, **options)

    def truth(self, samples: int = 200) -> np.ndarray:
        """Follow the corners of the start, and points on its faces: by path, time and state."""
        lo, hi = self.start
        rng, n = np.random.default_rng(0), len(lo)
        shares = rng.random((samples, n))
        shares[np.arange(samples), rng.integers(n, size=samples)] = rng.integers(2, size=samples)
        shares = np.vstack([list(itertools.product((0, 1), repeat=n)), shares])
        starts = np.unique(np.clip(lo + shares * (hi - lo), lo, hi), axis=0)
        t = np.arange(self.steps + 1) * self.dt

        def rate(_: float, flat: np.ndarray) -> np.ndarray:
            return np.ravel(self.rate(flat.reshape(n, -1)))

        paths = solve_ivp(rate, t[[0, -1]], starts.T.ravel(), "DOP853", t, rtol=1e-12, atol=1e-13)
        return np.transpose(paths.y.reshape(n, -1, len(t)), (1, 2, 0))


def known(**rows: str) -> dn.Inclusion:
    """Return an inclusion without inputs, in which each state's derivative is known."""
    return dn.Inclusion(dn.Model(list(rows), f={k: {"known": text} for k, text in rows.items()}))


def oscillator(damping: float = 0.0) -> Case:
    """Three turns of a linear oscillator."""
    return Case(
        known(p="v", v=f"-p - {damping} * v"),
        dn.Box([0.9, -0.1], [1.1, 0.1]),
        18.85,
        0.01,
        lambda x: [x[1], -x[0] - damping * x[1]],
    )


def laub_loomis(radius: float) -> Case:
    """The enzyme network of the ARCH competition. `x4` must stay below 4.5, or 5 at radius 0.1."""

    def rate(x: Any) -> list[Any]:
        x1, x2, x3, x4, x5, x6, x7 = (x[k] for k in range(7))
        return [
            1.4 * x3 - 0.9 * x1,
            2.5 * x5 - 1.5 * x2,
            0.6 * x7 - 0.8 * x2 * x3,
            2 - 1.3 * x3 * x4,
            0.7 * x1 - x4 * x5,
            0.3 * x1 - 3.1 * x6,
            1.8 * x6 - 1.5 * x2 * x7,
        ]

    inclusion = known(
        x1="1.4*x3 - 0.9*x1",
        x2="2.5*x5 - 1.5*x2",
        x3="0.6*x7 - 0.8*x2*x3",
        x4="2 - 1.3*x3*x4",
        x5="0.7*x1 - x4*x5",
        x6="0.3*x1 - 3.1*x6",
        x7="1.8*x6 - 1.5*x2*x7",
    )
    centre = np.array([1.2, 1.05, 1.5, 2.4, 1.0, 0.1, 0.45])
    return Case(inclusion, dn.Box(centre - radius, centre + radius), 20.0, 0.02, rate)


def van_der_pol() -> Case:
    """One cycle, in which `y` must stay below 2.75."""
    return Case(
        known(x="y", y="(1 - x**2)*y - x"),
        dn.Box([1.25, 2.35], [1.55, 2.45]),
        7.0,
        0.01,
        lambda x: [x[1], (1 - x[0] * x[0]) * x[1] - x[0]],
    )


def pendulum(knowledge: str, seconds: float, swing: bool = False, seed: int = 0) -> Case:
    """A pendulum let go at 0.8 rad, learned from 200 noisy samples.

    `knowledge` is `"terms"`, `"curvature"` or `"lipschitz"`. The samples are spread over ±1 rad and
    ±3 rad/s, or with `swing` come from 10 s of one driven motion.
    """

    def rate(x: Any, torque: Any = 0.0) -> list[Any]:
        pull = -PENDULUM_GRAVITY * np.sin(x[0]) - PENDULUM_DAMPING * x[1]
        return [x[1], pull + PENDULUM_GAIN * torque]

    def drive(t: Any) -> Any:
        return 0.6 * np.sin(2.9 * t) + 0.4 * np.sin(11.0 * t)

    entry = {
        "terms": {"terms": ["sin(angle)", "rate"]},
        "curvature": {"curvature": PENDULUM_GRAVITY},
        "lipschitz": {"lipschitz": float(np.hypot(PENDULUM_GRAVITY, PENDULUM_DAMPING))},
    }[knowledge]
    model = dn.Model(
        ["angle", "rate"],
        {"torque": (-1, 1)},
        {"angle": {"known": "rate"}, "rate": entry},
        {"rate": {"torque": {"lipschitz": 0}}},
        noise={"derivative": {"rate": PENDULUM_NOISE}},
    )
    rng, t = np.random.default_rng(seed), np.arange(200) * 0.05
    X, U = rng.uniform(-1, 1, (2, 200)) * [[1.0], [3.0]], rng.uniform(-1, 1, 200)
    if swing:
        motion = solve_ivp(lambda t, x: rate(x, drive(t)), (0, 10), [1, 0], t_eval=t, rtol=1e-9)
        X, U = motion.y, drive(t)
    Xdot = np.array(rate(X, U))
    Xdot[1] += rng.uniform(-PENDULUM_NOISE, PENDULUM_NOISE, 200)
    inclusion = dn.Inclusion(model, 200).fit(X.T, Xdot.T, U)
    start = dn.Box([0.8, 0.0], [0.8, 0.0])
    return Case(inclusion, start, seconds, 0.01, rate, dn.Signal({"torque": 0}))
