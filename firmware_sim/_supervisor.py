"""Run the firmware and the plant as two child processes, and leave neither behind."""

import os
import site
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from pathlib import Path

import firmware_sim
from firmware_sim._errors import LinkError
from firmware_sim._scenario import Scenario
from firmware_sim._schema import FORMAT, to_table, write_toml
from firmware_sim._stop import INTERRUPTED, stop_requests

# How long a child has to finish its log after it is told to stop.
_GRACE = 1.0


def fly(scenario: Scenario, seed: int, port: int, plant_options: list[str]) -> int:
    """Fly in two processes and return the plant's exit status. Port 0 is any free one."""
    children: list[subprocess.Popen[str]] = []
    with tempfile.TemporaryDirectory(prefix="firmware-sim-") as folder, stop_requests() as stop:
        # The firmware's process is never shown the vehicle.
        told, whole = Path(folder, "firmware.toml"), Path(folder, "scenario.toml")
        write_toml(told, {"format": FORMAT, "firmware": to_table(scenario.firmware)})
        write_toml(whole, to_table(scenario))
        try:
            shared = ["--seed", str(seed), "--supervised"]
            firmware = _start(
                ["firmware", str(told), "--port", str(port), *shared], subprocess.PIPE
            )
            children.append(firmware)
            assert firmware.stdout is not None
            announcement = firmware.stdout.readline()
            if not announcement:
                if firmware.wait() == 2:
                    return 2  # it has said why
                raise LinkError(_death("firmware", firmware))
            bound = announcement.rsplit(":", 1)[1].strip()
            options = ["--port", bound, "--wait", "inf", *shared, *plant_options]
            children.append(_start(["plant", str(whole), *options], None))
            return _watch(firmware, children[1], stop)
        finally:
            for child in reversed(children):
                _end(child)


def _start(arguments: list[str], stdout: int | None) -> "subprocess.Popen[str]":
    # The matrices are tiny, so a BLAS thread pool would only compete for the cores.
    environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} | dict(os.environ)
    # The children run this very copy of the package, and nothing from the working folder (-P).
    home = str(Path(firmware_sim.__file__).parent.parent)
    if home not in (sysconfig.get_path("purelib"), site.getusersitepackages()):
        paths = home, environment.get("PYTHONPATH")
        environment["PYTHONPATH"] = os.pathsep.join(path for path in paths if path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "firmware_sim", *arguments],
        stdin=subprocess.PIPE,
        stdout=stdout,
        text=True,
        env=environment,
        start_new_session=True,  # Ctrl-C comes here alone, and the children stop in order
    )


def _watch(
    firmware: "subprocess.Popen[str]", plant: "subprocess.Popen[str]", stop: threading.Event
) -> int:
    while plant.poll() is None:
        if stop.is_set():
            _end(plant)
            if plant.returncode < 0:
                raise LinkError(INTERRUPTED)
            break
        status = firmware.poll()
        if status == 2:
            return 2  # it has said why
        if status:
            raise LinkError(f"{_death('firmware', firmware)}; the log so far is kept")
        time.sleep(0.02)
    if plant.returncode < 0:
        raise LinkError(f"{_death('plant', plant)}; the log so far is kept")
    return plant.returncode


def _death(name: str, child: "subprocess.Popen[str]") -> str:
    status = child.returncode
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return f"the {name} process {how}"


def _end(child: "subprocess.Popen[str]") -> None:
    if child.poll() is None:
        child.terminate()
        try:
            child.wait(_GRACE)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()
    for pipe in (child.stdin, child.stdout):
        if pipe is not None:
            pipe.close()
