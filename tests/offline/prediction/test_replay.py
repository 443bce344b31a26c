"""Replay predicts before it sees, and counts honestly."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import datatanumba as dn
from datatanumba.offline import read_log, replay
from datatanumba.offline._prediction import replay as _replay

NOISE = 1e-4
MODEL = {
    "states": ["x"],
    "inputs": {"u": [-1.0, 1.0]},
    "f": {"x": {"lipschitz": 1.0}},
    "G": {"x": {"u": {"lipschitz": 0.0}}},
    "noise": {"state": {"x": NOISE}},
}


def exact_log(rows=600, seed=0, gain=2.0):
    """x_dot = gain u - x in closed form, unevenly sampled, with the noise at its bound."""
    random = np.random.default_rng(seed)
    u, dt = random.uniform(-1, 1, rows), random.uniform(0.005, 0.02, rows)
    rest = gain * u
    x = np.zeros(rows)
    for i in range(rows - 1):
        x[i + 1] = rest[i] + (x[i] - rest[i]) * np.exp(-dt[i])
    return {"t": np.cumsum(dt) - dt, "x": x + random.choice([-NOISE, NOISE], rows), "u": u}


@pytest.mark.parametrize("seed", range(3))
def test_true_bounds_never_miss_and_uncertified_rows_count_against_coverage(seed):
    result = replay(MODEL, exact_log(seed=seed))
    assert result.covered[result.certified].all()
    assert result.contradictions == ()
    assert 0 < result.uncertified < 10
    assert result.coverage["x"] == (599 - result.uncertified) / 599
    assert result.median_width["x"] < result.naive_width["x"] / 5


def test_band_does_not_depend_on_its_own_row_or_later_ones():
    log = exact_log()
    changed = log | {"x": log["x"] + (np.arange(600) >= 300)}
    first, second = replay(MODEL, log), replay(MODEL, changed)
    np.testing.assert_array_equal(first.lo[:301], second.lo[:301])
    np.testing.assert_array_equal(first.hi[:301], second.hi[:301])
    assert not second.covered[300, 0]


def test_change_of_the_system_is_reported_with_its_time():
    log = exact_log(gain=np.where(np.arange(600) < 300, 2.0, -2.0))
    (time, state), *_ = replay(MODEL, log).contradictions
    assert state == "x"
    assert log["t"][301] <= time <= log["t"][303]


def test_wrong_bounds_are_diagnosed_by_state():
    result = replay(MODEL | {"noise": {}}, exact_log())
    assert result.coverage["x"] < 0.9
    assert "contradicts the model of 'x'" in result.warnings[0]


def test_nothing_is_predicted_or_learned_across_a_gap():
    log = {name: np.delete(column, slice(200, 300)) for name, column in exact_log().items()}
    result = replay(MODEL, log)
    assert (result.predicted, result.contradictions) == (498, ())
    assert result.certified[199:202].tolist() == [True, False, True]


def test_chunks_do_not_change_the_result(monkeypatch):
    whole = replay(MODEL, exact_log())
    monkeypatch.setattr(_replay, "_CHUNK_ROWS", 7)
    np.testing.assert_array_equal(replay(MODEL, exact_log()).hi, whole.hi)


def test_log_with_no_excitation_is_not_called_covered():
    t = np.arange(100) / 100
    result = replay(MODEL, {"t": t, "x": 0 * t, "u": np.where(t < 0.98, 0.0, 1.0)})
    assert not result.covered[-1, 0]


def test_input_outside_its_limits_is_pointed_out():
    log = exact_log()
    assert "'u' is outside [-1, 1]" in replay(MODEL, log | {"u": 100 * log["u"]}).warnings[0]


def test_skeleton_is_sent_to_calibrate():
    with pytest.raises(dn.ModelError, match=r"f\.x\.lipschitz.*calibrate"):
        replay(MODEL | {"f": {"x": {"lipschitz": "estimate"}}}, exact_log())


def test_log_read_for_another_model_is_refused():
    with pytest.raises(dn.DataError, match="Read it again"):
        replay(MODEL, read_log(exact_log(), {"states": ["u"], "inputs": {"x": [-1.0, 1.0]}}))


def test_plot_goes_on_the_callers_axes_and_keeps_a_spike_in_a_long_log():
    log = exact_log(9000)
    log["x"][4321] = 7.0
    result = replay(MODEL, log)
    ax = Figure().subplots()
    assert result.plot(ax) == [ax]
    assert np.nanmax(ax.lines[0].get_ydata()) == 7.0
    assert {"certified band", "missed", "contradiction"} <= set(ax.get_legend_handles_labels()[1])
    with pytest.raises(dn.ModelError, match="2 axes for 1 state"):
        result.plot(Figure().subplots(2))
