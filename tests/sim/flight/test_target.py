"""The exported flight code, on an emulated Cortex-M7. One export serves all of these."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from sim.flying import read_log

from datatanumba._export.toolchains import TOOLCHAINS
from firmware_sim import _scenario
from firmware_sim._commands import export
from firmware_sim._firmware import emulated
from firmware_sim.cli import main

M7 = TOOLCHAINS["cortex-m7"]


@pytest.mark.skipif(bool(M7.missing()), reason=str(M7.missing()))
def test_the_default_flight_is_exported_and_flown_on_the_target(tmp_path, monkeypatch, capsys):
    built = []
    build = export.build_flight_library

    def build_once(*arguments):
        built[:] = built or [build(*arguments)]
        return dict(built[0][0]), built[0][1]

    monkeypatch.setattr(export, "build_flight_library", build_once)
    monkeypatch.setattr(emulated, "build_flight_library", build_once)
    monkeypatch.setattr(emulated, "cache_folder", lambda: str(tmp_path))

    folder = tmp_path / "library"
    assert main(["export", "--out", str(folder)]) == 0
    report = json.loads((folder / "dtn_report.json").read_text())
    assert report["code"] < 512_000 and report["ram"] < 160_000
    for program, words in (("main", "motor 4 at"), ("selftest", "passed")):
        command = M7.build(folder, [f"{program}.c", "libdtn.a"], folder / program)
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0 and words in done.stdout, done.stdout
    figures = dict(line.split(": ") for line in done.stdout.splitlines() if ": " in line)
    assert int(figures["certified"]) > 100 and int(figures["stack used"]) <= report["stack"]

    capsys.readouterr()
    options = ["fly", "--in-process", "--json", "--out"]
    assert main([*options, str(tmp_path / "target"), "--target", "cortex-m7"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["completed"] and summary["landed"] and summary["model_changes"] == 1
    assert summary["enclosure_violations"] == 0 and summary["certified_share_after_1s"] > 0.9
    assert 10_000 < summary["instructions"]["p50"] <= summary["instructions"]["max"] < 1_000_000
    assert main([*options, str(tmp_path / "host")]) == 0
    on_target, on_host = read_log(tmp_path / "target"), read_log(tmp_path / "host")
    # The link rounds to single precision, so the closed loops may part by its last bit.
    np.testing.assert_allclose(on_target["down_true"], on_host["down_true"], atol=1e-4)

    # A later flight takes the kept program, and a dead emulator is an error that says so.
    monkeypatch.setattr(emulated, "build_flight_library", None)
    pilot = emulated.EmulatedPilot(_scenario.load(_scenario.DEFAULT).firmware, 0, "cortex-m7")
    pilot._emulator.kill()
    with pytest.raises(emulated.LinkError, match="emulated processor stopped"):
        pilot.restart()


def test_without_the_tools_the_command_names_what_to_install(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(shutil, "which", lambda _: None)
    assert main(["fly", "--target", "cortex-m7", "--out", str(tmp_path)]) == 2
    words = capsys.readouterr().err
    assert all(name in words for name in ("qemu-system-arm", "gcc-arm-none-eabi", "libnewlib"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["paper-speed"], "Python only"), (["--name", "a; b"], "name must be")],
)
def test_an_export_that_cannot_work_says_why_and_writes_nothing(arguments, words, tmp_path, capsys):
    assert main(["export", *arguments, "--out", str(tmp_path / "out")]) == 2
    assert words in capsys.readouterr().err and not list(tmp_path.iterdir())
