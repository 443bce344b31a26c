"""A plan sees limits coming, and says when they keep it from its goal."""

import numpy as np
import pytest

import datatanumba as dn
from datatanumba import Status
from datatanumba._compiler.build import CHECK_VARIABLE
from datatanumba.kernels.decide.planning.barrier import MOST_ITERATIONS
from scripts.planning import plants
from scripts.planning.plants import CONSTANT, Task, fly

WALL = {"p": (-np.inf, 10)}


@pytest.mark.parametrize("noise", [None, np.array([0.009, 0.004])])
def test_a_cart_stops_at_a_wall_that_hides_its_goal(noise):
    run = fly(plants.cart(1).having(goal={"p": 12.0}), noise, constraints=WALL | {"v": (-2, 2)})
    assert 9.9 < run.x[-1, 0] <= run.x[:, 0].max() <= 10 and 1.9 < run.x[:, 1].max() <= 2
    assert not (run.status[10:] & Status.CONSTRAINT_RELAXED).any()
    assert "target of p, 12, looks unreachable" in run.controller.diagnosis
    assert "p <= 10" in run.controller.diagnosis


def test_a_cruise_control_keeps_its_headway():
    def car(x, u):
        return [(u[0] - 0.1 - 5 * x[0] - 0.25 * x[0] ** 2) / 1650, 13.89 - x[0]]

    model = {
        "states": ["v", "gap"],
        "inputs": {"F": (-4856, 4856)},
        "f": {"v": {"lipschitz": {"v": 0.05}}, "gap": {"known": "-v"} | CONSTANT},
        "G": {"v": {"F": CONSTANT}},
    }
    run = fly(
        Task(car, model, [18, 100], {"v": 24.0}, 0.02, 1500, 5.0, 0), constraints=([[1.8, -1]], [0])
    )
    margin = run.x[:, 1] - 1.8 * run.x[:, 0]
    assert margin.min() >= 0 and margin[-1] < 1 and run.x[:, 0].max() > 22


def test_a_quadrotor_settles_in_the_corner_of_many_constraints():
    turns = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    C = np.zeros((20, 6))
    C[:, 0], C[:, 2] = np.cos(turns), np.sin(turns)
    d = 1.5 + 5 * C[:, 2]
    run = fly(plants.planar(1), constraints=(C, d))
    assert (run.x @ C.T <= d).all() and np.hypot(run.x[-1, 0], run.x[-1, 2] - 5) > 1.45


def test_a_tilt_limit_holds_against_motors_that_could_turn_the_vehicle_over():
    for seed in range(4):
        run = fly(plants.planar(seed), constraints={"phi": (-0.15, 0.15)})
        assert run.arrived and 0.14 < np.abs(run.x[:, 4]).max() <= 0.15


def test_a_rate_limit_is_planned_for():
    run = fly(plants.cart(1).having(ticks=900), rate_limit=1.0, u0=0, horizon=6.0)
    assert np.abs(np.diff(run.u[:, 0])).max() <= 0.02 and run.arrived and run.x[:, 0].max() < 10


def test_a_wall_that_moves_is_followed():
    def move(tick, controller):
        controller.constraints = {"p": (-np.inf, 3.0 if tick < 300 else 20.0)}

    run = fly(plants.cart(1), before_tick=move)
    assert 2.9 < run.x[:300, 0].max() <= 3 and run.arrived


def test_a_state_outside_its_limits_is_named_and_brought_back():
    said = []
    task = plants.cart(1).having(start=[11, 1], goal={"p": 12.0})
    run = fly(task, constraints=WALL, before_tick=lambda i, c: said.append(c.diagnosis))
    assert "outside p <= 10" in said[10] and run.status[10] & Status.CONSTRAINT_RELAXED
    assert 9.9 < run.x[-1, 0] <= 10 and np.abs(run.u).max() <= 2


def test_a_goal_beyond_the_input_is_diagnosed_and_a_distant_one_is_not():
    weak = plants.cart(1).having(goal={"v": 50.0}, ticks=1200)
    assert "the limit of u" in fly(weak).controller.diagnosis
    assert fly(plants.cart(1).having(goal={"p": 500.0}, ticks=200)).controller.diagnosis is None


def test_a_goal_that_no_input_moves_is_diagnosed():
    task = plants.cart(1).having(rate=lambda x, u: [0.0, u[0] - x[1]], f={"v": {"lipschitz": 2}})
    assert "No input is known to move it" in fly(task).controller.diagnosis


def test_lag_and_delay_are_planned_for_with_every_index_in_range(monkeypatch):
    monkeypatch.setenv(CHECK_VARIABLE, "1")
    task = plants.planar(1).having(lag={"T1": 0.04, "T2": 0.04})
    known = {
        "vy": dict.fromkeys(("T1", "T2"), CONSTANT | {"lipschitz": 0.9, "known": "0.1 * cos(phi)"})
    }
    task = task.having(G=task.model["G"] | known)
    run = fly(
        task, delay=0.05, u0=7.0, rate_limit=400, constraints={"py": (4, 8.02), "px": (-1, 3)}
    )
    assert run.arrived and run.missed == 0 and run.share(Status.NO_ENCLOSURE) < 0.1
    assert run.x[:, 2].max() <= 8.02 and run.controller.plan.t[[0, -1]] == pytest.approx(
        [0.05, 1.55]
    )


def test_the_command_stays_finite_and_within_its_limits_whatever_comes_in():
    rng, task = np.random.default_rng(0), plants.cart_pole(1)
    controller = task.controller(constraints={"p": (-1, 1)}, rate_limit=500, u0=0)
    wild, last = [0, 1e-310, 1e-3, 1, 1e3, 1e14, 1e300, np.inf, np.nan], np.zeros(1)
    chances = np.array([4, 2, 8, 8, 2, 1, 0.2, 0.2, 0.2]) / 25.6
    for _ in range(2000):
        x, xdot, target = rng.choice(wild, (3, 4), p=chances) * rng.uniform(-1, 1, (3, 4))
        controller.set_target(target)
        u = controller.step(x, xdot)
        assert abs(u[0]) <= 15 and abs(u[0] - last[0]) <= 5
        assert controller._control["planner.barrier.iterations"] <= MOST_ITERATIONS
        last = u
    assert isinstance(controller.diagnosis, str) and isinstance(controller.plan, dn.Plan)
