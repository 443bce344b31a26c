"""Run the kernels over one start, in workspaces that are kept for the next call."""

import copy
import weakref
from dataclasses import dataclass, field

import numpy as np

from datatanumba._base.errors import ModelError
from datatanumba._compiler.build import Build
from datatanumba._compiler.workspace import Workspace
from datatanumba._tubes.formula import Formula
from datatanumba.kernels.predict.reach import reach_steps
from datatanumba.kernels.predict.zonotopes.reach import Tracer, tighten
from datatanumba.kernels.predict.zonotopes.zonotope import HELD
from datatanumba.model import Model

# The most symbols whose products are kept, and the loose generators for each state.
MOST_CURVED, ORDER = 20, 32
# Splitting cannot help if less than this share of the errors is due to the set's size.
_LEAST_CAUSE = 0.15

_IDLE: "weakref.WeakKeyDictionary[Model, dict[tuple[Build, int], list[Workspace | None]]]"
_IDLE = weakref.WeakKeyDictionary()


@dataclass
class Rows:
    """The ends of a tube's boxes, at the times and between them. Unproven ones are infinite."""

    lo: np.ndarray
    hi: np.ndarray
    swept_lo: np.ndarray
    swept_hi: np.ndarray
    proven: int = 0
    # The share of the set that a smaller start would lose, and what each state adds to that.
    waste: float = 0.0
    influence: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def starting(cls, start: np.ndarray, steps: int) -> "Rows":
        """Return rows that know only the start."""
        lo, hi = (np.full((2 * steps + 1, start.shape[1]), end) for end in (-np.inf, np.inf))
        lo[0], hi[0] = start
        return cls(lo[: steps + 1], hi[: steps + 1], lo[steps + 1 :], hi[steps + 1 :])

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The lower and upper ends, in turn."""
        return self.lo, self.hi, self.swept_lo, self.swept_hi

    def copy(self) -> "Rows":
        """Return the same boxes in arrays of their own."""
        lo, hi, swept_lo, swept_hi = (array.copy() for array in self.arrays)
        return Rows(lo, hi, swept_lo, swept_hi, self.proven)

    def join(self, other: "Rows") -> None:
        """Grow to hold `other` too."""
        picks = (np.minimum, np.maximum) * 2
        for mine, theirs, pick in zip(self.arrays, other.arrays, picks, strict=True):
            pick(mine, theirs, out=mine)
        self.proven = min(self.proven, other.proven)


@dataclass
class Problem:
    """All that a tube depends on but its start. The workspaces are scratch space too."""

    model: Model
    memory: Workspace
    signal: Workspace
    t: np.ndarray
    extended: bool

    def twin(self) -> "Problem":
        """Return the same problem, for another thread."""
        memory, signal = copy.deepcopy((self.memory, self.signal))
        return Problem(self.model, memory, signal, self.t, self.extended)

    def solve(self, rows: Rows) -> Rows:
        """Shrink `rows`, and extend them: first by boxes, then by a zonotope."""
        build, buffers = self.memory.build, (self.memory.buffer, self.signal.buffer)
        rows.proven = max(rows.proven, reach_steps[build](*buffers, self.t, *rows.arrays))
        if not self.extended:
            return rows
        waiting = 1 + self.signal["law.steps_late"].item() + (self.signal["law.late"].item() > 0)
        holds = HELD + (waiting if self.signal["law.closed"] else 0)
        idle = _IDLE.setdefault(self.model, {}).setdefault((build, holds), [])
        try:
            tracer = idle.pop()
        except IndexError:
            tracer = _new_tracer(self.model, build, holds)
        if tracer is not None:
            done = tighten[build](*buffers, tracer.buffer, self.t, *rows.arrays, rows.proven)
            rows.proven = max(rows.proven, done)
            if notes := tracer["notes"].item():
                cause = tracer["bent"].item() / max(tracer["errors"].item(), 1e-300)
                rows.waste = (
                    (cause > _LEAST_CAUSE) * min(cause, 1.0) * tracer["waste"].max() / notes
                )
                rows.influence = tracer["influence"][: len(self.model.states)].copy()
        idle.append(tracer)
        return rows


def _new_tracer(model: Model, build: Build, holds: int) -> Workspace | None:
    """Return a workspace, or `None` if the model is too large for anything but boxes."""
    try:
        formula = Formula(model, build)
    except ModelError:
        return None
    n, lengths = len(model.states), formula.lengths
    symbols = n + len(model.inputs) + lengths["drives"]
    curved = min(symbols, MOST_CURVED) if lengths["pairs"] else 0
    generators = symbols + curved * (curved + 1) // 2 + n * ORDER
    w = Workspace(
        Tracer, build, lengths | {"generators": generators, "curved": curved, "holds": holds}
    )
    formula.lay_out(w, "flow.linearisation")
    w["most_curved"], w["flow.zonotope.capacity"], w["flow.zonotope.holds"] = (
        curved,
        generators,
        holds,
    )
    return w
