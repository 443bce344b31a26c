"""Bounds on an entry's slope and curvature, from the gradients of a fit."""

from collections.abc import Mapping

import numpy as np

from .._common.basics import Array
from .._common.entries import Entry
from .._common.skeleton import Skeleton, Values
from .fit import Surface
from .rounding import round_up

SLOPE_MARGIN = 1.4  # A fit is flatter than the truth, and a log misses the steepest places.
_WORTH_A_TABLE = 3.0


class Slopes:
    """Proposes what one entry leaves open about its free part.

    `unseen` is how much the entry could vary across the log and still hide in the residual.
    """

    def __init__(self, skeleton: Skeleton, entry: Entry, X: Array, unseen: float) -> None:
        self._blanks, self._entry, self._X, self._unseen = skeleton.blanks, entry, X, unseen
        self._states = entry.depends_on
        self._extents = np.ptp(X[:, self._states], axis=0)

    def lipschitz(self, gradients: Array) -> Values:
        """Bound some gradients, which have their margin already.

        Where the states' scales differ, one number overstates most slopes, so each gets its own.
        """
        entry, key = self._entry, (*self._entry.key, "lipschitz")
        demanded = [
            np.clip(0, *entry.table.get("gradient", {}).get(s, (0, 0))) for s in entry.states
        ]
        gradients = np.abs(np.vstack((gradients, demanded)))[:, self._states]
        extent = float(np.linalg.norm(self._extents)) or 1.0
        hidden = self._unseen / extent if self._states else 0.0
        single = max(float(np.linalg.norm(gradients, axis=1).max()), hidden)
        each = (
            self._unseen
            / np.sqrt(len(self._states) or 1)
            / np.where(self._extents, self._extents, extent)
        )
        each = np.maximum(gradients.max(axis=0), each) + 1e-300
        table = {
            entry.states[j]: round_up(slope) for j, slope in zip(self._states, each, strict=True)
        }
        if isinstance(entry.table.get("lipschitz"), Mapping):
            return {(*key, name): table[name] for name in table if (*key, name) in self._blanks}
        if key not in self._blanks:
            return {}
        is_better = single * extent > _WORTH_A_TABLE * (each @ self._extents) > 0
        return {key: table if is_better else round_up(single)}

    def curvature(self, surface: Surface, margin: float) -> Values:
        """Bound the second derivative of a fit."""
        hidden = 8 * self._unseen / (float(self._extents @ self._extents) or 1.0)
        bound = max(SLOPE_MARGIN**2 * margin * surface.most_curved(self._X), hidden)
        return {(*self._entry.key, "curvature"): round_up(bound)}
