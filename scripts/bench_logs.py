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
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

# A child starts with its parent's peak memory, so this process never holds a log itself.
_WRITE_LOG = """\
import pathlib, sys
from datatanumba.offline._command import example
pathlib.Path(sys.argv[1]).write_text(example.SKELETON)
example.write_log(pathlib.Path(sys.argv[2]), int(sys.argv[3]), seed=0)
"""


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
    subprocess.run(
        [sys.executable, "-c", _WRITE_LOG, skeleton, log, str(rows)], cwd=ROOT, check=True
    )
    return {
        "calibrate": measure("calibrate", skeleton, log, "--out", model),
        "replay": measure("replay", model, log, "--out", folder / "replay.png"),
    }


def main() -> None:
    """Print one line for each command and size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    sizes = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        run(Path(folder), 200)  # Fills the compile cache.
        print(f"{'command':<10}{'rows':>10}{'seconds':>9}{'peak MiB':>10}{'coverage':>10}")
        for rows in sizes:
            for name, (seconds, memory, coverage) in run(Path(folder), rows).items():
                worst = min(coverage.values())
                print(
                    f"{name:<10}{rows:>10}{seconds:>9.1f}{memory:>10.0f}{worst:>10.3%}", flush=True
                )


if __name__ == "__main__":
    main()
