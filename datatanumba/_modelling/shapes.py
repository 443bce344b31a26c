"""What the form of an expression proves about it. A `False` only means that it proves nothing."""

from datatanumba._modelling.expression import Call, Node, prefix
from datatanumba.interval import Op


def variables(node: Node) -> set[str]:
    """Return the variables that `node` mentions."""
    return {item for item in prefix(node) if isinstance(item, str)}


def is_affine(node: Node) -> bool:
    """Say whether `node` is a constant plus constant multiples of the variables."""
    if not isinstance(node, Call):
        return True
    varying = [bool(variables(argument)) for argument in node.arguments]
    if node.op not in (Op.ADD, Op.SUB, Op.NEG, Op.MUL, Op.DIV):
        return not any(varying)
    if (node.op == Op.MUL and all(varying)) or (node.op == Op.DIV and varying[1]):
        return False
    return all(map(is_affine, node.arguments))


def is_periodic(node: Node, angle: str) -> bool:
    """Say whether a whole turn of `angle` leaves `node` as it is."""
    return _turns(node, angle) == 0


def _turns(node: Node, angle: str) -> float | None:
    """Return the turns that `node` gains in one turn of `angle`, or `None` if that varies."""
    if not isinstance(node, Call):
        return float(node == angle)
    first, *rest = (_turns(argument, angle) for argument in node.arguments)
    second = rest[0] if rest else 0.0
    if first is None or second is None:
        return None
    if node.op in (Op.ADD, Op.SUB, Op.NEG):
        return {Op.ADD: first + second, Op.SUB: first - second, Op.NEG: -first}[node.op]
    if node.op in (Op.SIN, Op.COS, Op.TAN) or first == second == 0:
        return 0.0
    factors = [part for part in node.arguments if isinstance(part, float) and part.is_integer()]
    return factors[0] * (first + second) if node.op == Op.MUL and factors else None
