"""A calibrated model claims nothing that its log cannot show."""

import numpy as np
import pytest
from feedback_logs import DT, Plant
from hypothesis import given, settings
from hypothesis import strategies as st

from datatanumba.offline import calibrate, reach, read_log

MODEL = {
    "states": ["v"],
    "inputs": {"u": [-1.0, 1.0]},
    "f": {"v": {"lipschitz": "estimate"}},
    "G": {"v": {"u": {"lipschitz": 0.0}}},
}
STEPS = 15


def tubes_outside_the_log(plant, **options):
    """Yield the tube and the truth for inputs, and for starts, that the log never had."""
    columns, truth = plant.log()
    model = calibrate(MODEL, columns, **options).model
    log = read_log(columns, model)
    (lo, hi), v = np.percentile(log.U, [0, 100]), log.X[:, 0]
    shares = (0.02, 0.1, 0.22, 0.9)
    inputs = [end + side * s * (hi - lo) for end, side in ((lo, -1), (hi, 1)) for s in shares]
    asked = [(u, None) for u in [*np.clip(inputs, -1, 1), -1.0, 0.0, 1.0] if not lo <= u <= hi]
    asked += [(log.U[-1, 0], v.max() + s * np.ptp(v)) for s in (0.2, 0.8, 1.8, 30)]
    for u, start in asked:
        box = {} if start is None else {"v": (start, start)}
        tube = reach(model, log[-200:], {"u": u}, box=box, horizon=STEPS * DT, capacity=32).tube
        yield tube, plant.path(log.t[-1], truth[-1] if start is None else start, u, STEPS)


def assert_holds(tube, truth):
    assert ((tube.lo[:, 0] <= truth) & (truth <= tube.hi[:, 0])).all()


@settings(max_examples=max(settings.default.max_examples // 10, 10))
@given(st.integers(0, 2**32), st.booleans())
def test_tube_outside_the_support_holds_the_truth_or_is_not_certified(seed, fitted_ranges):
    for tube, truth in tubes_outside_the_log(Plant(seed), fitted_ranges=fitted_ranges):
        assert_holds(tube, truth)


def steady(**changes):
    plant = Plant(0)
    plant.__dict__ |= {"drift": 0.0, "wind": 0.0, "bend": 0.0, "drag": 0.0, "noise": 1e-4}
    plant.__dict__ |= {"gain": 10.0, "trim": 0.0, "dither": 0.1, "hold": 5} | changes
    return plant


def test_gain_that_the_log_really_bounds_is_carried_beyond_it():
    certified = 0
    for tube, truth in tubes_outside_the_log(steady()):
        assert_holds(tube, truth)
        certified += tube.certified_steps == STEPS
    assert certified >= 8


def test_feedback_against_a_sagging_gain_does_not_shrink_the_estimate():
    plant = steady(trim=0.7, drift=-0.1, cycles=0.0, dither=0.01, integral=10.0)
    columns, truth = plant.log()
    naive = np.polyfit(columns["u"][:-1], np.diff(columns["v"]) / DT, 1)[0]
    assert abs(naive) < 0.2 * plant.gain
    # The least input of the log, at the time when the plant needs the most.
    u = np.percentile(columns["u"], 1)
    tube = reach(calibrate(MODEL, columns).model, columns, {"u": u}, horizon=STEPS * DT).tube
    assert tube.certified_steps >= 5
    assert_holds(tube, plant.path(columns["t"][-1], truth[-1], u, STEPS))


def test_input_that_is_pure_feedback_is_named_and_gets_no_slack():
    columns, _ = steady(dither=0.0, wind=0.3, integral=5.0).log()
    result = calibrate(MODEL, columns)
    assert any("'u' follows from the states" in text for text in result.warnings)
    assert np.ptp(result.estimated["domain.u"]) < 1.03 * np.ptp(columns["u"])


@pytest.mark.parametrize("seed", [188, 1050])
def test_feedback_against_a_slow_disturbance_is_not_taken_for_a_delay(seed):
    assert calibrate(MODEL, Plant(seed).log()[0]).model.delay == 0
    for tube, truth in tubes_outside_the_log(Plant(seed)):
        assert_holds(tube, truth)


def test_stated_domain_is_kept():
    result = calibrate(MODEL | {"domain": {"u": [-1.0, 1.0]}}, steady().log()[0])
    assert result.model.to_dict()["domain"]["u"] == [-1.0, 1.0]
    assert "domain.u" not in result.estimated
