"""The controller's tick, for a user's own `@njit` loop. `handle` is `Controller.handle`.

All arrays are contiguous float64. The controller's properties stay valid afterwards.
"""

import numpy as np

from datatanumba._compiler.jit import primitive
from datatanumba.kernels.layout import open_controller, open_inclusion
from datatanumba.kernels.tick import tick

__all__ = ["next_state", "set_target", "step"]

_Handle = tuple[np.ndarray, np.ndarray]


@primitive
def step(
    handle: _Handle, x: np.ndarray, xdot: np.ndarray | None, u: np.ndarray | None, out: np.ndarray
) -> int:
    """Do `Controller.step(x, xdot, u, out)`, and return the status as an integer."""
    status = tick(handle[0], handle[1], x, xdot, u, out)
    if status < 0:
        raise ValueError("x and xdot need one value per state, and u and out one per input")
    return status


@primitive
def set_target(handle: _Handle, states: np.ndarray | None, inputs: np.ndarray | None) -> None:
    """Do `Controller.set_target(states, inputs)`."""
    w, cost = open_inclusion(handle[0]), open_controller(handle[1]).cost
    if (states is not None and len(states) != w.n) or (inputs is not None and len(inputs) != w.m):
        raise ValueError("the target needs one value per state, or per input")
    if states is not None:
        for k in range(w.n):
            cost.at.target[k] = states[k]
    if inputs is not None:
        for l in range(w.m):
            cost.at.input_target[l] = inputs[l]


@primitive
def next_state(handle: _Handle, lo: np.ndarray, hi: np.ndarray) -> None:
    """Write the ends of `Controller.next_state`; they are infinite if it is not certified."""
    w, c = open_inclusion(handle[0]), open_controller(handle[1])
    if len(lo) != w.n or len(hi) != w.n:
        raise ValueError("lo and hi need one value per state")
    for k in range(w.n):
        lo[k], hi[k] = c.at.next_state[k]
