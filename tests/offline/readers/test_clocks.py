"""Clocks are read right or asked about, and no row is dropped in silence."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from log_writers import write_ulog

import datatanumba as dn
from datatanumba.offline import read_log

MODEL = {"states": ["v"], "inputs": {"u": [-9.0, 9.0]}}
STEP = np.arange(200)
T = STEP / 100
SIGNALS = {"v": np.sin(T), "u": STEP // 10 / 4}


@pytest.mark.parametrize(
    ("header", "ticks"),
    [
        ("time_ms", 1e3),
        ("TimeMS", 1e3),
        ("time_boot_ms", 1e3),
        ("millis", 1e3),
        ("TimeUS", 1e6),
        ("timeus", 1e6),
        ("t_usec", 1e6),
        ("stampNs", 1e9),
        ("Time_s", 1),
        ("time_min", 1 / 60),
        ("__time", 1),
    ],
)
@pytest.mark.parametrize("mapped", [False, True])
def test_unit_in_the_name_is_used(header, ticks, mapped):
    model = MODEL | {"columns": {"t": header} if mapped else {}}
    log = read_log({header: (T + 500) * ticks} | SIGNALS, model)
    np.testing.assert_allclose(log.t, T + 500, rtol=1e-14)
    assert log.warnings == ()


def test_expression_is_not_converted_twice():
    log = read_log({"time_ms": 1000 * T} | SIGNALS, MODEL | {"columns": {"t": "time_ms / 1000"}})
    np.testing.assert_allclose(log.t, T)


@pytest.mark.parametrize("names", [("time", "loopIteration"), ("timestamp", "timestamp_sample")])
def test_dialect_gives_the_unit(names):
    log = read_log(dict.fromkeys(names, 500_000_000 + 10_000 * STEP) | SIGNALS, MODEL)
    np.testing.assert_allclose(log.t, 500 + T)


@pytest.mark.parametrize("first", [0, 13_550_000, 1_500_000_000])
def test_clock_that_is_unlikely_to_be_in_seconds_is_asked_about(first):
    columns = {"timestamp": first + 10_000 * STEP} | SIGNALS
    with pytest.raises(dn.DataError, match="--time-unit"):
        read_log(columns, MODEL)
    np.testing.assert_allclose(read_log(columns, MODEL, time_unit="us").t, first / 1e6 + T)
    stated = read_log(columns, MODEL | {"columns": {"t": {"unit": "us"}}})
    np.testing.assert_allclose(stated.t, first / 1e6 + T)


@pytest.mark.parametrize("step", [1, 4, 3600])
def test_slow_clock_is_taken_for_seconds_aloud(step):
    log = read_log({"t": step * STEP} | SIGNALS, MODEL)
    assert log.period == step
    assert "--time-unit" in log.warnings[0]
    assert read_log({"t": step * STEP} | SIGNALS, MODEL, time_unit="s").warnings == ()


def test_period_stands_in_for_the_time():
    with pytest.raises(dn.DataError, match="--period"):
        read_log(SIGNALS, MODEL)
    for columns in (SIGNALS, SIGNALS | {"t": STEP // 50}):
        np.testing.assert_allclose(read_log(columns, MODEL, period=0.01).t, T)
    np.testing.assert_allclose(read_log(SIGNALS, MODEL | {"columns": {"t": {"period": 0.01}}}).t, T)


@pytest.mark.parametrize(
    "options", [{"period": 0}, {"period": "a"}, {"time_unit": "x"}, {"period": 1, "time_unit": "s"}]
)
def test_bad_clock_option_is_refused(options):
    with pytest.raises(dn.ModelError, match=r"period|unit"):
        read_log({"t": T} | SIGNALS, MODEL, **options)


@given(st.integers(1, 196), st.integers(1, 3), st.sampled_from([0.0, 3.0, 1e6]), st.booleans())
def test_stray_stamps_cost_only_their_own_rows(row, length, stamp, epoch):
    t = T + 10 + 1.7e9 * epoch
    t[row : row + length] = stamp * (1 + 1.7e3 * epoch)
    log = read_log({"t": t} | SIGNALS, MODEL)
    np.testing.assert_array_equal(log.X[:, 0], np.delete(SIGNALS["v"], range(row, row + length)))
    assert log.skipped == length
    assert not log.connected[row]
    assert "stray timestamp" in log.warnings[0]


def test_swapped_rows_lose_one():
    order = np.r_[:50, 51, 50, 52:200]
    log = read_log({name: x[order] for name, x in ({"t": T} | SIGNALS).items()}, MODEL)
    assert (len(log), log.skipped) == (199, 1)
    np.testing.assert_array_equal(log.X[:, 0], np.sin(log.t))


def test_time_that_starts_over_starts_a_run(tmp_path):
    run = "t,v,u\n" + "".join(f"{t},{2 * t},0\n" for t in T)
    (tmp_path / "log.csv").write_text(run * 3)
    log = read_log(tmp_path / "log.csv", MODEL, start=1)
    np.testing.assert_array_equal(log.t, np.tile(T[100:], 3))
    assert np.flatnonzero(~log.connected).tolist() == [0, 100, 200]
    assert log.skipped == 0 and "3 runs" in log.warnings[0]


def merged(**streams):
    """One row for each time, with empty cells, as PlotJuggler exports."""
    t = np.unique(np.concatenate([times for times, _ in streams.values()]))
    columns = {"t": t / 1e6}
    for name, (times, values) in streams.items():
        columns[name] = np.full(len(t), np.nan)
        columns[name][np.searchsorted(t, times)] = values
    return columns


@pytest.fixture(params=["merged columns", "topics"])
def read_streams(request, tmp_path):
    def read(model=MODEL, **streams):
        if request.param == "merged columns":
            return read_log(merged(**streams), model)
        pytest.importorskip("pyulog")
        topics = {name: ("double x;", list(zip(*s, strict=True))) for name, s in streams.items()}
        write_ulog(tmp_path / "log.ulg", topics, "d")
        return read_log(tmp_path / "log.ulg", model | {"columns": {n: f"{n}.x" for n in streams}})

    return read


US = 10_000 * STEP


def test_slow_command_is_averaged_over_each_step(read_streams):
    log = read_streams(v=(US, T), u=(US[::10] + 2500, STEP[:20] / 4))
    np.testing.assert_allclose(log.t, T[1:])
    expected = SIGNALS["u"] - (STEP % 10 == 0) / 16
    np.testing.assert_allclose(log.U[:, 0], expected[1:])
    assert any("starts at t = 0.0025 s, which leaves out 1 row" in w for w in log.warnings)


def test_fast_state_is_interpolated_onto_the_slow_one(read_streams):
    model = MODEL | {"states": ["v", "p"]}
    log = read_streams(model, v=(US, 3 * T), p=(US[:-5:5] + 4000, T[:-5:5]), u=(US, 0 * T))
    np.testing.assert_allclose(log.X[:, 0], 3 * (T[:-5:5] + 0.004))
    assert log.connected[1:].all()


def test_command_that_stops_early_is_named(read_streams):
    log = read_streams(v=(US, T), u=(US[:100:2], T[:100:2]))
    assert len(log) == 100
    assert any(
        "u" in w and "ends at t = 0.98 s, which leaves out 100 rows" in w for w in log.warnings
    )


def test_command_holds_through_a_silence_and_a_measurement_does_not(read_streams):
    sent = np.r_[0:50:2, 150:200:2]
    log = read_streams(v=(US, T), u=(US[sent], T[sent]))
    assert log.connected[1:].all() and (log.U[48:150, 0] == 0.48).all()
    assert any("taken to hold, in 101 rows" in w for w in log.warnings)
    model = MODEL | {"states": ["v", "p"]}
    log = read_streams(model, v=(US[::4], T[::4]), p=(US[sent], T[sent]), u=(US, T))
    assert (len(log), log.skipped) == (25, 25)
    assert any("so skipped 25 rows" in w for w in log.warnings)


def test_silence_of_a_command_that_is_sent_regularly_is_a_gap(read_streams):
    sent = np.r_[0:50:2, 150:200:2]
    log = read_streams(v=(US, T), u=(US[sent], SIGNALS["u"][sent]))
    assert (len(log), log.skipped) == (99, 101)
    assert any("silent for up to 1.02 s" in w and "skipped 101 rows" in w for w in log.warnings)
