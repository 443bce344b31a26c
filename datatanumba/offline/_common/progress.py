"""Progress bars."""

from typing import Any

from tqdm import tqdm


def progress_bar(description: str, total: int, shown: bool, unit: str = "row") -> Any:
    """Return a bar that appears on a terminal once the work has taken a second."""
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        unit_scale=total > 1000,
        delay=1.0,
        leave=False,
        disable=None if shown else True,
    )
