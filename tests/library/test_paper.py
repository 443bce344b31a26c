"""The paper's figures and tasks, against the authors' results."""

import numpy as np
import paper_systems as paper
import pytest
from scipy.integrate import solve_ivp

import datatanumba as dn

AUTHORS = {"a": (26.15, 26.46, 1.724), "b": (0.364, 0.840, 0.0820), "c": (0.324, 0.794, 0.0612)}
both_methods = pytest.mark.parametrize("method", ["joint", "paper"])
both_relaxations = pytest.mark.parametrize("relaxation", ["idealistic", "optimistic"])


def figure_2_inclusion(case, method):
    samples = paper.data("figure2_samples.csv")
    inclusion = dn.Inclusion(paper.model(f"unicycle_{case}"), method=method)
    return inclusion.fit(samples[:, 1:4], samples[:, 4:7], samples[:, 7:])


@both_methods
def test_figure_2_holds_the_truth_in_a_narrow_band(method):
    inclusion, band = figure_2_inclusion("b", method), paper.data("figure2_band.csv")
    boxes = [inclusion.derivative(row[1:4], row[4:6]) for row in band]
    assert sum(b.lo[0] <= row[6] <= b.hi[0] for b, row in zip(boxes, band, strict=True)) == 81
    assert np.mean([box.width[0] for box in boxes]) <= 0.0372


@both_methods
@pytest.mark.parametrize("case", AUTHORS)
def test_figure_3_holds_the_truth_and_is_as_narrow_as_the_authors(case, method):
    x0 = paper.data("figure2_band.csv")[30, 1:4]
    signal = dn.Signal(paper.FIGURE_3_SIGNAL, offset=paper.FIGURE_3_OFFSET)
    tube = dn.reach(figure_2_inclusion(case, method), x0, signal, dt=0.02, steps=125, t0=1.5)
    assert tube.status == dn.Status.OK
    assert (
        tube.hi[-1] - tube.lo[-1] < np.multiply(AUTHORS[case], 1.05 if method == "paper" else 1)
    ).all()
    for v, omega in ((0.9, -0.01), (0.9, 0.01), (1.1, -0.01), (1.1, 0.01), (1, 0)):

        def rate(t, x, v=v, omega=omega):
            return paper.unicycle(x, (v, np.cos(6 * (t - 1.4)) + omega))

        truth = solve_ivp(rate, tube.t[[0, -1]], x0, "DOP853", tube.t, rtol=1e-12, atol=1e-13)
        assert dn.Box(tube.lo, tube.hi).contains(truth.y.T)


def steps_to_the_origin(relaxation, method="joint", solver="builtin", with_data=True):
    model, steps = paper.model("unicycle_b"), []
    for *samples, x in paper.starts("unicycle", 3):
        inclusion = dn.Inclusion(model, method=method)
        if with_data:
            inclusion.fit(*samples)
        cost = dn.Cost.tracking(model, {"px": 0, "py": 0})
        controller, xdot, count = dn.Controller(inclusion, cost, 0.1, relaxation, solver), None, 0
        while 0.5 * (x[0] ** 2 + x[1] ** 2) > 0.1 and count < 100:
            u = controller.step(x, xdot)
            x = paper.rk4(paper.unicycle, x, u, 0.1, 10)
            xdot, count = paper.unicycle(x, u), count + 1
            assert controller.next_state.contains(x)
        steps.append(count)
    return steps


@both_relaxations
@pytest.mark.parametrize(
    ("method", "solver"), [("joint", "builtin"), ("paper", "builtin"), ("joint", "quadprog")]
)
def test_the_unicycle_arrives_from_every_start(relaxation, method, solver):
    steps = steps_to_the_origin(relaxation, method, solver)
    assert len(steps) == 50 and max(steps) < 100 and np.median(steps) <= 15


def test_the_unicycle_arrives_with_an_empty_memory():
    assert max(steps_to_the_origin("idealistic", with_data=False)) < 100


@both_methods
@both_relaxations
def test_the_quadrotor_holds_its_speed(relaxation, method):
    model, held = paper.model("quadrotor"), 0
    for *samples, x in paper.starts("quadrotor", 6):
        inclusion = dn.Inclusion(model, method=method).fit(*samples)
        controller = dn.Controller(inclusion, dn.Cost.tracking(model, {"vx": 5}), 0.01, relaxation)
        xdot = None
        for _ in range(190):
            u = controller.step(x, xdot)
            x = paper.rk4(paper.quadrotor, x, u, 0.01, 2)
            xdot = paper.quadrotor(x, u)
            assert controller.next_state.contains(x)
        held += abs(x[1] - 5) < 0.1
    assert held >= 19


@pytest.mark.parametrize(("noise", "limit"), [(0.0, 0.3), (0.05, 0.45)])
def test_ordinary_inputs_near_hover_give_a_narrow_enclosure(noise, limit):
    spec = paper.model("quadrotor").to_dict()
    model = dn.Model.from_dict(
        spec | {"noise": {"derivative": dict.fromkeys(spec["states"], noise)}}
    )
    rng, widths, hover = np.random.default_rng(0), [], [6.13, 6.13]
    for _ in range(100):
        x, samples = np.array([0, 0, 5.0, 0, 0, 0]), []
        for u in rng.uniform(6.13 - 1.5, 6.13 + 1.5, (10, 2)):
            samples.append((x, paper.quadrotor(x, u) + rng.uniform(-noise, noise, 6), u))
            x = paper.rk4(paper.quadrotor, x, u, 0.01)
        box = dn.Inclusion(model).fit(*zip(*samples, strict=True)).derivative(x, hover)
        assert box.contains(paper.quadrotor(x, hover))
        widths.append(box.width[3])
    assert np.median(widths) <= limit
