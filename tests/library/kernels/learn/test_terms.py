"""Known expressions with unknown coefficients."""

import numpy as np
import pytest
from enough import enough
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import datatanumba as dn

TRUE = np.array([-9.81, -0.5, 2.0])
LOOSE = {"sin(angle)": (-40, 40), "rate": (-5, 5)}


def pendulum(terms=("sin(angle)", "rate"), extra=None, **tables):
    f = {"angle": {"known": "rate"}, "rate": {"terms": terms} | (extra or {})}
    return dn.Model(["angle", "rate"], {"u": (-3, 3)}, f, {"rate": {"u": {"terms": [1]}}}, **tables)


def rates(x, u):
    return np.array([x[1], TRUE @ [np.sin(x[0]), x[1], u[0]]])


def samples(rng, count, noise=0.0):
    X, U = rng.uniform(-2, 2, (count, 2)), rng.uniform(-3, 3, (count, 1))
    Xdot = np.array([rates(x, u) for x, u in zip(X, U, strict=True)])
    return X, Xdot + [0, noise] * rng.uniform(-1, 1, Xdot.shape), U


def ranges(inclusion):
    return dn.Box(*np.transpose([r for e in inclusion.coefficients.values() for r in e.values()]))


def test_exact_samples_pin_the_coefficients_and_hold_far_away():
    inclusion = dn.Inclusion(pendulum()).fit(*samples(np.random.default_rng(0), 4))
    assert {name: list(terms) for name, terms in inclusion.coefficients.items()} == {
        "f.rate": ["sin(angle)", "rate"],
        "G.rate.u": ["1"],
    }
    assert ranges(inclusion).contains(TRUE) and ranges(inclusion).width.max() < 1e-9
    box = inclusion.derivative([50, -300], [3])
    assert box.contains(rates([50, -300], [3])) and box.width.max() < 1e-7


def test_a_coefficient_keeps_its_stated_range_until_the_data_proves_more():
    stated = dn.Inclusion(pendulum(LOOSE)).coefficients
    assert stated == {"f.rate": LOOSE, "G.rate.u": {"1": (-np.inf, np.inf)}}


@pytest.mark.parametrize("seed", range(3))
def test_the_proven_ranges_hold_all_that_the_data_allows(seed):
    X, Xdot, U = samples(np.random.default_rng(seed), 200, 0.01)
    model = pendulum(noise={"derivative": {"rate": 0.01}})
    proven = ranges(dn.Inclusion(model, 200).fit(X, Xdot, U))
    A, y = np.c_[np.sin(X[:, 0]), X[:, 1], U], Xdot[:, 1]
    for direction in (*np.eye(3), *-np.eye(3)):
        extreme = linprog(direction, np.r_[A, -A], np.r_[y, -y] + 0.01, bounds=(None, None))
        assert proven.contains(extreme.x)
    assert proven.width.max() < 0.02


@enough(0.95)
@given(st.integers(0, 2**32), st.integers(4, 20))
def test_what_evicted_samples_proved_is_kept(certified, seed, capacity):
    rng, noise = np.random.default_rng(seed), {"angle": 1e-3, "rate": 1e-2}
    model = pendulum(noise={"state": noise, "derivative": {"rate": 0.05}, "input": {"u": 0.01}})
    inclusion, last = dn.Inclusion(model, capacity), np.inf
    for x, xdot, u in zip(*samples(rng, 60, 0.05), strict=True):
        wrong = rng.choice([-1, 1], 3) * [1e-3, 1e-2, 0.01]
        assert dn.Status.MODEL_CHANGED not in inclusion.observe(x + wrong[:2], xdot, u + wrong[2])
        assert ranges(inclusion).contains(TRUE)
        assert (ranges(inclusion).width <= last * (1 + 1e-9)).all()
        last = ranges(inclusion).width
    certified.append(last.max() < 0.5)


def test_terms_add_to_a_known_and_a_lipschitz_part():
    extra = {"known": "-0.25 * rate", "lipschitz": 0.3, "depends_on": ["rate"]}
    inclusion = dn.Inclusion(pendulum(["1", "sin(angle)"], extra), 100)
    inclusion.fit(*samples(np.random.default_rng(1), 100))
    # The free part could hide any constant, so nothing is claimed of that one.
    assert inclusion.coefficients["f.rate"]["1"] == (-np.inf, np.inf)
    lo, hi = inclusion.coefficients["f.rate"]["sin(angle)"]
    box = inclusion.derivative([1, 0.3], [1])
    assert -10.3 < lo <= -9.81 <= hi < -9.3 and box.contains(rates([1, 0.3], [1]))
    assert box.width[1] < 0.5


@pytest.mark.parametrize("lag", [0.0, 0.05])
@pytest.mark.parametrize(("differenced", "delay"), [(False, 0), (True, 0), (True, 2)])
def test_a_pendulum_is_learned_in_the_loop(lag, differenced, delay):
    noise = {"state": {"angle": 1e-6, "rate": 1e-5}, "derivative": {"rate": 1e-3}}
    model, rng = pendulum(LOOSE, lag={"u": lag}, noise=noise), np.random.default_rng(0)
    cost = dn.Cost.tracking(model, {"rate": 0})
    options = {"differenced": differenced, "delay": 0.01 * delay, "u0": 0}
    controller = dn.Controller(dn.Inclusion(model), cost, 0.01, **options)
    y, queue, certified = np.array([1.0, 0, 0]), [0.0] * delay, 0
    for k in range(300):
        controller.set_target({"rate": np.sin(0.05 * k) - y[0]})
        seen = y[:2] + rng.choice([-1, 1], 2) * [1e-6, 1e-5]
        queue.append(controller.step(seen, rates(y, y[2:]) + np.array([0, 1e-3]))[0])
        u = queue.pop(0)
        y[2] = y[2] if lag else u

        def field(t, y, u=u):
            return [*rates(y, y[2:]), (u - y[2]) / (lag or 1)]

        y = solve_ivp(field, (0, 0.01), y, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        assert controller.next_state.contains(y[:2])
        certified += controller.certified
    proven = ranges(controller.inclusion)
    assert certified > 270 and proven.contains(TRUE) and proven.width.max() < 1


def test_a_change_of_a_coefficient_is_flagged_and_its_range_forgotten():
    inclusion = dn.Inclusion(pendulum()).fit(*samples(np.random.default_rng(0), 10))
    assert dn.Status.MODEL_CHANGED in inclusion.observe([1, 0], rates([1, 0], [0]) * 1.01, [0])
    assert np.isinf(ranges(inclusion).width).all()


def test_a_saved_memory_keeps_its_coefficients(tmp_path):
    model = pendulum(LOOSE, {"curvature": 0.1}, noise={"derivative": {"rate": 0.01}})
    saved = dn.Inclusion(model, 16).fit(*samples(np.random.default_rng(0), 50, 0.01))
    saved.save(tmp_path / "memory")
    loaded = dn.Inclusion.load(tmp_path / "memory")
    assert loaded.coefficients == saved.coefficients
    boxes = [each.derivative([1, 1], [1]) for each in (saved, loaded)]
    assert (boxes[0].lo == boxes[1].lo).all() and boxes[1].width[1] < 1


def test_differencing_asks_for_the_bound_that_it_lacks():
    for model, message in (
        (pendulum(), r"range for the coefficient of 'sin\(angle\)' in f.rate"),
        (pendulum({"rate**2": (-1, 1)}), r"slope of the term 'rate\*\*2' of f.rate in rate"),
        (pendulum([], {"curvature": 1}), "f.rate.lipschitz beside its curvature"),
    ):
        with pytest.raises(dn.ModelError, match=message):
            dn.Controller(dn.Inclusion(model), dn.Cost(), 0.01, differenced=True)


@pytest.mark.parametrize(
    ("terms", "extra", "message"),
    [
        ("sin(angle)", {}, "must be a list"),
        (["angel"], {}, "f.rate.terms: unknown name 'angel'.*'angle'"),
        (["u"], {}, "unknown name 'u'"),
        (["rate", " rate"], {}, "stands twice"),
        ([0], {}, "is zero"),
        ({"rate": (1, 0)}, {}, "reversed"),
        ({"rate": 1}, {}, "must be a pair"),
        (["rate"], {"bounds": (0, 1)}, "range goes in a table of terms"),
        ([f"rate**{i}" for i in range(1, 41)], {}, "limit for one state is 40"),
    ],
)
def test_mistakes_in_terms_are_named(terms, extra, message):
    with pytest.raises(dn.ModelError, match=message):
        pendulum(terms, extra)
