"""Logs that mislead a fit: feedback, narrow inputs, and gains and loads that drift."""

from dataclasses import dataclass

import numpy as np

DT = 0.01


@dataclass
class Plant:
    """v' = load(t) - damping v - drag v |v| + gain(t) (u + bend (u - trim)^2), held near v = 0."""

    seed: int

    def __post_init__(self):
        random = self.random = np.random.default_rng(self.seed)

        def sometimes(chance, lo, hi):
            return random.uniform(lo, hi) * (random.random() < chance)

        self.rows = int(random.integers(800, 2000))
        self.gain = random.uniform(3, 20) * random.choice([-1, 1])
        self.trim = sometimes(0.7, -0.8, 0.8)
        self.drift, self.cycles = sometimes(0.8, -0.12, 0.12), sometimes(0.4, 0.5, 3)
        self.damping, self.drag = sometimes(0.5, 0, 2), sometimes(0.3, 0, 2)
        self.bend = sometimes(0.3, -0.4, 0.4)
        self.wind = sometimes(0.5, 0, 0.3)
        self.noise = 10 ** random.uniform(-4, -2.5)
        self.dither = 10 ** random.uniform(-3, -0.8) * (random.random() < 0.75)
        self.hold = int(random.choice([1, 5, 20]))
        self.proportional, self.integral = random.uniform(2, 10), sometimes(0.7, 2, 15)

    def rate(self, t, v, u):
        share = t / (self.rows * DT)
        change = np.sin(2 * np.pi * self.cycles * share) if self.cycles else 2 * share - 1
        push = self.gain * (1 + self.drift * change) * (u + self.bend * (u - self.trim) ** 2)
        load = self.wind * np.sin(0.9 * t) * np.cos(0.37 * t) - self.gain * self.trim
        return push + load - self.damping * v - self.drag * v * abs(v)

    def step(self, t, v, u):
        """One step of the classical Runge-Kutta method."""
        a = self.rate(t, v, u)
        b = self.rate(t + DT / 2, v + a * DT / 2, u)
        c = self.rate(t + DT / 2, v + b * DT / 2, u)
        return v + (a + 2 * b + 2 * c + self.rate(t + DT, v + c * DT, u)) * DT / 6

    def log(self):
        """Return the columns, and the true state in each row."""
        errors = self.random.uniform(-self.noise, self.noise, self.rows)
        dither = np.repeat(self.random.uniform(-1, 1, self.rows), self.hold) * self.dither
        v, total, rows = 0.0, self.rate(0.0, 0.0, self.trim), []
        for i in range(self.rows):
            measured = v + errors[i]
            total += self.integral * measured * DT
            u = self.trim - (self.proportional * measured + total) / self.gain + dither[i]
            rows.append((i * DT, measured, round(float(np.clip(u, -1, 1)), 6), v))
            v = self.step(i * DT, v, rows[-1][2])
        t, measured, u, truth = np.array(rows).T
        return {"t": t, "v": measured, "u": u}, truth

    def path(self, t, v, u, steps):
        """The true states under a constant input."""
        states = [v]
        for i in range(steps):
            states.append(self.step(t + i * DT, states[-1], u))
        return np.array(states)


class Axis(Plant):
    """The same plant under a position loop, with a moving set-point, smooth dither and a lag."""

    def __post_init__(self):
        super().__post_init__()
        random = self.random
        self.lag = random.uniform(0.02, 0.08) * (random.random() < 0.3)
        self.stiffness = self.proportional**2 / random.uniform(3, 8)
        self.travel = 10 ** random.uniform(-2.5, -0.5) * (random.random() < 0.5)
        self.pace = random.uniform(0.5, 4)
        self.hum = random.uniform(5, 40) * (random.random() < 0.4)

    def advance(self, t, state, u):
        """The position, velocity and actuator one step later, by four midpoint steps."""

        def rates(t, p, v, a):
            return np.array([v, self.rate(t, v, a), (u - a) / self.lag if self.lag else 0.0])

        state, h = np.array([*state[:2], state[2] if self.lag else u]), DT / 4
        for now in t + h * np.arange(4):
            state = state + h * rates(now + h / 2, *(state + h / 2 * rates(now, *state)))
        return state

    def log(self):
        errors = self.random.normal(0, self.noise / 2, (self.rows, 2)).clip(-self.noise, self.noise)
        dither = np.repeat(self.random.uniform(-1, 1, self.rows), self.hold) * self.dither
        if self.hum:
            dither = self.dither * np.sin(self.hum * DT * np.arange(self.rows))
        state, total, rows = np.array([0, 0, self.trim]), self.rate(0.0, 0.0, self.trim), []
        for i in range(self.rows):
            p, v = state[:2] + errors[i] * [0.2, 1]
            off = p - self.travel * np.sin(self.pace * i * DT)
            total += self.integral / 15 * self.stiffness * off * DT
            push = self.proportional * v + self.stiffness * off + total
            u = round(float(np.clip(self.trim - push / self.gain + dither[i], -1, 1)), 6)
            rows.append((i * DT, p, v, u, *state))
            state = self.advance(i * DT, state, u)
        rows = np.array(rows)
        return dict(zip("tpvu", rows.T[:4], strict=True)), rows[:, 4:]

    def path(self, t, state, u, steps):
        states = [state]
        for i in range(steps):
            states.append(self.advance(t + i * DT, states[-1], u))
        return np.array(states)[:, :2]
