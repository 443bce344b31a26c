"""A command's delay is found, stored in the model, and honoured by every tool."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import datatanumba as dn
from datatanumba.offline import calibrate, reach, replay

MODEL = {"states": ["x"], "inputs": {"u": [-1.0, 1.0]}}
FINE = 20  # Exact steps in a period.


def run(delay, lag=0.0, rows=800, noise=1e-4):
    """x' = 2 a - x, where a is the command, late and lagging. Returns the log and the last x."""
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(-1, 1, rows // 2), 2)
    h, states, x, a = 0.01 / FINE, [], 0.0, 0.0
    for arrived in np.append(np.zeros(round(delay / h)), np.repeat(u, FINE))[: rows * FINE]:
        states.append(x)
        before, a = a, arrived + (a - arrived) * np.exp(-h / lag) if lag else arrived
        x += (before + a if lag else 2 * a) * -np.expm1(-h) + x * np.expm1(-h)
    truth = np.array(states[::FINE])
    return {
        "t": np.arange(rows) / 100,
        "x": truth + random.uniform(-noise, noise, rows),
        "u": u,
    }, truth[-1]


@pytest.mark.parametrize("delay", [0.0, 0.01, 0.035, 0.12])
def test_delay_is_found_unasked(delay):
    log, _ = run(delay)
    result = calibrate(MODEL, log)
    assert result.model.delay == pytest.approx(delay, abs=1e-6)
    assert ("delay" in result.estimated) == (delay > 0)
    tubes = replay(result.model, log, horizon=0.1, starts=20).tubes
    assert tubes.coverage["x"] == 1
    assert tubes.median_width["x"] < 0.005


def test_delay_and_lag_are_told_apart():
    result = calibrate(MODEL | {"lag": {"u": "estimate"}, "delay": "estimate"}, run(0.03, 0.05)[0])
    assert result.estimated["delay"] == pytest.approx(0.03, abs=0.002)
    assert result.estimated["lag.u"] == pytest.approx(0.05, rel=0.1)
    assert result.check.coverage["x"] > 0.95


def test_stated_delay_is_kept():
    assert calibrate(MODEL | {"delay": 0.01}, run(0.03)[0]).model.delay == 0.01


def test_delay_is_saved_with_the_model(tmp_path):
    calibrate(MODEL, run(0.02)[0]).save(tmp_path / "model.toml")
    assert dn.Model.from_toml(tmp_path / "model.toml").delay == 0.02


@pytest.mark.parametrize(
    ("options", "command"),
    [
        ({"signal": {"u": "sin(9 * t)"}}, lambda t: np.sin(9 * t)),
        ({"signal": {"u": -0.5}}, lambda t: -0.5),
        ({"schedule": {"t": [0, 0.05], "u": [1, -1]}}, lambda t: 1 if t < 8.04 else -1),
    ],
)
def test_commands_in_flight_act_before_the_signal(options, command):
    log, x = run(0.035)
    model = MODEL | {"delay": 0.035, "f": {"x": {"known": "-x"}}, "G": {"x": {"u": {"known": "2"}}}}
    model |= {"noise": {"state": {"x": 1e-4}}, "disturbance": {"x": 1e-2}}
    tube = reach(model, log, horizon=0.2, **options).tube

    def rate(t, x):
        sent = t - 0.035
        return 2 * (command(sent) if sent >= 7.99 else log["u"][int(sent * 100)]) - x

    span = tube.t[[0, -1]]
    truth = solve_ivp(rate, span, [x], t_eval=tube.t, rtol=1e-9, atol=1e-9, max_step=1e-3).y.T
    assert ((tube.lo <= truth) & (truth <= tube.hi)).all()
    assert (tube.hi - tube.lo).max() < 0.02


def test_stated_range_of_a_lag_is_kept_and_holds(tmp_path):
    columns, _ = run(0.0, lag=0.03)
    calibrate(MODEL | {"lag": {"u": [0.02, 0.04]}}, columns).save(tmp_path / "model.toml")
    result = replay(tmp_path / "model.toml", columns, horizon=0.1, starts=20)
    assert result.inclusion.model.to_dict()["lag"]["u"] == [0.02, 0.04]
    assert result.coverage["x"] > 0.98 and result.tubes.coverage["x"] == 1
