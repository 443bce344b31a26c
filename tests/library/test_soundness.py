"""On random systems, the truth lies inside everything that is certified."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import datatanumba as dn
from scripts.random_systems import IMPERFECTIONS, SIDE_INFORMATION, random_system, stage_times

seeds = st.integers(0, 2**32)
methods = st.sampled_from(["joint", "paper"])
side_information = st.sets(st.sampled_from(SIDE_INFORMATION))
features = st.sets(st.sampled_from(SIDE_INFORMATION + IMPERFECTIONS))
fewer = settings(max_examples=settings.default.max_examples // 5)


def fitted(system, method, samples=15, capacity=32):
    *data, x = system.trajectory(samples, 0.02)
    return dn.Inclusion(system.model, capacity, method).fit(*data), x


@given(seeds, st.sets(st.sampled_from((*SIDE_INFORMATION, "noise", "disturbance"))), methods)
def test_tubes_contain_the_true_trajectories(seed, features, method):
    system = random_system(seed, features)
    rng, names, dt, steps = system.rng, system.model.inputs, 0.02, 12
    inclusion, x = fitted(system, method)
    speeds, levels = rng.uniform(0, 8, system.m), rng.uniform(-1, 1, (5, system.m))
    offset, jitter, radius = rng.choice([0, 0.05], 3)
    uncertain = {
        "offset": dict.fromkeys(names, offset),
        "disturbance": dict.fromkeys(names, jitter),
    }
    # Switches fall inside the tube's steps, and between those of the reference integrator.
    switches, smooth = 1.0 + np.arange(5) * dt * 2.25, rng.random() < 0.5
    if smooth:
        texts = {name: f"sin({speed} * t)" for name, speed in zip(names, speeds, strict=True)}
        signal = dn.Signal(texts, **uncertain)
    else:
        signal = dn.Signal.piecewise(switches, dict(zip(names, levels.T, strict=True)), **uncertain)
    tube = dn.reach(inclusion, dn.Box(x - radius, x + radius), signal, dt, steps, t0=1.0)
    for _ in range(4):
        state = x + radius * rng.choice([-1, 1], system.n)
        constant = offset * rng.choice([-1, 1], system.m)
        for i in range(steps):
            times = tube.t[i] + stage_times(dt)
            piece = np.searchsorted(switches, times.mean(axis=1, keepdims=True)[..., 0]) - 1
            u = np.sin(speeds * times) if smooth else levels[piece] + 0 * times
            u = u + constant + jitter * rng.choice([-1, 1], (rng.choice([1, 24]), 1, system.m))
            state = system.flow(state, u, tube.t[i + 1] - tube.t[i])
            assert dn.Box(tube.lo[i + 1], tube.hi[i + 1]).contains(state)


@given(seeds, st.sets(st.sampled_from(["lag", "squared_lag"]), min_size=1), st.booleans())
def test_tubes_carry_the_actuator_lag(seed, features, start_is_known):
    system = random_system(seed, features)
    inclusion, x = fitted(system, "joint")
    acting, levels = system.command(), np.array([system.command() for _ in range(8)])
    signal = dn.Signal.piecewise(
        np.arange(8) / 64, dict(zip(system.model.inputs, levels.T, strict=True))
    )
    tube = dn.reach(inclusion, x, signal, 1 / 64, 8, u0=acting if start_is_known else None)
    for i, u in enumerate(levels):
        x, acting = system.step(x, acting, u, 1 / 64)
        assert dn.Box(tube.lo[i + 1], tube.hi[i + 1]).contains(x)
