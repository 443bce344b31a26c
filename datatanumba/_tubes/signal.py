"""The set of input signals that a tube covers."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.limits import LARGEST
from datatanumba._compiler.build import Build
from datatanumba._compiler.workspace import Workspace
from datatanumba._modelling.expression import Node, parse
from datatanumba._modelling.tape import Tape
from datatanumba.kernels.predict.reach import Reach

__all__ = ["Signal"]

_Bounds = Mapping[str, Any] | None


class Signal:
    """One expression in the time `t` for each input, plus what is uncertain about it.

    Parameters
    ----------
    expressions
        Text or a number, by input name.
    offset
        `(lo, hi)` of an unknown constant that is added to an input (Theorem 2).
    disturbance
        `(lo, hi)` of an addition that may vary arbitrarily in time (Corollary 1).
        In both, one number `a` stands for `(-a, a)`.

    Raises
    ------
    ModelError
        For a forbidden expression, an unknown name or a reversed interval.
    """

    def __init__(
        self, expressions: Mapping[str, Any], offset: _Bounds = None, disturbance: _Bounds = None
    ) -> None:
        self._nodes: dict[str, Node] = {}
        self._texts = check.table(expressions, "the signal", None, "input name")
        for name, text in self._texts.items():
            try:
                self._nodes[name] = parse(text, ("t",))
            except ModelError as error:
                raise ModelError(f"the signal for {name}: {error}") from None
        self._additions = [
            {
                name: _interval(ends, f"{where}[{name!r}]")
                for name, ends in check.table(bounds, where, self._nodes, "input").items()
            }
            for where, bounds in (("offset", offset), ("disturbance", disturbance))
        ]
        self._times, self._levels = np.empty(0), dict[str, np.ndarray]()
        self._laid_out: dict[tuple[int, tuple[str, ...], Build], Workspace] = {}

    @classmethod
    def piecewise(
        cls,
        times: Any,
        values: Mapping[str, Any],
        offset: _Bounds = None,
        disturbance: _Bounds = None,
    ) -> "Signal":
        """Hold `values[name][i]` from `times[i]` on. Switches need not fall on the tube's steps."""
        values = check.table(values, "values", None, "input name")
        signal = cls(dict.fromkeys(values, 0.0), offset, disturbance)
        signal._times = times = check.floats(times, "times")
        if times.ndim != 1 or not times.size or not np.isfinite(times).all():
            raise ModelError("times must be a list of at least one finite time")
        if (np.diff(times) <= 0).any():
            raise ModelError(
                f"times must increase, but item {np.diff(times).argmin() + 1} does not"
            )
        for name, levels in values.items():
            signal._levels[name] = levels = check.floats(levels, f"values[{name!r}]")
            if levels.shape != times.shape or not (np.abs(levels) < LARGEST).all():
                raise ModelError(f"values[{name!r}] needs one finite value for each of the times")
        return signal

    def __repr__(self) -> str:
        offset, disturbance = (
            f", {key}={bounds}" if bounds else ""
            for key, bounds in zip(("offset", "disturbance"), self._additions, strict=True)
        )
        if not len(self._times):
            return f"Signal({self._texts}{offset}{disturbance})"
        pieces = f"{len(self._times)} pieces from t = {self._times[0]:g} to {self._times[-1]:g}"
        return f"<Signal of {', '.join(self._levels)} in {pieces}{offset}{disturbance}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Parsed expressions are too deep for `copy`, and workspaces belong to their threads.
        if len(self._times):
            return type(self).piecewise, (self._times, self._levels, *self._additions)
        return type(self), (self._texts, *self._additions)

    def _workspace(self, inputs: tuple[str, ...], build: Build) -> Workspace:
        """Return the signal as the kernel reads it, for a model with these inputs."""
        key = threading.get_ident(), inputs, build  # The workspace is also scratch space.
        if key in self._laid_out:
            return self._laid_out[key]
        check.table(self._nodes, "the signal", inputs, "input")
        for name in inputs:
            if name not in self._nodes:
                raise ModelError(f"the signal says nothing about the input {name!r}")
        pieces = len(self._times)
        tape = Tape(("t",), {(0, l): self._nodes[name] for l, name in enumerate(inputs)})
        s = Workspace(Reach, build, {"pieces": pieces, **tape.sizes(build)})
        s["inputs.pieces"], s["inputs.switch"] = pieces, self._times
        s["inputs.mixed"] = any(node != 0.0 for node in self._nodes.values())
        tape.write(s, "inputs.tape", s["inputs.slope"])
        for l, name in enumerate(inputs):
            s["inputs.level"][:, l] = self._levels.get(name, 0.0)
            constant, rough = (bounds.get(name, (0.0, 0.0)) for bounds in self._additions)
            lo, hi = np.add(constant, rough)
            s["inputs.constant"][:, l], s["inputs.rough"][:, l] = constant, rough
            if lo or hi:
                s["inputs.offset"][:, l] = np.nextafter(lo, -np.inf), np.nextafter(hi, np.inf)
        self._laid_out[key] = s
        return s


def _interval(ends: Any, where: str) -> list[float]:
    if np.ndim(ends) == 0:
        size = check.non_negative(ends, where)
        return [-size, size]
    return check.pair(ends, where, finite=True)
