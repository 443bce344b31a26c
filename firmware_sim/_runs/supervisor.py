"""Run the firmware and the plant as two child processes, and leave neither behind."""

import os
import site
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import firmware_sim
from firmware_sim._base.errors import LinkError
from firmware_sim._base.schema import FORMAT, to_table, write_toml
from firmware_sim._link.udp import SILENCE
from firmware_sim._runs.stop import INTERRUPTED, stop_requests
from firmware_sim._scenario import Scenario

Child = subprocess.Popen[str]

# How long the plant has to write its summary after Ctrl-C, and after the firmware has gone.
_GRACE, _NOTICE = 1.5, 0.4


def fly(
    scenario: Scenario, seed: int, firmware_options: list[str], plant_options: list[str]
) -> int:
    """Fly in two processes and return the plant's exit status."""
    children: list[Child] = []
    with tempfile.TemporaryDirectory(prefix="firmware-sim-") as folder, stop_requests() as stop:
        # The firmware's process is never shown the vehicle.
        told, whole = Path(folder, "firmware.toml"), Path(folder, "scenario.toml")
        write_toml(told, {"format": FORMAT, "firmware": to_table(scenario.firmware)})
        write_toml(whole, to_table(scenario))
        try:
            shared = ["--seed", str(seed), "--supervised"]
            firmware = _start(["firmware", str(told), *shared, *firmware_options], subprocess.PIPE)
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
            # Nothing is lost by this: the log is whole after every row.
            for child in children:
                with child:
                    child.kill()


def _start(arguments: list[str], stdout: int | None) -> Child:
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


def _watch(firmware: Child, plant: Child, stop: threading.Event) -> int:
    while plant.poll() is None:
        status = firmware.poll()
        if stop.is_set():
            plant.terminate()
            if not _ends_within(plant, _GRACE) or plant.returncode < 0:
                raise LinkError(INTERRUPTED)
        elif status == 2:
            return 2  # it has said why
        elif status:
            # A plant that is alive notices by itself, and writes its summary. It takes longer if
            # the firmware was killed with no word.
            _ends_within(plant, _NOTICE + (SILENCE if status < 0 else 0.0))
            raise LinkError(f"{_death('firmware', firmware)}; the log so far is kept")
        else:
            time.sleep(0.02)
    if plant.returncode < 0:
        raise LinkError(f"{_death('plant', plant)}; the log so far is kept")
    return plant.returncode


def _ends_within(child: Child, seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        child.wait(seconds)
    return child.returncode is not None


def _death(name: str, child: Child) -> str:
    status = child.returncode
    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
    return f"the {name} process {how}"
