"""Codac and immrax on the known cases. Each needs only its own package and NumPy.

    python scripts/tube_peers.py codac < problem.json

reads the rows' texts, the start, `dt` and `steps`, and prints the boxes at the times and the
seconds taken. The benchmark runs this in whichever interpreter has the package.
"""

import ast
import contextlib
import json
import operator
import sys
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}


def _polynomial(node: ast.expr, values: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name(id=name):
            return values[name]
        case ast.UnaryOp(op=ast.USub()):
            return -_polynomial(node.operand, values)
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=2)):
            return _polynomial(node.left, values) ** 2
        case ast.BinOp():
            sides = _polynomial(node.left, values), _polynomial(node.right, values)
            return _OPERATORS[type(node.op)](*sides)
    raise ValueError(f"{ast.unparse(node)} is not a polynomial")


def _rates(rows: Mapping[str, str], x: Any) -> list[Any]:
    values = {name: x[k] for k, name in enumerate(rows)}
    return [_polynomial(ast.parse(text, mode="eval").body, values) for text in rows.values()]


def codac(rows: Mapping[str, str], start: np.ndarray, dt: float, steps: int) -> tuple[Any, float]:
    """Lohner's method, with outward rounding."""
    import codac as c

    x = c.VectorVar(len(rows))
    lohner, began = c.CtcLohner(c.AnalyticFunction([x], _rates(rows, x))), time.perf_counter()
    tube = c.SlicedTube(c.create_tdomain([0, steps * dt], dt, True), c.IntervalVector(len(rows)))
    tube.set(c.IntervalVector(start.T.tolist()), 0.0)
    with contextlib.suppress(RuntimeError, ValueError):  # The later boxes then stay unbounded.
        lohner.contract(tube, c.TimePropag.FWD)
    seconds, boxes = time.perf_counter() - began, [tube(i * dt) for i in range(steps + 1)]
    return [[[b[k].lb(), b[k].ub()] for k in range(len(rows))] for b in boxes], seconds


def immrax(rows: Mapping[str, str], start: np.ndarray, dt: float, steps: int) -> tuple[Any, float]:
    """A polytope that turns with the adjoint. Neither rounding nor the integrator is enclosed."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import immrax as irx
    import jax.numpy as jnp

    n = len(rows)

    class Known(irx.System):
        def __init__(self) -> None:
            self.evolution, self.xlen = "continuous", n

        def f(self, t: Any, x: Any) -> Any:
            return jnp.array(_rates(rows, x))

    first = irx.Polytope.from_interval(*map(jnp.array, start))
    embedding = irx.AdjointEmbedding(Known(), jnp.eye(n), jnp.zeros((0, n)))
    for _ in range(2):  # The first call compiles.
        began = time.perf_counter()
        sets = jax.block_until_ready(embedding.compute_reachset(0.0, steps * dt, first, (), dt))
        seconds = time.perf_counter() - began
    path = sets.ys[0]
    centre, normals, ends = (np.array(a[: steps + 1]) for a in (path.ox, path.alpha, path.y))
    with np.errstate(all="ignore"):
        usable = np.linalg.cond(np.nan_to_num(normals, posinf=0, neginf=0)) < 1e14
        back = np.full_like(normals, np.nan)
        back[usable] = np.linalg.inv(normals[usable])
        centre = centre + np.einsum("tij,tj->ti", back, (ends[:, n:] - ends[:, :n]) / 2)
        radius = np.einsum("tij,tj->ti", np.abs(back), (ends[:, n:] + ends[:, :n]) / 2)
    return np.stack([centre - radius, centre + radius], axis=2).tolist(), seconds


def main() -> None:
    problem = json.load(sys.stdin)
    peer = {"codac": codac, "immrax": immrax}[sys.argv[1]]
    boxes, seconds = peer(
        problem["rows"], np.array(problem["start"]), problem["dt"], problem["steps"]
    )
    print(json.dumps({"boxes": boxes, "seconds": seconds}))


if __name__ == "__main__":
    main()
