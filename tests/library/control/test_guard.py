"""The guard keeps every promise, makes enough of them, and withdraws one that has no ground."""

import copy
import dataclasses

import numpy as np
import pytest

import datatanumba as dn
from datatanumba import Status
from scripts import soak
from scripts.random_systems import FORMS, IMPERFECTIONS, SIDE_INFORMATION
from scripts.safety_cases import PLANTS, drive, guarded


def run(name, driver, seed=0, meddle=None, spec=None, **changes):
    """Return a run, and its controller. `meddle` also gets the controller."""
    rng = np.random.default_rng(seed)
    plant = dataclasses.replace(PLANTS[name](rng), **changes)
    plant.spec |= spec or {}
    controller = guarded(plant, driver)
    meddle = meddle or (lambda *_: None)
    record = drive(plant, driver, controller, rng, lambda *now: meddle(controller, *now))
    assert record.broken_promises == 0 and controller.missed_boxes == 0
    return record, controller


@pytest.fixture(scope="module")
def at_speed():
    """A cart that has learned its model, 2 s into a run at the wall."""
    record, controller = run("cart", "hostile", seconds=2.0)
    assert controller.safe_for == 1.0
    return lambda: (copy.deepcopy(controller), record.states[-1].copy())


@pytest.mark.parametrize(("name", "near"), [("cart", 0.1), ("headway", 0.5), ("quadrotor", 0.3)])
@pytest.mark.parametrize("driver", ["hostile", "random"])
def test_limits_hold_and_the_guard_is_not_timid(name, near, driver):
    record, _ = run(name, driver)
    assert record.room.min() >= 0 and record.share_safe(1.0) >= 0.95
    assert np.argmax(record.safe_for > 0) < 100
    assert driver == "random" or record.room[-50:].max() < near


def test_a_one_step_controller_stops_at_the_wall():
    record, _ = run("cart", "step")
    assert 0 <= record.room.min() <= record.room[-1] < 0.1


def test_a_planner_stops_at_the_wall_under_lag_and_delay():
    record, _ = run("cart", "goal", spec={"delay": 0.05, "lag": {"u": 0.04}}, options={"u0": 0})
    assert 0 <= record.room.min() <= record.room[-1] < 0.1 and record.share_safe(1.0) >= 0.95


@pytest.mark.parametrize("delay", [0.0, 0.04])
def test_a_planner_stops_at_the_wall_under_jitter(delay):
    options = {"u0": 0, "jitter": 4e-4}
    record, _ = run("cart", "goal", spec={"delay": delay, "lag": {"u": 0.04}}, options=options)
    assert 0 <= record.room.min() <= record.room[-1] < 0.2 and record.share_safe(1.0) >= 0.95


def test_a_rate_limit_is_kept_by_the_fallback_too():
    record, _ = run("cart", "hostile", options={"rate_limit": 4.0}, seconds=16.0)
    assert np.abs(np.diff(record.commands[:, 0])).max() <= 4.0 * 0.02
    assert 0 <= record.room.min() <= record.room[-1] < 0.2 and record.share_safe(1.0) >= 0.95


def test_a_lipschitz_bound_is_enough_for_a_simple_plant():
    f = {"p": {"known": "v"}, "v": {"lipschitz": 0.5, "depends_on": ["v"]}}
    record, _ = run("cart", "hostile", spec={"f": f, "G": {"v": {"u": {"lipschitz": 0}}}})
    assert 0 <= record.room.min() <= record.room[-1] < 0.2 and record.share_safe(1.0) >= 0.9


def test_a_safe_command_is_left_alone():
    record, _ = run("cart", "hostile", seconds=2.0)
    assert record.commands[-50:] == pytest.approx(2.0) and not record.status[-50:].any()


def test_only_the_input_that_matters_is_changed():
    model = dn.Model(
        ["p", "v", "q"],
        {"u": (-1, 1), "w": (-1, 1)},
        {"p": {"known": "v"}, "q": {"known": "-q"}},
        {"v": {"u": {"known": 1}}, "q": {"w": {"known": 1}}},
    )
    cost, x = dn.Cost.tracking(model, {"u": 1.0, "w": 0.5}), np.zeros(3)
    limit = {"p": (-1, 1)}
    controller = dn.Controller(dn.Inclusion(model), cost, 0.02, constraints=limit, safe_horizon=1)
    seen = []
    for _ in range(120):
        u, w = controller.step(x)
        x += [x[1] * 0.02 + u * 2e-4, u * 0.02, (w - x[2]) * -np.expm1(-0.02)]
        seen.append((u, w, Status.FALLBACK in controller.status))
    u, w, changed = np.transpose(seen)
    assert changed.sum() > 20 and u.min() < -0.5 and w == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("name", PLANTS)
def test_the_last_fallback_is_followed_to_its_end_inside_its_tube(name):
    tubes, start = [], 200

    def lose_the_set_point(controller, tick, _):
        if tick > start:
            tubes.append(controller.safe_tube)
            controller.set_target(np.full(len(controller.inclusion.model.states), np.nan))

    dt = PLANTS[name](np.random.default_rng(0)).dt
    ticks = round(1 / dt)
    record, _ = run(name, "hostile", meddle=lose_the_set_point, seconds=(start + ticks + 8) * dt)
    assert record.safe_for[start : start + ticks + 1] == pytest.approx(np.linspace(1, 0, ticks + 1))
    assert (record.status[start + 1 : start + ticks] & Status.FALLBACK).all()
    tube, each = tubes[0], ticks // tubes[0].certified_steps
    assert tube.t[[0, -1]] == pytest.approx([0, 1]) and tubes[-1] is None
    path = record.states[start : start + ticks]
    assert dn.Box(tube.lo[1:], tube.hi[1:]).contains(path[each - 1 :: each])
    assert dn.Box(*(np.repeat(end, each, axis=0) for end in tube.swept)).contains(path)


def test_a_limit_that_moves_into_the_tube_withdraws_the_promise_at_once(at_speed):
    controller, x = at_speed()
    farthest = controller.safe_tube.swept.hi[:, 0].max()
    controller.constraints = [[1.0, 0.0]], [farthest + 1e-6]
    assert controller.safe_for == 1.0
    controller.constraints = [[1.0, 0.0]], [farthest - 0.5]
    assert controller.safe_for == 0 and controller.safe_tube is None
    assert controller.step(x)[0] < -1.5 and controller.safe_for == 0
    assert "even under the fallback, 1 p <=" in controller.diagnosis


def test_whatever_else_breaks_the_ground_withdraws_the_promise(at_speed):
    def without_a_new_proof(controller, x, **given):
        controller.step(x, [np.nan, np.nan], **given)
        return controller.safe_for

    assert without_a_new_proof(*at_speed()) == pytest.approx(0.98)
    assert without_a_new_proof(*at_speed(), applied=[0.0]) == 0
    assert without_a_new_proof(*at_speed(), u=[0.0]) == 0
    controller, x = at_speed()
    assert without_a_new_proof(controller, x + np.array([0.5, 0])) == 0
    controller, x = at_speed()
    assert without_a_new_proof(controller, x.astype(np.float32)) == 0
    controller, x = at_speed()
    controller.step(x, [x[1], -9.0])
    assert Status.MODEL_CHANGED in controller.status and controller.safe_for == 0
    for change in (dn.Controller.reset, lambda c: setattr(c, "rate_limit", 1.0)):
        controller, x = at_speed()
        change(controller)
        assert controller.safe_for == 0


def test_a_contradiction_outside_the_tick_withdraws_the_promise(at_speed):
    controller, x = at_speed()
    controller.inclusion.observe(x, [x[1], -9.0], [2.0])
    assert controller.safe_for == 0
    controller.step(x, [np.nan, np.nan])
    assert controller.safe_for == 0


@pytest.mark.parametrize(("jump", "error"), [(0.5, 0.0), (0.0, 3.0)], ids=["box", "derivative"])
def test_a_known_model_that_was_refuted_must_hold_for_a_horizon_first(jump, error):
    model = dn.Model(["p", "v"], {"u": (-2, 2)}, {"p": {"known": "v"}}, {"v": {"u": {"known": 1}}})
    cost, wall = dn.Cost.tracking(model, {"u": 0.1}), {"p": (-10, 10)}
    controller = dn.Controller(dn.Inclusion(model), cost, 0.02, constraints=wall, safe_horizon=1)
    x, u, left = np.zeros(2), 0.0, []
    for tick in range(70):
        x[0] += jump * (tick == 10)
        (u,) = controller.step(x, [x[1], u + error * (tick == 10)])
        x += [x[1] * 0.02 + u * 2e-4, u * 0.02]
        left.append(controller.safe_for)
        assert tick != 30 or "was refuted" in controller.diagnosis
    assert left == [1.0] * 10 + [0.0] * 50 + [1.0] * 10


@pytest.mark.parametrize("lag", [0.03, 0.05])
def test_the_guard_holds_for_every_lag_in_a_range(lag):
    rng = np.random.default_rng(0)
    plant = PLANTS["cart"](rng)
    plant.spec |= {"lag": {"u": [0.03, 0.05]}}
    controller = guarded(plant, "hostile")
    plant.spec |= {"lag": {"u": lag}}
    record = drive(plant, "hostile", controller, rng)
    assert record.broken_promises == 0 and controller.missed_boxes == 0
    assert 0 <= record.room.min() <= record.room[-1] < 0.3 and record.share_safe(1.0) >= 0.9


@pytest.mark.parametrize(
    ("told", "left"),
    [({}, 0.98), ({"applied": [2.5]}, 0), ({"applied": [np.nan]}, 0), ({"u": [0.0]}, 0)],
)
def test_an_override_that_a_lag_hides_withdraws_the_promise(told, left):
    record, controller = run("cart", "hostile", spec={"lag": {"u": 0.1}}, seconds=2.0)
    assert controller.safe_for == 1.0
    controller.step(record.states[-1], [np.nan, np.nan], **told)
    assert controller.safe_for == pytest.approx(left)


def test_a_command_in_single_precision_keeps_the_promise():
    model = dn.Model(["p", "v"], {"u": (-2, 2)}, {"p": {"known": "v"}}, {"v": {"u": {"known": 1}}})
    cost, wall = dn.Cost.tracking(model, {"u": 1.1}), {"p": (-10, 10)}
    controller = dn.Controller(dn.Inclusion(model), cost, 0.02, constraints=wall, safe_horizon=1)
    x, out, left = np.zeros(2), np.zeros(1, np.float32), []
    for tick in range(30):
        if tick == 20:
            controller.set_target([np.nan, np.nan])
        u = float(controller.step(x, out=out)[0])
        x += [x[1] * 0.02 + u * 2e-4, u * 0.02]
        left.append(controller.safe_for)
    assert left[19:] == pytest.approx(1 - 0.02 * np.arange(11))


def test_a_lost_measurement_ends_the_promise_but_not_the_braking(at_speed):
    controller, _ = at_speed()
    for _ in range(5):
        u = controller.step([np.nan, np.nan])
        assert controller.safe_for == 0 and u[0] < -1 and Status.FALLBACK in controller.status


def test_a_state_beyond_a_limit_is_brought_back():
    record, _ = run("cart", "hostile", start=np.array([10.5, 0.0]), seconds=6.0)
    assert not record.safe_for[record.room < 0].any()
    assert record.room[-50:].min() > 0 and record.safe_for[-1] == 1.0


def test_promises_hold_on_random_systems():
    names = set(SIDE_INFORMATION + FORMS + IMPERFECTIONS + soak.OPTIONS) - {
        "delay",
        "jitter",
        "empty",
    }
    flights = []
    for seed in range(30):
        chosen = np.random.default_rng(seed).random(len(names)) < 0.3
        flights.append(soak.fly(seed, {"guard", *np.compress(chosen, sorted(names))}, 60))
    assert not any(flight[fault] for flight in flights for fault in soak.FAULTS)
    promised, followed = (sum(f[key] for f in flights) for key in ("promised", "counted_down"))
    assert promised > 500 and followed > 100


def test_the_mean_of_differenced_samples_is_true_and_tighter():
    def doubt(seed, **options):
        rng, one = np.random.default_rng(seed), {"terms": {"1": (-9, 9)}}
        model = dn.Model(["v"], {"u": (-1, 1)}, {"v": one}, {"v": {"u": one}}, noise=noise)
        cost, v = dn.Cost.tracking(model, {"u": 0}), 0.0
        controller = dn.Controller(dn.Inclusion(model), cost, 0.01, differenced=True, **options)
        for tick in range(100):
            controller.set_target(inputs=[(-1) ** (tick // 20) * 0.5])
            error = 0.01 * (rng.choice([-1, 1]) if seed else 0)
            v += 0.01 * (3 * controller.step([v + error])[0] - 0.2)
            assert Status.MODEL_CHANGED not in controller.status
        lo, hi = controller.inclusion.coefficients["G.v.u"]["1"]
        assert lo <= 3 <= hi
        return hi - lo

    noise = {"state": {"v": 0.01}}
    assert doubt(0, safe_horizon=0.1) < 0.25 * doubt(0)
    assert max(doubt(seed, safe_horizon=0.1) for seed in range(1, 9)) < 1


@pytest.mark.parametrize("more", [(), ("eased",), ("differenced",), ("lag_range",)], ids=str)
def test_promises_hold_for_several_noisy_inputs_that_lag(more):
    features = {"guard", "terms", "known", "noise", "squared_lag", "lag", "measured", *more}
    flights = [soak.fly(seed, features, 60) for seed in range(10)]
    assert not any(flight[fault] for flight in flights for fault in soak.FAULTS)
    assert sum(flight["promised"] for flight in flights) > 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"safe_horizon": 0.01}, "between dt = 0.02 and"),
        ({"safe_horizon": 1e6}, "limit of 100000 periods"),
        ({"safe_horizon": "1"}, "safe_horizon must be a number"),
        ({"jitter": 0.005, "delay": 0.1}, "jitter adds up to"),
    ],
)
def test_a_guard_that_cannot_work_is_refused(options, message):
    with pytest.raises(dn.ModelError, match=message):
        guarded(PLANTS["cart"](np.random.default_rng(0)), "hostile", **options)
