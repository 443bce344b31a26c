"""On random systems, the true dynamics lie inside what a memory encloses."""

import itertools

import numpy as np
import pytest
from enough import enough
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import datatanumba as dn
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


def test_the_reference_integrator_agrees_with_a_tight_solve():
    system = random_system(1, SIDE_INFORMATION, n=4, m=2)
    x, u = np.ones(4), system.command()
    tight = solve_ivp(lambda t, y: system.rate(y, u), (0, 0.05), x, rtol=1e-13, atol=1e-14)
    assert system.step(x, u, u, 0.05)[0] == pytest.approx(tight.y[:, -1], abs=1e-13)


@pytest.mark.parametrize("form", [None, *FORMS])
@enough(0.6)
@given(seeds, features, st.sampled_from(["joint", "joint", "paper"]), st.sampled_from([4, 16, 40]))
def test_f_g_and_the_derivative_are_enclosed(form, certified, seed, features, method, capacity):
    system, inclusion, x = fitted(seed, {form, *features}, method, 20, capacity)
    for distance in (0.0, 1e-9, 0.01, 0.3, 3.0):
        near, u = x + distance * system.rng.normal(size=system.n), system.command()
        around = dn.Box(np.minimum(near, x), np.maximum(near, x))
        for where in (near, around):
            assert inclusion.f(where).contains(system.columns(near)[:, 0])
            assert inclusion.G(where).contains(system.columns(near)[:, 1:])
            box = inclusion.derivative(where, u)
            assert box.contains(system.rate(near, u) + system.draw("disturbance"))
            certified.extend(box.width < 1e3)
        assert dn.Status.MODEL_CHANGED not in inclusion.observe(*system.measure(near, u))


@given(seeds, features)
def test_ordinary_data_gives_a_finite_enclosure(seed, features):
    system, inclusion, x = fitted(seed, features - {"terms", "curvature"}, "joint", 30)
    assert np.isfinite(inclusion.derivative(x, system.command()).width).all()


@enough(0.6)
@given(seeds, side_information)
def test_more_data_never_widens_the_papers_inclusion(certified, seed, features):
    system = random_system(seed, features)
    X, Xdot, U, x = system.trajectory(16, 0.02)
    online, u = dn.Inclusion(system.model, 16, "paper"), system.command()
    observed, refitted = [], []
    for i in range(16):
        online.observe(X[i], Xdot[i], U[i])
        observed.append(online.derivative(x, u))
        batch = dn.Inclusion(system.model, 16, "paper").fit(X[: i + 1], Xdot[: i + 1], U[: i + 1])
        refitted.append(batch.derivative(x, u))
    certified.extend(np.isfinite(observed[-1].width))
    for before, after in itertools.pairwise(observed):
        assert (before.lo <= after.lo).all() and (after.hi <= before.hi).all()
    for before, after in itertools.pairwise(refitted):
        # Sweeps stop within rounding of invariance, so two fits agree only that far.
        assert (after.width <= before.width * (1 + 1e-9) + 1e-11).all()


@pytest.mark.parametrize("size", [1e-6, 1e4, 1e9])
def test_no_size_of_the_dynamics_is_assumed(size):
    model = dn.Model(["x"], {"u": (-1, 1)}, {"x": {"lipschitz": 0}}, {"x": {"u": {"lipschitz": 0}}})
    u = np.array([0.3, 0.5, 0.4])
    box = dn.Inclusion(model).fit(np.zeros(3), size * (2 - 3 * u), u).derivative([0], [1])
    assert box.contains(-size) and box.width[0] < 1e-3 * size
