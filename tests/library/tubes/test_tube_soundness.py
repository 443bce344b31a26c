"""True trajectories stay inside every tube, at its times and between them."""

import itertools

import numpy as np
import pytest
from hypothesis import settings
from known_forms import FEATURES, follow, random_plant

import datatanumba as dn
from scripts.random_systems import FORMS, IMPERFECTIONS, SIDE_INFORMATION, random_system

DRAWS = max(settings.default.max_examples // 4, 1)
OPTIONS = ("box", "offset", "rough", "pieces", "feedback", "delay", "splits")
STEPS, T0 = 6, 1.0


def some_of(rng, names, share=0.35):
    return {name for name in names if rng.random() < share}


class Trial:
    """A random signal, law and start for one plant, and true trajectories under them."""

    def __init__(self, rng, plant, options, x, dt):
        self.rng, self.plant, self.x, self.dt = rng, plant, x, dt
        n, m, names = len(x), len(plant.lag), plant.model.inputs
        self.radius = rng.choice([0, 0.01, 0.15], n) * bool(options & {"box", "splits"})
        self.offset, self.rough = (0.05 * (name in options) for name in ("offset", "rough"))
        self.base, self.speeds = np.where(plant.squared, 1.0, 0.0), rng.uniform(0, 8, m)
        self.switches = T0 + np.arange(4) * dt * 1.7 if "pieces" in options else np.empty(0)
        self.levels = self.base + rng.uniform(-0.5, 0.5, (4, m))
        added = [dict.fromkeys(names, size) for size in (self.offset, self.rough)]
        if "pieces" in options:
            levels = dict(zip(names, self.levels.T, strict=True))
            self.signal = dn.Signal.piecewise(self.switches, levels, *added)
        else:
            waves = zip(names, self.base, self.speeds, strict=True)
            self.signal = dn.Signal({k: f"{b} + 0.5*sin({w}*t)" for k, b, w in waves}, *added)
        self.gain = rng.normal(size=(m, n)) * np.where(plant.squared, 0.1, 1.5)[:, None]
        self.gain *= "feedback" in options
        self.acting = self.base + rng.uniform(-0.3, 0.3, m)
        self.options = {
            "u0": dn.Box(self.acting - self.radius[0], self.acting + self.radius[0]),
            "feedback": (self.gain, x) if "feedback" in options else None,
            "splits": 3 if "splits" in options else None,
        }

    def reach(self, inclusion):
        start = dn.Box(self.x - self.radius, self.x + self.radius)
        return dn.reach(inclusion, start, self.signal, self.dt, STEPS, T0, **self.options)

    def corner(self, size):
        return size * self.rng.choice([-1.0, 1.0], np.shape(size))

    def check(self, tube, noise, disturbance):
        """Follow one trajectory. Its errors are held at a corner, or jump between corners."""
        rng, ones, delay = self.rng, np.ones_like(self.base), self.plant.model.delay
        x = self.x + self.corner(self.radius) * (rng.random(len(self.x)) < 0.8)
        acting = self.acting + self.corner(self.radius[0] * ones)
        offset, jumps, saturates = self.corner(self.offset * ones), *rng.integers(2, size=2)
        bounds, answers = (noise, disturbance, self.rough * ones), []
        errors = [self.corner(bound) for bound in bounds]
        for i in range(tube.certified_steps):
            answers.append(self.gain @ (x + errors[0] - self.x))
            start, end = tube.t[i : i + 2]
            cuts = [*self.switches, start + delay % self.dt, rng.uniform(start, end) * jumps]
            cuts = [start, *sorted({t for t in cuts if start + 1e-9 < t < end - 1e-9}), end]
            for since, until in itertools.pairwise(cuts):
                errors = [self.corner(bound) for bound in bounds] if jumps else errors
                middle = (since + until) / 2
                row = int((middle - delay - T0) // self.dt)
                added = offset + errors[2] + (answers[row] if row >= 0 else 0.0)
                command = self.command(middle, added, saturates and self.gain.any())
                path, acting = follow(self.plant, x, acting, command, since, until, errors[1])
                assert dn.Box(tube.swept.lo[i], tube.swept.hi[i]).contains(path)
                x = path[-1]
            assert dn.Box(tube.lo[i + 1], tube.hi[i + 1]).contains(x)

    def command(self, middle, added, saturates):
        def free(t):
            if len(self.switches):
                return self.levels[np.searchsorted(self.switches, middle) - 1] + added
            return self.base + 0.5 * np.sin(self.speeds * t) + added

        limits = self.plant.model.input_limits
        return (lambda t: np.clip(free(t), limits.lo, limits.hi)) if saturates else free


@pytest.mark.parametrize("feature", FEATURES + OPTIONS)
def test_tubes_of_known_forms_hold_the_truth_at_every_corner(feature):
    certified, draws = 0, max(DRAWS // 4, 1)
    for seed in range(draws):
        rng = np.random.default_rng([seed, *feature.encode()])
        chosen = {feature} | some_of(rng, FEATURES + OPTIONS, rng.choice([0.05, 0.3]))
        chosen -= {"stiff"} if feature != "stiff" else set()
        chosen |= {"feedback"} if "delay" in chosen else set()
        dt = rng.choice([0.01, 0.05, 0.2])
        plant = random_plant(rng, chosen, dt, dt * rng.choice([0.4, 1, 2.5]) * ("delay" in chosen))
        x = rng.uniform(-1, 1, len(plant.noise)) * (0.02 if "kinks" in chosen else 1)
        trial = Trial(rng, plant, chosen, x, dt)
        tube = trial.reach(dn.Inclusion(plant.model))
        for _ in range(2):
            plant.draw_corner(rng)
            trial.check(tube, plant.noise, plant.disturbance)
        certified += tube.certified_steps
    assert certified >= 0.85 * STEPS * draws


@pytest.mark.parametrize("method", ["joint", "paper"])
def test_tubes_of_learned_models_hold_the_truth(method):
    certified = 0
    for seed in range(DRAWS):
        rng = np.random.default_rng([seed, len(method), ord(method[0])])
        features = some_of(rng, SIDE_INFORMATION + FORMS + IMPERFECTIONS) | {method}
        system = random_system(seed, features)
        *data, x = system.trajectory(40, 0.02)
        trial = Trial(rng, system, some_of(rng, OPTIONS), x, 0.02)
        tube = trial.reach(dn.Inclusion(system.model, 40, method).fit(*data))
        for _ in range(2):
            trial.check(tube, system.bounds["state"], system.bounds["disturbance"])
        certified += tube.certified_steps
    assert certified >= 0.75 * STEPS * DRAWS
