"""The tick's QP solvers on a problem of one's own, for the tests and the benchmarks."""

from typing import Any

import numba
import numpy as np

from datatanumba._compiler.jit import ready
from datatanumba._compiler.records import Record
from datatanumba._memory.layout import BUFFER
from datatanumba.kernels.layout import QP
from datatanumba.kernels.qp import solve_buffer


def pose(
    hessian: Any, gradient: Any, lower: Any, upper: Any, normal: Any = (), bound: Any = ()
) -> Record:
    """Lay out `min x H x / 2 + g x` over `lower <= x <= upper` and `normal x <= bound`."""
    qp = Record(QP)
    qp["size"], qp["rows"] = len(gradient), len(bound)
    qp["hessian"], qp["gradient"], qp["lower"], qp["upper"] = hessian, gradient, lower, upper
    qp["normal"], qp["bound"] = np.reshape(normal, (len(bound), len(gradient))), bound
    qp["reference"] = np.clip(0.0, lower, upper)
    return qp


def solve(qp: Record, repeats: int = 1) -> tuple[int, np.ndarray]:
    """Return the built-in solver's outcome and its solution."""
    outcome = ready(solve_buffer, (BUFFER, numba.int64), "the QP solver")(qp.buffer, repeats)
    return outcome, qp["x"][: qp["size"]].copy()
