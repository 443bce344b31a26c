"""On random systems, the truth lies inside everything that is certified."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import datatanumba as dn
from scripts import soak
from scripts.random_systems import IMPERFECTIONS, SIDE_INFORMATION, random_system, stage_times

seeds = st.integers(0, 2**32)
methods = st.sampled_from(["joint", "paper"])
side_information = st.sets(st.sampled_from(SIDE_INFORMATION))
features = st.sets(st.sampled_from(SIDE_INFORMATION + IMPERFECTIONS))
fewer = settings(max_examples=settings.default.max_examples // 5)


def fitted(system, method, samples=15, capacity=32):
    *data, x = system.trajectory(samples, 0.02)
    return dn.Inclusion(system.model, capacity, method).fit(*data), x


def test_the_reference_integrator_agrees_with_a_tight_solve():
    system = random_system(1, SIDE_INFORMATION, n=4, m=2)
    x, u = np.ones(4), system.command()
    tight = solve_ivp(lambda t, y: system.rate(y, u), (0, 0.05), x, rtol=1e-13, atol=1e-14)
    assert system.step(x, u, u, 0.05)[0] == pytest.approx(tight.y[:, -1], abs=1e-13)


@given(seeds, features, methods, st.sampled_from([4, 16, 40]))
def test_f_g_and_the_derivative_are_enclosed(seed, features, method, capacity):
    system = random_system(seed, features)
    inclusion, x = fitted(system, method, 20, capacity)
    for distance in (0.0, 1e-9, 0.01, 0.3, 3.0):
        near, u = x + distance * system.rng.normal(size=system.n), system.command()
        around = dn.Box(np.minimum(near, x), np.maximum(near, x))
        for where in (near, around):
            assert inclusion.f(where).contains(system.columns(near)[:, 0])
            assert inclusion.G(where).contains(system.columns(near)[:, 1:])
            truth = system.rate(near, u) + system.draw("disturbance")
            assert inclusion.derivative(where, u).contains(truth)
        assert dn.Status.MODEL_CHANGED not in inclusion.observe(*system.measure(near, u))


@given(seeds, features)
def test_ordinary_data_gives_a_finite_enclosure(seed, features):
    system = random_system(seed, features)
    inclusion, x = fitted(system, "joint", 30)
    assert np.isfinite(inclusion.derivative(x, system.command()).width).all()


@given(seeds, side_information)
def test_more_data_never_widens_the_papers_inclusion(seed, features):
    system = random_system(seed, features)
    X, Xdot, U, x = system.trajectory(16, 0.02)
    online, u = dn.Inclusion(system.model, 16, "paper"), system.command()
    observed, refitted = [], []
    for i in range(16):
        online.observe(X[i], Xdot[i], U[i])
        observed.append(online.derivative(x, u))
        batch = dn.Inclusion(system.model, 16, "paper").fit(X[: i + 1], Xdot[: i + 1], U[: i + 1])
        refitted.append(batch.derivative(x, u))
    for before, after in itertools.pairwise(observed):
        assert (before.lo <= after.lo).all() and (after.hi <= before.hi).all()
    for before, after in itertools.pairwise(refitted):
        # Sweeps stop within rounding of invariance, so two fits agree only that far.
        assert (after.width <= before.width * (1 + 1e-9) + 1e-11).all()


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


@pytest.mark.parametrize("feature", SIDE_INFORMATION + IMPERFECTIONS + soak.OPTIONS)
@fewer
@given(seeds, st.sets(st.sampled_from(SIDE_INFORMATION + IMPERFECTIONS + soak.OPTIONS)))
def test_next_state_contains_the_true_state(feature, seed, others):
    tally = soak.fly(seed, {feature, *others}, 60)
    assert {fault: tally[fault] for fault in soak.FAULTS} == dict.fromkeys(soak.FAULTS, 0)


def test_a_share_of_the_soak_is_certified_and_never_wrong():
    tally = soak.soak(10_000)
    assert tally["certified"] > 0.85 * tally["ticks"]
    assert not any(tally[fault] for fault in soak.FAULTS)


@given(seeds, features, methods, st.sampled_from(["idealistic", "optimistic"]))
def test_suboptimality_bounds_the_gap_to_a_brute_force_optimum(seed, features, method, relaxation):
    system = random_system(seed, features - {"disturbance"}, m=1 + seed % 2)
    rng, n, dt = system.rng, system.n, 0.02
    inclusion, x = fitted(system, method)
    root = (
        rng.normal(size=(rng.integers(1, 5), n + system.m)) * np.r_[np.ones(n), [0.03] * system.m]
    )
    W, linear = root.T @ root, rng.normal(size=n + system.m) * np.r_[np.ones(n), [0.01] * system.m]
    cost = dn.Cost(W[:n, :n], W[:n, n:], W[n:, n:], linear[:n], linear[n:])
    controller, acting = dn.Controller(inclusion, cost, dt, relaxation), system.command()
    controller.step(*system.measure(x, acting))

    def true_cost(u):
        z = np.r_[system.step(x, acting, u, dt)[0], u]
        return z @ W @ z + linear @ z

    axes = np.linspace(*system.limits, 41 if system.m == 1 else 9).T
    start = min(map(np.array, itertools.product(*axes)), key=true_cost)
    optimum = minimize(true_cost, start, bounds=system.limits.T, tol=1e-15).fun
    assert abs(optimum - controller.predicted_cost) <= controller.suboptimality


@pytest.mark.parametrize("relaxation", ["idealistic", "optimistic"])
def test_the_bound_uses_the_magnitude_of_the_gradient(relaxation):
    """For 0.5 (y - 5)^2 near y = -5 the paper's K vanishes, though the slope is 10."""
    model = dn.Model(
        ["y"],
        {"u": (-1, 1)},
        {"y": {"lipschitz": 0, "bounds": (-1, 1)}},
        {"y": {"u": {"known": 1}}},
    )
    controller = dn.Controller(dn.Inclusion(model), dn.Cost(Q=[[0.5]], q=[-5.0]), 0.1, relaxation)
    controller.step([-5.0])
    for drift in (-1, 1):
        y = -5 + 0.1 * (1 + drift)
        assert abs(0.5 * y * y - 5 * y - controller.predicted_cost) <= controller.suboptimality < 3


@pytest.mark.parametrize("size", [1e-6, 1e4, 1e9])
def test_no_size_of_the_dynamics_is_assumed(size):
    model = dn.Model(["x"], {"u": (-1, 1)}, {"x": {"lipschitz": 0}}, {"x": {"u": {"lipschitz": 0}}})
    u = np.array([0.3, 0.5, 0.4])
    box = dn.Inclusion(model).fit(np.zeros(3), size * (2 - 3 * u), u).derivative([0], [1])
    assert box.contains(-size) and box.width[0] < 1e-3 * size


def test_the_largest_model_is_sound():
    system = random_system(5, SIDE_INFORMATION, n=16, m=8)
    inclusion, x = fitted(system, "joint", 60, capacity=4096)
    controller = dn.Controller(inclusion, dn.Cost(Q=np.eye(16)), 0.002)
    acting = system.command()
    for _ in range(20):
        u = controller.step(*system.measure(x, acting))
        x, acting = system.step(x, acting, u, 0.002)
        assert controller.certified and controller.next_state.contains(x)
