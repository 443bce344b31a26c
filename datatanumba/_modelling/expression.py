"""Expressions: parsed against a whitelist, never executed."""

import ast
import math
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba._base.checks import suggest
from datatanumba._base.errors import ModelError
from datatanumba.interval import Op

MAX_LENGTH = 2000
MAX_DEPTH = 200
MAX_EXPONENT = 64

FUNCTIONS = {
    name: Op[name.upper()]
    for name in ("abs", "atan", "cos", "exp", "log", "sin", "sqr", "sqrt", "tan", "tanh")
}
_JUMPS = ("sign", "sgn", "signum", "heaviside", "step", "floor", "ceil", "round", "copysign")
_OPERATORS = {ast.Add: Op.ADD, ast.Sub: Op.SUB, ast.Mult: Op.MUL, ast.Div: Op.DIV}
_NUMPY: dict[Op, Callable[..., Any]] = {
    Op.ADD: np.add,
    Op.SUB: np.subtract,
    Op.MUL: np.multiply,
    Op.DIV: np.divide,
    Op.POWER: np.float_power,
    Op.NEG: np.negative,
    Op.ABS: np.abs,
    Op.SQR: np.square,
    Op.SQRT: np.sqrt,
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.TAN: np.tan,
    Op.ATAN: np.arctan,
    Op.TANH: np.tanh,
}


@dataclass(frozen=True, eq=False)
class Call:
    """An operation on other nodes."""

    op: Op
    arguments: tuple["Node", ...]

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle and deepcopy take several frames for each level, which a deep tree cannot afford.
        return _from_prefix, (prefix(self),)


# A float is a number, and a string is a variable.
Node = float | str | Call
_Item = float | str | tuple[int, int]


def prefix(node: Node) -> list[_Item]:
    """List a tree, each operation and its number of arguments first. Equal trees list alike."""
    items: list[_Item] = []
    waiting = [node]
    while waiting:
        node = waiting.pop()
        if isinstance(node, Call):
            items.append((int(node.op), len(node.arguments)))
            waiting += reversed(node.arguments)
        else:
            items.append(node)
    return items


def _from_prefix(items: list[_Item]) -> Node:
    done: list[Node] = []
    for item in reversed(items):
        if isinstance(item, tuple):
            done.append(Call(Op(item[0]), tuple(done.pop() for _ in range(item[1]))))
        else:
            done.append(item)
    return done[0]


def parse(
    text: Any, variables: Collection[str], constants: Mapping[str, float] | None = None
) -> Node:
    """Parse `text`, or take a number as it is. A `#` starts a comment that ends with its line.

    Raises
    ------
    ModelError
        If the text is not plain arithmetic in the given names, or is too large.
    """
    if isinstance(text, int | float | np.integer | np.floating) and not isinstance(text, bool):
        return _number(text)
    if not isinstance(text, str):
        raise ModelError(f"an expression must be text or a number, not {type(text).__name__}")
    if len(text) > MAX_LENGTH:
        raise ModelError(f"the expression is too long: {len(text)} characters, limit {MAX_LENGTH}")
    source = " ".join(word for line in text.splitlines() for word in line.split("#")[0].split())
    try:
        tree = ast.parse(source, mode="eval")
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", error)
        raise ModelError(f"cannot read the expression {_quote(text)}: {reason}") from None
    except (RecursionError, MemoryError):
        raise ModelError(f"the expression is nested too deeply, limit {MAX_DEPTH}") from None
    reader = _Reader(source.encode(), variables, {"pi": math.pi, **(constants or {})})
    return reader.read(tree.body, 0)


def evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    """Evaluate in plain floating point, over NumPy arrays."""
    if isinstance(node, Call):
        with np.errstate(all="ignore"):
            return _NUMPY[node.op](*[evaluate(argument, values) for argument in node.arguments])
    return values[node] if isinstance(node, str) else node


def _quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _number(value: Any) -> float:
    if not abs(value if isinstance(value, int) else float(value)) < 1e300:
        raise ModelError("a number in the expression is not finite, or too large")
    return float(value)


@dataclass
class _Reader:
    source: bytes
    variables: Collection[str]
    constants: Mapping[str, float]

    def read(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise ModelError(f"the expression is nested too deeply, limit {MAX_DEPTH}")
        match node:
            case ast.Constant(value=value) if type(value) in (int, float):
                return _number(value)
            case ast.Name():
                return self.look_up(self.spelling(node))
            case ast.UnaryOp(op=ast.UAdd()):
                return self.read(node.operand, depth + 1)
            case ast.UnaryOp(op=ast.USub()):
                inner = self.read(node.operand, depth + 1)
                return -inner if isinstance(inner, float) else Call(Op.NEG, (inner,))
            case ast.BinOp(op=ast.Pow()):
                return _power(self.read(node.left, depth + 1), self.read(node.right, depth + 1))
            case ast.BinOp(op=ast.BitXor()):
                raise ModelError("'^' is not allowed in an expression; write '**' for a power")
            case ast.BinOp() if type(node.op) in _OPERATORS:
                sides = self.read(node.left, depth + 1), self.read(node.right, depth + 1)
                return Call(_OPERATORS[type(node.op)], sides)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords):
                if name.lower() in _JUMPS:
                    raise ModelError(
                        f"the function {name!r} is not allowed, because no proof holds across a "
                        "jump; leave the term out and give its size as a [disturbance], or smooth "
                        "it, as tanh(x / width) does for sign(x)"
                    )
                if name not in FUNCTIONS:
                    raise ModelError(
                        f"the function {name!r} is not allowed{suggest(name, FUNCTIONS)}"
                    )
                if len(arguments) != 1 or keywords:
                    raise ModelError(f"{name}() takes exactly one argument")
                return Call(FUNCTIONS[name], (self.read(arguments[0], depth + 1),))
        raise ModelError(
            f"{_quote(self.spelling(node))} is not allowed in an expression; use numbers, names, "
            f"+ - * / ** and {', '.join(FUNCTIONS)}"
        )

    def spelling(self, node: ast.expr) -> str:
        """Return a node as it was written. The tree has folded look-alike letters into one."""
        return self.source[node.col_offset : node.end_col_offset].decode()

    def look_up(self, name: str) -> Node:
        names = dict.fromkeys([*self.variables, *self.constants])
        if name not in names:
            # Keyboards differ in which mu they give, so a look-alike will do if there is just one.
            alike = [other for other in names if _folded(other) == _folded(name)]
            if len(alike) > 1:
                raise ModelError(f"the name {name!a} could be any of {alike!a}; spell it the same")
            name = alike[0] if alike else name
        if name in self.variables:
            return name
        if name in self.constants:
            return _number(self.constants[name])
        raise ModelError(f"unknown name {name!r} in the expression{suggest(name, names)}")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def _power(base: Node, exponent: Node) -> Node:
    if not (isinstance(exponent, float) and exponent.is_integer()):
        raise ModelError("an exponent must be an integer; use sqrt(x) or exp(a * log(x))")
    if abs(exponent) > MAX_EXPONENT:
        raise ModelError(f"the exponent {exponent:g} is too large, limit {MAX_EXPONENT}")
    return Call(Op.SQR, (base,)) if exponent == 2 else Call(Op.POWER, (base, exponent))
