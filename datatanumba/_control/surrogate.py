"""Lay a model out as the planner's surrogate, and as the unknowns of its filter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba._base.limits import CEILING, LARGEST
from datatanumba._compiler.workspace import Workspace
from datatanumba._modelling.expression import Node
from datatanumba._modelling.tape import Tape
from datatanumba.inclusion import Inclusion

# A tick attends to at most this many of a row's coefficients.
_ATTENDED = 12


class _PointTape(Tape):
    """The pieces and their slopes, as code over plain numbers."""

    def __init__(self, states: tuple[str, ...], pieces: list[tuple[int, int, Node]]) -> None:
        super().__init__(states, {(i, 0): piece[2] for i, piece in enumerate(pieces)})
        terms = self._terms
        order = sorted(range(len(terms)), key=lambda i: isinstance(terms[i], tuple))
        place = {term: r for r, term in enumerate(order)}
        self.registers = [term if isinstance(term := terms[i], float) else 0.0 for i in order]
        self.is_nonlinear = any(not isinstance(terms[i], float) for i in self._slopes.values())
        first_step = len(terms) - self.steps
        self.fields: dict[str, Any] = {
            "first_step": first_step,
            "first_slope_step": first_step + sum(i < self._first_slope for i in order[first_step:]),
            "end_step": len(terms),
            "code": [
                (t[0], place[t[1]], place[t[2]]) if isinstance(t := terms[i], tuple) else (0, 0, 0)
                for i in order
            ],
            "pieces": len(pieces),
            "piece": [(place[self._values[i, 0]], j, k) for i, (j, k, _) in enumerate(pieces)],
            "piece_slopes": len(self._slopes),
            "piece_slope": [(place[term], i, p) for (i, p, _), term in self._slopes.items()],
        }


@dataclass(frozen=True)
class _Coefficient:
    """A slope along the state `source`, or the weight of the piece `source`."""

    is_slope: bool
    source: int
    lo: float
    hi: float
    slot: int = -1  # Of a term, in the memory.


class SurrogateLayout:
    """The filter's unknowns: the state, a value for each column, then each column's coefficients.

    Rows share the places of a column's coefficients, each filling them with its own.
    """

    def __init__(self, inclusion: Inclusion) -> None:
        self._model = model = inclusion.model
        self._n, m = len(model.states), len(model.inputs)
        self._m = m
        pieces = [(j, k, node) for (j, k), node in model._known.items()]
        self._known = len(pieces)
        self._has_value = inclusion._memory["side.used"][: m + 1] > 0
        entries: dict[tuple[int, int], list[_Coefficient]] = {}
        for at, entry in model._entries.items():
            for p in entry.free.states if entry.free else ():
                if entry.free and (bounds := entry.free.slope(p, False)) != (0.0, 0.0):
                    entries.setdefault(at, []).append(_Coefficient(True, p, *bounds))
        self._constants: list[tuple[int, int, int]] = []
        self._factors: list[float] = []
        for each in model._coefficients:
            at, node = (each.column, each.row), each.term.node
            if isinstance(node, float):
                self._constants.append((*at, each.slot))
                self._factors.append(node)
                self._has_value[at] = True
            else:
                term = _Coefficient(False, len(pieces), -LARGEST, LARGEST, each.slot)
                entries.setdefault(at, []).append(term)
                pieces.append((*at, node))
        self._tape = _PointTape(model.states, pieces)
        self._columns = [0, *range(m + 1)]
        self._coefficients: list[tuple[int, int, _Coefficient]] = []  # With unknown and row.
        for j in range(m + 1):
            rows = {k: row for (column, k), row in entries.items() if column == j}
            for k, row in rows.items():
                self._coefficients += [(len(self._columns) + i, k, c) for i, c in enumerate(row)]
            self._columns += [j] * max(map(len, rows.values()), default=0)
        self._slots = sorted(
            {(self._columns[i], c.source) for i, _, c in self._coefficients if c.is_slope}
        )

    def sizes(self) -> dict[str, int]:
        """Return the lengths of the arrays that `write` fills."""
        slopes = sum(c.is_slope for _, _, c in self._coefficients)
        return {
            "unknowns": len(self._columns),
            "slopes": slopes,
            "terms": len(self._coefficients) - slopes,
            "constants": len(self._constants),
            "affine_slots": len(self._slots),
            "registers": len(self._tape.registers),
            "pieces": self._tape.fields["pieces"],
            "piece_slopes": self._tape.fields["piece_slopes"],
        }

    def write(self, c: Workspace) -> None:
        """Fill the surrogate's form, and the filter's unknowns with their priors."""
        tape, columns = self._tape, self._columns
        bilinear = any(j for j, _ in self._slots) or any(
            tape.fields["piece"][i][1] for _, i, _ in tape.fields["piece_slope"]
        )
        form = {"n": self._n, "m": self._m, "slots": len(self._slots), "slot": self._slots}
        form |= {"curved": bilinear or tape.is_nonlinear, "winding": tape.is_nonlinear}
        write_fields(c, "surrogate.form", form | tape.fields)
        c["planner.surrogate.register"] = tape.registers
        c["planner.surrogate.weight"][: self._known] = 1.0
        slopes = [
            (i, k, each.source, self._slots.index((columns[i], each.source)))
            for i, k, each in self._coefficients
            if each.is_slope
        ]
        terms = [(i, k, t.source, t.slot) for i, k, t in self._coefficients if not t.is_slope]
        unknowns = {
            "stride": -(-len(columns) // _ATTENDED),
            "column": columns,
            "span": np.append(1.0, np.maximum(self._model.input_limits.width, 1e-30))[columns],
            "slopes": len(slopes),
            "slope": slopes,
            "terms": len(terms),
            "term": terms,
            "constants": len(self._constants),
            "constant": self._constants,
            "constant_factor": self._factors,
            "known": self._known,
        }
        write_fields(c, "fit.unknowns", unknowns)
        c["planner.fit.filter.size"] = len(columns)
        self._write_priors(c)

    def _write_priors(self, c: Workspace) -> None:
        present, steepest = c["planner.fit.unknowns.present"], c["planner.fit.unknowns.steepest"]
        guess, leeway, allowed = (
            c["planner.fit." + name] for name in ("guess", "leeway", "allowed")
        )
        present[1 : self._m + 2], present[1, : self._n] = self._has_value, 1.0
        c["planner.fit.variance"][:] = CEILING
        for i, k, each in self._coefficients:
            present[i, k], allowed[i, :, k] = 1.0, (each.lo, each.hi)
            guess[i, k] = nearest = min(max(0.0, each.lo), each.hi)
            leeway[i, k] = 0.5 * max(each.hi - nearest, nearest - each.lo)
            steepest[i, k] = max(-each.lo, each.hi) if each.is_slope else 0.0


def write_fields(c: Workspace, record: str, fields: dict[str, Any]) -> None:
    """Write the fields of one of the planner's records."""
    for name, value in fields.items():
        if np.size(value):
            c[f"planner.{record}.{name}"] = value
