"""DaTaReach: where the system can go under a set of signals."""

from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.status import Status
from datatanumba._tubes.feedback import write_law
from datatanumba._tubes.signal import Signal
from datatanumba._tubes.splitting import read_splits, trace
from datatanumba._tubes.tracing import Problem
from datatanumba._tubes.tube import Tube
from datatanumba.box import Box
from datatanumba.inclusion import Inclusion, as_ends

_MAX_STEPS = 10_000_000


def reach(
    inclusion: Inclusion,
    x0: Any,
    signal: Signal,
    dt: float,
    steps: int,
    t0: float = 0.0,
    *,
    u0: Any = None,
    feedback: Any = None,
    splits: Any = None,
) -> Tube:
    """Enclose every trajectory from the point or `Box` `x0`, at `steps` multiples of `dt`.

    `x0` is taken as it is: widen it yourself by any state noise. The signal is what reaches the
    actuators, after any delay, and is not clipped to the input limits. docs/tubes.md has more.

    Parameters
    ----------
    u0
        A point or a box where lagging actuators start; by default anywhere within their limits.
    feedback
        `K` or `(K, reference)`. At each of the tube's times, `K (measured state - reference)` is
        taken. After the model's delay it is added to the signal, and held. `K` has a row for each
        input, or is `{input: {state: gain}}`.
    splits
        Cut `x0` into this many pieces, or `{state: pieces}`, and spread them over the cores.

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
    acting = w["side.limits"] if u0 is None else as_ends(u0, "u0", model.inputs)
    start, pieces = as_ends(x0, "x0", model.states), read_splits(splits, model.states)
    s["first_actuators"] = acting
    write_law(s, feedback, model, dt)
    rows = trace(Problem(model, w, s, t, inclusion.method != "paper"), start, pieces)
    status = Status.OK if rows.proven == steps else Status.NO_ENCLOSURE
    swept = Box._of(rows.swept_lo, rows.swept_hi)
    return Tube(t, rows.lo, rows.hi, status, rows.proven, swept, model.states)
