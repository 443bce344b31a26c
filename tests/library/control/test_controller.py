import copy

import numpy as np
import paper_systems as paper
import pytest

import datatanumba as dn
from datatanumba import Status

DT = 0.01
SPEC = paper.model("quadrotor").to_dict()
NOISE = {"vx": 0.05, "vy": 0.05, "omega": 0.05}


class Hover:
    """The planar quadrotor, held near a vertical speed and level."""

    def __init__(self, extra=None, method="joint", **options):
        self.model = dn.Model.from_dict(SPEC | (extra or {}))
        cost = dn.Cost.tracking(self.model, {"vy": 0, "omega": 0})
        options.setdefault("trim", 6.0)
        self.controller = dn.Controller(
            dn.Inclusion(self.model, method=method), cost, DT, **options
        )
        self.x, self.u, self.gain = np.array([0, 0, 5.0, 0, 0, 0]), np.full(2, 6.0), np.ones(2)
        noise = (extra or {}).get("noise", {}).get("derivative", {})
        self.noise = np.array([noise.get(name, 0.0) for name in self.model.states])
        self.rng, self.climb = np.random.default_rng(0), 0.0

    def xdot(self):
        return paper.quadrotor(self.x, self.u * self.gain) + self.noise * self.rng.uniform(-1, 1, 6)

    def tick(self, **overrides):
        self.controller.set_target({"vy": self.climb, "omega": -8 * self.x[4]})
        self.u = self.controller.step(**({"x": self.x, "xdot": self.xdot()} | overrides))
        self.x = paper.rk4(paper.quadrotor, self.x, self.u * self.gain, DT, 2)
        return self.controller.status

    def run(self, ticks):
        return [self.tick() for _ in range(ticks)]


@pytest.fixture
def hover():
    flight = Hover()
    flight.run(60)
    return flight


def memory_of(controller):
    w = controller.inclusion._memory
    return [w[f"samples.{name}"].copy() for name in ("count", "x", "y", "slack", "phi", "value")]


def test_an_empty_memory_probes_around_the_trim_and_then_stops():
    flight = Hover(trim=[6.0, 6.2], probe={"T1": 0.5, "T2": 0.25})
    assert Status.LEARNING in flight.tick() and not flight.controller.certified
    assert np.isinf(flight.controller.next_state.width).all()
    for _ in range(3):
        assert np.abs(flight.u - [6.0, 6.2]) == pytest.approx([0.5, 0.25])
        flight.tick()
    assert set(flight.run(500)[10:]) == {Status.OK}
    assert abs(flight.x[3]) < 1e-3


def test_runs_are_reproducible_and_a_deep_copy_is_independent(hover):
    twin, again = copy.deepcopy(hover), Hover()
    hover.run(20), twin.run(20), again.run(80)
    assert (hover.x == twin.x).all() and (hover.x == again.x).all()


def test_an_input_without_effect_is_probed_ever_more_rarely():
    unknown = {"lipschitz": 0}
    model = dn.Model(
        ["x"], {"a": (-1, 1), "b": (-1, 1)}, {"x": unknown}, {"x": {"a": unknown, "b": unknown}}
    )
    controller = dn.Controller(dn.Inclusion(model), dn.Cost.tracking(model, {"x": 1}), DT)
    x, u, probing = np.zeros(1), np.zeros(2), []
    for _ in range(2000):
        u = controller.step(x, 2 * u[:1])
        x = x + DT * 2 * u[0]
        probing.append(Status.LEARNING in controller.status)
    assert sum(probing[1000:]) <= 8 and x == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
@pytest.mark.parametrize("argument", ["x", "xdot", "u"])
def test_a_bad_measurement_gives_a_safe_command_and_leaves_the_memory(hover, argument, value):
    good = {"x": hover.x, "xdot": hover.xdot(), "u": hover.u}[argument].copy()
    good[1] = value
    before = memory_of(hover.controller)
    assert hover.tick(**{argument: good}) == Status.BAD_MEASUREMENT
    assert hover.model.input_limits.contains(hover.u) and not hover.controller.certified
    assert all((a == b).all() for a, b in zip(before, memory_of(hover.controller), strict=True))
    assert hover.tick() == Status.OK and hover.controller.next_state.contains(hover.x)


def test_a_bad_first_measurement_gives_the_trim():
    flight = Hover(trim=5.0)
    assert flight.tick(x=np.full(6, np.nan)) == Status.BAD_MEASUREMENT and (flight.u == 5).all()


def test_a_set_point_that_is_not_finite_is_reported(hover):
    hover.climb = np.nan
    assert hover.tick() == Status.BAD_MEASUREMENT and np.isfinite(hover.u).all()


def test_nothing_is_learned_without_a_derivative_or_an_input():
    flight = Hover()
    flight.tick()
    flight.tick(xdot=None)
    assert len(flight.controller.inclusion) == 0
    flight = Hover()
    flight.tick(u=flight.u)
    assert len(flight.controller.inclusion) == 1


@pytest.mark.parametrize(
    "convert",
    [
        list,
        tuple,
        lambda a: a.astype(np.float32),
        lambda a: np.repeat(a, 2)[::2],
        lambda a: a.astype(">f8"),
    ],
)
def test_other_array_types_work(hover, convert):
    twin = copy.deepcopy(hover)
    for _ in range(30):
        assert (
            hover.tick(x=convert(hover.x), xdot=convert(hover.xdot())) == twin.tick() == Status.OK
        )
        assert hover.controller.next_state.contains(hover.x)
    assert hover.x == pytest.approx(twin.x, abs=1e-4)


def test_integers_read_only_arrays_and_other_outputs_work(hover):
    frozen = hover.x.copy()
    frozen.flags.writeable = False
    expected = copy.deepcopy(hover.controller).step(frozen)
    strided = np.zeros(4)[::2]
    assert hover.controller.step(frozen, out=strided) is strided and (strided == expected).all()
    hover.controller.set_target({"vy": 100})
    single = hover.controller.step([0, 0, 5, 0, 0, 0], out=np.zeros(2, np.float32))
    assert 18.39 < float(single.max()) <= 18.4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": np.zeros(5)}, r"x must have the shape \(6,\)"),
        ({"x": np.zeros((6, 1))}, "shape"),
        ({"xdot": np.zeros(7)}, "xdot must"),
        ({"u": np.zeros(0)}, "u must"),
        ({"out": np.zeros(3)}, "out must"),
        ({"out": np.zeros(2, int)}, "out must"),
        ({"x": "abcdef"}, "real numbers"),
    ],
)
def test_a_wrong_shape_is_named_and_changes_nothing(hover, arguments, message):
    twin = copy.deepcopy(hover)
    with pytest.raises(dn.DataError, match=message):
        hover.tick(**arguments)
    hover.tick(), twin.tick()
    assert (hover.u == twin.u).all()


def test_results_are_never_overwritten(hover):
    u, box, query = hover.u, hover.controller.next_state, hover.controller.inclusion.G(hover.x)
    kept = copy.deepcopy((u, box.lo, query.hi))
    hover.climb = 3.0
    hover.run(5), hover.controller.inclusion.G(hover.x)
    assert all((a == b).all() for a, b in zip(kept, (u, box.lo, query.hi), strict=True))


@pytest.mark.parametrize("quiet", [100, 5000])
@pytest.mark.parametrize("gain", [(0.7, 1.0), (1 / 1.4, 1 / 1.4)])
def test_a_sudden_change_is_flagged_and_relearned(gain, quiet):
    flight = Hover({"noise": {"derivative": NOISE}})
    assert not any(Status.MODEL_CHANGED in status for status in flight.run(quiet))
    assert flight.controller.inclusion.G(flight.x).width[3].max() < 0.3  # Not forgotten.
    flight.gain, height = np.array(gain), flight.x[2]
    assert Status.MODEL_CHANGED in flight.tick() and not flight.controller.certified
    assert "contradicted" in flight.controller.diagnosis
    flight.run(10)
    for _ in range(100):
        assert flight.tick() == Status.OK and flight.controller.next_state.contains(flight.x)
    assert abs(flight.x[2] - height) < 0.05


def test_wrong_bounds_are_diagnosed_by_state_and_certify_nothing():
    flight = Hover({"noise": {"derivative": {"omega": 1e-6}}})
    flight.noise[5] = 5.0
    statuses = flight.run(300)
    assert (
        "omega" in flight.controller.diagnosis and "probably wrong" in flight.controller.diagnosis
    )
    assert all(Status.NO_ENCLOSURE in status for status in statuses[100:])


def test_a_memory_in_doubt_certifies_nothing_even_after_loading(tmp_path):
    inclusion = dn.Inclusion(dn.Model(["x"], f={"x": {"lipschitz": 0}}))
    for rate in (1, 2, 3, 4, 5, 6, 7):
        inclusion.observe([0], [rate], [])
    inclusion.save(tmp_path / "memory")
    for memory in (inclusion, dn.Inclusion.load(tmp_path / "memory")):
        assert "probably wrong" in memory.diagnosis and np.isinf(memory.f([0]).width)
        assert dn.reach(memory, [0], dn.Signal({}), 0.1, 1).status == Status.NO_ENCLOSURE
        for _ in range(100):
            memory.observe([0], [7], [])
        assert "probably wrong" not in memory.diagnosis and memory.f([0]).width < 1e-6


def scalar_model(f=None, G=None, inputs=None, **extra):
    inputs, G = inputs or {"u": (-10, 10)}, G or {"lipschitz": 0}
    f = f or {"lipschitz": 0.5}
    return dn.Model(["x"], inputs, {"x": f}, {"x": dict.fromkeys(inputs, G)}, **extra)


def test_a_first_probe_keeps_a_limit_that_the_bounds_can_prove():
    model = scalar_model({"lipschitz": 0, "bounds": (-1, 1)}, {"lipschitz": 0, "bounds": (1, 2)})
    controller = dn.Controller(dn.Inclusion(model), dn.Cost(), DT, constraints={"x": (-9, 1)})
    controller.step([0.99])
    assert controller.status == Status.LEARNING and controller.next_state.hi <= 1


def test_an_entry_that_cannot_be_identified_is_named_and_does_not_stop_control():
    model = scalar_model(inputs={"u": (-10, 10), "stuck": (1, 1)})
    controller = dn.Controller(dn.Inclusion(model), dn.Cost.tracking(model, {"x": 3}), DT)
    x, u, errors = np.zeros(1), np.zeros(2), []
    for _ in range(1000):
        u = controller.step(x, [2 * u[0] + u[1]])
        x = x + DT * (2 * u[0] + u[1])
        errors.append(abs(x[0] - 3))
    assert np.median(errors[500:]) < 1e-3 and "G.x.stuck" in controller.diagnosis


@pytest.mark.parametrize(
    ("lag", "u0", "within"), [(0.05, None, 150), (0.05, 0, 100), (2.0, 0, 150)]
)
def test_a_lagging_system_is_learned_from_states_alone(lag, u0, within):
    model = scalar_model(lag={"u": lag})
    controller = dn.Controller(dn.Inclusion(model), dn.Cost(), DT, differenced=True, u0=u0)
    x, acting, left = 0.0, 0.0, np.exp(-DT / lag)
    for _ in range(within):
        (u,) = controller.step([x])
        x += 0.3 * DT + 2 * (u * DT + (acting - u) * lag * (1 - left))
        acting = u + (acting - u) * left
        assert controller.next_state.contains(x)
    assert controller.next_state.width < 1e-3


def test_a_stiff_system_is_steered_and_certified():
    model = scalar_model({"known": "-500 * x"}, {"known": 500})
    controller = dn.Controller(dn.Inclusion(model), dn.Cost.tracking(model, {"x": 3}), DT)
    (u,) = controller.step([0])
    assert u == pytest.approx(3 / (1 - np.exp(-5)), rel=0.01)
    assert controller.certified and controller.next_state.contains(u * (1 - np.exp(-5)))


@pytest.mark.parametrize(("options", "measured"), [({"u0": 2}, None), ({}, [2])])
def test_the_first_command_keeps_the_rate_limit_from_a_known_start(options, measured):
    model = scalar_model({"known": 0}, {"known": 1})
    cost = dn.Cost.tracking(model, {"x": 3})
    controller = dn.Controller(dn.Inclusion(model), cost, DT, rate_limit=1, **options)
    assert controller.step([0], u=measured) == pytest.approx(2.01)


@pytest.mark.parametrize("solver", ["builtin", "quadprog"])
@pytest.mark.parametrize("relaxation", ["idealistic", "optimistic"])
def test_a_speed_limit_is_approached_and_never_crossed(relaxation, solver):
    options = {"constraints": {"vy": (-np.inf, 1.0)}, "relaxation": relaxation, "solver": solver}
    flight = Hover({"noise": {"derivative": NOISE}}, **options)
    flight.run(20)
    flight.climb = 5.0
    for _ in range(200):
        assert flight.tick() == Status.OK
        assert flight.x[3] <= flight.controller.next_state.hi[3] <= 1.0
    assert flight.x[3] > 0.99


@pytest.mark.parametrize("solver", ["builtin", "quadprog"])
def test_an_impossible_constraint_gets_the_least_violation(solver):
    flight = Hover(constraints=([[0, 0, 0, -1, 0, 0]], [-2.0]), solver=solver)
    assert all(Status.CONSTRAINT_RELAXED in status for status in flight.run(8))
    assert flight.controller.certified and flight.u == pytest.approx([18.4, 18.4], abs=1e-3)
    assert set(flight.run(40)[20:]) == {Status.OK} and flight.x[3] >= 2


def test_rate_limits_hold_even_while_probing():
    flight = Hover(rate_limit={"T1": 20, "T2": 50})
    flight.climb, commands = 3.0, []
    for _ in range(100):
        flight.tick()
        commands.append(flight.u)
    fastest = np.abs(np.diff(commands, axis=0)).max(axis=0)
    assert (fastest <= [0.2, 0.5]).all() and fastest == pytest.approx([0.2, 0.5])


@pytest.mark.parametrize("relaxation", ["idealistic", "optimistic"])
def test_both_solvers_choose_the_same_command(relaxation):
    flights = [Hover(relaxation=relaxation, solver=solver) for solver in ("builtin", "quadprog")]
    for tick in range(60):
        for flight in flights:
            flight.climb = np.sin(tick / 5)
            flight.tick()
        assert flights[0].u == pytest.approx(flights[1].u, abs=0.02)


def test_the_full_quadratic_cost_is_minimised():
    model = dn.Model(["x"], {"u": (-10, 10)}, G={"x": {"u": {"known": 2}}})
    cost = dn.Cost(Q=[[3]], S=[[0.5]], R=[[1]], q=[-4], r=[0.7])
    controller = dn.Controller(dn.Inclusion(model), cost, 0.5)
    # With y = 1 + u the cost is 5 u^2 + 3.7 u - 1.
    assert controller.step([1]) == pytest.approx([-0.37])
    assert controller.predicted_cost == pytest.approx(-1.6845) and controller.suboptimality < 1e-5
    controller.cost = dn.Cost.tracking(model, {"x": 4, "u": 1}, {"u": 3})
    assert controller.step([1]) == pytest.approx([1.5])
    assert controller.predicted_cost == pytest.approx(1.5)


def test_states_alone_are_enough_to_learn_from():
    flight = Hover(differenced=True)
    flight.climb = 1.0
    for _ in range(100):
        flight.tick(xdot=None)
        assert flight.controller.next_state.contains(flight.x)
    assert flight.controller.certified and flight.x[3] == pytest.approx(1, abs=0.01)
    assert flight.controller.next_state.width[3] < 1e-3


@pytest.mark.parametrize("applied", [0.0, 0.5])
def test_a_missed_box_is_flagged_unless_another_command_acted(applied):
    gain = {"lipschitz": 0, "bounds": (2, 2)}
    model = scalar_model({"known": 0}, gain, noise={"input": {"u": 0.1}})
    controller = dn.Controller(dn.Inclusion(model), dn.Cost(), DT, differenced=True, probe=0)
    assert controller.step([0], u=[0]) == 0 and controller.certified
    # A push of 0.1 could be input noise, if the command were not known.
    controller.step([DT * (2 * applied + 0.1)], u=[applied])
    assert (Status.MODEL_CHANGED in controller.status) == (applied == 0)


def test_a_period_too_long_to_difference_is_diagnosed():
    model = dn.Model(["x"], {"u": (-1, 1)}, {"x": {"lipschitz": 500}}, {"x": {"u": {"known": 1}}})
    controller = dn.Controller(dn.Inclusion(model), dn.Cost(), DT, differenced=True)
    controller.step([0.0]), controller.step([0.01])
    assert not controller.certified and "Shorten dt" in controller.diagnosis


def test_outside_the_domain_commands_go_on_without_certificates():
    flight = Hover({"domain": {"py": (0, 5.5)}})
    flight.climb = 1.0
    assert Status.OK in flight.run(100)
    assert flight.tick() == Status.NO_ENCLOSURE and "domain.py" in flight.controller.diagnosis
    assert flight.x[3] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"dt": -1}, "dt must be positive"),
        ({"dt": np.nan}, "dt must be finite"),
        ({"relaxation": "pessimistic"}, "unknown relaxation 'pessimistic'"),
        ({"solver": "osqp"}, "unknown solver"),
        ({"cost": dn.Cost(Q=np.eye(5))}, "for 5 states, but the model has 6"),
        ({"cost": dn.Cost(S=np.zeros((2, 6)))}, "shape of S"),
        ({"trim": 20}, "trim for T1"),
        ({"probe": {"T3": 1}}, "unknown name 'T3'"),
        ({"probe": -1}, "negative"),
        ({"rate_limit": [1, 0]}, "rate_limit for T2"),
        ({"constraints": {"vy": (1, -1)}}, "reversed"),
        ({"constraints": (np.ones((6, 2)), [1, 1])}, "6 columns"),
        ({"constraints": (np.ones((33, 6)), np.ones(33))}, "limit of 32"),
        ({"differenced": ["omga"]}, "did you mean 'omega'"),
    ],
)
def test_set_up_mistakes_are_named(options, message):
    arguments = {"cost": dn.Cost(), "dt": DT} | options
    with pytest.raises(dn.ModelError, match=message):
        dn.Controller(dn.Inclusion(paper.model("quadrotor")), **arguments)


@pytest.mark.parametrize(
    "parts",
    [
        {"Q": [[-1]]},
        {"Q": np.diag([1e9, -1e-9])},
        {"Q": [[1]], "S": [[2]], "R": [[1]]},
        {"Q": [[1]], "S": [[1e-3]]},
    ],
)
def test_a_non_convex_cost_is_refused(parts):
    with pytest.raises(dn.ModelError, match="not convex"):
        dn.Cost(**parts)
