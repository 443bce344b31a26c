"""Solve a posed QP with quadprog, through qpsolvers. Both are imported only on request."""

import itertools
import warnings
from typing import Any

import numpy as np

from datatanumba._base.errors import ModelError
from datatanumba._compiler.workspace import Workspace
from datatanumba.kernels.decide import qp as kernel

# quadprog can loop forever on a nearly singular matrix, so it gets a firmer ridge.
_EXTRA_RIDGE = 10.0
_MISSING = 'solver="quadprog" needs two packages: pip install qpsolvers quadprog'


def load() -> Any:
    """Import qpsolvers, and check that it finds quadprog."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import qpsolvers
    except ImportError:
        raise ModelError(_MISSING) from None
    if "quadprog" not in qpsolvers.available_solvers:
        raise ModelError(_MISSING)
    return qpsolvers


def linear_rows(record: Workspace, prefix: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the problem's rows, with each row in `|x|` written out for all sign patterns."""
    size, rows, spread_rows, signed = (
        int(record[prefix + name]) for name in ("size", "rows", "spread_rows", "spread_size")
    )
    dense, bounds = int(record[prefix + "dense"]), record[prefix + "bound"][:rows]
    normals = np.hstack([record[prefix + "normal"][:rows, :dense], -np.eye(rows, size - dense)])
    if spread_rows == 0:
        return normals.copy(), bounds.copy()
    signs = np.array(list(itertools.product((1.0, -1.0), repeat=signed)))
    patterns = np.repeat(normals[:spread_rows, None], len(signs), axis=1)
    patterns[..., :signed] += signs * record[prefix + "spread"][:spread_rows, None, :signed]
    return (
        np.vstack([patterns.reshape(-1, size), normals[spread_rows:]]),
        np.concatenate([np.repeat(bounds[:spread_rows], len(signs)), bounds[spread_rows:]]),
    )


def solve(record: Workspace, prefix: str) -> None:
    """Solve the regularised problem in `record`, and write the result as the kernel would."""
    size = int(record[prefix + "size"])
    gradient, lower, upper, reference, ridge, x = (
        record[prefix + name][:size]
        for name in ("gradient", "lower", "upper", "reference", "ridge", "x")
    )
    dense = int(record[prefix + "dense"])
    hessian = np.diag(np.r_[np.zeros(dense), record[prefix + "slack_weight"][: size - dense]])
    hessian[:dense, :dense] = record[prefix + "hessian"][:dense, :dense]
    x[:] = np.clip(reference, lower, upper)
    record[prefix + "iterations"] = 0

    # In the variables z = (x - start) / scale the Hessian has a diagonal of at most 1.
    free = lower < upper
    scale = np.sqrt(kernel.RIDGE / ridge[free])
    P = hessian[np.ix_(free, free)] * np.outer(scale, scale)
    P += _EXTRA_RIDGE * kernel.RIDGE * np.eye(len(scale))
    normals, bounds = linear_rows(record, prefix)
    G, h = normals[:, free] * scale, bounds - normals @ x
    lb, ub = (lower - x)[free] / scale, (upper - x)[free] / scale
    # quadprog's tolerances are absolute. A row that no point of the box violates only confuses it.
    reach = np.maximum(G * lb, G * ub).sum(axis=1)
    G, h = G[reach > h], h[reach > h]
    norms = np.linalg.norm(G, axis=1)
    if (np.minimum(G * lb, G * ub).sum(axis=1) > h).any():
        record[prefix + "outcome"] = kernel.INFEASIBLE
        return
    z: Any = np.zeros(0)
    if free.any():
        unit = (ub - lb).max()
        q = (gradient + hessian @ x)[free] * scale / unit
        rows = np.unique(np.column_stack([G, h / unit]) / norms[:, None], axis=0)
        G, h = (rows[:, :-1], rows[:, -1] + 1e-13) if len(rows) else (None, None)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                z = load().solve_qp(P, q, G, h, lb=lb / unit, ub=ub / unit, solver="quadprog")
        except load().QPError:
            z = np.full(len(scale), np.nan)
        scale = scale * unit
    if z is None or not np.isfinite(z).all():
        record[prefix + "outcome"] = (
            kernel.INFEASIBLE if z is None and len(norms) else kernel.STOPPED
        )
        return
    x[free] += z * scale
    x[:] = np.clip(x, lower, upper)
    record[prefix + "outcome"] = kernel.SOLVED
