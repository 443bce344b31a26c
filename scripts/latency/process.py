"""What needs a process of its own: start-up, the first tick, and memory over a long run."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from scripts.latency import flights

_START = """
import json, sys, time
start = time.perf_counter()
import numpy as np, datatanumba as dn
model = dn.Model.from_toml(sys.argv[1])
data = np.load(sys.argv[2])
X, Xdot, U = data.values()
inclusion = dn.Inclusion(model).fit(X[:32], Xdot[:32], U[:32])
controller = dn.Controller(inclusion, dn.Cost.tracking(model, {"vy": 0, "omega": 0}), 0.01)
out, ticks, ends = np.empty(2), [], []
for x, xdot, u in list(zip(X[32:], Xdot[32:], U[32:])):
    before = time.perf_counter()
    controller.step(x, xdot, u, out=out)
    ends.append(time.perf_counter())
    ticks.append(1e6 * (ends[-1] - before))
print(json.dumps({"seconds": ends[0] - start, "first_us": ticks[0], "later_us": np.median(ticks)}))
"""


def _samples(count: int) -> dict[str, np.ndarray]:
    ticks = flights.planar_flight(count + 1).ticks
    return {
        "X": np.array([tick.x for tick in ticks[1:]]),
        "Xdot": np.array([tick.xdot for tick in ticks[1:]]),
        "U": np.array([tick.command for tick in ticks[:-1]]),
    }


def start_up(cold: bool, runs: int) -> dict[str, float]:
    """Time import to first command in a new process, and its first tick; medians over the runs."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "data.npz", *_samples(200).values())
        arguments = [str(flights.MODELS / "quadrotor.toml"), str(Path(folder) / "data.npz")]
        results = []
        for run in range(runs):
            cache = {"NUMBA_CACHE_DIR": str(Path(folder) / str(run))} if cold else {}
            done = subprocess.run(
                [sys.executable, "-c", _START, *arguments],
                env=os.environ | cache,
                cwd=flights.MODELS.parent,
                capture_output=True,
                check=True,
            )
            results.append(json.loads(done.stdout))
    return {key: float(np.median([result[key] for result in results])) for key in results[0]}


def _resident_kib() -> int:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") // 1024


def memory_growth(ticks: int) -> dict[str, int]:
    """Return how much the resident memory grows over `ticks` calls from Python (Linux only)."""
    controller, out = flights.planar_controller(), np.empty(2)
    rows = list(zip(*_samples(1000).values(), strict=True))
    sizes = []
    for rounds in (1, ticks // len(rows)):
        for _ in range(rounds):
            for x, xdot, u in rows:
                controller.step(x, xdot, u, out=out)
        sizes.append(_resident_kib())
    workspace = sum(buffer.nbytes for buffer in controller.handle)
    return {"ticks": ticks, "growth_kib": sizes[1] - sizes[0], "workspace_bytes": workspace}
