"""The tube from a log holds the truth, and explains its width."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import datatanumba as dn
from datatanumba.offline import reach

MODEL = {
    "states": ["p", "v"],
    "inputs": {"u": [-2.0, 2.0]},
    "f": {"p": {"known": "v"}, "v": {"lipschitz": 0.0}},
    "G": {"v": {"u": {"lipschitz": 0.0}}},
    "noise": {"state": {"p": 1e-6, "v": 1e-6}},
}


def simulate(u, dt, p=0.0, v=0.0):
    """A mass with v_dot = 2 u - 0.5. Returns one more state than there are commands."""
    a = 2 * u - 0.5
    speeds = v + np.append(0, np.cumsum(a * dt))
    return p + np.append(0, np.cumsum(speeds[:-1] * dt + a * dt**2 / 2)), speeds


U = np.append(np.random.default_rng(0).uniform(-1, 1.5, 200), 1.0)
P, V = simulate(U[:-1], 0.01)
LOG = {"t": 3 + np.arange(201) / 100, "p": P, "v": V, "u": U}


def assert_holds(forecast, command, p=P[-1], v=V[-1], slack=1e-9):
    tube = forecast.tube
    fine = np.linspace(tube.t[0], tube.t[-1], 200 * (len(tube.t) - 1) + 1)
    u = command((fine[1:] + fine[:-1]) / 2)
    truth = np.column_stack(simulate(u, fine[1] - fine[0], p, v))[::200]
    assert tube.certified_steps == len(tube.t) - 1
    assert (tube.lo <= truth + slack).all()
    assert (truth - slack <= tube.hi).all()


def test_default_holds_the_last_command_from_the_last_state():
    forecast = reach(MODEL, LOG)
    assert_holds(forecast, np.ones_like)
    np.testing.assert_allclose(forecast.tube.t[[0, -1]], [5.0, 5.5])
    assert max(forecast.summary()["final_width"].values()) < 0.02
    assert (forecast.too_wide, forecast.warnings) == ({}, ())


def test_signal_offset_and_box_are_all_enclosed():
    options = {"offset": {"u": (-0.1, 0.2)}, "box": {"p": (4.0, 5.0)}, "horizon": 0.333, "t0": 0.0}
    forecast = reach(MODEL, LOG, {"u": "cos(6*t)"}, **options)
    assert_holds(forecast, lambda t: np.cos(6 * t) - 0.1, p=4.0)
    assert_holds(forecast, lambda t: np.cos(6 * t) + 0.2, p=5.0)
    assert forecast.tube.t[-1] == pytest.approx(0.333)


def test_one_number_is_a_symmetric_offset():
    forecast = reach(MODEL, LOG, offset={"u": 0.1})
    assert_holds(forecast, lambda t: 0 * t + 0.9)
    assert_holds(forecast, lambda t: 0 * t + 1.1)


def test_signal_beyond_the_limits_is_pointed_out():
    assert "'u' leaves its limits" in reach(MODEL, LOG, {"u": 3}).warnings[0]


def test_schedule_plays_from_the_start_of_the_tube():
    forecast = reach(MODEL, LOG, schedule={"t": [10.0, 10.205], "u": [-1.0, 2.0]})
    assert_holds(forecast, lambda t: np.where(t < 5.205, -1.0, 2.0))


def test_lagging_actuator_starts_where_the_log_left_it():
    t = np.arange(101) / 100
    model = MODEL | {
        "lag": {"u": 0.1},
        "f": {"p": {"known": "v"}},
        "G": {"v": {"u": {"known": "1"}}},
    }
    forecast = reach(model, {"t": t, "p": t**2 / 2, "v": t, "u": 1 + 0 * t}, {"u": 0})
    truth = 1 + 0.1 * -np.expm1(-(forecast.tube.t - 1) / 0.1)
    assert (forecast.tube.lo[:, 1] <= truth).all()
    assert (truth <= forecast.tube.hi[:, 1]).all()
    assert forecast.summary()["final_width"]["v"] < 0.05


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"f": MODEL["f"] | {"v": {"lipschitz": 3.0}}}, {}, "f.v"),
        ({"G": {"v": {"u": {"lipschitz": 3.0}}}}, {}, "G.v.u"),
        ({}, {"disturbance": {"u": (-0.9, 0.9)}}, "the uncertainty of u"),
        (
            {"disturbance": {"v": 2.0}, "f": {"p": {"known": "v"}, "v": {"known": "-0.5"}}}
            | {"G": {"v": {"u": {"known": "2"}}}},
            {},
            "disturbance.v",
        ),
    ],
)
def test_too_wide_a_tube_is_blamed_on_the_right_term(change, options, cause):
    forecast = reach(MODEL | change, LOG, horizon=1.0, max_width={"p": 0.05, "v": 0.5}, **options)
    for k, (state, limit) in enumerate({"p": 0.05, "v": 0.5}.items()):
        width = (forecast.tube.hi - forecast.tube.lo)[:, k]
        assert forecast.too_wide[state] == forecast.tube.t[np.argmax(width > limit)]
        assert next(iter(forecast.causes[state])) == cause
    assert any("too wide" in text and cause in text for text in forecast.warnings)


def test_input_that_the_log_never_moved_is_named_when_nothing_is_certified():
    p, v = simulate(np.zeros(200), 0.01)
    forecast = reach(MODEL, LOG | {"p": p, "v": v, "u": 0 * U}, {"u": 1})
    assert forecast.tube.certified_steps == 0
    assert "not certified" in forecast.warnings[-1]
    assert "G.v.u" in forecast.warnings[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal": {"uu": "1"}}, "'uu'.*'u'"),
        ({"signal": {"u": "foo(t)"}}, "foo"),
        ({"box": {"p": (1, 0)}}, "low to high"),
        ({"box": {"q": (0, 1)}}, "'q'"),
        ({"horizon": -1}, "horizon"),
        ({"dt": 0}, "dt"),
        ({"horizon": 1e9}, "over 1,000,000 steps"),
        ({"max_width": {"p": 0}}, "positive"),
        ({"signal": {"u": 1}, "schedule": {"t": [0, 1], "u": [0, 0]}}, "replaces"),
    ],
)
def test_mistake_is_named(options, message):
    with pytest.raises(dn.ModelError, match=message):
        reach(MODEL, LOG, **options)


def test_plot_goes_on_the_callers_axes():
    forecast = reach(MODEL, LOG)
    ax = Figure().subplots()
    assert forecast.plot(ax, states=["v"]) == [ax]
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == forecast.tube.hi[:, 1].max()
