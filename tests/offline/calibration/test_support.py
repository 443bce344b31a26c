"""A calibrated model claims nothing that its log cannot show."""

import numpy as np
import pytest
from feedback_logs import DT, Axis, Plant
from hypothesis import given, settings
from hypothesis import strategies as st

import datatanumba as dn
from datatanumba.offline import calibrate, reach, read_log, replay

MODEL = {
    "states": ["v"],
    "inputs": {"u": [-1.0, 1.0]},
    "f": {"v": {"lipschitz": "estimate"}},
    "G": {"v": {"u": {"lipschitz": 0.0}}},
}
AXIS = MODEL | {"states": ["p", "v"], "f": MODEL["f"] | {"p": {"known": "v"}}}
STEPS = 15


def tubes(plant, **options):
    """Yield a tube and the truth for inputs across and beyond the log's, and for far starts."""
    columns, truth = plant.log()
    model = MODEL
    if isinstance(plant, Axis):
        model = AXIS | ({"lag": {"u": "estimate"}} if plant.lag else {})
    model = calibrate(model, columns, **options).model
    log = read_log(columns, model)
    (lo, hi), v = np.percentile(log.U, [0, 100]), log.X[:, -1]
    shares = np.array([-0.9, -0.22, -0.1, -0.02, 0, 0.5, 1, 1.02, 1.1, 1.22, 1.9])
    asked = [(u, None) for u in np.unique(np.clip([*lo + shares * (hi - lo), -1, 0, 1], -1, 1))]
    asked += [(log.U[-1, 0], v.max() + s * np.ptp(v)) for s in (0.2, 0.8, 1.8, 30)]
    for u, start in asked:
        state, box = np.array(truth[-1], ndmin=1), {}
        if start is not None:
            state[len(log.states) - 1] = box["v"] = start
        tube = reach(model, log[-200:], {"u": u}, box=box, horizon=STEPS * DT, capacity=32).tube
        yield tube, plant.path(log.t[-1], state, u, STEPS)


def assert_holds(tube, truth):
    truth = truth.reshape(tube.lo.shape)
    assert ((tube.lo <= truth) & (truth <= tube.hi)).all()


def whole_tubes(plant, **options):
    """Check every tube, and count those that are certified to their end."""
    whole = 0
    for tube, truth in tubes(plant, **options):
        assert_holds(tube, truth)
        whole += tube.certified_steps == STEPS
    return whole


@settings(max_examples=max(settings.default.max_examples // 10, 8))
@given(st.sampled_from([Plant, Axis]), st.integers(0, 2**32), st.booleans())
def test_tube_holds_the_truth_or_is_not_certified(kind, seed, fitted_ranges):
    whole_tubes(kind(seed), fitted_ranges=fitted_ranges)


@pytest.mark.parametrize(
    ("kind", "seed", "fewest"),
    [
        pytest.param(Plant, 46, 0, id="an integrator hides all of the gain but the dither's"),
        pytest.param(Plant, 106, 0, id="an integrator's memory passes for dither"),
        pytest.param(Plant, 76, 0, id="no dither"),
        pytest.param(Plant, 41, 0, id="only noise is fed back"),
        pytest.param(Axis, 6, 0, id="terms fit a periodic drift under pure feedback"),
        pytest.param(Axis, 10089, 0, id="the fit has the controller's sign"),
        pytest.param(Axis, 10061, 0, id="the fit has three times the gain"),
        pytest.param(Plant, 20037, 8, id="a cubic stands in for quadratic drag"),
        pytest.param(Plant, 30043, 5, id="a drift hides a bend in the input"),
        pytest.param(Axis, 45, 8, id="wind passes for negative damping"),
        pytest.param(Axis, 295, 0, id="one tone does not show a lag"),
        pytest.param(Axis, 331, 0, id="one tone does not tell a gain from a spring"),
        pytest.param(Axis, 50023, 8, id="a bend as large as a step's residual does not show"),
        pytest.param(Axis, 70069, 0, id="an unseen lag hides the gain from a short window"),
        pytest.param(Plant, 70443, 0, id="the least of three bounds on a gain is too small"),
        pytest.param(Plant, 70430, 0, id="fed-back noise passes for the input's effect"),
        pytest.param(Axis, 71147, 0, id="a trend hides that the input is one tone"),
        pytest.param(Axis, 71154, 0, id="the noise has a tail"),
        pytest.param(Plant, 72489, 8, id="a slope absorbs drag"),
        pytest.param(Axis, 72201, 0, id="under one tone, wind passes for a curve"),
        pytest.param(Axis, 72020, 0, id="under one tone, wind passes for instability"),
        pytest.param(Plant, 80153, 0, id="an integrator answers a drift, and the fit is close"),
        pytest.param(Axis, 73138, 0, id="only the news shows the gain's sign"),
        pytest.param(Axis, 90213, 0, id="the correction for feedback falls short"),
        pytest.param(Axis, 100107, 3, id="a drift keeps time with the set-point"),
        pytest.param(Axis, 100371, 0, id="one noisy window hides that the sign is wrong"),
    ],
)
def test_log_that_misleads_a_fit_gives_no_false_tube(kind, seed, fewest):
    assert whole_tubes(kind(seed)) >= fewest


def steady(**changes):
    plant = Plant(0)
    plant.__dict__ |= {"drift": 0.0, "wind": 0.0, "bend": 0.0, "drag": 0.0, "noise": 1e-4}
    plant.__dict__ |= {"gain": 10.0, "trim": 0.0, "dither": 0.1, "hold": 5} | changes
    return plant


def test_gain_that_the_log_really_bounds_is_carried_beyond_it():
    assert whole_tubes(steady()) >= 11


def test_feedback_against_a_sagging_gain_does_not_shrink_the_estimate():
    plant = steady(trim=0.7, drift=-0.1, cycles=0.0, dither=0.01, integral=10.0)
    columns, truth = plant.log()
    naive = np.polyfit(columns["u"][:-1], np.diff(columns["v"]) / DT, 1)[0]
    assert abs(naive) < 0.2 * plant.gain
    # The least input of the log, at the time when the plant needs the most.
    u = np.percentile(columns["u"], 1)
    tube = reach(calibrate(MODEL, columns).model, columns, {"u": u}, horizon=STEPS * DT).tube
    assert tube.certified_steps >= 4
    assert_holds(tube, plant.path(columns["t"][-1], truth[-1], u, STEPS))


def test_input_that_is_pure_feedback_is_named_and_gets_no_slack():
    columns, _ = steady(dither=0.0, wind=0.3, integral=5.0).log()
    result = calibrate(MODEL, columns)
    assert any("'u' follows from the states" in text for text in result.warnings)
    assert np.ptp(result.estimated["domain.u"]) < 1.03 * np.ptp(columns["u"])


def test_pure_feedback_replays_closely_and_yet_bounds_no_other_signal(tmp_path):
    plant = steady(dither=0.0, wind=0.3, integral=5.0)
    columns, _ = plant.log()
    calibrate(MODEL, columns).save(tmp_path / "model.toml")
    result = replay(tmp_path / "model.toml", columns)
    assert result.coverage["v"] > 0.95
    assert result.median_width["v"] < 0.02
    assert any("holds only for commands like" in text for text in result.warnings)
    assert result.inclusion.model.to_dict() == dn.Model.from_toml(tmp_path / "model.toml").to_dict()
    for u in np.percentile(columns["u"], [0, 100]):
        box = result.inclusion.derivative([0.0], [u])
        assert np.isfinite(box.width).all()
        assert all(box.contains([plant.rate(t, 0.0, u)]) for t in columns["t"][::50])


def test_stated_range_of_a_gain_bounds_what_feedback_hides():
    plant = steady(dither=0.0, wind=0.3, integral=5.0)
    columns, truth = plant.log()
    model = MODEL | {"G": {"v": {"u": {"lipschitz": 0.0, "bounds": [8.0, 12.0]}}}}
    u = columns["u"][-1]
    tube = reach(calibrate(model, columns).model, columns, {"u": u}, horizon=3 * DT).tube
    assert tube.certified_steps == 3
    assert_holds(tube, plant.path(columns["t"][-1], truth[-1], u, 3))


@pytest.mark.parametrize("seed", [8, 28])
def test_feedback_does_not_bend_a_lag(seed):
    plant = Axis(seed)
    result = calibrate(AXIS | {"lag": {"u": "estimate"}}, plant.log()[0])
    assert result.estimated["lag.u"] == pytest.approx(plant.lag, rel=0.2)


@pytest.mark.parametrize("seed", [188, 1050])
def test_feedback_against_a_slow_disturbance_is_not_taken_for_a_delay(seed):
    assert calibrate(MODEL, Plant(seed).log()[0]).model.delay == 0


@pytest.mark.parametrize("seed", [155, 20115, 71393])
def test_phase_of_one_tone_is_not_taken_for_a_delay(seed):
    plant = Axis(seed)
    model = AXIS | ({"lag": {"u": "estimate"}} if plant.lag else {})
    assert calibrate(model, plant.log()[0]).model.delay == 0


def test_stated_domain_is_kept():
    result = calibrate(MODEL | {"domain": {"u": [-1.0, 1.0]}}, steady().log()[0])
    assert result.model.to_dict()["domain"]["u"] == [-1.0, 1.0]
    assert "domain.u" not in result.estimated
