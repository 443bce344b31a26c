"""Compile expressions and their forward-mode derivatives to the interpreter's opcode array."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from datatanumba._base.errors import ModelError
from datatanumba._base.limits import MAX_REGISTERS, MAX_STATES
from datatanumba._compiler.build import Build
from datatanumba._compiler.workspace import Workspace
from datatanumba._modelling.expression import Call, Node
from datatanumba.interval import Op

# A term is a variable's index, or the position in `Tape._terms` of a constant or an operation.
_Term = int


class Tape:
    """Straight-line code in which equal subexpressions are computed once.

    `expressions` maps `(column, row)` to what is known of that entry.
    """

    def __init__(self, variables: Sequence[str], expressions: Mapping[tuple[int, int], Node]):
        self._variables = list(variables)
        # A kernel writes the variables as one whole block of lanes.
        self._terms: list[float | tuple[Op, _Term, _Term] | None]
        self._terms = [None] * max(len(variables), MAX_STATES)
        self._index: dict[float | tuple[Op, _Term, _Term], _Term] = {}
        self._zero, self._one = self._intern(0.0), self._intern(1.0)
        self._values = {key: self._add(node) for key, node in expressions.items()}
        self._first_slope = len(self._terms)
        self._slopes = {}
        for p in range(len(variables)):
            slopes = self._differentiate(p)
            for (j, k), term in self._values.items():
                if slopes[term] != self._zero:
                    self._slopes[j, p, k] = slopes[term]

    @property
    def slopes(self) -> list[tuple[int, int, int]]:
        """The `(column, variable, row)` of each derivative that is not zero."""
        return list(self._slopes)

    @property
    def steps(self) -> int:
        """How many operations the values and the derivatives take."""
        return sum(isinstance(term, tuple) for term in self._terms)

    def sizes(self, build: Build) -> dict[str, int]:
        """Return the lengths of the arrays that `write` fills."""
        return {
            "registers": len(self._terms),
            "register_blocks": -(-len(self._terms) // build.lanes),
            "outputs": len(self._values),
            "slope_outputs": len(self._slopes),
        }

    def write(self, w: Workspace, tape: str, slope: np.ndarray | None = None) -> None:
        """Fill the record called `tape`, and put the derivatives that are constant in `slope`."""
        terms, program = self._terms, f"{tape}.program."
        order = sorted(range(len(terms)), key=lambda i: isinstance(terms[i], tuple))
        register = {term: r for r, term in enumerate(order)}
        first_step = len(terms) - self.steps
        w[program + "first_step"], w[program + "end_step"] = first_step, len(terms)
        w[program + "first_slope_step"] = first_step + sum(
            isinstance(term, tuple) for term in terms[: self._first_slope]
        )
        for i, term in enumerate(terms):
            block, lane = divmod(register[i], w.build.lanes)
            if isinstance(term, tuple):
                w[program + "code"][register[i]] = term[0], register[term[1]], register[term[2]]
            elif term is not None:
                w[f"{tape}.register"][block, :, lane] = _enclose(term)
        values = [(register[term], *key) for key, term in self._values.items()]
        slopes = []
        for (j, p, k), i in self._slopes.items():
            if not (isinstance(term := terms[i], float) and abs(term) < 1e15):
                slopes.append((register[i], j, p, k))
            elif slope is not None:
                slope[j, p, :, k] = _enclose(term)
        w[program + "outputs"], w[program + "slope_outputs"] = len(values), len(slopes)
        w[program + "output"] = np.reshape(values, (-1, 3))
        w[program + "slope_output"] = np.reshape(slopes, (-1, 4))

    def _intern(self, term: float | tuple[Op, _Term, _Term]) -> _Term:
        if term not in self._index:
            if len(self._terms) == MAX_REGISTERS:
                raise ModelError(
                    f"the expressions are too large: with their derivatives they take more than "
                    f"the limit of {MAX_REGISTERS} operations"
                )
            self._index[term] = len(self._terms)
            self._terms.append(term)
        return self._index[term]

    def _add(self, node: Node) -> _Term:
        if isinstance(node, Call):
            return self._apply(node.op, *[self._add(argument) for argument in node.arguments])
        return self._variables.index(node) if isinstance(node, str) else self._intern(node)

    def _apply(self, op: Op, a: _Term, b: _Term = 0) -> _Term:
        if op == Op.MUL and a == b:
            op, b = Op.SQR, 0
        if op == Op.NEG and isinstance(constant := self._terms[a], float):
            return self._intern(-constant)
        return self._intern((op, min(a, b), max(a, b)) if op in (Op.ADD, Op.MUL) else (op, a, b))

    def _times(self, a: _Term, b: _Term) -> _Term:
        if self._zero in (a, b):
            return self._zero
        return b if a == self._one else a if b == self._one else self._apply(Op.MUL, a, b)

    def _plus(self, a: _Term, b: _Term) -> _Term:
        return b if a == self._zero else a if b == self._zero else self._apply(Op.ADD, a, b)

    def _minus(self, a: _Term, b: _Term) -> _Term:
        if b == self._zero:
            return a
        return self._apply(Op.NEG, b) if a == self._zero else self._apply(Op.SUB, a, b)

    def _differentiate(self, variable: int) -> list[_Term]:
        """Return the derivative of every term of the values."""
        slopes: list[_Term] = []
        for i, term in enumerate(self._terms[: self._first_slope]):
            if not isinstance(term, tuple):
                slopes.append(self._one if i == variable else self._zero)
                continue
            op, a, b = term
            da, db = slopes[a], slopes[b] if op < Op.POWER else self._zero
            slopes.append(self._zero if da == db == self._zero else self._chain(i, term, da, db))
        return slopes

    def _chain(self, result: _Term, term: tuple[Op, _Term, _Term], da: _Term, db: _Term) -> _Term:
        op, a, b = term
        if op == Op.ADD:
            return self._plus(da, db)
        if op == Op.SUB:
            return self._minus(da, db)
        if op == Op.NEG:
            return self._minus(self._zero, da)
        if op == Op.MUL:
            return self._plus(self._times(da, b), self._times(a, db))
        if op == Op.DIV:
            return self._apply(Op.DIV, self._minus(da, self._times(result, db)), b)
        return self._times(self._outer_slope(result, op, a, b), da)

    def _outer_slope(self, result: _Term, op: Op, a: _Term, b: _Term) -> _Term:
        apply, one = self._apply, self._one
        match op:
            case Op.POWER:
                exponent = self._terms[b]
                assert isinstance(exponent, float)
                return self._times(b, apply(Op.POWER, a, self._intern(exponent - 1.0)))
            case Op.ABS:
                return apply(Op.SIGN, a)
            case Op.SQR:
                return self._times(self._intern(2.0), a)
            case Op.SQRT:
                return apply(Op.DIV, self._intern(0.5), result)
            case Op.EXP:
                return result
            case Op.LOG:
                return apply(Op.DIV, one, a)
            case Op.SIN:
                return apply(Op.COS, a)
            case Op.COS:
                return apply(Op.NEG, apply(Op.SIN, a))
            case Op.TAN:
                return apply(Op.ADD, one, apply(Op.SQR, result))
            case Op.ATAN:
                return apply(Op.DIV, one, apply(Op.ADD, one, apply(Op.SQR, a)))
        return apply(Op.SUB, one, apply(Op.SQR, result))


def _enclose(constant: float) -> tuple[float, float]:
    """Enclose the decimal that the user wrote, which a float may only approximate."""
    if (constant * 1024.0).is_integer() and abs(constant) < 2.0**30:
        return constant, constant
    return math.nextafter(constant, -math.inf), math.nextafter(constant, math.inf)
