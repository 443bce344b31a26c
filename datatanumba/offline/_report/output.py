"""The files that the commands write."""

import math
import os
from collections.abc import Sequence

import numpy as np

from datatanumba._base.files import atomic_path

from .._common.basics import Array

FORMAT_VERSION = 1
_CHUNK_ROWS = 10_000


def json_number(value: float) -> float | None:
    """JSON has no infinity, so write null for it."""
    return float(value) if math.isfinite(value) else None


def write_bands(
    path: str | os.PathLike[str], states: Sequence[str], t: Array, lo: Array, hi: Array
) -> None:
    """Write lower and upper bounds as CSV, with every digit, so that none is rounded inward."""
    header = ["t", *(f"{name}_{end}" for name in states for end in ("lo", "hi"))]
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.write(",".join(header) + "\n")
        for start in range(0, len(t), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            pairs = np.stack((lo[rows], hi[rows]), axis=2).reshape(-1, 2 * len(states))
            table = np.column_stack((t[rows], pairs)).tolist()
            file.writelines(",".join(map(repr, row)) + "\n" for row in table)
