"""On random systems, everything that a tick certifies is true."""

import itertools

import numpy as np
import pytest
from enough import enough
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import datatanumba as dn
from scripts import soak
from scripts.random_systems import (
    FORMS,
    IMPERFECTIONS,
    SIDE_INFORMATION,
    random_system,
)

seeds = st.integers(0, 2**32)
methods = st.sampled_from(["joint", "paper"])
side_information = st.sets(st.sampled_from(SIDE_INFORMATION))
features = st.sets(st.sampled_from(SIDE_INFORMATION + FORMS + IMPERFECTIONS))
fewer = settings(max_examples=settings.default.max_examples // 5)


def fitted(seed, features, method, samples=15, capacity=32, **sizes):
    system = random_system(seed, {*features, method}, **sizes)
    *data, x = system.trajectory(samples, 0.02)
    return system, dn.Inclusion(system.model, capacity, method).fit(*data), x


EVERYTHING = SIDE_INFORMATION + FORMS + IMPERFECTIONS + soak.OPTIONS


@pytest.mark.parametrize("feature", EVERYTHING)
@enough(0.3)
@fewer
@given(seeds, st.sets(st.sampled_from(EVERYTHING), max_size=8))
def test_next_state_contains_the_true_state(feature, certified, seed, others):
    tally = soak.fly(seed, {feature, *others}, 60)
    assert {fault: tally[fault] for fault in soak.FAULTS} == dict.fromkeys(soak.FAULTS, 0)
    certified.append(tally["certified"] / max(tally["ticks"], 1))


def test_a_share_of_the_soak_is_certified_and_never_wrong():
    tally = soak.soak(10_000)
    assert tally["certified"] > 0.85 * tally["ticks"]
    assert not any(tally[fault] for fault in soak.FAULTS)


@enough(0.5)
@given(seeds, features, methods, st.sampled_from(["idealistic", "optimistic"]))
def test_suboptimality_bounds_the_gap_to_a_brute_force_optimum(
    certified, seed, features, method, relaxation
):
    system, inclusion, x = fitted(seed, features - {"disturbance"}, method, m=1 + seed % 2)
    rng, n, dt = system.rng, system.n, 0.02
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
    certified.append(controller.suboptimality < 1e3)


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


def test_the_largest_model_is_sound():
    system, inclusion, x = fitted(5, SIDE_INFORMATION, "joint", 60, 4096, n=16, m=8)
    controller = dn.Controller(inclusion, dn.Cost(Q=np.eye(16)), 0.002)
    acting = system.command()
    for _ in range(20):
        u = controller.step(*system.measure(x, acting))
        x, acting = system.step(x, acting, u, 0.002)
        assert controller.certified and controller.next_state.contains(x)
