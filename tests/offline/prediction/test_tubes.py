"""`replay` judges tubes by what the log went on to do, beside least squares."""

import numpy as np
import pytest

from datatanumba.offline import calibrate, reach, read_log, replay

MODEL = {
    "states": ["x"],
    "inputs": {"u": [-1.0, 1.0]},
    "f": {"x": {"lipschitz": 0.0}},
    "G": {"x": {"u": {"lipschitz": 0.0}}},
    "noise": {"state": {"x": 1e-3}},
}
RANDOM = np.random.default_rng(0)
U, ERROR = RANDOM.uniform(-0.9, 0.9, 300), RANDOM.uniform(-1e-3, 1e-3, 300)


def columns(steps=0.01):
    dt = np.broadcast_to(steps, 300)
    change = (2 * U - 0.5) * dt
    return {"t": np.cumsum(dt) - dt, "x": np.cumsum(change) - change + ERROR, "u": U}


@pytest.mark.parametrize("steps", [0.01, RANDOM.uniform(0.007, 0.013, 300)])
def test_tubes_hold_the_log_and_leave_the_bands_as_they_were(steps):
    result, plain = (
        replay(MODEL, columns(steps), horizon=0.1, starts=20),
        replay(MODEL, columns(steps)),
    )
    assert (result.tubes.coverage, result.tubes.uncertified) == ({"x": 1}, 0)
    np.testing.assert_array_equal((result.lo, result.hi), (plain.lo, plain.hi))


def test_tube_knows_only_the_rows_before_it():
    log = read_log(columns(), MODEL)
    tubes = replay(MODEL, log, horizon=0.1, starts=5).tubes
    row = tubes.starts[0]
    schedule = {"t": log.t[row:], "u": U[row:]}
    tube = reach(MODEL, log[: row + 1], schedule=schedule, horizon=0.1, capacity=32).tube
    expected = tube.lo[-1, 0] - 1e-3, tube.hi[-1, 0] + 1e-3
    assert (tubes.lo[0, 0], tubes.hi[0, 0]) == pytest.approx(expected, abs=1e-4)


def test_kick_is_a_miss_for_every_tube_that_spans_it():
    log = columns()
    log["x"][200] += 1
    tubes = replay(MODEL, log, horizon=0.1, starts=1000).tubes
    assert tubes.starts.tolist() == list(range(290))
    assert tubes.covered[20:190].all() and not tubes.covered[190:201].any()


def test_no_tube_crosses_a_gap():
    log = read_log(columns(), MODEL)
    tubes = replay(MODEL, log[np.abs(log.t - 1) > 0.001], horizon=0.1, starts=1000).tubes
    assert tubes.starts.tolist() == [*range(90), *range(100, 289)]


def test_band_is_a_quarter_more_than_the_largest_error_on_the_calibration_log():
    log = columns()
    x = log["x"]
    fit = np.linalg.lstsq(np.column_stack((np.ones(299), x[:-1], U[:-1])), np.diff(x), rcond=None)[
        0
    ]
    ahead = x[:-10]
    for k in range(10):
        ahead = ahead + fit[0] + fit[1] * ahead + fit[2] * U[k : k + 290]
    expected = 2 * 1.25 * np.abs(x[10:] - ahead).max()
    noisier = log | {"x": x + 3 * ERROR}
    stored = replay(calibrate(MODEL, log).model, noisier, horizon=0.1, starts=20).tubes
    assert stored.baseline_width["x"] == pytest.approx(expected, rel=1e-3)
    assert (stored.baseline_log, stored.baseline_coverage["x"] < 0.9) == ("calibration", True)
    own = replay(MODEL, log, horizon=0.1, starts=20).tubes
    assert (own.baseline_log, own.baseline_width["x"]) == ("replayed", pytest.approx(expected))


def test_replay_and_reach_both_name_repeated_contradictions():
    log = columns()
    log["x"] += np.cumsum(np.isin(np.arange(300), [240, 252, 264, 276]))
    assert any("repeated" in text for text in replay(MODEL, log).warnings)
    forecast = reach(MODEL, log)
    assert forecast.tube.certified_steps == 0
    assert "contradicts the model repeatedly" in forecast.warnings[-1]
