"""Run a recorded log through the online learner, predicting each row before it is seen."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import DataError
from datatanumba._compiler.workspace import Workspace
from datatanumba.box import Box
from datatanumba.inclusion import Inclusion
from datatanumba.kernels.predict.stiff import stiff_sizes
from datatanumba.kernels.predict.stream import Stream, stream_rows

# Where each inclusion's last call stopped: its history, and the time of its last row.
_PAUSED: "weakref.WeakKeyDictionary[Inclusion, tuple[Workspace, float]]" = (
    weakref.WeakKeyDictionary()
)


class Predictions(NamedTuple):
    """For each row: the box predicted for its true state, its flags, and any contradicted state."""

    lo: np.ndarray
    hi: np.ndarray
    status: np.ndarray
    contradicted: np.ndarray


def stream(
    inclusion: Inclusion,
    t: Any,
    X: Any,
    U: Any,
    Xdot: Any = None,
    acting: Any = None,
    connected: Any = None,
    resume: bool = False,
) -> Predictions:
    """Learn row `i`, then predict row `i + 1` under the command `U[i]`.

    NaN entries of `Xdot` are differenced. `acting` holds measured values of lagging actuators.
    `connected[i]` is false after a gap. With `resume`, the rows follow those of the last call,
    and the inclusion must not have been used in between. The purpose is to test a model, so
    predictions go on while it is in doubt, where a controller would withhold them.
    """
    model, t = inclusion.model, check.floats(t, "t")
    n, m = len(model.states), len(model.inputs)
    X = check.rows(X, "X", model.states)
    U = check.rows(U, "U", model.inputs) if m else np.empty((len(t), 0))
    Xdot = np.full_like(X, np.nan) if Xdot is None else check.rows(Xdot, "Xdot", model.states)
    acting = (
        np.full_like(U, np.nan) if acting is None else check.rows(acting, "acting", model.inputs)
    )
    if any(len(array) != len(t) for array in (X, U, Xdot, acting)):
        raise DataError("t, X, U, Xdot and acting must have the same number of rows")
    history, last = _PAUSED[inclusion] if resume and inclusion in _PAUSED else (None, np.nan)
    if np.isnan(Xdot).any():
        inclusion._check_can_difference()
    history = history or Workspace(Stream, inclusion._memory.build, stiff_sizes(inclusion._memory))
    periods = np.nan_to_num(np.diff(t, prepend=last), nan=0.0)
    if connected is not None:
        periods[~np.asarray(connected, dtype=bool)] = 0.0
    result = Predictions(*np.empty((2, len(t), n)), *np.empty((2, len(t)), np.int64))
    run = stream_rows[history.build]
    run(inclusion._memory.buffer, history.buffer, periods, X, U, Xdot, acting, *result)
    _PAUSED[inclusion] = history, t[-1] if len(t) else last
    return result


def last_actuators(inclusion: Inclusion) -> Box | None:
    """Enclose the actuators at the last row streamed, if any of them lags."""
    if not inclusion._memory["side.lag"].any():
        return None
    return Box(*_PAUSED[inclusion][0]["actuators.value"][:, : len(inclusion.model.inputs)])
