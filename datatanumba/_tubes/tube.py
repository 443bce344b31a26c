"""The result of `reach`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba._base.checks import suggest
from datatanumba._base.errors import ModelError
from datatanumba._base.status import Status
from datatanumba.box import Box


@dataclass(frozen=True, eq=False, repr=False)
class Tube:
    """Boxes that hold the state: row `i` of `lo` and `hi` is for the time `t[i]`.

    Row `i` of `swept.lo` and `swept.hi` holds it at every instant from `t[i]` to `t[i + 1]`. The
    first `certified_steps` steps are proven. Later rows are infinite, and `status` then has
    `NO_ENCLOSURE`. `states` names the columns.
    """

    t: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    status: Status
    certified_steps: int
    swept: Box = None  # type: ignore[assignment]
    states: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.swept is None:
            unknown = np.full(np.shape(self.lo[1:]), np.inf)
            object.__setattr__(self, "swept", Box._of(-unknown, unknown))
        if not self.states:
            object.__setattr__(self, "states", tuple(f"x{k}" for k in range(np.shape(self.lo)[1])))

    def plot(self, x: str | None = None, y: str | None = None, ax: Any = None, **style: Any) -> Any:
        """Draw all that is swept in the plane of two states, by default the first two.

        `x="t"` draws one state against the time. `style` goes to Matplotlib's `PolyCollection`.
        Return the axes.

        Raises
        ------
        ModelError
            For a name that is not a state's.
        """
        from datatanumba._tubes.plot import draw

        names = self.states
        if x is None:
            x = next(name for name in names if name != y) if len(names) > 1 else "t"
        if y is None:
            y = next((name for name in names if name != x), names[0])
        at, swept = map(np.array, zip(self._proven(x), self._proven(y), strict=True))
        ax = draw(at, swept, ax, style)
        ax.set(xlabel=x, ylabel=y)
        return ax

    def _proven(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the proven ends of a state or of the time: at the times, and between them."""
        steps = self.certified_steps
        if name in self.states:
            k = self.states.index(name)
            at = np.array([self.lo[: steps + 1, k], self.hi[: steps + 1, k]])
            return at, np.array([self.swept.lo[:steps, k], self.swept.hi[:steps, k]])
        if name != "t":
            raise ModelError(f"cannot plot {name!r}{suggest(name, [*self.states, 't'])}")
        t = self.t[: steps + 1]
        return np.array([t, t]), np.array([t[:-1], t[1:]])

    def __repr__(self) -> str:
        last, steps = self.certified_steps, len(self.t) - 1
        proven = "all" if last == steps else f"{last} (to t = {self.t[last]:g})"
        ends = zip(self.states, self.lo[last], self.hi[last], strict=True)
        ranges = ", ".join(f"{name} in [{lo:.6g}, {hi:.6g}]" for name, lo, hi in ends)
        return (
            f"<Tube from t = {self.t[0]:g} to {self.t[-1]:g} in {steps} steps, {proven} certified; "
            f"last {ranges}>"
        )
