"""What `horizon=`, `plan` and references promise."""

import copy
import pickle
import tracemalloc

import numba
import numpy as np
import pytest

import datatanumba as dn
from datatanumba import Status
from scripts.planning import plants
from scripts.planning.plants import fly

CART = plants.cart(1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": 0.01}, "must be from dt = 0.02"),
        ({"horizon": -1}, "horizon"),
        ({"horizon": 1e9}, "100,000 times"),
        ({"horizon": np.nan}, "horizon"),
        ({"horizon": "long"}, "horizon"),
        ({"relaxation": "optimistic"}, "leave out horizon"),
        ({"solver": "quadprog"}, "leave out horizon"),
    ],
)
def test_a_setting_that_cannot_take_effect_is_refused(options, words):
    with pytest.raises(dn.ModelError, match=words):
        CART.controller(**options)


@pytest.mark.parametrize("periods", [1, 1.5, 2, 7.3, 14, 20, 150, 1e5])
def test_the_stages_span_the_horizon_and_none_is_shorter_than_a_period(periods):
    controller = CART.controller(horizon=periods * CART.dt)
    t = controller.plan.t
    assert t[[0, -1]] == pytest.approx([0, periods * CART.dt]) and len(t) <= 48
    assert np.diff(t).min() >= CART.dt * (1 - 1e-9) and np.isnan(controller.plan.x).all()
    assert np.isfinite(fly(CART.having(ticks=20), controller=controller).controller.plan.x).all()


def test_a_plan_starts_at_the_state_with_the_command_and_is_never_overwritten():
    run = fly(CART.having(ticks=50))
    plan, kept = run.controller.plan, copy.deepcopy(run.controller.plan)
    assert plan.x.shape == (len(plan.t), 2) and plan.u.shape == (len(plan.t) - 1, 1)
    assert plan.x[0] == pytest.approx(run.x[-2]) and plan.u[0] == pytest.approx(run.u[-1])
    assert plan.x[1] == pytest.approx(run.x[-1], abs=1e-4)
    run.controller.step(run.x[-1], run.xdot[-1])
    assert (
        (plan.x == kept.x).all() and "stages" in repr(plan) and "horizon=3" in repr(run.controller)
    )


def test_the_cost_of_a_plan_is_what_the_run_then_costs():
    plans = []
    run = fly(CART, before_tick=lambda i, c: plans.append(c.plan))
    assert plans[51].cost == pytest.approx(0.5 * CART.cost(run.x[50:200]), rel=0.05)


def test_predicted_cost_and_suboptimality_keep_their_meaning_for_one_step():
    run = fly(CART.having(ticks=160))  # It is braking, which one step would never do.
    ends = [CART.advance(run.x[-2], [[u]] * 3)[0] for u in np.linspace(-2, 2, 41)]
    best, controller = 0.5 * min((np.array(ends) - 9) ** 2), run.controller
    assert controller.predicted_cost == pytest.approx(0.5 * (run.x[-1, 0] - 9) ** 2, rel=1e-4)
    assert 1e-5 < controller.predicted_cost - best <= controller.suboptimality < 0.05


def test_a_reference_that_varies_is_anticipated():
    ahead = CART.controller().plan.t
    task, wave = CART.having(ticks=600), lambda t: np.sin(0.8 * t)
    wanted = wave(CART.dt * np.arange(1, 601))

    def error(set_target):
        run = fly(task, before_tick=lambda i, c: c.set_target(set_target(i * CART.dt)))
        return np.abs(run.x[:, 0] - wanted)[300:].max()

    by_name = error(lambda t: {"p": wave(t + ahead)})
    assert by_name == error(lambda t: np.column_stack([wave(t + ahead), 0 * ahead]))
    assert by_name < 0.01 < 0.05 < error(lambda t: {"p": wave(t)})


def test_a_reference_for_the_inputs_is_followed():
    controller = CART.controller()
    controller.cost = dn.Cost.tracking(controller.inclusion.model, {"u": 0})
    wanted = np.sin(controller.plan.t[:-1])
    controller.set_target(inputs=wanted[:, None])
    fly(CART.having(ticks=20), controller=controller)
    assert controller.plan.u[:, 0] == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize("how", ["vector", "name", "cost"])
def test_one_set_point_replaces_a_reference(how):
    controller = CART.controller()
    controller.set_target({"p": -controller.plan.t})
    if how == "cost":
        controller.cost = controller.cost
    else:
        controller.set_target([9, 0] if how == "vector" else {"p": 9})
    assert fly(CART, controller=controller).arrived


def test_a_bad_reference_is_refused_or_flagged():
    controller = fly(CART.having(ticks=20)).controller
    nodes = len(controller.plan.t)
    for states in (np.zeros((3, 2)), np.zeros((nodes, 3)), {"p": [1, 2]}):
        with pytest.raises(dn.DataError, match=r"plan\.t"):
            controller.set_target(states)
    controller.set_target({"p": [*np.zeros(nodes - 1), np.nan]})
    assert (
        np.isfinite(controller.step([0, 0])).all() and Status.BAD_MEASUREMENT in controller.status
    )
    assert "reference" in controller.diagnosis


def test_a_tick_with_a_new_reference_makes_no_array():
    run = fly(CART.having(ticks=100))
    controller, out, kept = CART.controller(), np.empty(1), []
    path, inputs = np.ones((len(controller.plan.t), 2)), list(zip(run.x, run.xdot, strict=True))
    controller.set_target(path)
    tracemalloc.start()
    for x, xdot in inputs:
        controller.set_target(path)
        kept.append(controller.step(x, xdot, out=out))
    numpy_only = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
    traces = tracemalloc.take_snapshot().filter_traces([numpy_only]).traces
    tracemalloc.stop()
    assert len(traces) == 0


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_copy_goes_on_alike_and_alone(clone):
    run = fly(CART.having(ticks=60))
    twin, before = clone(run.controller), run.controller.plan
    twin.set_target({"p": twin.plan.t})
    u = twin.step(run.x[-1], run.xdot[-1])
    assert (run.controller.plan.x == before.x).all() and (twin.plan.x != before.x).any()
    run.controller.set_target({"p": before.t})
    assert run.controller.step(run.x[-1], run.xdot[-1]) == u


def test_a_new_episode_drops_the_plan_and_keeps_the_model():
    task = plants.cart_pole(1)
    first = fly(task)
    first.controller.reset()
    assert np.isnan(first.controller.plan.x).all()
    second = fly(task, controller=first.controller)
    assert second.arrived and second.cost < first.cost and second.share(Status.LEARNING) == 0


def test_compiled_code_plans_too_and_its_target_replaces_a_reference():
    @numba.njit
    def step(handle, x, xdot, target, u):
        dn.compiled.set_target(handle, target, None)
        return dn.compiled.step(handle, x, xdot, None, u)

    run, u = fly(CART.having(ticks=60)), np.empty(1)
    twin = copy.deepcopy(run.controller)
    twin.set_target({"p": -twin.plan.t})
    step(twin.handle, run.x[-1], run.xdot[-1], np.array([9.0, 0.0]), u)
    assert run.controller.step(run.x[-1], run.xdot[-1]) == u


def test_a_controller_without_a_horizon_has_no_plan():
    controller = CART.controller(horizon=None)
    assert controller.plan is None and "plan" not in controller._control.build.features
