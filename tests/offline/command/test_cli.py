"""The commands, their files and their exit statuses."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from datatanumba.offline.cli import main

ROOT = Path(__file__).resolve().parents[3]
PAIR = "model.toml second.csv"


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    assert main(["example", str(folder)]) == 0
    files = [str(folder / name) for name in ("pendulum.toml", "first.csv", "model.toml")]
    assert main(["calibrate", *files[:2], "--out", files[2]]) == 0
    return folder


@pytest.fixture
def run(example, tmp_path, monkeypatch, capsys):
    shutil.copytree(example, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line):
        capsys.readouterr()
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def files():
    return {p.as_posix(): p.read_bytes() for p in Path().rglob("*") if p.is_file()}


def test_tutorial_runs_as_written(run):
    tutorial = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    commands = re.findall(r"^datatanumba (.*)", tutorial, re.M)
    assert {line.split()[0] for line in commands} == {
        "example",
        "columns",
        "calibrate",
        "replay",
        "reach",
    }
    for line in commands:
        assert run(line)[0] == 0, line
    (code,) = re.findall(r"```python\n(.*?)```", tutorial, re.S)
    script = f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{code}"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
    for name in re.findall(r"demo/[\w.]+\w", tutorial):
        assert Path(name).stat().st_size > 0


def test_example_in_the_help_runs(run):
    for line in re.findall(r"^  datatanumba (.*)", run("--help")[1], re.M):
        assert run(line)[0] == 0, line
    assert Path("second_reach.csv").exists()


@pytest.mark.parametrize("command", ["calibrate", "replay", "reach", "example", "columns"])
def test_each_help_has_an_example(run, command):
    status, out, _ = run(f"{command} --help")
    assert status == 0
    assert f"example:\n  datatanumba {command} " in out


def test_replay_json_stands_alone_and_warnings_go_to_stderr(run):
    with Path("second.csv").open("a") as log:
        log.write("30.00,0.1")
    status, out, err = run(f"replay {PAIR} --json")
    summary = json.loads(out)
    assert (status, summary["rows"], summary["skipped_rows"]) == (0, 3000, 1)
    assert summary["coverage"].keys() == summary["median_width"].keys() == {"angle", "rate"}
    assert "line 3002: skipped 1 half-written" in err


def test_calibrate_says_that_estimates_are_assumptions(run):
    status, out, _ = run("calibrate pendulum.toml first.csv --end 5")
    assert status == 0
    assert "assumptions, not proofs" in out
    assert "Replayed 501 rows" in out
    assert Path("pendulum_calibrated.toml").exists()


@pytest.mark.parametrize(
    ("line", "written"),
    [
        (f"replay {PAIR}", {"second_replay.png"}),
        (f"replay {PAIR} --out a/b.svg", {"a/b.svg"}),
        (f"replay {PAIR} --out b.csv", {"b.csv", "b.png"}),
        (f"replay {PAIR} --out a", {"a/replay.csv", "a/replay.png", "a/replay.json"}),
        (f"reach {PAIR}", {"second_reach.csv", "second_reach.png"}),
        (f"reach {PAIR} --out b.json", {"b.csv", "b.png", "b.json"}),
    ],
)
def test_out_chooses_the_files(run, line, written):
    before = files()
    assert run(f"{line} --end 2")[0] == 0
    assert files().keys() - before.keys() == written


def test_tube_file_holds_the_reported_bounds_exactly(run):
    _, out, _ = run(f"reach {PAIR} --box angle=-0.1:0.1 --box rate=0 --out tube.csv --json")
    tube = np.genfromtxt("tube.csv", delimiter=",", names=True)
    assert tube[0].tolist()[1:] == pytest.approx((-0.1, 0.1, 0, 0))
    assert [tube["rate_lo"][-1], tube["rate_hi"][-1]] == json.loads(out)["final_box"]["rate"]


def test_replay_sets_tubes_beside_least_squares(run):
    assert "Replayed 402 rows" in run("calibrate pendulum.toml first.csv second.csv --end 2")[1]
    assert "20 tubes of 0.2 s" in run(f"replay {PAIR} --horizon 0.2 --starts 20")[1]
    tubes = json.loads(run(f"replay {PAIR} --horizon 0.2 --starts 20 --json")[1])["tubes"]
    assert (tubes["steps"], tubes["coverage"]["rate"]) == (20, 1)
    assert tubes["least_squares"]["fitted_to"] == "calibration"


def test_failed_check_exits_with_1(run):
    assert run(f"replay {PAIR} --min-coverage 0.97")[0] == 0
    with Path("second.csv").open("a") as log:
        log.write("30.00,9.0,9.0,0.0\n")
    assert run(f"replay {PAIR} --min-coverage 1")[0] == 1


def test_model_file_may_have_a_byte_order_mark_and_crlf(run):
    expected = run("calibrate pendulum.toml first.csv --end 3 --json")
    text = Path("pendulum.toml").read_text().replace("\n", "\r\n")
    Path("pendulum.toml").write_bytes(text.encode("utf-8-sig"))
    assert run("calibrate pendulum.toml first.csv --end 3 --json") == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("calibrate pendulum.toml first.csv --out pendulum.toml", "never overwritten"),
        ("calibrate pendulum.toml first.csv --out ./first.csv", "never overwritten"),
        (f"reach {PAIR} --out second.png", "never overwritten"),
        (f"reach {PAIR} --schedule first.csv --out first.csv", "never overwritten"),
        (f"replay {PAIR} --out link.csv", "never overwritten"),
        (f"replay {PAIR} --out first.csv/a.png", "not a writable folder"),
        (f"replay {PAIR} --out a.docx", "ending in"),
        ("example .", "exists already"),
        ("replay model.toml absent.csv", "absent.csv"),
        ("replay absent.toml second.csv", "absent.toml"),
        ("replay model.toml .", "not a regular file"),
        ("replay second.csv model.toml", "second.csv"),
        ("replay pendulum.toml second.csv", "calibrate"),
        (f"replay {PAIR} --capacity 0", "capacity"),
        (f"replay {PAIR} --horizon 0", "horizon"),
        (f"replay {PAIR} --horizon 99", "Shorten the horizon"),
        (f"replay {PAIR} --horizon 1 --starts 0", "starts"),
        (f"replay {PAIR} --starts 5", "--horizon"),
        (f"replay {PAIR} --sheet a", "no Excel workbook"),
        ("calibrate pendulum.toml first.csv --horizon 99", "shorter than the horizon"),
        ("calibrate pendulum.toml first.csv second.csv --out second.csv", "never overwritten"),
        (f"replay {PAIR} --start 9 --end 1", "window"),
        (f"replay {PAIR} --start nan", "finite"),
        (f"replay {PAIR} --unwrap torque", "cannot unwrap"),
        (f"replay {PAIR} --encoding klingon", "encoding"),
        (f"reach {PAIR} --signal 1", "INPUT=EXPRESSION"),
        (f"reach {PAIR} --signal torque=1 --signal torque=2", "twice"),
        (f"reach {PAIR} --offset torque=1:-1", "torque"),
    ],
)
def test_bad_input_exits_with_2_and_touches_nothing(run, line, message):
    Path("link.csv").symlink_to("second.csv")
    before = files()
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err
    assert files() == before


def test_module_runs_as_a_program():
    command = [sys.executable, "-m", "datatanumba", "replay", "absent.toml", "absent.csv"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 2
    assert done.stderr.startswith("datatanumba: error: ")
