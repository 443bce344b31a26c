"""The limits that may change between two ticks. Given arrays, a change makes no array."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.limits import CEILING, LARGEST, MAX_CONSTRAINTS
from datatanumba._compiler.workspace import Workspace
from datatanumba._control.arguments import is_plain
from datatanumba.model import Model


class Limits:
    """The state constraints and the rate limit of a workspace. A refused change changes nothing."""

    def __init__(self, model: Model, control: Workspace) -> None:
        self._model, self._control = model, control
        self._by_name: dict[str, tuple[float, ...]] | None = None
        self._bounds: list[float] | None = None  # All of d, with the infinite ones.
        self._normals: list[list[float]] = []
        self._rates: list[float] | None = None

    @property
    def constraints(self) -> Any:
        """A read-only copy, in the form that they were given in."""
        if self._by_name is not None:
            return MappingProxyType(self._by_name)
        if self._bounds is None:
            return None
        return _frozen(self._normals).reshape(-1, len(self._model.states)), _frozen(self._bounds)

    @constraints.setter
    def constraints(self, constraints: Any) -> None:
        by_name, states = None, self._model.states
        normals: list[list[float]]
        bounds: list[float]
        if constraints is None:
            normals, bounds = [], []
        elif isinstance(constraints, list | tuple) and len(constraints) == 2:
            normals, bounds = _from_arrays(*constraints, len(states))  # type: ignore[call-arg]
        elif isinstance(constraints, Mapping):
            given = check.table(constraints, "constraints", states, "state").items()
            by_name = {k: tuple(check.pair(ends, f"constraints[{k!r}]")) for k, ends in given}
            normals = [[sign * (p == k) for p in states] for k in by_name for sign in (1.0, -1.0)]
            bounds = [bound for lo, hi in by_name.values() for bound in (hi, -lo)]
        else:
            raise ModelError("constraints must be {name: (lo, hi)}, or (C, d) for C y <= d")
        self._write(normals, bounds)
        self._by_name, self._normals = by_name, normals
        self._bounds = None if constraints is None else bounds

    @property
    def rate_limit(self) -> np.ndarray | None:
        """A read-only copy, by input."""
        return None if self._rates is None else _frozen(self._rates)

    @rate_limit.setter
    def rate_limit(self, rate_limit: Any) -> None:
        inputs, dt = self._model.inputs, self._control["task.settings.dt"].item()
        if is_plain(rate_limit) and rate_limit.shape == (len(inputs),):
            rates = rate_limit.tolist()
        else:
            rates = check.by_name(rate_limit, "rate_limit", inputs, math.inf, False).tolist()
        for name, rate in zip(inputs, rates, strict=True):
            if not rate > 0:
                raise ModelError(f"rate_limit for {name} must be positive, not {rate}")
        steps = self._control["task.settings.rate_step"]
        for l, rate in enumerate(rates):
            steps[l] = min(rate * dt, CEILING)
        self._rates = None if rate_limit is None else rates

    def rows(self) -> list[tuple[str, np.ndarray, float]]:
        """Return each constraint in words, and as `normal . y <= bound`."""
        rows = []
        for r, (normal, bound) in enumerate(zip(self._normals, self._bounds or (), strict=True)):
            terms = [(c, name) for c, name in zip(normal, self._model.states, strict=True) if c]
            if self._by_name is None:
                left = " ".join(f"{'-' if c < 0 else '+'} {abs(c):g} {name}" for c, name in terms)
                words = f"{left.removeprefix('+ ')} <= {bound:g} (row {r})"
            else:
                ((sign, name),) = terms
                words = f"{name} {'<=' if sign > 0 else '>='} {sign * bound + 0:g}"
            rows.append((words, np.array(normal), bound))
        return rows

    def _write(self, normals: list[list[float]], bounds: list[float]) -> None:
        active = [r for r, bound in enumerate(bounds) if bound != math.inf]
        check.count(len(active), "the number of constraints", 0, MAX_CONSTRAINTS)
        for r in active:
            if not (1e-15 < math.hypot(*normals[r]) < LARGEST and abs(bounds[r]) < CEILING):
                raise ModelError(
                    "constraints: every row of C must be finite and nonzero, and d finite or +inf, "
                    f"but row {r} is {normals[r]} with d = {bounds[r]}"
                )
        control = self._control
        normal, bound = control["task.constraints.normal"], control["task.constraints.bound"]
        for i, r in enumerate(active):
            bound[i] = bounds[r]
            for k, value in enumerate(normals[r]):
                normal[i, k] = value
        control["task.constraints.count"][()] = len(active)


def _from_arrays(C: Any, d: Any, n: int) -> tuple[list[list[float]], list[float]]:
    if not (is_plain(C) and is_plain(d) and C.ndim == 2 and d.ndim == 1):
        C = np.atleast_2d(check.floats(C, "C of the constraints"))
        d = np.atleast_1d(check.floats(d, "d of the constraints"))
    if d.ndim != 1 or C.shape != (len(d), n):
        raise ModelError(
            f"constraints: C must have one row for each value of d and {n} columns, but the "
            f"shapes are {C.shape} and {d.shape}"
        )
    return C.tolist(), d.tolist()


def _frozen(values: list) -> np.ndarray:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array
