"""Time `datatanumba calibrate` and `replay` on long logs, with their peak memory.

Each command runs in a process of its own, from the CSV file to the written result.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

_BODIES, _INPUTS, _DT = 6, 4, 0.01


def write_system(folder: Path, rows: int) -> None:
    """Write a skeleton and a noisy log of six coupled masses: 12 states and 4 inputs.

    The skeleton says which state is whose velocity. Every acceleration may depend on everything.
    """
    import numpy as np
    import tomli_w
    from scipy.signal import cont2discrete, lfilter

    random, n = np.random.default_rng(0), _BODIES
    stiffness = np.diag(np.linspace(3, 8, n)) - np.eye(n, k=1) - np.eye(n, k=-1)
    A = np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness, -0.6 * np.eye(n)]])
    B = np.vstack((np.zeros((n, _INPUTS)), random.uniform(-2, 2, (n, _INPUTS))))
    step, push, *_ = cont2discrete((A, B, np.eye(2 * n), np.zeros_like(B)), _DT)
    U = np.repeat(random.uniform(-1, 1, (rows // 20 + 1, _INPUTS)).round(4), 20, axis=0)[:rows]
    poles, modes = np.linalg.eig(step)
    X = random.uniform(-5e-4, 5e-4, (rows, 2 * n))
    for pole, mode, gains in zip(poles, modes.T, np.linalg.solve(modes, push), strict=True):
        X += np.outer(lfilter([0, 1], [1, -pole], U @ gains), mode).real
    states = [f"{kind}{i}" for kind in "pv" for i in range(n)]
    inputs = [f"u{l}" for l in range(_INPUTS)]
    f = {f"p{i}": {"known": f"v{i}"} for i in range(n)}
    f |= {f"v{i}": {"lipschitz": "estimate"} for i in range(n)}
    G = {f"v{i}": {u: {"lipschitz": "estimate"} for u in inputs} for i in range(n)}
    model = {"states": states, "inputs": dict.fromkeys(inputs, (-1.0, 1.0)), "f": f, "G": G}
    (folder / "skeleton.toml").write_text(tomli_w.dumps(model))
    table, header = (
        np.column_stack((np.arange(rows) * _DT, X, U)),
        ",".join(["t", *states, *inputs]),
    )
    np.savetxt(folder / "log.csv", table, "%.6f", ",", header=header, comments="")


def measure(*arguments: object) -> tuple[float, float, dict[str, float]]:
    """Run a command. Return its seconds, its peak memory in MiB and the coverage it reports."""
    command = [sys.executable, "-m", "datatanumba", *map(str, arguments), "--json"]
    start = time.perf_counter()
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen(command, cwd=ROOT, stdout=output)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise SystemExit(f"failed with status {child.returncode}: {' '.join(command)}")
        output.seek(0)
        coverage = json.load(output)["coverage"]
    return seconds, usage.ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10), coverage


def run(folder: Path, rows: int) -> dict[str, tuple[float, float, dict[str, float]]]:
    """Simulate a log, calibrate on it and replay it."""
    skeleton, log, model = folder / "skeleton.toml", folder / "log.csv", folder / "model.toml"
    # A child starts with its parent's peak memory, so this process never holds a log itself.
    with ProcessPoolExecutor(1) as pool:
        pool.submit(write_system, folder, rows).result()
    return {
        "calibrate": measure("calibrate", skeleton, log, "--out", model),
        "replay": measure("replay", model, log, "--horizon", 0.1, "--out", folder / "replay.png"),
    }


def main() -> None:
    """Print one line for each command and size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    sizes = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        run(Path(folder), 2000)  # Fills the compile cache.
        print(f"{'command':<10}{'rows':>10}{'seconds':>9}{'peak MiB':>10}{'coverage':>10}")
        for rows in sizes:
            for name, (seconds, memory, coverage) in run(Path(folder), rows).items():
                worst = min(coverage.values())
                print(
                    f"{name:<10}{rows:>10}{seconds:>9.1f}{memory:>10.0f}{worst:>10.3%}", flush=True
                )


if __name__ == "__main__":
    main()
