"""Redraw the paper's Figures 2 to 5 and print its comparison. See `--help` and docs/results.md."""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    # Every method is timed on one core. NumPy reads these when it is first imported.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

    from scripts.experiments.command import main

    sys.exit(main())
