"""Tubes are tight, end where their proof does, and are easy to keep and to draw."""

import copy
import pickle

import numpy as np
import paper_systems as paper
import pytest
from matplotlib.figure import Figure
from scipy.linalg import expm

import datatanumba as dn
from datatanumba._tubes import formula, splitting
from datatanumba._tubes.tracing import Problem, Rows
from scripts import tube_cases as cases
from scripts.random_systems import FORMS, SIDE_INFORMATION, random_system

FREE = dn.Signal({})
both_methods = pytest.mark.parametrize("method", ["joint", "paper"])


def widths(tube):
    return tube.hi - tube.lo


def holding_tube(case, **options):
    tube, truth = case.reach(**options), case.truth(30)
    assert tube.status == dn.Status.OK and dn.Box(tube.lo, tube.hi).contains(truth)
    return tube, np.ptp(truth, axis=0)


def cart(method="joint", **options):
    model = dn.Model(
        ["p", "v"], {"u": (-9, 9)}, {"p": {"known": "v"}}, {"v": {"u": {"known": 1}}}, **options
    )
    return dn.Inclusion(model, method=method)


@pytest.mark.parametrize("damping", [0.0, 0.5])
def test_a_known_oscillator_does_not_wrap(damping):
    tube, truth = holding_tube(cases.oscillator(damping))
    assert (widths(tube) <= 1.001 * truth).all()


@pytest.mark.parametrize(("radius", "width", "limit"), [(0.01, 0.003, 4.5), (0.05, 0.019, 4.5)])
def test_laub_loomis_is_narrow_and_below_its_limit(radius, width, limit):
    tube, _ = holding_tube(cases.laub_loomis(radius))
    assert widths(tube)[-1, 3] < width and tube.swept.hi[:, 3].max() < limit


@pytest.mark.parametrize("dt", [0.01, 0.1, 1.0])
def test_van_der_pol_needs_no_tuning_of_the_step(dt):
    case = cases.van_der_pol()
    case.dt = dt
    assert holding_tube(case)[0].swept.hi[:, 1].max() < 2.75


@pytest.mark.parametrize("swing", [False, True])
def test_learned_coefficients_give_a_tube_that_lasts(swing):
    assert widths(holding_tube(cases.pendulum("terms", 5, swing))[0])[-1].max() < 0.02


def test_a_curvature_beats_a_lipschitz_bound():
    curved, loose = (holding_tube(cases.pendulum(key, 1))[0] for key in ("curvature", "lipschitz"))
    assert (widths(curved)[-1] < widths(loose)[-1] / 20).all()


def test_data_from_near_one_point_proves_the_sum_of_the_constants_there():
    model = dn.Model(
        ["v"], {"u": (0, 20)}, {"v": {"terms": ["1"]}}, {"v": {"u": {"terms": ["1"]}}},
        noise={"derivative": {"v": 0.01}},
    )  # fmt: skip
    u = np.linspace(9.9, 10.1, 20)
    inclusion = dn.Inclusion(model).fit(0 * u, u - 10, u)
    tube = dn.reach(inclusion, [1], dn.Signal({"u": 10}), 0.1, 50, feedback=[[-0.1]])
    assert np.ptp(inclusion.coefficients["f.v"]["1"]) > 1 and widths(tube)[-1, 0] < 0.25
    assert dn.Box(tube.lo, tube.hi).contains(0.99 ** np.arange(51)[:, None])


def test_a_tube_is_never_wider_than_the_boxes_alone():
    narrower = 0
    for seed in range(12):
        system = random_system(seed, (SIDE_INFORMATION + FORMS)[seed % 3 :: 2])
        *data, x = system.trajectory(30, 0.02)
        inclusion, start = dn.Inclusion(system.model).fit(*data), np.array([x - 0.01, x + 0.01])
        signal = dn.Signal(dict.fromkeys(system.model.inputs, "0.3 * sin(5 * t)"))
        tube, w = dn.reach(inclusion, dn.Box(*start), signal, 0.02, 25), inclusion._memory
        given = signal._workspace(system.model.inputs, w.build)
        boxes = Problem(system.model, w, given, tube.t, False).solve(Rows.starting(start, 25))
        assert (tube.lo >= boxes.lo).all() and (tube.hi <= boxes.hi).all()
        narrower += (widths(tube) < 0.99 * (boxes.hi - boxes.lo)).any()
    assert narrower >= 6


@pytest.mark.parametrize("pole_dt", [0.9, 1.1, 20, 1000])
def test_a_fast_pole_shrinks_a_tube(pole_dt):
    a = pole_dt / 0.01
    model = dn.Model(
        ["i"], {"V": (-12, 12)}, {"i": {"known": f"-{a}*i"}}, {"i": {"V": {"known": a}}}
    )
    tube = dn.reach(dn.Inclusion(model), dn.Box([-1], [1]), dn.Signal({"V": 2}), 0.01, 30)
    left = np.exp(-a * tube.t)
    assert (tube.lo[:, 0] <= 2 - 3 * left).all() and (2 - left <= tube.hi[:, 0]).all()
    assert (widths(tube)[:, 0] < 2 * left + 1e-4).all()


def test_swept_boxes_see_a_peak_between_the_times():
    tube = dn.reach(cart(), [0, 1], dn.Signal({"u": -2}), 1.0, 1)
    assert tube.hi[:, 0].max() < 1e-6 and 0.25 <= tube.swept.hi[0, 0] < 0.253
    assert tube.swept.lo.shape == (1, 2)


@pytest.mark.parametrize("late", [0, 2])
def test_feedback_is_as_tight_as_the_exact_sampled_loop(late):
    K, dt, noise = np.array([[-4.0, -3.0]]), 0.05, np.array([0.01, 0.02])
    inclusion = cart(noise={"state": {"p": 0.01, "v": 0.02}}, delay=late * dt)
    start = dn.Box([0.9, -0.1], [1.1, 0.1])
    tube = dn.reach(inclusion, start, dn.Signal({"u": 0}), dt, 100, feedback=K)
    # The state, and then the commands from the oldest to the newest.
    loop, enter = np.eye(3 + late, k=1), np.eye(3 + late)
    loop[:2] = 0.0
    loop[:2, :3] = expm(np.eye(3, k=1) * dt)[:2]
    enter[-1] = np.r_[K[0], np.zeros(1 + late)]
    powers = [np.linalg.matrix_power(loop @ enter, i) for i in range(101)]
    radius = abs(powers[-1][:2, :2]) @ [0.1, 0.1]
    radius += sum(abs(power @ loop[:, -1])[:2] for power in powers[:-1]) * (abs(K[0]) @ noise)
    assert (2 * radius <= widths(tube)[-1]).all()
    assert (widths(tube)[-1] < 2 * radius * 1.3).all()


def test_a_law_can_be_written_by_name_and_around_a_reference():
    def last(feedback):
        return dn.reach(cart(), [0, 0], dn.Signal({"u": 0}), 0.1, 100, feedback=feedback).hi[-1]

    assert last(([[-4, -3]], [1, 0])) == pytest.approx([1, 0], abs=1e-4)
    assert (last(({"u": {"p": -4, "v": -3}}, {"p": 1})) == last(([-4, -3], [1, 0]))).all()


@both_methods
def test_a_law_turns_an_angle_the_short_way(method):
    model = dn.Model(["yaw"], {"u": (-9, 9)}, G={"yaw": {"u": {"known": 1}}}, angles=["yaw"])
    inclusion, still = dn.Inclusion(model, method=method), dn.Signal({"u": 0})
    tube = dn.reach(inclusion, [3.0], still, 0.1, 20, feedback=([[-2]], [-3.0]))
    target = 2 * np.pi - 3
    assert tube.lo[-1, 0] <= target + (3 - target) * 0.8**20 <= tube.hi[-1, 0] < target
    tube = dn.reach(inclusion, dn.Box([3.1], [3.2]), still, 0.1, 1, feedback=[[-2]])
    assert tube.lo[1, 0] <= 3.1 * 0.8 and tube.hi[1, 0] >= 3.2 + 0.2 * (2 * np.pi - 3.2)


@both_methods
@pytest.mark.parametrize("splits", [5, {"x": 5}, [5, 1]])
def test_splitting_narrows_a_tube(splits, method):
    model = cases.known(x="-x * x", y="x - x * x").model
    inclusion, start = dn.Inclusion(model, method=method), dn.Box([0.4, 0], [0.6, 0.001])
    whole, split = (dn.reach(inclusion, start, FREE, 0.05, 20, splits=s) for s in (None, splits))
    x = np.linspace(0.4, 0.6, 41)[:, None] / (1 + np.linspace(0.4, 0.6, 41)[:, None] * split.t)
    assert dn.Box(split.lo[:, 0], split.hi[:, 0]).contains(x)
    assert (widths(split) <= widths(whole)).all() and widths(split)[-1, 1] < widths(whole)[-1, 1]


def test_the_number_of_cores_does_not_change_a_tube(monkeypatch):
    tubes = []
    for cores in (1, 3):
        monkeypatch.setattr(splitting, "_cores", lambda cores=cores: cores)
        tubes.append(cases.van_der_pol().reach(splits=6))
    assert (tubes[0].lo == tubes[1].lo).all() and (tubes[0].swept.hi == tubes[1].swept.hi).all()


@both_methods
def test_a_tube_ends_before_the_state_can_leave_the_domain_between_two_times(method):
    # The position peaks at 0.25 between two times at which it is 0.
    for edge, steps in ((0.24, 0), (9.0, 1)):
        tube = dn.reach(cart(method, domain={"p": (-9, edge)}), [0, 1], dn.Signal({"u": -2}), 1, 1)
        assert tube.certified_steps == steps
    tube = dn.reach(cart(method, domain={"p": (-1, 1)}), [0, 1], dn.Signal({"u": 0}), 0.03, 50)
    assert tube.certified_steps == 33 and np.isinf(tube.swept.hi[33:]).all()


@both_methods
def test_a_tube_ends_before_an_input_can_leave_its_domain(method):
    inclusion = cart(method, domain={"u": (-1, 1)})
    assert dn.reach(inclusion, [0, 0], dn.Signal({"u": "t"}), 0.03, 50).certified_steps == 33
    closed = dn.reach(inclusion, [0, 1], dn.Signal({"u": 0}), 0.03, 50, feedback=[[0, -2]])
    assert closed.certified_steps == 0


def test_a_tube_says_from_which_step_it_is_not_certified():
    tube = dn.reach(cases.known(x="x**2"), [1], FREE, 0.01, 150)  # The solution escapes at t = 1.
    done = tube.certified_steps
    assert tube.status == dn.Status.NO_ENCLOSURE and 95 < done < 100
    truth = 1 / (1 - tube.t[: done + 1])
    assert dn.Box(tube.lo[: done + 1, 0], tube.hi[: done + 1, 0]).contains(truth)
    assert np.isfinite(tube.hi[done]).all() and np.isinf(tube.hi[done + 1 :]).all()


def test_nothing_is_certified_from_nothing():
    for entry in ({"lipschitz": 1}, {"terms": ["x"]}, {"curvature": 1}):
        tube = dn.reach(dn.Inclusion(dn.Model(["x"], f={"x": entry})), [1], FREE, 1e-6, 3)
        assert tube.certified_steps == 0


def test_a_known_part_with_no_slope_bound_still_has_a_tube():
    tube = dn.reach(cases.known(x="1 + sqrt(abs(x))"), [0], FREE, 0.01, 10)
    # x(t) solves 2 sqrt(x) - 2 log(1 + sqrt(x)) = t.
    roots = np.sqrt([tube.lo[-1, 0], tube.hi[-1, 0]])
    times = 2 * roots - 2 * np.log1p(roots)
    assert tube.status == dn.Status.OK and times[0] <= 0.1 <= times[1] < times[0] + 2e-3


def test_known_damping_shrinks_a_tube():
    entry = {"lipschitz": 1.1, "gradient": {"x": (-1.1, -0.9)}}
    X = np.linspace(-2, 2, 101)
    inclusion = dn.Inclusion(dn.Model(["x"], f={"x": entry}), 101).fit(X, -X, [])
    tube = dn.reach(inclusion, dn.Box([0.5], [1.5]), FREE, 0.01, 200)
    assert tube.lo[-1, 0] <= 0.5 * np.exp(-2) and 1.5 * np.exp(-2) <= tube.hi[-1, 0] < 0.25


def test_a_formula_too_large_for_second_derivatives_keeps_its_first(monkeypatch):
    def refuse(*_):
        raise dn.ModelError("too large")

    monkeypatch.setattr(formula.Formula, "_add_bends", refuse)
    case = cases.van_der_pol()
    case.start = dn.Box([1.4, 2.4], [1.4001, 2.4001])
    tube, truth = holding_tube(case)
    assert (widths(tube)[-1] < 100 * truth[-1]).all()


def test_units_do_not_matter():
    inclusion = cases.known(p="1e-6 * v", v="-1e6 * p - 1e18 * p**3")
    scaled = dn.reach(inclusion, dn.Box([0.99e-6, 0], [1e-6, 0.01]), FREE, 0.05, 100)
    plain = cases.known(p="v", v="-p - p**3")
    plain = dn.reach(plain, dn.Box([0.99, 0], [1, 0.01]), FREE, 0.05, 100)
    assert widths(scaled)[-1] * [1e6, 1] == pytest.approx(widths(plain)[-1], rel=0.01)


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_signals_and_tubes_can_be_copied_after_use(twin):
    inclusion = cart()
    for signal in (
        dn.Signal({"u": "sin(t)" + " + 1e-3" * 190}, offset={"u": 0.1}),
        dn.Signal.piecewise([0, 0.25], {"u": [1, -1]}, disturbance={"u": (0, 0.1)}),
    ):
        tube = dn.reach(inclusion, [0, 0], signal, 0.1, 5)
        again = twin(dn.reach(inclusion, [0, 0], twin(signal), 0.1, 5))
        assert (again.swept.hi == tube.swept.hi).all() and repr(again) == repr(tube)


def test_signals_and_tubes_describe_themselves():
    signal = dn.Signal({"u": "2"}, offset={"u": 0.5})
    assert repr(signal) == "Signal({'u': '2'}, offset={'u': [-0.5, 0.5]})"
    assert "2 pieces from t = 0 to 3" in repr(dn.Signal.piecewise([0, 3], {"u": [1, 2]}))
    assert repr(dn.reach(cart(), [0, 0], signal, 0.5, 2)) == (
        "<Tube from t = 0 to 1 in 2 steps, all certified; last p in [0.75, 1.25], v in [1.5, 2.5]>"
    )


def test_the_plot_draws_what_is_swept_and_no_more():
    tube = dn.reach(cart(domain={"p": (-1, 1)}), [0, 1], dn.Signal({"u": 0}), 0.03, 50)
    ax = tube.plot(ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("p", "v")
    corners = np.array([path.vertices for path in ax.collections[0].get_paths()])
    assert len(corners) == 33 and corners[..., 0].max() == tube.swept.hi[32, 0]
    assert tube.plot("t", "v", Figure().subplots()).dataLim.x1 == pytest.approx(0.99)
    with pytest.raises(dn.ModelError, match="cannot plot 'V'; did you mean 'v'"):
        tube.plot("V")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"splits": 10**9}, "limit of 4096"),
        ({"splits": [100, 100]}, "10000 pieces; the limit is 4096"),
        ({"splits": 0}, "between 1 and"),
        ({"splits": 2.5}, "must be an integer"),
        ({"splits": {"q": 2}}, "unknown state 'q'"),
        ({"splits": [2]}, "one for each of p, v"),
        ({"feedback": np.ones((2, 1))}, "transposed"),
        ({"feedback": [[1, np.nan]]}, "must be finite"),
        ({"feedback": {"w": [1, 1]}}, "unknown input 'w'"),
        ({"feedback": ([[1, 1]], [0, 0, 0])}, "reference of feedback needs 2 values"),
        ({"feedback": [[1, 1]], "dt": 1e-4}, "at most 64 steps"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(dn.ModelError, match=message):
        dn.reach(cart(delay=0.1), [0, 0], dn.Signal({"u": 0}), **{"dt": 0.1, "steps": 2} | options)


def test_mistakes_in_a_reach_are_named():
    inclusion, good = dn.Inclusion(paper.model("unicycle_b")), {"v": 1, "omega": "t"}
    for make, message in (
        (lambda: dn.Signal({"v": "x"}), "unknown name 'x'"),
        (lambda: dn.Signal(good, offset={"v": (1, 0)}), "reversed"),
        (lambda: dn.Signal(good, disturbance={"w": 1}), "unknown input 'w'"),
        (lambda: dn.Signal.piecewise([0, 0], {"v": [1, 2]}), "must increase"),
        (lambda: dn.reach(inclusion, [0, 0, 0], dn.Signal({"v": 1}), 0.1, 5), "input 'omega'"),
        (lambda: dn.reach(inclusion, [0, 0], dn.Signal(good), 0.1, 5), "x0 must have"),
        (lambda: dn.reach(inclusion, [0, np.nan, 0], dn.Signal(good), 0.1, 5), "py is nan"),
        (lambda: dn.reach(inclusion, [0, 0, 0], dn.Signal(good), 0, 5), "dt must be positive"),
        (lambda: dn.reach(inclusion, [0, 0, 0], dn.Signal(good), 0.1, -1), "steps"),
        (lambda: dn.Box([1], [0]), "reversed"),
    ):
        with pytest.raises(dn.Error, match=message):
            make()
