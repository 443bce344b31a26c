"""A model as one formula in its states, inputs and unknown constants, with two derivatives."""

import numpy as np

from datatanumba._base.errors import ModelError
from datatanumba._compiler.build import Build
from datatanumba._compiler.workspace import Workspace
from datatanumba._modelling.entry import Free
from datatanumba._modelling.expression import Node
from datatanumba._modelling.tape import Tape
from datatanumba.interval import Op
from datatanumba.kernels.predict.zonotopes.secants import MOST_GRID_STATES, MOST_POINTS
from datatanumba.model import Model


class Formula(Tape):
    """A tape whose values are `f + G u` and its slopes, and whose slopes are the second ones.

    The Lipschitz parts are left out, except in rows where all of them are constants. If the second
    derivatives are too large for a tape they are left out too.

    Raises
    ------
    ModelError
        If the first derivatives are too large.
    """

    def __init__(self, model: Model, build: Build) -> None:
        n, m, lanes = len(model.states), len(model.inputs), build.lanes
        self._n, self._build = n, build
        frees = {place: e.free for place, e in model._entries.items() if e.free is not None}
        self._free_rows = sorted({k for (_, k), free in frees.items() if not _is_constant(free)})
        self._curved = _griddable(frees)
        # The slot, row, column and factor of each constant.
        constants: list[tuple[int, int, int, Node]]
        constants = [(j, k, j, 1.0) for j, k in sorted(frees) if k not in self._free_rows]
        constants += [(c.slot, c.row, c.column, c.term.node) for c in model._coefficients]
        self._constants = [(slot, k, j) for slot, k, j, _ in constants]
        self._anchored = [sum(row == k for _, row, _ in self._constants) > 1 for k in range(n)]
        count = len(self._constants)
        self._blocks = 2 + -(-count // lanes)
        super().__init__([*model.states, *[""] * (self._blocks * lanes - n)], {})
        variables = [*range(n), *range(lanes, lanes + m), *range(2 * lanes, 2 * lanes + count)]
        self._results = 1 + len(variables)

        entries = {place: self._add(node) for place, node in model._known.items()}
        for c, (_, k, j, node) in enumerate(constants):
            share = self._times(2 * lanes + c, self._add(node))
            entries[j, k] = self._plus(entries.get((j, k), self._zero), share)
        rows = [self._zero] * n
        for (j, k), entry in sorted(entries.items()):
            rows[k] = self._plus(rows[k], self._times(entry, lanes + j - 1) if j else entry)

        self._first_derivative = len(self._terms)
        self._depends: list[int] = []
        self._known_slopes: dict[tuple[int, int], int] = {}
        slopes = {(v, k): self._slope(rows[k], v) for v in variables for k in range(n)}
        values = {(0, k): row for k, row in enumerate(rows)}
        values |= {(1 + variables.index(v), k): slope for (v, k), slope in slopes.items()}
        self._values = {key: term for key, term in values.items() if term != self._zero}
        self._first_slope = len(self._terms)
        self._pairs: dict[tuple[int, int], int] = {}
        self._has_bends = True
        try:
            self._add_bends(slopes, variables)
        except ModelError:
            del self._terms[self._first_slope :]
            self._has_bends, self._pairs, self._slopes = False, {}, {}

    @property
    def lengths(self) -> dict[str, int]:
        """The lengths of the arrays of a `Linearisation`."""
        return self.sizes(self._build) | {
            "blocks": self._blocks,
            "constants": len(self._constants),
            "drives": len(self._constants) + sum(self._anchored),
            "pairs": len(self._pairs),
            "points": MOST_POINTS if self._curved else 0,
            "order": self._n,
            "results": self._results,
        }

    @property
    def free_rows(self) -> list[bool]:
        """Whether each row has an unknown that is not a constant."""
        return [k in self._free_rows for k in range(self._n)]

    def lay_out(self, w: Workspace, name: str) -> None:
        """Fill the `Linearisation` called `name`."""
        self.write(w, f"{name}.tape", w[f"{name}.second"])
        form = f"{name}.form."
        for count in ("blocks", "constants", "drives", "pairs"):
            w[form + count] = self.lengths[count]
        w[form + "real"] = np.ones(self._n)
        w[form + "constant"] = np.reshape(self._constants, (-1, 3))
        w[form + "anchored"], w[form + "anchors"] = self._anchored, sum(self._anchored)
        w[form + "has_free_part"] = bool(self._free_rows)
        w[form + "free_rows"] = self.free_rows
        w[form + "has_bends"] = self._has_bends
        w[form + "pair"] = np.reshape(list(self._pairs), (-1, 2))
        grid = f"{name}.secants.grid."
        for (j, k), free in self._curved.items():
            w[grid + "rows"][k] = w[grid + "states"][list(free.states)] = 1.0
            w[grid + "curvature"][j, k] = free.curvature

    def write_first(self, w: Workspace, name: str, slopes: bool) -> None:
        """Fill a `Tape` whose values are the formula: alone, or with its slopes."""
        self.write(w, name)
        if not slopes:
            later = self._terms[self._first_derivative : self._first_slope]
            w[f"{name}.program.first_slope_step"] -= sum(isinstance(t, tuple) for t in later)
            w[f"{name}.program.outputs"] = sum(result == 0 for result, _ in self._values)

    def _add_bends(self, slopes: dict[tuple[int, int], int], variables: list[int]) -> None:
        for (p, k), slope in slopes.items():
            for q in variables[: variables.index(p) + 1] if slope != self._zero else ():
                if (bend := self._slope(slope, q)) != self._zero:
                    self._slopes[0, self._pairs.setdefault((p, q), len(self._pairs)), k] = bend

    def _uses(self, term: int, variable: int) -> bool:
        for i in range(len(self._depends), term + 1):
            step = self._terms[i]
            if isinstance(step, tuple):
                second = self._depends[step[2]] if step[0] < Op.POWER else 0
                self._depends.append(self._depends[step[1]] | second)
            else:
                self._depends.append(1 << i if step is None else 0)
        return bool(self._depends[term] >> variable & 1)

    def _slope(self, term: int, variable: int) -> int:
        """Differentiate one term, and only what it needs."""

        def found(i: int) -> int | None:
            if not self._uses(i, variable):
                return self._zero
            return self._one if i == variable else self._known_slopes.get((i, variable))

        waiting = [term]
        while (result := found(term)) is None:
            step = self._terms[i := waiting[-1]]
            assert isinstance(step, tuple)
            da, db = found(step[1]), found(step[2]) if step[0] < Op.POWER else self._zero
            if da is None or db is None:
                waiting.append(step[1] if da is None else step[2])
            else:
                self._known_slopes[waiting.pop(), variable] = self._chain(i, step, da, db)
        return result

    def _outer_slope(self, result: int, op: Op, a: int, b: int) -> int:
        if op == Op.SIGN:  # This holds zero where the sign is fixed, and is unbounded elsewhere.
            return self._apply(Op.SUB, self._apply(Op.DIV, self._one, result), result)
        if op == Op.POWER and self._terms[b] == 0.0:
            return self._zero
        return super()._outer_slope(result, op, a, b)


def _is_constant(free: Free) -> bool:
    return free.lipschitz == 0 or not free.states


def _griddable(frees: dict[tuple[int, int], Free]) -> dict[tuple[int, int], Free]:
    """Return the free parts that are bounded on a grid: whole rows, with few states in all."""
    varying = {place: free for place, free in frees.items() if not _is_constant(free)}
    chosen: dict[tuple[int, int], Free] = {}
    for row in sorted({k for _, k in varying}):
        more = chosen | {place: free for place, free in varying.items() if place[1] == row}
        states = {p for free in more.values() for p in free.states}
        if len(states) <= MOST_GRID_STATES and None not in [f.curvature for f in more.values()]:
            chosen = more
    return chosen
