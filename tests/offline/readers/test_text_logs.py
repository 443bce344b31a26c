"""Logs as people save them give the clean file's numbers, or an error that locates the cause."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import datatanumba as dn
from datatanumba.offline import read_log
from datatanumba.offline._readers.formats import text as _text

MODEL = {"states": ["x", "vx"], "inputs": {"u": [-9.0, 9.0]}}
VALUES = np.array([[i / 8, 1.5 - i / 4, 0.5 + i * 1.125, (-1) ** i * 2.25] for i in range(12)])
HEADER = "t,x,vx,u"
ROWS = [",".join(map(repr, row)) for row in VALUES.tolist()]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, model=MODEL, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, model, **options)

    return read


def each_line(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


def with_header(header):
    return CLEAN.replace(HEADER, header)


def with_times(write, header="t"):
    rows = (write(t) + row[row.index(",") :] for t, row in zip(VALUES[:, 0], ROWS, strict=True))
    return "\n".join([f"{header},x,vx,u", *rows]) + "\n"


def with_row(index, row):
    return CLEAN.replace(ROWS[index], row)


def at(t):
    return datetime(2024, 12, 31, 23, 59, 59) + timedelta(seconds=t)


def table(log):
    return np.column_stack((log.t, log.X, log.U))


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ACCENTED = "Essai n°3, café\n" + with_header("t,x [µm],vx [m/s²],u")
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": ACCENTED.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-16 big-endian with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Western code page": ACCENTED.encode("cp1252"),
    "Cyrillic code page": ("Полёт 3\n" + with_header("t,x [м],vx [м/с],u")).encode("cp1251"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "spaces around separators": CLEAN.replace(",", " , "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 3),
    "no final line end": CLEAN.rstrip(),
    "letter case": with_header("Time,X,VX,U"),
    "spaces in headers": with_header(" t , x,V x ,u "),
    "units": with_header("time (s),x[m],vx [m/s],u [-]"),
    "row of units": with_header(HEADER + "\ns,m,m/s,N"),
    "title": "Flight 7\n\n" + CLEAN,
    "title that names signals": "Log of t x vx u\nt,x,vx,u are logged\n" + CLEAN,
    "metadata": "rate,100\nu,5\ndate,2024-01-01\n,,,\n" + CLEAN,
    "comments": '# a "quote\n% b\n' + with_row(4, "# note, 1\n" + ROWS[4]) + "// end\n",
    "commented header": "# " + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "empty rows": with_row(4, "\n  \n,,,\n" + ROWS[4]) + "\n\n",
    "extra column": each_line(lambda line: f'"a, b",{line}'),
    "extra column with line ends": with_header(HEADER + ",note").replace("25\n", '25,"a\nb"\n'),
    "reordered": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "trailing separator": each_line(lambda line: line + ","),
    "trailing separator in the header": with_header(HEADER + ","),
    "trailing separator in the rows": CLEAN.replace("25\n", "25,\n"),
    "NUL in a note": each_line(lambda line: line + ",a").replace(",a", ",a\0", 2),
    "minus sign": CLEAN.replace("-", "−"),
    "zeros after a power cut": CLEAN + "\0" * 500,
    "epoch": with_times(lambda t: f"{1772421500.1 + t:.3f}"),
    "milliseconds": with_times(lambda t: f"{1000 * t:.0f}", "t [ms]"),
    "epoch nanoseconds": with_times(lambda t: str(1772421500123456789 + int(t * 1e9)), "t [ns]"),
    "ISO": with_times(lambda t: at(t).isoformat()),
    "ISO with a space": with_times(lambda t: str(at(t)), "timestamp"),
    "ISO in UTC": with_times(lambda t: at(t).isoformat() + "Z"),
    "ISO in a changing zone": with_times(
        lambda t: (at(t) + timedelta(hours=int(t))).isoformat() + f"+0{int(t)}:00"
    ),
    "time of day": with_times(lambda t: f"12:00:{t:06.3f}"),
}


@pytest.fixture(params=["short", "long"])
def any_length(request, monkeypatch):
    """A long file is first tried by a quicker reader, which must change nothing."""
    if request.param == "long":
        monkeypatch.setattr(_text, "_LONG", 1)
        monkeypatch.setattr(_text, "_PLAIN_CELLS", 20)


@pytest.mark.usefixtures("any_length")
@pytest.mark.parametrize("form", FORMS)
def test_saved_form_gives_the_clean_result(read, form):
    log = read(FORMS[form])
    np.testing.assert_array_equal(table(log), VALUES)
    assert log.connected.tolist() == [False] + [True] * 11
    assert (log.skipped, log.warnings) == (0, ())


BROKEN = {
    "missing column": (with_header("t,x,vel_x,u"), r"line 1: No column for 'vx'.*'vel_x'"),
    "no known column": (with_header("zeit,px,pvx,uu"), r"line 1: No column for 't'.*'pvx'"),
    "duplicate": ("# a\n" + each_line(lambda s: s + "," + s.split(",")[1]), r"line 2.* 2 .* 5 "),
    "duplicate in two units": (with_header("t,x [m],x [ft],u"), "duplicate columns"),
    "text": (with_row(3, "0.375,0.75,fast,1"), r"line 5, column 3 \('vx'\): 'fast'"),
    "text in the first row": (with_row(0, "0,a,1,1"), r"line 2, column 2 \('x'\)"),
    "text in the last row": (with_row(11, "2,1,1,off").rstrip(), r"line 13, column 4"),
    "Python literal": (with_row(3, "0.375,1_0,1,1"), r"line 5, column 2"),
    "spreadsheet error": (with_row(3, "#DIV/0!,1,1,1"), r"line 5, column 1"),
    "backwards": (
        "\n".join([HEADER, *ROWS[::-1], ""]),
        r"line 3, column 1 \('t'\): time runs back",
    ),
    "same time": (with_row(3, "0.25,1,1,1"), r"line 5, column 1 \('t'\): the time is the same"),
    "short row": (with_row(3, "0.375,1,1"), r"line 5, column 4 \('u'\): the row ends"),
    "unquoted decimal commas": (CLEAN.replace(".", ","), r"line 2, column 5.*semicolons"),
    "open quote": (with_row(3, '0.375,1,1,"1'), r"line 5: a quote is never closed"),
    "huge value": (with_row(3, "0.375,1e300,1,1"), r"line 5, column 2.*limit"),
    "local date": (with_times(lambda t: f"01/02/2024 10:00:{t:05.2f}"), r"line 2, column 1.*ISO"),
    "mixed zones": (with_times(lambda t: at(t).isoformat() + "Z" * int(t)), r"line 10.*zone"),
    "thousands or decimal": ("t\tx\tvx\tu\n0\t1,234\t1\t1\n1\t2\t1\t1\n", r"line 2, column 2"),
    "thousands among commas": ("t;x;vx;u\n0;1.234;0,5;1\n1;2;1;1\n", r"column 2.*--decimal"),
    "empty column": (re.sub(r",-?2\.25", ",", CLEAN), r"column 4 \('u'\).*no value"),
    "no header": ("\n".join(ROWS), "line 1: found no header"),
    "only a header": (HEADER + "\n", "no rows"),
    "one row": (f"{HEADER}\n{ROWS[0]}\n", "1 usable row"),
    "empty": ("", "is empty"),
    "binary": (bytes(range(256)) * 4, "not a text"),
    "compressed": (b"\x1f\x8b\x08\x00", "compressed"),
    "endless line": (CLEAN + "1" * 2**21, r"line 14: longer than the limit"),
}


@pytest.mark.usefixtures("any_length")
@pytest.mark.parametrize("fault", BROKEN)
def test_broken_file_is_refused_with_its_place(read, fault):
    content, message = BROKEN[fault]
    with pytest.raises(dn.DataError, match=rf"log\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(("decimal", "x"), [(",", 1.234), (".", 1234.0)])
def test_stated_decimal_mark_settles_the_ambiguity(read, decimal, x):
    assert read(BROKEN["thousands or decimal"][0], decimal=decimal).X[0, 0] == x


@pytest.mark.parametrize("cell", ["", " ", "NaN", "nan", "inf", "n/a", "#N/A", "null"])
@pytest.mark.parametrize("column", range(4))
def test_row_with_a_hole_is_skipped_counted_and_not_bridged(read, cell, column):
    cells = ROWS[3].split(",")
    cells[column] = cell
    log = read(with_row(3, ",".join(cells)))
    np.testing.assert_array_equal(table(log), np.delete(VALUES, 3, axis=0))
    assert log.skipped == 1
    assert np.flatnonzero(~log.connected).tolist() == [0, 3]
    assert re.search(rf"line 5, column {column + 1} .*skipped 1 row", log.warnings[0])


@pytest.mark.parametrize(
    "tail", ["1.5", "1.5,2,", "1.5,2,3,", "1.5,2,3,-", "1.5,2,3,1e", "1.5,2\n"]
)
def test_half_written_last_line_is_skipped_and_counted(read, tail):
    log = read(CLEAN + tail)
    np.testing.assert_array_equal(table(log), VALUES)
    assert log.skipped == 1
    assert "line 14" in log.warnings[0]


@pytest.mark.parametrize(("form", "lost"), [("{:.6f}", 1), ("{:.6e}", 1), ("{!r}", 9)])
def test_last_number_that_lost_digits_is_not_misread(read, form, lost):
    values = np.random.default_rng(0).uniform(1, 2, 60).tolist()
    text = "\n".join([HEADER, *(f"{i},0,0,{form.format(u)}" for i, u in enumerate(values))])
    assert len(read(text)) == 60
    assert len(read(text[:-lost])) == 59


def test_row_written_twice_is_skipped_without_a_gap(read):
    log = read(with_row(3, f"{ROWS[3]}\n{ROWS[3]}"))
    np.testing.assert_array_equal(table(log), VALUES)
    assert (log.skipped, log.connected[1:].all()) == (1, True)


def test_epoch_costs_no_digits_of_the_step(read):
    log = read(with_times(lambda t: f"1772421500.{round(t * 8):09d}"))
    np.testing.assert_array_equal(log.t, np.arange(12) / 1e9)
    assert log.origin == 1772421500


def test_date_becomes_the_origin(read):
    assert read(FORMS["ISO in UTC"]).origin == at(0).replace(tzinfo=UTC).timestamp()


def test_epoch_milliseconds_with_no_unit_are_converted_aloud(read):
    log = read(with_times(lambda t: str(1772421500000 + int(1000 * t))))
    np.testing.assert_array_equal(log.t, VALUES[:, 0])
    assert "epoch ms" in log.warnings[0]


def test_spreadsheet_date_is_not_taken_for_seconds_silently(read):
    def serial(t):
        return repr(45323.5 + float(t) / 86400)

    assert "[days]" in read(with_times(serial)).warnings[0]
    np.testing.assert_allclose(read(with_times(serial, "t [days]")).t, VALUES[:, 0], atol=1e-5)


def test_stated_encoding_matches_names_outside_ascii(read):
    model = MODEL | {"columns": {"u": "тяга"}}
    log = read(with_header("t,x,vx,Тяга").encode("cp1251"), model, encoding="cp1251")
    np.testing.assert_array_equal(table(log), VALUES)


def test_values_and_line_numbers_survive_block_boundaries(read, monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK_CELLS", 1)
    rows = [f"{i},{i},0,0" for i in range(1000)]
    assert read("\n".join([HEADER, *rows])).X[:, 0].tolist() == list(range(1000))
    rows[777] = "777,oops,0,0"
    with pytest.raises(dn.DataError, match="line 779, column 2"):
        read("\n".join([HEADER, *rows]))


def test_too_many_rows_are_refused_before_parsing(read):
    with pytest.raises(dn.DataError, match="limit of 5,000,000 rows"):
        read(HEADER + "\n" + "x\n" * 5_100_000)


def test_too_large_a_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**31 + 1)
    with pytest.raises(dn.DataError, match="limit of 2 GiB"):
        read_log(tmp_path / "huge.csv", MODEL)
