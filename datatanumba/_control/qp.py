"""The tick's QP solvers on a problem of one's own, for the tests and the benchmarks."""

from typing import Any

import numpy as np

from datatanumba._compiler.build import Build
from datatanumba._compiler.workspace import Workspace
from datatanumba.kernels.decide.qp import QP, qp_sizes, solve_buffer


def pose(
    hessian: Any, gradient: Any, lower: Any, upper: Any, normal: Any = (), bound: Any = ()
) -> Workspace:
    """Lay out `min x H x / 2 + g x` over `lower <= x <= upper` and `normal x <= bound`."""
    qp = Workspace(QP, Build.fitting(1, len(gradient)), qp_sizes(1, len(gradient)))
    qp["size"], qp["dense"], qp["rows"] = len(gradient), len(gradient), len(bound)
    qp["hessian"], qp["gradient"], qp["lower"], qp["upper"] = hessian, gradient, lower, upper
    qp["normal"], qp["bound"] = np.reshape(normal, (len(bound), len(gradient))), bound
    qp["reference"] = np.clip(0.0, lower, upper)
    return qp


def solve(qp: Workspace, repeats: int = 1) -> tuple[int, np.ndarray]:
    """Return the built-in solver's outcome and its solution."""
    outcome = solve_buffer[qp.build](qp.buffer, repeats)
    return outcome, qp["x"][: qp["size"]].copy()
