"""Calibration finds bounds near the true ones, keeps what was stated, and holds on fresh logs."""

import copy
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import datatanumba as dn
from datatanumba.offline import calibrate, reach, read_log, replay
from datatanumba.offline._calibration import proposals
from datatanumba.offline._calibration.residuals import Drift
from datatanumba.offline._command import example as _example
from datatanumba.offline._prediction.actuators import acting_inputs

OPEN = {"lipschitz": "estimate"}
FORM = tomllib.loads(_example.SKELETON)
SKELETON = FORM | {
    "f": FORM["f"] | {"rate": OPEN | {"known": "-0.5 * rate", "depends_on": ["angle"]}},
    "G": {"rate": {"torque": OPEN | {"depends_on": ["angle"]}}},
}


def pendulum(seed, rows=2000):
    return dict(zip(["t", "angle", "gyro", "torque"], _example.simulate(rows, seed).T, strict=True))


def scalar_log(rate, inputs, seed=0, noise=1e-4, dt=0.01):
    """Integrate x_dot = rate(x, *u) by the midpoint rule. `dt` may vary from step to step."""
    U = np.column_stack(list(inputs.values()))
    steps = np.broadcast_to(dt, len(U))
    x = np.zeros(len(U))
    for i, h in enumerate(steps[:-1]):
        x[i + 1] = x[i] + h * rate(x[i] + h / 2 * rate(x[i], *U[i]), *U[i])
    x += np.random.default_rng(seed).uniform(-noise, noise, len(x))
    return {"t": np.cumsum(steps) - steps, "x": x} | inputs


def commands(seed, rows=1500):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, rows // 5), 5)


def scalar_model(*inputs, **tables):
    return {"states": ["x"], "inputs": {name: [-1.0, 1.0] for name in inputs}} | tables


@pytest.fixture(scope="module")
def calibrated():
    return calibrate(SKELETON, pendulum(0))


def test_estimates_cover_the_truth_without_dwarfing_it(calibrated):
    truth = {
        "noise.state.angle": _example.NOISE[0],
        "noise.state.rate": _example.NOISE[1],
        "f.rate.lipschitz": 4.0,
    }
    for key, value in truth.items():
        assert value <= calibrated.estimated[key] <= 2 * value, key
    assert calibrated.consistent
    assert calibrated.check.contradictions == ()
    assert calibrated.unexcited_inputs == ()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_calibrated_model_holds_on_a_fresh_log_and_beats_the_naive_band(calibrated, seed):
    result = replay(calibrated.model, pendulum(seed))
    assert result.contradictions == ()
    for state in ("angle", "rate"):
        assert result.coverage[state] > 0.99
        assert result.median_width[state] < 0.5 * result.naive_width[state]


def test_tube_from_a_calibrated_model_holds_the_true_pendulum(calibrated):
    future = _example.simulate(2000, 5, noise=(0, 0))
    schedule = {"t": future[1499:, 0], "torque": future[1499:, 3]}
    past = {name: column[:1500] for name, column in pendulum(5).items()}
    tube = reach(calibrated.model, past, schedule=schedule, horizon=0.5).tube
    truth = future[1499:1550, 1:3]
    assert ((tube.lo <= truth) & (truth <= tube.hi)).all()
    assert (tube.hi - tube.lo).max() < 1


def test_rare_manoeuvre_in_a_long_log_is_fitted():
    u = commands(0, 40_000) / 10
    u[31_000:31_060] = 1.0
    log = scalar_log(lambda x, u: 4 * u - 4 * x**3 - x, {"u": u}, noise=1e-5)
    result = calibrate(scalar_model("u"), log)
    assert result.estimated["f.x.lipschitz"] + result.estimated["G.x.u.lipschitz"] > 4
    assert result.check.median_width["x"] < 0.5 * result.check.naive_width["x"]


def test_saved_model_is_complete_and_carries_the_caveat(calibrated, tmp_path):
    calibrated.save(tmp_path / "model.toml")
    assert dn.Model.from_toml(tmp_path / "model.toml").to_dict() == calibrated.model.to_dict()
    assert "assumptions, not proofs" in (tmp_path / "model.toml").read_text()
    assert calibrate(tmp_path / "model.toml", pendulum(0)).estimated == {}


def test_everything_stated_is_kept(tmp_path):
    stated = copy.deepcopy(SKELETON) | {
        "constants": {"b": 0.5},
        "noise": {"state": {"rate": 0.003}},
        "disturbance": {"angle": 0.0},
        "domain": {"angle": [-9.0, 9.0]},
    }
    stated["f"]["rate"] = {"known": "-b * rate", "depends_on": ["angle"], "bounds": [-5.0, 5.0]}
    stated["G"]["rate"]["torque"] = {"lipschitz": 0.0}
    before = copy.deepcopy(stated)
    result = calibrate(stated, pendulum(0))
    result.save(tmp_path / "model.toml")
    saved = tomllib.loads((tmp_path / "model.toml").read_text())

    def holds(whole, part):
        if isinstance(part, dict):
            return all(holds(whole[key], value) for key, value in part.items())
        return whole == part

    assert stated == before
    assert holds(saved, stated)
    assert "angle" not in saved["G"]
    assert 4 <= saved["f"]["rate"]["lipschitz"] <= 8
    assert result.consistent


@pytest.mark.parametrize(
    "entry",
    [
        {"lipschitz": 0.5},
        {"lipschitz": 9.0, "bounds": [-0.5, 0.5]},
        {"lipschitz": "estimate", "gradient": {"angle": [0.0, np.inf]}},
    ],
)
def test_disturbance_absorbs_what_a_stated_bound_rules_out(entry):
    result = calibrate(SKELETON | {"f": {"angle": {"known": "rate"}, "rate": entry}}, pendulum(0))
    assert result.consistent
    assert result.estimated["disturbance.rate"] > 1


def test_statement_that_the_log_refutes_is_kept_and_reported():
    model = scalar_model("u", G={"x": {"u": {"known": "-1"}}}, disturbance={"x": 0.0})
    model["noise"] = {"state": {"x": 1e-4}}
    result = calibrate(model, scalar_log(lambda x, u: u, {"u": commands(0)}))
    assert not result.consistent
    assert any("contradicts what the model states about 'x'" in text for text in result.warnings)


def test_names_alone_are_enough():
    result = calibrate({"states": ["angle", "gyro"], "inputs": ["torque"]}, pendulum(0))
    assert min(replay(result.model, pendulum(1)).coverage.values()) > 0.98
    assert result.estimated["f.angle.lipschitz"] >= 1


@pytest.mark.parametrize(
    ("second", "named"), [(0.0, ("b",)), (0.7, ("b",)), (commands(0) / 2, ("a", "b"))]
)
def test_unexcited_input_is_named_and_the_rest_still_certified(second, named):
    log = scalar_log(lambda x, a, b: a + b - x, {"a": commands(0), "b": second + np.zeros(1500)})
    result = calibrate(scalar_model("a", "b"), log)
    assert result.unexcited_inputs == named
    assert any("never excites the input 'b'" in text for text in result.warnings)
    assert result.check.coverage["x"] > 0.98


def test_constant_inputs_in_the_wrong_unit_are_named():
    constant = np.full(200, 1e6)
    log = scalar_log(lambda x, a, b: 1 - x, {"a": constant, "b": constant})
    result = calibrate(scalar_model("a", "b"), log)
    assert result.unexcited_inputs == ("a", "b")
    assert any("Check the range and the units" in text for text in result.warnings)


def test_nonlinear_known_part_is_certified():
    model = scalar_model("u", f={"x": {"known": "-x**3"} | OPEN}, G={"x": {"u": OPEN}})
    result = calibrate(model, scalar_log(lambda x, u: 3 * u - x**3, {"u": commands(0)}))
    assert result.check.coverage["x"] > 0.98


def test_proposed_domain_stops_short_of_a_pole():
    model = scalar_model("u", f={"x": {"known": "-tan(x)"}}, G={"x": {"u": OPEN}})
    log = scalar_log(lambda x, u: 5 * u - np.tan(x), {"u": commands(0)})
    assert log["x"].max() + np.ptp(log["x"]) > np.pi / 2
    assert calibrate(model, log).check.coverage["x"] > 0.98


def test_rows_outside_the_stated_domain_are_no_evidence():
    log = scalar_log(lambda x, u: 4 * u - x - 50 * max(x - 0.3, 0), {"u": commands(0)})
    result = calibrate(scalar_model("u", domain={"x": [-9.0, 0.25]}), log)
    assert log["x"].max() > 0.33
    assert 1 <= result.estimated["f.x.lipschitz"] <= 2


def test_model_with_no_inputs_and_uneven_sampling():
    t = np.cumsum(np.random.default_rng(0).uniform(0.005, 0.02, 1500))
    result = calibrate(
        {"states": ["x", "y"], "inputs": {}}, {"t": t, "x": np.cos(t), "y": np.sin(t)}
    )
    assert min(result.check.coverage.values()) > 0.99
    assert 1 <= result.estimated["f.x.lipschitz"] <= 2


def test_derivative_noise_is_estimated():
    log = scalar_log(lambda x, u: 2 * u - x, {"u": commands(0)}, noise=0)
    log["x_dot"] = 2 * log["u"] - log["x"] + np.random.default_rng(1).uniform(-0.05, 0.05, 1500)
    result = calibrate(scalar_model("u"), log)
    assert 0.05 <= result.estimated["noise.derivative.x"] <= 0.08
    assert result.consistent


def lagging(command, time_constant, dt):
    """Return the actuator's value at each row, and its mean over each step, by fine steps."""
    value, values, means = command[0], [], []
    for target, step in zip(command, np.broadcast_to(dt, len(command)), strict=True):
        path = target + (value - target) * np.exp(-np.linspace(0, step, 401) / time_constant)
        values.append(value)
        means.append((path[1:] + path[:-1]) / 2)
        value = path[-1]
    return np.array(values), np.array(means)


def test_open_lag_is_estimated():
    log = scalar_log(lambda x, a: 2 * a - x, {"u": lagging(commands(0), 0.06, 0.01)[1].mean(1)})
    result = calibrate(scalar_model("u", lag={"u": "estimate"}), log | {"u": commands(0)})
    assert result.estimated["lag.u"] == pytest.approx(0.06, rel=0.08)
    assert result.check.coverage["x"] > 0.98


@pytest.mark.parametrize("power", [1, 2])
def test_lagging_input_matches_fine_steps(power):
    dt, speed = np.random.default_rng(0).uniform(0.01, 0.03, 100), 1 + commands(0, 100)
    model = {"states": ["x"], "inputs": {"u": [0.0, 4.0]}}
    model["lag"] = {"u": {"time_constant": 0.05, "squared": power == 2}}
    log = read_log({"t": np.cumsum(dt) - dt, "x": dt, "u": speed**power}, model)
    at_rows, means, _ = acting_inputs(model, log)
    values, paths = lagging(speed, 0.05, dt)
    np.testing.assert_allclose(at_rows[:, 0], values**power, rtol=1e-9)
    np.testing.assert_allclose(means[:-1, 0], (paths**power).mean(1)[:-1], rtol=1e-4)


def test_glitch_is_pointed_out_and_can_be_allowed_for(calibrated):
    log = pendulum(0)
    log["gyro"][700] += 0.5
    assert any("t = 7 s" in w or "t = 6.99 s" in w for w in calibrate(SKELETON, log).warnings)
    tolerant = calibrate(SKELETON, log, outliers=0.005)
    assert tolerant.consistent
    assert tolerant.check.median_width["rate"] < 0.5 * tolerant.check.naive_width["rate"]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [(5, {}, "at least 8"), (99, {"margin": 0.5}, "margin"), (99, {"outliers": 5}, "fraction")],
)
def test_bad_request_names_the_cause(rows, options, message):
    with pytest.raises(dn.Error, match=message):
        calibrate(SKELETON, pendulum(0, rows), **options)


@settings(max_examples=60, deadline=None)
@given(st.integers(0, 2**32), st.floats(0, 3))
def test_noise_bound_is_the_least_that_explains_every_stretch(seed, disturbance):
    random = np.random.default_rng(seed)
    change, dt = random.normal(0.2, 1, 25), random.uniform(0.1, 1, 25)
    used = np.append(True, random.random(24) < 0.8)
    stretches = [slice(i, j) for j in range(26) for i in range(j + 1) if used[i:j].all()]
    needed = max(abs(change[s].sum()) - disturbance * dt[s].sum() for s in stretches) / 2
    assert Drift(change, dt, used).noise(disturbance) == pytest.approx(needed, abs=1e-9)


def test_stated_terms_get_narrow_ranges_that_hold_the_true_coefficients():
    model = calibrate(FORM, pendulum(0)).model.to_dict()
    ranges = model["f"]["rate"]["terms"] | model["G"]["rate"]["torque"]["terms"]
    for text, truth in {"sin(angle)": -4.0, "rate": -0.5, "1": 1.5}.items():
        lo, hi = ranges.pop(text)
        assert lo <= truth <= hi < lo + 0.05 * abs(truth)
    assert ranges == {}


def test_terms_are_proposed_and_their_tubes_beat_a_linear_predictor():
    def log(seed):
        u = np.repeat(commands(seed, 500)[::5], 20)
        return scalar_log(lambda x, u: 9 * u - 6 * np.sin(x) - x, {"u": u}, seed, 1e-3)

    result = calibrate(scalar_model("u", f={"x": OPEN}, G={"x": {"u": OPEN}}), [log(0), log(1)])
    assert "sin(x)" in result.estimated["f.x.terms"]
    tubes = replay(result.model, log(2), horizon=0.1, starts=50).tubes
    assert tubes.coverage["x"] >= 0.98
    assert tubes.median_width["x"] < 0.5 * tubes.baseline_width["x"]


def test_without_fitted_ranges_a_changed_gain_is_learned():
    model = scalar_model("u", f={"x": OPEN}, G={"x": {"u": {"lipschitz": 0}}})
    before, after = (scalar_log(lambda x, u, g=g: g * u - x, {"u": commands(0)}) for g in (2, 1.5))
    assert replay(calibrate(model, before).model, after).contradictions
    result = replay(calibrate(model, before, fitted_ranges=False).model, after)
    assert result.contradictions == ()
    assert result.coverage["x"] > 0.98


def test_open_curvature_covers_the_truth():
    entry = {"curvature": "estimate"}
    model = scalar_model("u", f={"x": entry}, G={"x": {"u": {"known": "4"}}})
    log = scalar_log(lambda x, u: 4 * u - 3 * x - x**2, {"u": commands(0)}, noise=1e-6)
    result = calibrate(model, log, fitted_ranges=False)
    assert 2 <= result.estimated["f.x.curvature"] <= 12
    assert result.consistent and result.check.coverage["x"] > 0.98


def test_states_in_unlike_units_get_a_slope_each():
    log = pendulum(0)
    log["angle"] = log["angle"] * 1e4
    model = {"states": ["angle", "gyro"], "inputs": ["torque"]}
    model |= {"f": {"angle": {"known": "1e4 * gyro"}, "gyro": OPEN}}
    result = calibrate(model | {"G": {"gyro": {"torque": {"lipschitz": 0}}}}, log)
    slopes = result.estimated["f.gyro.lipschitz"]
    assert 4e-4 <= slopes["angle"] <= 1.2e-3 and 0.5 <= slopes["gyro"] <= 1.5
    assert result.check.coverage["gyro"] > 0.98


def test_longer_horizon_trades_disturbance_for_noise():
    log = scalar_log(lambda x, u, w: u + w - x, {"u": commands(0), "w": commands(1) / 2})
    short, long = (calibrate(scalar_model("u"), log, horizon=h).estimated for h in (0.01, 1.0))
    assert long["disturbance.x"] < 0.6 * short["disturbance.x"]
    assert long["noise.state.x"] > 2 * short["noise.state.x"]


def test_several_logs_give_bounds_that_hold_on_each():
    logs = [
        scalar_log(lambda x, u: u - x, {"u": commands(seed) * size}, seed, noise)
        for seed, size, noise in ((0, 0.1, 1e-3), (1, 1.0, 1e-4))
    ]
    model = calibrate(scalar_model("u"), logs).model
    for log in logs:
        assert replay(model, log).coverage["x"] > 0.99


def test_log_with_no_noise_at_all_still_gets_true_ranges():
    columns = _example.simulate(1000, 0, noise=(0, 0)).T
    result = calibrate(FORM, dict(zip(["t", "angle", "gyro", "torque"], columns, strict=True)))
    lo, hi = result.estimated["f.rate.terms"]["sin(angle)"]
    assert lo <= -4 <= hi < lo + 0.05
    assert result.check.contradictions == ()


def test_entries_that_share_one_table_get_values_of_their_own():
    model = scalar_model("u", f={"x": OPEN}, G={"x": {"u": OPEN}})
    saved = calibrate(model, scalar_log(lambda x, u: u - 3 * x, {"u": commands(0)})).model.to_dict()
    assert saved["G"]["x"]["u"]["lipschitz"] < 1 < 3 <= saved["f"]["x"]["lipschitz"]


def test_large_model_takes_a_well_known_law_as_known(monkeypatch):
    monkeypatch.setattr(proposals, "_FEW_STATES", 0)
    logs = [scalar_log(lambda x, u: u - 3 * x, {"u": commands(s, 6000)}, s) for s in (0, 1)]
    result = calibrate(scalar_model("u"), logs[0])
    assert float(result.estimated["f.x.known"].split(" * ")[0]) == pytest.approx(-3, rel=1e-3)
    assert replay(result.model, logs[1], horizon=0.1, starts=20).tubes.coverage["x"] == 1
