"""The arguments of a tick that the kernel cannot take as they are."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import DataError
from datatanumba._compiler.workspace import Workspace
from datatanumba.model import Model

_DOUBLE = np.dtype(np.float64)


def is_plain(value: Any) -> bool:
    """Say whether `value` is a float64 array, and no subclass such as a masked one."""
    return type(value) is np.ndarray and value.dtype == _DOUBLE


def target(value: Any, where: str, names: tuple[str, ...], present: np.ndarray) -> np.ndarray:
    """Read a whole set-point, or a mapping that changes a part of the `present` one."""
    if not isinstance(value, Mapping):
        return check.vector(value, where, names)
    result = present.copy()
    for name, item in check.table(value, where, names, "name").items():
        if not isinstance(item, float):
            item = check.vector(item, f"{where}[{name!r}]", (name,))[0]
        result[names.index(name)] = item
    return result


class Output:
    """An `out` of any floating-point type, which must hold a command that was certified."""

    def __init__(self, out: Any, model: Model, control: Workspace) -> None:
        m = len(model.inputs)
        writable = isinstance(out, np.ndarray) and out.dtype.kind == "f" and out.flags.writeable
        if not writable or out.shape != (m,):
            raise DataError(f"out must be a writable float array of the shape ({m},)")
        self._out, self._model, self._control = out, model, control
        self._kind = out.dtype.newbyteorder("=") if out.itemsize < 8 else _DOUBLE

    @property
    def resolution(self) -> float:
        """The absolute rounding error near zero, where a relative one does not hold."""
        return 0.0 if self._kind == _DOUBLE else float(np.finfo(self._kind).smallest_subnormal)

    def check_can_hold(self, applied: np.ndarray | None) -> None:
        """Raise unless the type has a value for every tick that the limits allow."""
        if self._kind == _DOUBLE:
            return
        control, (lo, hi) = self._control, self._model.input_limits
        unfit = np.maximum(-lo, hi) > float(np.finfo(self._kind).max)
        last = control["outcome.command"][: len(lo)] if control["actuators.has_command"] else None
        if applied is not None and np.isfinite(applied).all():
            last = np.clip(applied, lo, hi)
        if last is not None:
            step = control["task.settings.rate_step"][: len(lo)]
            lo, hi = np.maximum(lo, last - step), np.minimum(hi, last + step)
        if not unfit.any():
            nearest = self._within(0.5 * (lo + hi), lo, hi)
            unfit = (nearest < lo) | (nearest > hi)
        if unfit.any():
            l = int(unfit.argmax())
            raise DataError(
                f"out is of the type {self._kind}, which cannot hold the commands in "
                f"[{lo[l]}, {hi[l]}] that {self._model.inputs[l]} may take; use float64"
            )

    def deliver(self, command: np.ndarray) -> np.ndarray:
        """Round the command into `out`, within the limits. The next rate limit counts from that."""
        if self._kind != _DOUBLE:
            command = self._within(command, *self._control["affine.allowed"][:, : len(command)])
            self._control["outcome.command"] = command
        self._out[:] = command
        return self._out

    def _within(self, values: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", under="ignore"):
            nearest = values.astype(self._kind)
            down, up = (
                np.nextafter(nearest, np.full_like(nearest, end)) for end in (-np.inf, np.inf)
            )
        return np.where(nearest > hi, down, np.where(nearest < lo, up, nearest)).astype(_DOUBLE)
