"""The built-in QP solver on a flight's own problems, beside quadprog and DAQP."""

import functools
from typing import Any

import numpy as np
import quadprog
from scipy.optimize import lsq_linear

from datatanumba._control import qp as _qp
from datatanumba.kernels.decide.qp import solve_buffer
from firmware_sim._runs.controller_calls import Recording
from scripts.latency.clock import Times, now, repeat
from scripts.latency.flights import replay

_REPEATS = 100


def _problems(recording: Recording, every: int) -> list[tuple[np.ndarray, ...]]:
    problems = []
    for i, (controller, tick) in enumerate(replay(recording)):
        controller.step(tick.x, tick.xdot, tick.u)
        c, m = controller._control, len(tick.command)
        if i % every == 0:
            vectors = (c["qp." + name][:m].copy() for name in ("gradient", "lower", "upper"))
            problems.append((c["qp.hessian"][:m, :m].copy(), *vectors))
    return problems


def _calls(H: np.ndarray, g: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> dict[str, Any]:
    """Return each solver's rawest call from Python, and a way to read its solution."""
    import daqp

    qp, m = _qp.pose(H, g, lower, upper), len(g)
    box = np.hstack([np.eye(m), -np.eye(m)]), np.concatenate([lower, -upper])
    scale = H.max()  # The other two have absolute tolerances, and expect a cost near 1.
    H, g, rows, sense = H / scale, g / scale, np.zeros((0, m)), np.zeros(m, np.intc)
    return {
        "built-in": (
            functools.partial(solve_buffer[qp.build], qp.buffer, 1),
            lambda _: qp["x"][:m],
        ),
        "quadprog": (functools.partial(quadprog.solve_qp, H, -g, *box), lambda out: out[0]),
        "DAQP": (
            functools.partial(daqp.solve, H, g, rows, upper, lower, sense),
            lambda out: out[0],
        ),
    }


def compare(recording: Recording, every: int) -> dict[str, Any]:
    """Time the solvers, and measure their distance from bounded least squares by SciPy."""
    problems, inside = _problems(recording, every), Times()
    times: dict[str, list[float]] = {}
    errors: dict[str, list[float]] = {}
    for H, g, lower, upper in problems:
        qp = _qp.pose(H, g, lower, upper)
        solve = solve_buffer[qp.build]
        for _ in range(5):
            start = now()
            solve(qp.buffer, _REPEATS)
            inside.add((now() - start) / _REPEATS)
        root = np.linalg.cholesky(H / H.max())
        right = -np.linalg.solve(root, g / H.max())
        exact = lsq_linear(root.T, right, (lower, upper), "bvls", tol=1e-15).x
        for name, (call, read) in _calls(H, g, lower, upper).items():
            error = np.abs((read(call()) - exact) / (upper - lower)).max()
            errors.setdefault(name, []).append(float(error))
            times.setdefault(name, []).extend(repeat(call, 5).work)
    return {
        "problems": len(problems),
        "inside": inside.summary(),
        "from_python": {
            name: {"p50": float(np.median(times[name])) / 1e3, "worst_error": max(errors[name])}
            for name in times
        },
    }
