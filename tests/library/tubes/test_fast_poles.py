"""A pole that is faster than the period is certified tightly, and its limits are kept."""

import numpy as np
import pytest
from known_forms import follow, random_plant

import datatanumba as dn
from datatanumba._tubes.stream import stream

DT = 0.01


def winding(pole, knowledge="known"):
    f, G = {
        "known": ({"known": f"-{pole}*i"}, {"known": pole}),
        "terms": ({"terms": ["i"]}, {"terms": ["1"]}),
        "gradient": (
            {"lipschitz": 1.1 * pole, "gradient": {"i": (-1.1 * pole, -0.9 * pole)}},
            {"lipschitz": 0},
        ),
    }[knowledge]
    return dn.Model(["i"], {"V": (-12, 12)}, {"i": f}, {"i": {"V": G}})


def run(controller, pole, x, ticks=60):
    x, xdot = np.array([x]), None
    for _ in range(ticks):
        u = controller.step(x, xdot)
        x = u + (x - u) * np.exp(-pole * DT)
        xdot = pole * (u - x)
        assert not controller.certified or controller.next_state.contains(x)
        yield x[0]


@pytest.mark.parametrize("relaxation", ["idealistic", "optimistic"])
@pytest.mark.parametrize("pole_dt", [0.2, 0.9, 1.1, 5, 20, 100])
def test_a_known_fast_pole_runs_up_to_its_limit(pole_dt, relaxation):
    model = winding(pole_dt / DT)
    cost, limit = dn.Cost.tracking(model, {"i": 5}), {"i": (-3, 3)}
    controller = dn.Controller(dn.Inclusion(model), cost, DT, relaxation, constraints=limit)
    for x in run(controller, pole_dt / DT, 0.0, 30):
        assert controller.status == dn.Status.OK and x <= 3
        assert controller.next_state.width[0] < 1e-8
    assert x > 2.999


@pytest.mark.parametrize("knowledge", ["terms", "gradient"])
@pytest.mark.parametrize("pole_dt", [1.1, 5])
def test_a_learned_fast_pole_is_certified(pole_dt, knowledge):
    pole, rng = pole_dt / DT, np.random.default_rng(0)
    model, (i, V) = winding(pole, knowledge), rng.uniform(-3, 3, (2, 20))
    inclusion = dn.Inclusion(model).fit(i, pole * (V - i), V)
    controller = dn.Controller(inclusion, dn.Cost.tracking(model, {"i": 2}), DT)
    *_, x = run(controller, pole, 0.0)
    assert controller.certified and controller.next_state.width[0] < 0.24 and abs(x - 2) < 0.02


def test_a_fast_pole_is_certified_under_delay_and_jitter():
    model, x, rng = winding(2000.0), np.zeros(1), np.random.default_rng(0)
    cost = dn.Cost.tracking(model, {"i": 2})
    controller = dn.Controller(dn.Inclusion(model), cost, DT, delay=DT, jitter=DT / 50, u0=0)
    acting = np.zeros(1)
    for tick in range(40):
        u = controller.step(x)
        x, acting = acting + (x - acting) * np.exp(-2000 * DT * rng.choice([0.98, 1.02])), u
        assert tick == 0 or (controller.certified and controller.next_state.contains(x))
    assert controller.next_state.width[0] < 0.24 and x == pytest.approx(2, abs=1e-3)


def test_a_log_of_a_fast_pole_is_predicted():
    V = np.sin(np.arange(20.0))
    i = [0.0]
    for volts in V[:-1]:
        i.append(volts + (i[-1] - volts) * np.exp(-5))
    rates = 500 * (V - i)
    lo, hi, *_ = stream(dn.Inclusion(winding(500.0)), np.arange(20) * DT, i, V, rates)
    assert dn.Box(lo[:, 0], hi[:, 0]).contains(i) and (hi - lo)[1:].max() < 1e-8


def test_the_next_state_of_random_stiff_plants_is_enclosed():
    certified = ticks = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        extras = (
            "coefficients",
            "constants",
            "kinks",
            "lag",
            "squared_lag",
            "noise",
            "disturbance",
        )
        plant = random_plant(rng, {"stiff", *(e for e in extras if rng.random() < 0.3)}, DT)
        plant.draw_corner(rng)
        model, n = plant.model, len(plant.noise)
        x, acting = rng.uniform(-1, 1, n), rng.uniform(*model.input_limits)
        controller = dn.Controller(dn.Inclusion(model), dn.Cost(Q=np.eye(n)), DT, u0=acting)
        for _ in range(6):
            noise, push = rng.choice([-1, 1], (2, n)) * [plant.noise, plant.disturbance]
            controller.set_target(x + rng.normal(size=n) * 0.1)
            u = controller.step(x + noise)
            path, acting = follow(plant, x, acting, lambda _, u=u: u, 0, DT, push)
            x, ticks, certified = path[-1], ticks + 1, certified + controller.certified
            assert controller.next_state.contains(x)
    assert certified > 0.85 * ticks
