"""The sparsity of a model: which unknowns there are, and what each depends on."""

from dataclasses import dataclass

from datatanumba._base.limits import LARGEST
from datatanumba._compiler.build import BLOCK
from datatanumba._modelling.entry import Free, Pair
from datatanumba._modelling.shapes import is_periodic
from datatanumba.kernels.learn.estimate import SLOPE_WINDOW
from datatanumba.model import Model

# Each of at most 16 slopes is below the paper's M.
_STEEPEST = 4 * LARGEST


@dataclass(frozen=True, eq=False)
class Unknown:
    """A free part, a coefficient or a slope: an entry, as the kernels count them."""

    row: int
    slot: int
    column: int
    lipschitz: float
    bounds: Pair
    # The states that it depends on, and whether it is enclosed at the centre of a box alone.
    group: tuple[tuple[int, ...], bool] = ((), False)
    free: Free | None = None
    shifted: bool = False  # Whether more than a Lipschitz bound is known of its slopes.

    @property
    def fitted_slopes(self) -> int:
        """How many slopes the estimate fits for it. Under a curvature they are unknowns."""
        return 0 if self.group[1] else len(self.group[0])


class Structure:
    """The lists that the kernels loop over."""

    def __init__(self, model: Model, extended: bool) -> None:
        self._n, self._m = len(model.states), len(model.inputs)
        self.unknowns = sorted(_unknowns(model, extended), key=lambda u: (u.row, u.slot))
        self.rows: dict[int, list[int]] = {}
        for e, unknown in enumerate(self.unknowns):
            self.rows.setdefault(unknown.row, []).append(e)
        varying = [u for u in self.unknowns if u.free and u.free.states]
        self.groups = list(dict.fromkeys(u.group for u in self.unknowns))
        norms = {(u.slot, self.groups.index(u.group)) for u in varying}
        self.norms = sorted(norms, key=lambda norm: norm[::-1])
        self.regions = [u for u in self.unknowns if u.free and u.free.region]
        self.curves = [e for e, u in enumerate(self.unknowns) if u.free and u.group[1]]
        self.shares = list(dict.fromkeys((c.slot, c.column) for c in model._coefficients))
        self.periodic = [_repeats_in(model, p) for p in range(self._n)]

        column = {(c.slot, c.row): c.column for c in model._coefficients}
        slopes = model._tape.slopes
        slots = dict.fromkeys((j, p) for j, p, _ in slopes if j <= self._m)
        self.known_slots = len(slots)
        slots |= dict.fromkeys((u.slot, p) for u in varying for p in u.group[0])
        slots |= dict.fromkeys((column[s, k], p) for s, p, k in slopes if s > self._m)
        self.slots = list(slots)
        self.term_slots = list(dict.fromkeys((s, p) for s, p, _ in slopes if s > self._m))

    def first_slope(self, unknown: Unknown) -> int:
        """Return the entry of the first slope of a free part with a curvature, and else -1."""
        if not (unknown.free and unknown.group[1]):
            return -1
        own = unknown.row, unknown.column, unknown.group, None
        return [(u.row, u.column, u.group, u.free) for u in self.unknowns].index(own)

    def sizes(self) -> dict[str, int]:
        """Return the lengths of the learner's arrays, but for the tape and the blocks."""
        listed = ("rows", "groups", "norms", "slots", "term_slots", "shares", "curves", "regions")
        sizes = {name: len(getattr(self, name)) for name in listed}
        size = max([self._m, *(unknown.slot for unknown in self.unknowns)]) + 1
        features = max(map(self._features, self.rows.values()), default=0)
        shifted = any(unknown.shifted for unknown in self.unknowns)
        known = self.slots[: self.known_slots]
        return sizes | {
            "n": self._n,
            "m + 1": self._m + 1,
            "unknowns": size,
            "unknowns + 1": size + 1,
            "varying_columns": (self._m + 1) * bool(self.regions or self.curves),
            "sloped_slots": size if self.shares else 1 + max((j for j, _ in known), default=0),
            "entries": len(self.unknowns),
            "shifted_entries": len(self.unknowns) * shifted,
            "shifted_rows": len(self.rows) * shifted,
            "features": features,
            "feature_blocks": features // BLOCK + 1,
        }

    def _features(self, entries: list[int]) -> int:
        """Return the most regressors in one refit of a row."""
        slopes = sum(self.unknowns[e].fitted_slopes for e in entries)
        return len(entries) + min(slopes, SLOPE_WINDOW)


def _unknowns(model: Model, extended: bool) -> list[Unknown]:
    found = [Unknown(c.row, c.slot, c.column, 0.0, c.term.range) for c in model._coefficients]
    for s in model._slopes:
        bounds, group = s.free.slope(s.state, in_region=False), (s.free.states, True)
        found.append(Unknown(s.row, s.slot, s.column, s.free.curvature or 0.0, bounds, group))
    for (j, k), entry in model._entries.items():
        if (free := entry.free) is not None:
            curved = free.curvature is not None and bool(free.states)
            # The paper uses a gradient bound in the second-order term alone.
            shifted = bool(
                free.states and (curved or free.by_state or (extended and free.gradient))
            )
            lipschitz, group = min(free.lipschitz, _STEEPEST), (free.states, curved)
            found.append(Unknown(k, j, j, lipschitz, free.bounds, group, free, shifted))
    return found


def _repeats_in(model: Model, p: int) -> bool:
    """Say whether distances in state `p` may go the short way round.

    The dynamics repeat in an angle. A free part does so too if the expressions beside it do, and
    its bounds must hold all the way round.
    """
    name = model.states[p]
    return (
        name in model.angles
        and name not in model._spec["domain"]
        and all(
            p not in entry.free.region
            and not (entry.free.curvature is not None and p in entry.free.states)
            and all(is_periodic(node, name) for node in entry.expressions)
            for entry in model._entries.values()
            if entry.free
        )
    )
