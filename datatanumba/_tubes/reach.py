"""DaTaReach: where the system can go under a set of signals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.status import Status
from datatanumba._tubes.signal import Signal
from datatanumba.inclusion import Inclusion, as_ends
from datatanumba.kernels.predict.reach import reach_steps

_MAX_STEPS = 10_000_000


@dataclass(frozen=True, eq=False)
class Tube:
    """Boxes that hold the state: row `i` of `lo` and `hi` is for the time `t[i]`.

    The rows up to `certified_steps` are proven. Later ones are infinite, and `status` then has
    `NO_ENCLOSURE`.
    """

    t: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    status: Status
    certified_steps: int


def reach(
    inclusion: Inclusion,
    x0: Any,
    signal: Signal,
    dt: float,
    steps: int,
    t0: float = 0.0,
    *,
    u0: Any = None,
) -> Tube:
    """Enclose every trajectory from the point or `Box` `x0`, at `steps` multiples of `dt`.

    `x0` is taken as it is: widen it yourself by any state noise. The signal is not clipped to the
    input limits. `u0`, a point or a box, is where lagging actuators start; by default they may be
    anywhere within their limits.

    Raises
    ------
    ModelError, DataError
        If an argument is malformed. A tube that cannot be certified is no error.
    """
    if not isinstance(inclusion, Inclusion):
        raise ModelError(f"inclusion must be an Inclusion, not {inclusion!r}")
    if not isinstance(signal, Signal):
        raise ModelError(f"signal must be a Signal, not {signal!r}")
    model, w = inclusion.model, inclusion._memory
    steps = check.count(steps, "steps", 0, _MAX_STEPS)
    dt, t0 = check.period(dt), check.number(t0, "t0")
    t = np.arange(steps + 1.0) * dt + t0
    if dt < 1e-15 * max(abs(t0), abs(t[-1])):
        raise ModelError(f"dt = {dt} is lost in rounding at t0 = {t0}; count time from nearer")
    s = signal._workspace(model.inputs, w.build)
    if len(signal._times) and signal._times[0] > t0:
        raise ModelError(f"the signal starts at {signal._times[0]}, after t0 = {t0}")
    start = w["side.limits"] if u0 is None else as_ends(u0, "u0", model.inputs)
    lo, hi = np.empty((2, steps + 1, len(model.states)))
    lo[0], hi[0] = as_ends(x0, "x0", model.states)
    s["actuators.value"] = start
    done = reach_steps[w.build](w.buffer, s.buffer, t, lo, hi)
    lo[done + 1 :], hi[done + 1 :] = -np.inf, np.inf
    return Tube(t, lo, hi, Status.OK if done == steps else Status.NO_ENCLOSURE, done)
