"""Commands that act late, and periods that vary."""

import numpy as np
import pytest
import readme_plant as readme

import datatanumba as dn
from scripts import soak
from scripts.random_systems import FORMS, IMPERFECTIONS, SIDE_INFORMATION

DT = readme.DT


@pytest.mark.parametrize("periods", [0.3, 0.9, 1, 2, 3, 7.5, 16, 64])
@pytest.mark.parametrize(
    "options", [{}, {"u0": 0}, {"differenced": True}, {"relaxation": "optimistic"}], ids=str
)
def test_a_stated_delay_is_steered_and_certified(periods, options):
    controller = readme.controller(delay=round(periods * DT, 9), **options)
    ticks = 500 if periods < 64 else 1500
    states, certified = readme.Plant(periods).run(controller, ticks)
    tolerance = 0.02 if "relaxation" not in options else 0.1
    assert np.abs(states[-100:] - 2).max() < tolerance and certified > 0.95 * ticks
    assert controller.missed_boxes == 0 and controller.diagnosis is None


@pytest.mark.parametrize("periods", [0.5, 1, 4.25, 16])
def test_constraints_are_kept_for_when_the_command_acts(periods):
    plant = readme.Plant(periods)
    controller = readme.controller(delay=periods * DT, constraints={"v": (-9, 1.5)})
    states = []
    for _ in range(300):
        states += [*plant.run(controller, 1)[0]]
        assert controller.certified == (dn.Status.CONSTRAINT_RELAXED not in controller.status)
    assert max(states) <= 1.5 and states[-1] > 1.49


@pytest.mark.parametrize("periods", [1, 2.5, 16])
def test_noise_does_not_raise_the_flag_at_a_limit_that_is_kept(periods):
    rng, plant = np.random.default_rng(0), readme.Plant(periods)
    model = readme.model(noise={"state": {"v": 0.002}, "derivative": {"v": 0.05}})
    controller = readme.controller(model, delay=periods * DT, constraints={"v": (-9, 1.5)}, u0=0)
    plant.send([0.0])
    for k in range(300):
        noise = rng.uniform(-1, 1, 2) * (0.002, 0.05)
        plant.send(controller.step(plant.v + noise[0], plant.rate + noise[1]))
        assert plant.v <= 1.5 and (k < 50 or controller.status == dn.Status.OK)
    assert plant.v > 1.48


def test_u0_fills_the_commands_in_flight():
    model = dn.Model(["x"], {"u": (-1, 1)}, G={"x": {"u": {"known": 1}}}, delay=2.5)
    cost = dn.Cost.tracking(model, {"x": 1})
    known, unknown = (dn.Controller(dn.Inclusion(model), cost, 1, u0=u0) for u0 in (0.5, None))
    assert known.step([0.0]) == pytest.approx(1 - 2.5 * 0.5)
    assert np.ravel([*known.next_state]) == pytest.approx([0.5, 0.5])
    unknown.step([0.0])
    assert np.ravel([*unknown.next_state]) == pytest.approx([-1, 1])


def test_the_suboptimality_is_that_of_the_period_in_which_the_command_acts():
    plant, controller = readme.Plant(3), readme.controller(delay=3 * DT)
    plant.run(controller, 20)
    for _ in range(30):
        v = plant.v
        for a in plant.sent[-3:]:
            v = 3 * a + (v - 3 * a) * np.exp(-0.5 * DT)
        reach = 3 * np.array([-5, 5]) + (v - 3 * np.array([-5, 5])) * np.exp(-0.5 * DT)
        plant.run(controller, 1)
        best = 0.5 * (np.clip(2, *reach) - 2) ** 2
        assert abs(best - controller.predicted_cost) <= controller.suboptimality < 0.5


@pytest.mark.parametrize("periods", [0, 1, 4])
@pytest.mark.parametrize("differenced", [False, True])
@pytest.mark.parametrize("share", [0.02, 0.2])
def test_a_stated_jitter_misses_no_box(periods, differenced, share):
    rng, plant = np.random.default_rng(0), readme.Plant(periods)
    controller = readme.controller(delay=periods * DT, jitter=share * DT, differenced=differenced)
    certified = 0
    for k in range(400):
        controller.set_target([target := 2 + np.sin(0.02 * k)])
        plant.send(controller.step(plant.v, plant.rate), DT * (1 + share * rng.choice([-1, 1])))
        assert controller.next_state.contains(plant.v)
        certified += controller.certified
    assert certified > 380 and abs(plant.v - target) < 0.02 * (periods + 2)
    assert (
        controller.diagnosis is None
        and controller.next_state.width < 0.01 + share * (periods + 1) / 5
    )


@pytest.mark.parametrize(
    "features",
    [
        ("delay",),
        ("jitter",),
        ("delay", "jitter", "known", "differenced", *FORMS),
        ("delay", "jitter", "u0"),
        ("delay", "lag", "squared_lag", "differenced", "bounds"),
        ("delay", "jitter", "lag", "differenced", "measured", "input_noise", "overrides"),
        ("jitter", "squared_lag", "constraints", "moving_limits", "optimistic"),
        ("jitter", "squared_lag", "lag_range", "differenced", "measured", "overrides"),
        ("delay", "jitter", "lag", "squared_lag", "lag_range", "differenced", "measured"),
        ("delay", "paper", "rate_limit", "constraints", "episodes"),
        ("delay", "jitter", "overrides", "episodes", *SIDE_INFORMATION, *IMPERFECTIONS),
        ("overrides", "episodes", "moving_limits", "rate_limit", "lag", "differenced", "u0"),
    ],
    ids="+".join,
)
def test_random_systems_break_no_promise(features):
    flights = [soak.fly(seed, features, 60) for seed in range(8)]
    assert not any(flight[fault] for flight in flights for fault in soak.FAULTS)
    assert sum(flight["certified"] for flight in flights) > 0.5 * 8 * 60


@pytest.mark.parametrize(
    "options", [{"delay": -1}, {"delay": 10}, {"delay": "1"}, {"jitter": DT}, {"jitter": np.nan}]
)
def test_a_wrong_timing_is_named(options):
    with pytest.raises(dn.ModelError, match=next(iter(options))):
        readme.controller(**options)


@pytest.mark.parametrize("differenced", [False, True])
def test_a_reading_that_refutes_a_command_in_flight_voids_it(differenced):
    one = {"terms": [1]}
    model = dn.Model(["v"], {"u": (-5, 5)}, {"v": one}, {"v": {"u": one}})
    options = {"u0": 0, "delay": 0.005, "differenced": differenced}
    controller = dn.Controller(dn.Inclusion(model), dn.Cost(Q=[[1]]), 0.01, **options)
    v, old, certified = 0.0, 0.0, 0
    for k in range(40):
        (u,) = controller.step([v], [2 * old - 1], u=[old])
        sent = 3.0 if k == 20 else u
        v, old = v + 0.005 * (2 * old - 1) + 0.005 * (2 * sent - 1), sent
        assert k == 20 or controller.next_state.contains([v])
        assert dn.Status.MODEL_CHANGED not in controller.status
        certified += controller.certified
    assert certified > 35
