"""The picture of a tube. Only a call to `Tube.plot` loads Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Rectangle

_MOST_BOXES = 20_000
_STYLE: dict[str, Any] = {"color": "lightsteelblue", "linewidth": 0.6, "label": "certified tube"}


def draw(at: np.ndarray, swept: np.ndarray, ax: Axes | None, style: dict[str, Any]) -> Axes:
    """Draw the swept boxes, and outline the first and last of `at`. Both go by axis, end, row."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    lo, hi = swept[:, 0], swept[:, 1]
    if swept.shape[2] > _MOST_BOXES:
        starts = np.linspace(0, swept.shape[2], _MOST_BOXES, endpoint=False).astype(int)
        lo, hi = np.minimum.reduceat(lo, starts, axis=1), np.maximum.reduceat(hi, starts, axis=1)
    corners = np.transpose(
        [(lo[0], lo[1]), (hi[0], lo[1]), (hi[0], hi[1]), (lo[0], hi[1])], (2, 0, 1)
    )
    ax.add_collection(PolyCollection(list(corners), **_STYLE | style))
    for row, label, line in ((0, "start", "-"), (-1, "end", "--")):
        (left, right), (bottom, top) = at[:, :, row]
        outline = Rectangle((left, bottom), right - left, top - bottom, fill=False, zorder=3)
        outline.set(linestyle=line, label=label)
        ax.add_patch(outline)
    ax.autoscale_view()
    return ax
