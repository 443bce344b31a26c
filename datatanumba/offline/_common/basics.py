"""The array type, and counting in messages."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def count(number: int, noun: str) -> str:
    """Write `1 row` or `2 rows`."""
    return f"{number} {noun}{'' if number == 1 else 's'}"
