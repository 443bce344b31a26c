"""One run reads the same in every format, and a file that cannot be read says why in one line."""

import gzip
import json
import lzma
import struct
import sys
import zlib

import numpy as np
import pytest
from log_writers import WRITERS, csv_bytes

import datatanumba as dn
from datatanumba.offline import read_log
from datatanumba.offline._readers.formats import packed
from datatanumba.offline.cli import main

MODEL = {"states": ["v"], "inputs": {"u": [-1.0, 1.0]}}
# Multiples of 1/1024 survive single precision.
RUN = {"t": np.arange(120) / 100} | dict(
    zip("vu", np.random.default_rng(0).integers(-1024, 1024, (2, 120)) / 1024, strict=True)
)


def written(folder, name):
    return folder / name, MODEL | {"columns": WRITERS[name](folder / name, RUN) or {}}


@pytest.mark.parametrize("name", WRITERS)
def test_same_run_gives_the_same_log(tmp_path, name):
    log = read_log(*written(tmp_path, name))
    np.testing.assert_allclose(log.t, RUN["t"], rtol=0, atol=1e-15)
    np.testing.assert_array_equal(log.X[:, 0], RUN["v"])
    np.testing.assert_array_equal(log.U[:, 0], RUN["u"])
    assert log.connected[1:].all()
    assert (log.skipped, log.warnings) == (0, ())


@pytest.mark.parametrize("name", WRITERS)
def test_columns_lists_the_signal_with_its_rate(tmp_path, capsys, name):
    path, model = written(tmp_path, name)
    assert main(["columns", str(path), "--json"]) == 0
    listed = {c["name"].split(" ")[0]: c for c in json.loads(capsys.readouterr().out)["columns"]}
    speed = listed[model["columns"].get("v", "v")]
    assert (speed["samples"], speed["rate"]) == (120, 100)


@pytest.mark.parametrize("name", [name for name in WRITERS if "." in name])
def test_damaged_file_is_read_in_part_or_refused_in_one_line(tmp_path, capfd, name):
    path, model = written(tmp_path, name)
    whole, noticed = path.read_bytes(), 0
    third = len(whole) // 3
    noise = np.random.default_rng(0).bytes(third)
    for content in (whole[:9], whole[: 2 * third + 1], whole[:third] + noise + whole[2 * third :]):
        path.write_bytes(content)
        try:
            log = read_log(path, model)
        except dn.DataError as error:
            assert name in str(error) and "\n" not in str(error)
            noticed += 1
        else:
            assert set(log.X[:, 0]) <= set(RUN["v"]) or log.warnings
    assert noticed
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("run.parquet", "pyarrow.parquet", "pyarrow"),
        ("run.mat", "scipy.io", "scipy"),
        ("run_73.mat", "h5py", "h5py"),
        ("run.xlsx", "openpyxl", "openpyxl"),
        ("run.mcap", "rosbags.highlevel", "rosbags"),
    ],
)
def test_missing_extra_names_the_remedy(tmp_path, monkeypatch, name, module, package):
    path, model = written(tmp_path, name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dn.DataError, match=f"extra: pip install {package}$"):
        read_log(path, model)


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress])
def test_compressed_file_past_the_limit_is_refused_early(tmp_path, monkeypatch, compress):
    """Its lines are too long for the limit on rows to come first."""
    mebibyte = (b"1," * 2**11 + b"1\n") * 256
    (tmp_path / "huge").write_bytes(compress(mebibyte) * 8000)
    sizes = []
    check = packed.check_unpacked
    monkeypatch.setattr(packed, "check_unpacked", lambda *a: (sizes.append(a[1]), check(*a)))
    with pytest.raises(dn.DataError, match="unpacks to over the limit of 2 GiB"):
        read_log(tmp_path / "huge", MODEL)
    assert sizes[-2] < 2**29


def test_matlab_variable_past_the_limit_is_refused_unread(tmp_path):
    path, model = written(tmp_path, "run.mat")
    variable = zlib.compress(struct.pack("<II", 14, 3 * 2**30))
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(variable)) + variable)
    with pytest.raises(dn.DataError, match="limit of 2 GiB"):
        read_log(path, model)


def test_compressed_binary_log_asks_to_be_unpacked(tmp_path):
    path, model = written(tmp_path, "run.BIN")
    path.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(dn.DataError, match="Unpack it first"):
        read_log(path, model)


def test_compressed_text_keeps_its_encoding_and_line_numbers(tmp_path):
    text = csv_bytes(RUN).decode().replace("0.03,", "0.03,x", 1)
    (tmp_path / "log").write_bytes(gzip.compress(text.encode("utf-16")))
    with pytest.raises(dn.DataError, match="line 5, column 2"):
        read_log(tmp_path / "log", MODEL)


def test_sheet_is_asked_for_where_two_could_be_the_log(tmp_path):
    path, model = written(tmp_path, "run.xlsx")
    book = pytest.importorskip("openpyxl").load_workbook(path)
    book.copy_worksheet(book["Data"])["B5"] = 7
    book.save(path)
    with pytest.raises(dn.DataError, match="'Data', 'Data Copy' with --sheet"):
        read_log(path, model)
    assert read_log(path, model, sheet="Data Copy").X[0, 0] == 7


def test_message_with_no_length_does_not_hang_the_reader(tmp_path):
    path, model = written(tmp_path, "run.BIN")
    path.write_bytes(path.read_bytes().replace(b"\x02\x13RCOU", b"\x02\x00RCOU"))
    with pytest.raises(dn.DataError, match="damaged ArduPilot"):
        read_log(path, model)


def test_telemetry_recovers_after_damage_and_says_so(tmp_path):
    path, model = written(tmp_path, "run.tlog")
    whole = path.read_bytes()
    path.write_bytes(whole[:3000] + whole[3011:])
    log = read_log(path, model)
    assert len(log) >= 118 and set(log.X[:, 0]) <= set(RUN["v"])
    assert "damaged bytes" in log.warnings[0]


@pytest.mark.parametrize(("end", "rows"), [(b"0,125 \r\n", 121), (b"0,125", 121), (b"0,1", 120)])
def test_last_line_of_a_labview_file_is_kept_unless_it_is_cut(tmp_path, end, rows):
    path = tmp_path / "run.lvm"
    WRITERS["one_time.lvm"](path, RUN | {"u": np.full(120, 0.375)})
    path.write_bytes(path.read_bytes().replace(b"\r\n", b" \r\n") + b"1,2\t0,5\t" + end)
    log = read_log(path, MODEL)
    assert (len(log), log.skipped) == (rows, 121 - rows)
