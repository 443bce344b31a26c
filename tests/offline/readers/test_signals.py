"""From columns to a model's signals: names, expressions, windows, gaps and angles."""

import numpy as np
import pytest

import datatanumba as dn
from datatanumba.offline import read_log

MODEL = {"states": ["x"], "inputs": {"u": [-9.0, 9.0]}}
T = np.arange(20) / 4


def columns(**extra):
    return {"t": T, "x": T**2, "u": -T} | extra


def mapped(**table):
    return MODEL | {"constants": {"g": 9.81}, "columns": table}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Motor 1 [pwm]", T),
        ("motor 1", T),
        ("(motor_1 + M2) / 2", 2 * T),
        ("g * `m-3` + 1e1", 9.81 * 5 * T + 10),
        ("cos(q[1]) * pi", np.cos(2 * T) * np.pi),
        ("0.5", 0 * T + 0.5),
    ],
)
def test_columns_table_maps_and_derives_a_signal(text, expected):
    extra = {"Motor 1 [pwm]": T, "m2": 3 * T, "m-3": 5 * T, "q": np.column_stack((T, 2 * T))}
    log = read_log(columns(**extra), mapped(u=text))
    np.testing.assert_allclose(log.U[:, 0], expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("table", "error", "message"),
    [
        ({"u": "thrst / 2"}, dn.DataError, "'thrst'.*columns.u.*'thrust'"),
        ({"uu": "thrust"}, dn.ModelError, "columns.uu.*'u'"),
        ({"u": 3}, dn.ModelError, "columns.u must be"),
        ({"x": {"unwarp": True}}, dn.ModelError, "columns.x must be"),
        ({"u": {"unwrap": True}}, dn.ModelError, "cannot unwrap 'u'"),
        ({"u": "open(thrust)"}, dn.ModelError, "columns.u"),
        ({"u": "thrust +"}, dn.ModelError, "columns.u"),
    ],
)
def test_mistake_in_columns_table_is_named(table, error, message):
    with pytest.raises(error, match=message):
        read_log(columns(thrust=T), mapped(**table))


def test_time_can_be_derived():
    log = read_log({"ticks": 4 * T, "x": T, "u": T}, mapped(time="ticks / 4"))
    np.testing.assert_array_equal(log.t, T)


def test_names_that_differ_only_in_case_stay_apart():
    model = {"states": ["v", "V"], "inputs": {"T": [0.0, 99.0]}}
    log = read_log({"T": 3 * T, "V": 2 * T, "v": -T, "time": T}, model)
    np.testing.assert_array_equal(
        np.column_stack((log.t, log.X, log.U)), np.outer(T, [1, -1, 2, 3])
    )
    assert log.warnings == ()
    with pytest.raises(dn.DataError, match="No column for 'V'"):
        read_log({"T": T, "v": T, "time": T}, model)


def test_similar_column_is_pointed_out():
    assert "ignored the similar column 4 ('X')" in read_log(columns(X=T), MODEL).warnings[0]


def test_derivatives_and_actuator_values_are_optional():
    model = {"states": ["x", "y"], "inputs": {"u": [-9.0, 9.0]}, "lag": {"u": 0.1}}
    assert read_log(columns(y=T), model).Xdot is None
    log = read_log(columns(y=T, **{"Y Dot": 7 * T, "x_dot": T * np.nan, "u_actual": T}), model)
    np.testing.assert_array_equal(log.Xdot, np.column_stack((T * np.nan, 7 * T)))
    np.testing.assert_array_equal(log.acting[:, 0], T)


def test_state_named_like_a_derivative_is_a_state():
    log = read_log({"t": T, "x": T, "x_dot": 2 * T}, {"states": ["x", "x_dot"], "inputs": {}})
    assert log.Xdot is None
    np.testing.assert_array_equal(log.X[:, 1], 2 * T)


@pytest.mark.parametrize(
    ("shift", "window", "first"), [(0, 0, 1.0), (50, 50, 51.0), (2e9, 0, 1.0), (2e9, 2e9, 1.0)]
)
def test_window_is_on_the_logs_clock_or_counts_from_an_epochs_first_row(shift, window, first):
    log = read_log(columns(t=T + shift), MODEL, start=window + 1, end=window + 2)
    np.testing.assert_array_equal(log.t, first + T[:5])
    np.testing.assert_array_equal(log.X[:, 0], T[4:9] ** 2)


def test_empty_window_names_the_logs_span():
    with pytest.raises(dn.DataError, match=r"from 0 s to 4\.75 s"):
        read_log(columns(), MODEL, start=9)


def test_gap_is_not_bridged_but_uneven_sampling_is():
    steps = np.resize([0.01, 0.02, 0.035], 20)
    steps[7] = 3.0
    log = read_log(columns(t=np.cumsum(steps)), MODEL)
    assert np.flatnonzero(~log.connected).tolist() == [0, 7]
    assert "row 8" in log.warnings[0]
    assert read_log(columns(t=np.cumsum(steps)), MODEL, max_gap=4).connected[1:].all()


def test_angle_is_unwrapped_on_request_and_suspected_otherwise():
    t = np.arange(200) / 10
    data = {"t": t, "x": (t + np.pi) % (2 * np.pi) - np.pi, "u": t / 9}
    assert "--unwrap x" in read_log(data, MODEL).warnings[0]
    degrees = {"t": t, "yaw [deg]": np.degrees(data["x"]), "u": t / 9}
    in_degrees = read_log(degrees, mapped(x={"from": "yaw", "unwrap": True}))
    np.testing.assert_allclose(in_degrees.X[:, 0], np.degrees(t), atol=1e-9)
    np.testing.assert_allclose(read_log(data, MODEL, unwrap=["x"]).X[:, 0], t, atol=1e-12)


def test_mask_leaves_a_gap_where_rows_were_removed():
    log = read_log(columns(), MODEL)
    assert np.flatnonzero(~log[(T < 1) | (T > 2)].connected).tolist() == [0, 4]
