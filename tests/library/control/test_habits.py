"""Angles, episodes, and models that are a little wrong; and the words for what happened."""

import re

import numpy as np
import pytest
import readme_plant as readme

import datatanumba as dn
from datatanumba import Status


def rotor(targets, weights=None, angles=(), **options):
    f = {"th": {"known": "w"}, "w": {"lipschitz": 0}}
    G = {"w": {"u": {"lipschitz": 0}}}
    model = dn.Model(["th", "w"], {"u": (-9, 9)}, f, G, angles=list(angles))
    cost = dn.Cost.tracking(model, targets, weights)
    return dn.Controller(dn.Inclusion(model), cost, 0.02, **options)


def turn(controller, x, ticks):
    """Run `w' = 2 u` with a wrapping sensor. Return the states, and the certified ticks."""
    states, certified, xdot = [], 0, None
    for _ in range(ticks):
        a = 2 * controller.step(x, xdot)[0]
        x = x + 0.02 * np.array([x[1] + 0.01 * a, a])
        xdot = [x[1], a]
        assert controller.next_state.contains(x) and Status.MODEL_CHANGED not in controller.status
        x[0] = (x[0] + np.pi) % (2 * np.pi) - np.pi
        states.append(x.copy())
        certified += controller.certified
    return np.array(states), certified


@pytest.mark.parametrize("differenced", [False, True])
@pytest.mark.parametrize("speed", [8, -40])
def test_an_angle_may_wrap(differenced, speed):
    controller = rotor({"w": speed}, angles=["th"], differenced=differenced)
    states, certified = turn(controller, np.zeros(2), 400)
    assert certified >= 398 and states[-1, 1] == pytest.approx(speed)
    assert controller.missed_boxes == 0 and controller.diagnosis is None


def test_a_cost_takes_the_short_way_round():
    controller = rotor({"th": -3}, {"w": 0.003}, angles=["th"])
    states, _ = turn(controller, np.array([3.0, 0.0]), 200)
    assert np.abs(states[:, 0]).min() > 2.9 and states[-1, 0] == pytest.approx(-3, abs=1e-3)


def test_a_new_episode_keeps_the_memory():
    controller, certified = rotor({"w": 1}, differenced=True), 0
    for _ in range(10):
        controller.reset()
        assert not controller.certified
        certified += turn(controller, np.zeros(2), 40)[1]
    assert certified == 398 and controller.missed_boxes == 0


def test_a_new_episode_starts_from_u0():
    controller = readme.controller(rate_limit=10, u0=1, probe=0)
    readme.Plant().run(controller, 30)
    for u0, expected in ((None, 1), (-3, -3), (None, 1)):
        controller.reset(u0)
        assert abs(controller.step([0.0]) - expected) <= 0.1


@pytest.mark.parametrize("cause", ["jitter", "delay"])
def test_missed_boxes_are_counted_and_explained(cause):
    rng, controller, plant = (
        np.random.default_rng(0),
        readme.controller(),
        readme.Plant(cause == "delay"),
    )
    acting, missed = None, 0
    for k in range(300):
        controller.set_target([2 + np.sin(0.02 * k)])
        u = controller.step(plant.v, plant.rate, acting)
        assert controller.missed_boxes == missed and Status.MODEL_CHANGED not in controller.status
        plant.send(u, readme.DT * (1 + 0.02 * rng.uniform(-1, 1) * (cause == "jitter")))
        acting, missed = plant.acting, missed + (not controller.next_state.contains(plant.v))
    assert missed > 100 and f"{cause}=" in controller.diagnosis
    assert ("measured input" in controller.diagnosis) == (cause == "delay")


def euler_cart(scale, differenced=True, noise=0.0, spring=0.0, f_v=None, **extra):
    """Steer a forward-Euler cart to 1. Return the controller, positions, commands and flags."""
    f = {"p": {"known": "v"}, "v": f_v or {"lipschitz": 0.5}}
    G = {"v": {"u": {"lipschitz": 0}}}
    model = dn.Model(["p", "v"], {"u": (-2 * scale, 2 * scale)}, f, G, **extra)
    cost = dn.Cost.tracking(model, {"v": 0})
    controller = dn.Controller(dn.Inclusion(model), cost, 0.02, differenced=differenced)
    rng, x, u, log = np.random.default_rng(0), np.zeros(2), 0.0, []

    def rate():
        return np.array([x[1], 0.8 * u - 0.1 * x[1] - spring * x[0]])

    for _ in range(1000):
        controller.set_target({"v": 1 - x[0]})
        u = controller.step(x, rate() + np.array([0, noise]) * rng.uniform(-1, 1))[0] / scale
        x = x + 0.02 * rate()
        log.append((x[0], u, Status.MODEL_CHANGED in controller.status))
    return controller, *np.transpose(log)


@pytest.mark.parametrize("scale", [1, 1e-4, 1e4])
@pytest.mark.parametrize(
    "fault, state, most",
    [
        ({}, "p", 0.03),
        ({"differenced": False, "noise": 0.1, "spring": 1, "f_v": {"terms": ["p", "v"]}}, "v", 0.5),
        ({"differenced": False, "noise": 0.1}, "v", 0.4),
        ({"differenced": False, "noise": 0.01, "spring": 1.2}, "v", 1.5),
    ],
)
def test_under_lasting_contradictions_it_steers_and_says_what_would_explain_them(
    scale, fault, state, most
):
    controller, positions, commands, changed = euler_cart(scale, **fault)
    assert changed.sum() > 20 and np.abs(positions[500:] - 1).max() < 0.02
    assert (np.abs(np.diff(commands[500:])) > 0.35).mean() < 0.1
    size = float(re.search(rf"disturbance\.{state} = (\S+)", controller.diagnosis)[1])
    controller, positions, _, changed = euler_cart(scale, **fault, disturbance={state: size})
    assert size < most and not changed.any() and controller.certified


def test_a_relaxed_constraint_is_named():
    controller = rotor({"w": 0}, constraints={"th": (-9, 9), "w": (-9, -2)})
    turn(controller, np.zeros(2), 4)
    assert re.search(r"cross w <= -2 by up to \d", controller.diagnosis)
    controller.constraints = [[0, 1], [1.8, -1]], [np.inf, -50]
    turn(controller, np.zeros(2), 1)
    assert "1.8 th - 1 w <= -50 (row 1)" in controller.diagnosis


@pytest.mark.parametrize(
    "f, extra, words",
    [
        ({"a": {"known": "1e6 * b"}, "b": {"known": "300 * b**3"}}, {}, "that of f.b in b"),
        ({"a": {"known": "log(b - 2)"}}, {}, "f.a.known is undefined"),
        ({"a": {"known": "log(b)"}, "b": {"known": -200}}, {}, "f.a.known may be undefined"),
        ({"b": {"terms": {"log(a)": (0, 1)}}}, {}, "term log(a) of f.b is undefined"),
        ({}, {"domain": {"u": (0.5, 1)}}, "u may be outside domain.u"),
        ({"b": {"known": 50}}, {"domain": {"b": (0, 1.1)}}, "b may leave domain.b"),
    ],
)
def test_what_stops_a_certificate_is_named(f, extra, words):
    model = dn.Model(["a", "b"], {"u": (-1, 1)}, f, {"a": {"u": {"known": 1}}}, **extra)
    controller = dn.Controller(dn.Inclusion(model), dn.Cost(), 0.01)
    controller.step([0.0, 1.0])
    assert not controller.certified and words in controller.diagnosis


def test_a_coefficient_that_the_data_cannot_show_is_named():
    f, G = {"a": {"terms": ["1", "sin(b)"]}}, {"a": {"u": {"known": 1}}}
    controller = dn.Controller(
        dn.Inclusion(dn.Model(["a", "b"], {"u": (0, 0)}, f, G)), dn.Cost(), 1
    )
    for _ in range(5):
        controller.step([0.0, 0.0], [0.0, 0.0])
    assert "coefficient of sin(b) in f.a" in controller.diagnosis


@pytest.mark.parametrize("disturbance, certified", [(1e9, True), (1e13, False)])
def test_a_box_wider_than_1e11_is_not_certified(disturbance, certified):
    G = {"x": {"u": {"known": 1}}}
    model = dn.Model(["x"], {"u": (-1, 1)}, G=G, disturbance={"x": disturbance})
    controller = dn.Controller(dn.Inclusion(model), dn.Cost(), 1)
    controller.step([0.0])
    assert controller.certified == np.isfinite(controller.next_state.width) == certified
    assert certified or "1e11" in controller.diagnosis


def test_a_target_without_weight_is_named():
    controller = rotor({"w": 1})
    assert controller.diagnosis is None
    controller.set_target({"th": 5}, {"u": 1})
    assert "target of th, u does nothing" in controller.diagnosis


def test_reprs_say_what_an_object_is():
    controller = readme.controller(delay=0.02)
    assert "dt=0.01, delay=0.02: NO_ENCLOSURE, 0 of 32 samples" in repr(controller)
    assert repr(controller.cost) == "<Cost tracking v=2 (weight 1)>"
    assert repr(dn.Cost(Q=[[1]], r=[2])) == "Cost(Q=[[1.0]], r=[2.0])"
