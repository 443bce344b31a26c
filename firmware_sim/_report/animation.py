"""flight.gif."""

import math
from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure
from tqdm import tqdm

from datatanumba._base.files import atomic_path
from firmware_sim._base.airframes import PLANAR
from firmware_sim._base.geometry import DT, rotation
from firmware_sim._report.figure import MARKS, events, path_axes, view
from firmware_sim._report.summary import Summary
from firmware_sim._world.world import World

_FRAMES_PER_SECOND = 10
_MOST_FRAMES = 200
# The vehicle as one polyline through its arms. It is a symbol, and not to scale.
_CROSS = 0.2 * np.array([[1, 1, 0], [-1, -1, 0], [0, 0, 0], [1, -1, 0], [-1, 1, 0]])
_BAR = 0.3 * np.array([[1, 0, -0.3], [1, 0, 0], [-1, 0, 0], [-1, 0, -0.3]])


def animate(world: World, summary: Summary, path: Path) -> None:
    """Animate the flight in real time, or faster if it is long."""
    log = world.log
    figure = Figure(figsize=(6, 5))
    axes = path_axes(figure, 111, world)
    nowhere = view(world, np.empty((0, 3)))
    (trail,) = axes.plot(*nowhere, lw=1.2)
    (body,) = axes.plot(*nowhere, "-o", lw=2.5, ms=4)
    shape = _BAR if world.airframe is PLANAR else _CROSS
    stride = max(round(1 / (_FRAMES_PER_SECOND * DT)), math.ceil(len(log) / _MOST_FRAMES))
    writer = PillowWriter(fps=_FRAMES_PER_SECOND)
    frames = tqdm(range(0, len(log), stride), desc="animating", disable=None, leave=False)
    with atomic_path(path) as scratch, writer.saving(figure, scratch, dpi=80):
        for row in frames:
            t, position = log["t"][row], log["position"]
            outline = position[row] + shape @ rotation(log["euler"][row]).T
            for line, points in ((trail, position[: row + 1]), (body, outline)):
                setter = line.set_data if world.airframe is PLANAR else line.set_data_3d
                setter(*view(world, points))
            struck = any(name == "fault" and 0 <= t - at < 1 for name, at in events(summary))
            body.set_color(MARKS["fault"] if struck else "k")
            state = "certified" if log["certified"][row] else "not certified"
            axes.set_title(f"t = {t:.1f} s, {state}" + ", fault!" * struck)
            writer.grab_frame()
