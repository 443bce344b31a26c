"""The controller's tick, for a user's own `@njit` loop. `handle` is `Controller.handle`.

All arrays are contiguous float64; any other type does not compile. The controller's properties
stay valid afterwards.
"""

import numpy as np

from datatanumba._compiler.jit import primitive
from datatanumba._compiler.remote import Remote
from datatanumba.kernels.access import GET_NEXT_STATE, SET_APPLIED, SET_TARGET, access
from datatanumba.kernels.tick import tick

__all__ = ["next_state", "set_target", "step"]

_Handle = tuple[np.ndarray, np.ndarray]
_REMOTES = Remote(tick, workspace=1), Remote(access, workspace=1)
_tick, _access = (remote.caller() for remote in _REMOTES)


@primitive
def step(
    handle: _Handle,
    x: np.ndarray,
    xdot: np.ndarray | None,
    u: np.ndarray | None,
    out: np.ndarray,
    applied: np.ndarray | None = None,
) -> int:
    """Do `Controller.step(x, xdot, u, out, applied)`, and return the status as an integer."""
    unused = handle[1]
    if applied is not None:  # noqa: SIM102 - Numba drops the whole branch for `None`.
        if _access((handle[0], handle[1], SET_APPLIED, None, applied, unused, unused)) < 0:
            raise ValueError("applied needs one value per input")
    status = _tick((handle[0], handle[1], x, xdot, u, out))
    if status < 0:
        _access((handle[0], handle[1], SET_APPLIED, None, None, unused, unused))
        raise ValueError("x and xdot need one value per state, and u and out one per input")
    return status


@primitive
def set_target(handle: _Handle, states: np.ndarray | None, inputs: np.ndarray | None) -> None:
    """Do `Controller.set_target(states, inputs)`."""
    unused = handle[1]
    if _access((handle[0], handle[1], SET_TARGET, states, inputs, unused, unused)) < 0:
        raise ValueError("the target needs one value per state, or per input")


@primitive
def next_state(handle: _Handle, lo: np.ndarray, hi: np.ndarray) -> None:
    """Write the ends of `Controller.next_state`; they are infinite if it is not certified."""
    if _access((handle[0], handle[1], GET_NEXT_STATE, None, None, lo, hi)) < 0:
        raise ValueError("lo and hi need one value per state")
