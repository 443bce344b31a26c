"""Helpers that fly scenarios, in this process or through the command."""

import csv
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from firmware_sim import _scenario
from firmware_sim._firmware.boot import boot
from firmware_sim._report.summary import summarise
from firmware_sim._runs.flight import fly_in_process
from firmware_sim._world.world import World

ROOT = Path(__file__).parents[2]
# Long enough for a first compilation on a busy machine. No test asserts on a time.
PATIENCE = 600


def fly(name, seed=0, **changes):
    """Fly in process, with tables laid over the scenario. Return the summary and the world."""
    scenario = _scenario.load(name, changes)
    world = World(scenario, seed)
    return summarise(world, fly_in_process(world, boot(scenario.firmware, seed))), world


def start(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "firmware_sim", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        **options,
    )


def finish(process):
    """Return a process's exit status, output and errors. Children would hold the pipes open."""
    out, err = process.communicate(timeout=PATIENCE)
    return process.returncode, out, err


def wait_until(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, finish(process)
        assert time.monotonic() < deadline
        time.sleep(0.02)


def wait_for_rows(folder, rows, process):
    log = folder / "flight.csv"
    wait_until(lambda: log.exists() and log.read_bytes().count(b"\n") > rows, process)


def read_log(folder):
    """Return flight.csv by column. A ragged row is an error."""
    with (folder / "flight.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    values = np.array([[float(cell or "nan") for cell in row] for row in rows])
    return dict(zip(header, values.T, strict=True))


def loopback_socket():
    endpoint = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    endpoint.bind(("127.0.0.1", 0))
    return endpoint
