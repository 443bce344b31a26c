"""NumPy archives and PX4 ULog files."""

import sys
import zipfile

import numpy as np
import pytest
from log_writers import write_ulog

import datatanumba as dn
from datatanumba.offline import read_log

MODEL = {"states": ["z", "yaw"], "inputs": {"u": [-9.0, 9.0]}}
T = np.arange(10) / 4
ARRAYS = {"Time": T, "z": (2 * T).astype(np.float32), "yaw": T[:, None], "u": np.arange(10)}


def test_npz_reads_like_a_csv_and_ignores_what_it_does_not_need(tmp_path):
    np.savez_compressed(tmp_path / "log.npz", **ARRAYS, notes=np.array({"a": 1}), rate=4)
    log = read_log(tmp_path / "log.npz", MODEL)
    np.testing.assert_array_equal(np.column_stack((log.t, log.X, log.U)), np.outer(T, [1, 2, 1, 4]))


def test_dates_and_integer_epochs_keep_their_digits():
    nanoseconds = 1772421500123456789 + np.arange(10) * 250_000_000
    for times in (nanoseconds, nanoseconds.astype("datetime64[ns]")):
        np.testing.assert_array_equal(read_log(ARRAYS | {"Time": times}, MODEL).t, T)


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (T[:5], r"'z' has shape \(5,\)"),
        (T.astype(str), "not real numbers"),
        (T + 1j, "not real numbers"),
        (T.astype(object), "'z' holds object"),
    ],
)
def test_unusable_array_is_named(tmp_path, z, message):
    np.savez(tmp_path / "log.npz", **ARRAYS | {"z": z})
    with pytest.raises(dn.DataError, match=message):
        read_log(tmp_path / "log.npz", MODEL)


def test_truncated_npz_and_workbook_are_refused(tmp_path):
    path = tmp_path / "log.npz"
    np.savez(path, **ARRAYS)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(dn.DataError, match="damaged"):
        read_log(path, MODEL)
    with zipfile.ZipFile(tmp_path / "log.xlsx", "w") as workbook:
        workbook.writestr("xl/workbook.xml", "")
    with pytest.raises(dn.DataError, match="Export it as CSV"):
        read_log(tmp_path / "log.xlsx", MODEL)


PX4 = MODEL | {
    "columns": {
        "z": "-position.z",
        "yaw": {"from": "attitude.yaw", "unwrap": True},
        "u": "(motors.control[0] + motors.control[1]) / 2",
    }
}


@pytest.fixture
def flight(tmp_path):
    """Position at 10 Hz, a wrapping yaw at 33 Hz with a dropout, and motors at 100 Hz."""
    pytest.importorskip("pyulog")
    stamps = [us for us in range(1_010_000, 9_000_000, 30_000) if not 6.05e6 < us < 6.55e6]
    yaw = [(us, (5e-6 * us + np.pi) % (2 * np.pi) - np.pi) for us in stamps]
    motors = [(us, i % 2, 2) for i, us in enumerate(range(0, 8_010_000, 10_000))]
    position = [(us, -us / 1e6) for us in range(0, 9_000_000, 100_000)]
    topics = {
        "position": ("float z;", position),
        "attitude": ("float yaw;", yaw),
        "motors": ("float[2] control;", motors),
    }
    write_ulog(tmp_path / "flight.ulg", topics)
    return tmp_path / "flight.ulg"


def test_ulog_topics_share_the_slowest_states_clock(flight):
    log = read_log(flight, PX4)
    expected = np.r_[11:61, 66:81] / 10
    np.testing.assert_allclose(log.t, expected)
    np.testing.assert_allclose(log.X[:, 0], expected, atol=1e-6)
    np.testing.assert_allclose(log.X[:50, 1], 5 * expected[:50] - 2 * np.pi, atol=1e-5)
    np.testing.assert_allclose(log.U[:-1, 0], 1.25)
    assert (log.skipped, np.flatnonzero(~log.connected).tolist()) == (5, [0, 50])


def test_ulog_suggests_the_fields_of_a_missing_signal(flight):
    with pytest.raises(dn.DataError, match=r"No column for 'yaw'.*'attitude\.yaw'"):
        read_log(flight, MODEL)


def test_ulog_cut_in_mid_message_keeps_its_rows(flight):
    flight.write_bytes(flight.read_bytes()[:-5])
    assert read_log(flight, PX4).t[-1] == pytest.approx(7.9)


def test_foreign_ulog_is_refused(flight):
    flight.write_bytes(b"not a log at all, just text")
    with pytest.raises(dn.DataError, match="damaged ULog"):
        read_log(flight, PX4)


def test_missing_extra_names_the_remedy(flight, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(dn.DataError, match="pip install pyulog"):
        read_log(flight, PX4)
