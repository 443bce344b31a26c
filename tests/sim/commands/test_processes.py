"""The command, with real processes and sockets on loopback."""

import json
import os
import select
import signal
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sim.flying import PATIENCE, finish, loopback_socket, read_log, start, wait_for_rows

from firmware_sim._base.airframes import QUADROTOR
from firmware_sim._link import messages
from firmware_sim._link.packets import Reader, Writer
from firmware_sim.cli import main

SHORT = """
[mission]
kind = "hover"
duration = 1.5
tolerance = 0.3

[[faults]]
kind = "rotor-loss"
at = 0.8
rotor = 3
fraction = 0.3
"""
ROUGH = SHORT + "".join(
    f'[[faults]]\nkind = "{kind}"\nat = 0.3\nprobability = 0.05\n{extra}\n'
    for kind, extra in [("packet-loss", ""), ("bad-packets", ""), ("late-packets", "delay = 0.02")]
)


@pytest.fixture
def scenario(tmp_path):
    def write(text):
        (tmp_path / "scenario.toml").write_text(text)
        return str(tmp_path / "scenario.toml")

    return write


@pytest.fixture
def launch():
    """Start commands, and end whichever of them a failing test leaves running."""
    started = []

    def run(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    yield run
    for process in started:
        if process.poll() is None:
            process.kill()
            process.wait()


def port_of(firmware):
    return int(firmware.stdout.readline().rsplit(":", 1)[1])


def children_of(process):
    listing = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    if not listing.exists():
        pytest.skip("needs Linux's /proc to find child processes")
    pids = map(int, listing.read_text().split())
    return {Path(f"/proc/{pid}/cmdline").read_text().split("\0")[4]: pid for pid in pids}


@contextmanager
def lossy_relay(port):
    """Forward datagrams both ways, and drop every twentieth."""
    done = threading.Event()

    def relay(endpoint):
        plant, count = None, 0
        while not done.is_set():
            if select.select([endpoint], [], [], 0.05)[0]:
                datagram, sender = endpoint.recvfrom(65535)
                plant, count = plant or sender, count + 1
                if count % 20:
                    endpoint.sendto(datagram, ("127.0.0.1", port) if sender == plant else plant)

    with loopback_socket() as endpoint:
        thread = threading.Thread(target=relay, args=[endpoint])
        thread.start()
        try:
            yield endpoint.getsockname()[1]
        finally:
            done.set()
            thread.join()


def test_two_processes_fly_the_same_flight_as_one(scenario, tmp_path, launch):
    path, two, one = scenario(ROUGH), tmp_path / "two", tmp_path / "one"
    status, out, _ = finish(launch("fly", path, "--seed", 7, "--out", two, "--json", cwd=tmp_path))
    summary = json.loads(out)
    assert status == 0 and summary == json.loads((two / "summary.json").read_text())
    assert summary["mode"] == "lockstep" and summary["ticks"] == 150
    assert summary.keys() >= {"certified_ticks", "final_error_m", "max_tilt_deg", "deadline_misses"}
    assert 0 < summary["step_us"]["p50"] <= summary["step_us"]["p99"] <= summary["step_us"]["max"]
    assert Image.open(two / "flight.png").format == "PNG"

    assert main(["fly", path, "--seed", "7", "--out", str(one), "--in-process", "--animate"]) == 0
    assert (one / "flight.csv").read_bytes() == (two / "flight.csv").read_bytes()
    assert Image.open(one / "flight.gif").n_frames == 15


def test_each_side_starts_alone_and_lockstep_survives_real_loss(scenario, tmp_path, launch):
    path = scenario(SHORT + "[firmware]\njitter = 1e-4\n")  # as the firmware has when alone
    firmware = launch("firmware", path, "--port", 0)
    with lossy_relay(port_of(firmware)) as port:
        plant = launch("plant", path, "--port", port, "--out", tmp_path / "two", "--wait", 600)
        assert finish(plant)[0] == 0
    status, out, _ = finish(firmware)
    assert status == 0 and "answered 150 ticks" in out
    main(["fly", path, "--out", str(tmp_path / "one"), "--in-process"])
    assert (tmp_path / "one/flight.csv").read_bytes() == (tmp_path / "two/flight.csv").read_bytes()


def test_real_time_reports_jitter_and_a_stalled_firmwares_misses(scenario, tmp_path, launch):
    high = scenario(SHORT.replace("duration = 1.5", "duration = 1.5\nstart = [0, 0, 50]"))
    fly = launch("fly", high, "--realtime", "--out", tmp_path, "--json")
    wait_for_rows(tmp_path, 40, fly)
    firmware = children_of(fly)["firmware"]
    os.kill(firmware, signal.SIGSTOP)
    wait_for_rows(tmp_path, len(read_log(tmp_path)["t"]) + 6, fly)
    os.kill(firmware, signal.SIGCONT)
    summary = json.loads(finish(fly)[1])
    assert summary["mode"] == "realtime" and summary["ticks"] == 150
    assert summary["deadline_misses"] >= 4 and summary["ticks_without_their_command"] >= 4
    assert summary["jitter_us"]["max"] > 0 and summary["tick_us"]["p99.9"] > 0


@pytest.mark.parametrize(
    ("victim", "number", "message"),
    [
        ("fly", signal.SIGINT, "interrupted"),
        ("fly", signal.SIGKILL, ""),
        ("plant", signal.SIGKILL, "the plant process was killed"),
        ("plant", signal.SIGSTOP, "the plant has been silent"),
        ("firmware", signal.SIGKILL, "the firmware process was killed"),
        ("firmware", signal.SIGSTOP, "the firmware has been silent"),
    ],
)
def test_a_stopped_flight_says_why_keeps_its_log_and_leaves_no_child(
    victim, number, message, tmp_path, launch
):
    fly = launch("fly", "external", "--realtime", "--out", tmp_path)
    wait_for_rows(tmp_path, 20, fly)
    children = children_of(fly)
    os.kill((children | {"fly": fly.pid})[victim], number)
    status, out, err = finish(fly)
    assert status in (1, -signal.SIGKILL) and message in err, (status, out, err)
    assert "Traceback" not in err
    assert np.diff(read_log(tmp_path)["t"]) == pytest.approx(0.01)
    for pid in children.values():
        command = Path(f"/proc/{pid}/cmdline")
        assert not command.exists() or not command.read_text()


def test_a_crash_that_beats_the_watchdog_still_names_the_silence(scenario, tmp_path, launch):
    path = scenario('[mission]\nkind = "hover"\nstart = [0, 0, 0.2]\n[vehicle]\nmax_thrust = 1\n')
    firmware = Writer(1)
    with loopback_socket() as endpoint:
        options = "--port", endpoint.getsockname()[1], "--out", tmp_path, "--wait", 600
        plant = launch("plant", path, "--realtime", *options)
        endpoint.settimeout(PATIENCE)
        # A firmware that says hello, answers the two ticks before the clock starts, and hangs.
        for tick in range(2):
            datagram, sender = endpoint.recvfrom(65535)
            endpoint.sendto(firmware.pack(messages.heartbeat(QUADROTOR, True)), sender)
            while not any(
                m.get_type() == "HIL_SENSOR" and m.time_usec == 10_000 * tick
                for m in Reader().messages(datagram)
            ):
                datagram = endpoint.recv(65535)
            answer = messages.actuator_controls(10_000 * tick, np.zeros(4))
            endpoint.sendto(firmware.pack(answer), sender)
        status, _, err = finish(plant)
    assert status == 1 and "the firmware has been silent" in err


@pytest.mark.parametrize("victim", ["plant", "firmware"])
def test_a_side_waits_for_a_paused_peer_and_stops_when_it_dies(victim, tmp_path, launch):
    sides = {"firmware": launch("firmware", "endurance", "--port", 0)}
    options = "--port", port_of(sides["firmware"]), "--out", tmp_path, "--wait", 600
    sides["plant"] = launch("plant", "endurance", *options)
    wait_for_rows(tmp_path, 20, sides["plant"])
    peer = sides.pop(victim)
    (survivor,) = sides.values()
    peer.send_signal(signal.SIGSTOP)
    assert victim in next(line for line in survivor.stderr if "paused" in line)
    peer.send_signal(signal.SIGCONT)
    wait_for_rows(tmp_path, len(read_log(tmp_path)["t"]) + 20, survivor)
    peer.kill()
    status, _, err = finish(survivor)
    assert status == 1 and f"the {victim} has been silent" in err
    assert len(read_log(tmp_path)["t"]) >= 20


def test_a_crash_is_reported_with_status_1(scenario, tmp_path, launch):
    path = scenario(SHORT.replace("1.5", "6") + "[vehicle]\nmax_thrust = 1.5\n")
    status, out, _ = finish(launch("fly", path, "--out", tmp_path))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert status == 1 and "CRASHED" in out and "hit the ground" in out
    assert summary["crashed"] and not summary["completed"] and (tmp_path / "flight.png").exists()


@pytest.mark.parametrize("command", ["fly", "firmware"])
def test_a_busy_port_is_one_line_with_the_remedy(command, tmp_path, launch):
    with loopback_socket() as taken:
        process = launch(command, "hover", "--port", taken.getsockname()[1], cwd=tmp_path)
        status, _, err = finish(process)
    assert status == 2 and err.count("\n") == 1 and "busy" in err and "--port" in err


def test_a_plant_with_no_firmware_gives_up_and_keeps_old_results(tmp_path, capsys):
    (tmp_path / "summary.json").write_text("earlier")
    with loopback_socket() as mute:
        port = str(mute.getsockname()[1])
        assert main(["plant", "--port", port, "--wait", "0.2", "--out", str(tmp_path)]) == 1
    assert "start `firmware-sim firmware`" in capsys.readouterr().err
    assert (tmp_path / "summary.json").read_text() == "earlier"


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["fly", "hovr"], "did you mean 'hover'"),
        (["fly", "missing.toml"], "check the path"),
        (["fly", "--out", "file/below"], "pick another --out"),
        (["fly", "--seed", "-1"], "whole number of at least 0"),
        (["fly", "--realtime", "--in-process"], "not allowed with"),
        (["fly", "--in-process", "--ground-station", "14550"], "opens no socket"),
        (["campaign", "--flights", "0"], "from 1 to"),
        (["campaign", "--firmware", "planar-climb"], "3D quadrotor"),
    ],
)
def test_bad_input_is_one_line_with_status_2(arguments, remedy, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    try:
        status = main(arguments)
    except SystemExit as stop:
        status = stop.code
    out, err = capsys.readouterr()
    assert status == 2 and not out and err.count("\n") == 1 and remedy in err
