"""A plan reaches its goal from an empty memory, with the plain cost and default settings."""

import numpy as np
import pytest
import scipy.linalg

import datatanumba as dn
from datatanumba import Status
from scripts.planning import plants
from scripts.planning.plants import CONSTANT, Task, fly

# The least cost of seed 1 with the true model: IPOPT, over the whole run.
OPTIMUM = {"cart": 149.9, "cart_pole": 0.1174, "planar": 5.296, "tanks": 235.6}


def disturbed(task, push, tick):
    """Return the task with a constant added to its derivative from `tick` on, and the switch."""
    now = [0]
    pushed = task.having(
        rate=lambda x, u: np.add(task.rate(x, u), np.multiply(push, now[0] >= tick))
    )
    return pushed, lambda i, controller: now.__setitem__(0, i)


@pytest.mark.parametrize("name", plants.PLANTS)
def test_the_goal_is_reached_near_the_least_cost_and_every_box_holds(name):
    run = fly(plants.PLANTS[name](1))
    assert run.arrived and run.missed == 0 and run.share(Status.NO_ENCLOSURE) < 0.01
    assert OPTIMUM[name] < run.cost < 1.2 * OPTIMUM[name]


@pytest.mark.parametrize("name", plants.PLANTS)
def test_the_goal_is_reached_through_noise_with_no_derivative_sensor(name):
    task = plants.PLANTS[name](2)
    run = fly(task, noise=1e-3 * np.ptp(fly(task).x, axis=0))
    assert run.arrived and run.missed == 0 and run.share(Status.NO_ENCLOSURE) < 0.05


def test_the_quadrotor_climbs_without_overshooting():
    height = fly(plants.climb(0).having(ticks=400)).x[:, 2]
    assert height.max() < 8.15 and np.abs(height[299:] - 8).max() < 0.05


@pytest.mark.parametrize("name", ["cart_pole", "planar"])
def test_a_horizon_ten_times_too_long_still_arrives(name):
    task = plants.PLANTS[name](1)
    assert fly(task, horizon=10 * task.horizon).arrived


def test_a_tilt_that_costs_nothing_is_not_used_beyond_what_the_model_can_tell():
    run = fly(plants.planar(1).having(goal={"px": 8.0, "py": 5.0}, ticks=800))
    assert run.arrived and np.abs(run.x[:, 4]).max() < np.pi / 2


def test_a_pole_that_is_faster_than_the_stages_does_no_harm():
    def motor(x, u):
        return [x[1], 400 * x[2] - 2 * x[1], 200 * (u[0] - 2 * x[2] - 0.05 * x[1])]

    free = {"lipschitz": {"w": 20, "i": 600}}
    model = {
        "states": ["a", "w", "i"],
        "inputs": {"volts": (-12, 12)},
        "f": {"a": {"known": "w"}, "w": free, "i": free},
        "G": {"i": {"volts": CONSTANT}},
    }
    assert fly(Task(motor, model, [0, 0, 0], {"a": 20.0}, 0.001, 700, 0.5, 1e-3)).arrived


@pytest.mark.parametrize("noise", [None, np.array([0.009, 0.004])])
@pytest.mark.parametrize("stated", [{}, {"p": 0.4, "v": 0.6}])
def test_a_constant_disturbance_leaves_no_offset_even_in_a_row_that_was_known(noise, stated):
    task = plants.cart(1).having(ticks=1100, disturbance=stated)
    task, switch = disturbed(task, [0.3, 0.5], 500)
    run = fly(task, noise, before_tick=switch)
    assert run.error < (1e-3 if noise is None else 0.009)


def test_an_input_that_reverses_is_learned_again():
    task, gain = plants.cart(1).having(ticks=1100), [1.0]

    def reverse(tick, controller):
        if tick == 400:
            gain[0] = -0.7
            controller.set_target({"p": 5.0})

    broken = task.having(rate=lambda x, u: task.rate(x, gain[0] * u), goal={"p": 9.0})
    run = fly(broken, before_tick=reverse)
    assert run.share(Status.MODEL_CHANGED) > 0 and run.x[-1] == pytest.approx([5, 0], abs=1e-3)


@pytest.mark.parametrize("bad", [1e9, np.nan])
def test_a_wild_measurement_is_soon_forgotten(bad):
    def glitch(tick, controller):
        if tick == 100:
            assert abs(controller.step([bad, 0.0], [0.0, bad])[0]) <= 2

    assert fly(plants.cart(1), before_tick=glitch).error < 1e-3


def test_units_do_not_change_the_flight():
    task, (metre, speed, newton, second) = plants.cart(3), 2.0 ** np.array([12, -7, -10, 6])
    model = {
        "inputs": {"u": (-2 * newton, 2 * newton)},
        "f": {
            "p": {"known": f"{metre / speed / second} * v"},
            "v": {"lipschitz": {"v": 0.5 / second}},
        },
    }
    scaled = task.having(
        rate=lambda x, u: (
            np.multiply(task.rate(x / [metre, speed], u / newton), [metre, speed]) / second
        ),
        goal={"p": 9 * metre},
        dt=task.dt * second,
        horizon=task.horizon * second,
        **model,
    )
    assert fly(scaled).x / [metre, speed] == pytest.approx(fly(task).x, abs=1e-3)


def test_a_memory_that_was_fitted_before_is_used_from_the_first_tick():
    task = plants.cart_pole(1)
    first = fly(task)
    controller = task.controller()
    controller.inclusion.fit(first.x[:60], first.xdot[:60], first.u[:60])
    run = fly(task, controller=controller)
    assert run.share(Status.LEARNING) == 0 and run.arrived and run.cost < first.cost


def test_a_plan_follows_the_true_dynamics_between_its_nodes():
    model = dn.Model(
        states=["x", "v"],
        inputs={"u": (-5, 5)},
        f={"x": {"known": "v"}, "v": {"known": "-30 * x - v"}},
        G={"v": {"u": {"known": "2"}}},
    )
    controller = dn.Controller(
        dn.Inclusion(model), dn.Cost.tracking(model, {"x": 0.2}), 0.01, horizon=3
    )
    controller.step([1.0, 0.0])
    plan = controller.plan
    assert Status.ITERATION_LIMIT not in controller.status
    for i, length in enumerate(np.diff(plan.t)):
        flow = scipy.linalg.expm(length * np.array([[0, 1, 0], [-30, -1, 2], [0, 0, 0]]))[:2]
        assert plan.x[i + 1] == pytest.approx(flow @ [*plan.x[i], *plan.u[i]], abs=0.02)


def test_an_angle_goes_the_short_way_through_its_wrap():
    model = dn.Model(
        states=["yaw", "rate"],
        inputs={"u": (-2, 2)},
        angles=["yaw"],
        f={"yaw": {"known": "rate"}},
        G={"rate": {"u": CONSTANT}},
    )
    cost = dn.Cost.tracking(model, {"yaw": -2.8})
    controller = dn.Controller(dn.Inclusion(model), cost, 0.02, horizon=2, differenced=True)
    x = np.array([2.8, 0.0])
    for _ in range(250):
        u = controller.step([(x[0] + np.pi) % (2 * np.pi) - np.pi, x[1]])[0]
        x = x + 0.02 * np.array([x[1] + 0.01 * u, u])
    assert x == pytest.approx([2 * np.pi - 2.8, 0], abs=1e-3) and controller.missed_boxes == 0


@pytest.mark.parametrize("noise", [None, np.array([0.01, 0.001])])
def test_slopes_that_the_plan_needs_are_probed_for_within_the_limits(noise):
    """The input is known to move `b`. That `a` follows `b` does not show until it does."""
    model = {
        "states": ["a", "b"],
        "inputs": {"u": (-1, 1)},
        "f": {"a": {"lipschitz": {"b": 2}}},
        "G": {"b": {"u": {"known": "1"}}},
    }
    task = Task(lambda x, u: [0.5 * x[1], u[0]], model, [0, 0], {"a": 1.0}, 0.02, 1500, 4.0, 0.05)
    run = fly(task, noise, constraints={"b": (-0.3, 0.3)})
    assert run.arrived and np.abs(run.x[:, 1]).max() <= 0.3
    assert not fly(task.having(ticks=300), probe=0).x.any()
