"""The examples' plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def draw(
    name: str,
    dt: float,
    panels: Mapping[str, Any],
    limits: Mapping[str, Sequence[float]] | None = None,
    plans: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> None:
    """Plot signals against time to out/NAME.png, with the `plans` of the first one."""
    figure = Figure(figsize=(7, 0.5 + 1.6 * len(panels)), layout="constrained")
    rows = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, values) in zip(rows, panels.items(), strict=True):
        axes.plot(dt * np.arange(len(values)), values, linewidth=1.5)
        axes.set(ylabel=label, xlim=(0, dt * len(values)))
        for limit in (limits or {}).get(label, ()):
            axes.axhline(limit, color="firebrick", linewidth=1, linestyle="--")
    for i, (t, values) in enumerate(plans):
        rows[0].plot(
            t,
            values,
            ".-",
            color="gray",
            linewidth=0.6,
            markersize=3,
            label="_" * (i > 0) + "plans",
        )
        rows[0].legend(loc="lower right")
    rows[-1].set_xlabel("time (s)")
    path = Path("out") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"wrote {path}")
