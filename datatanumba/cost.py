"""The cost of one step, which a horizon sums over time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.limits import LARGEST
from datatanumba._compiler.build import Build
from datatanumba._compiler.workspace import Workspace
from datatanumba.kernels.decide.task import Goal
from datatanumba.model import Model

__all__ = ["Cost"]


class Cost:
    """The convex cost `y'Qy + 2 y'Su + u'Ru + q'y + r'u` of the next state `y` and the command `u`.

    A part that is left out is zero. `Controller.set_target` shifts `y` and `u` by a set-point.

    Raises
    ------
    ModelError
        If the shapes disagree, a value is not finite, or the cost is not convex.
    """

    def __init__(
        self, Q: Any = None, S: Any = None, R: Any = None, q: Any = None, r: Any = None
    ) -> None:
        given = {"Q": Q, "S": S, "R": R, "q": q, "r": r}
        self._parts = {k: check.floats(v, k) for k, v in given.items() if v is not None}
        self._sizes: dict[str, int] = {}
        for name, part in self._parts.items():
            self._check_part(name, part)
        for name in self._parts.keys() & {"Q", "R"}:
            # Only the symmetric part of a matrix enters its quadratic form.
            self._parts[name] = 0.5 * (self._parts[name] + self._parts[name].T)
        self._check_convex()
        self._costed = np.flatnonzero(
            self._part("Q").any(axis=1) | self._part("S").any(axis=1) | (self._part("q") != 0)
        )
        self._weighs_inputs = bool(self._part("S").any() or self._part("R").any())
        self._targets: dict[str, np.ndarray] = {}
        self._tracked: str | None = None
        self._images: dict[Build, np.ndarray] = {}

    @classmethod
    def tracking(
        cls, model: Model, targets: Mapping[str, float], weights: Mapping[str, float] | None = None
    ) -> "Cost":
        """Return `0.5 * sum(weight * (value - target) ** 2)` over the named states and inputs.

        A weight is 1 unless it is given. A name with a weight alone has the target 0. Without a
        horizon, a target on a position alone rings, so track its speed.
        """
        names, n = (*model.states, *model.inputs), len(model.states)
        targets = check.table(targets, "targets", names, "state or input")
        weights = check.table(weights, "weights", names, "state or input")
        target = check.by_name(targets, "targets", names, 0.0)
        weight = check.by_name(weights, "weights", names, [name in targets for name in names])
        if (weight < 0).any():
            raise ModelError(
                f"the weight of {names[weight.argmin()]} is negative, so the cost is not convex"
            )
        cost = cls(Q=np.diag(0.5 * weight[:n]), R=np.diag(0.5 * weight[n:]))
        cost._targets = {"target": target[:n], "input_target": target[n:]}
        cost._tracked = ", ".join(
            f"{name}={t:g} (weight {w:g})"
            for name, t, w in zip(names, target, weight, strict=True)
            if w
        )
        return cost

    def __repr__(self) -> str:
        if self._tracked is not None:
            return f"<Cost tracking {self._tracked or 'nothing'}>"
        return f"Cost({', '.join(f'{k}={part.tolist()}' for k, part in self._parts.items())})"

    def _check_part(self, name: str, part: np.ndarray) -> None:
        axes = _AXES[name]
        if part.ndim != len(axes):
            kind = "a matrix" if len(axes) == 2 else "a vector"
            raise ModelError(f"{name} must be {kind}, but it has the shape {part.shape}")
        for axis, size in zip(axes, part.shape, strict=True):
            if self._sizes.setdefault(axis, size) != size:
                raise ModelError(
                    f"{name} has the shape {part.shape}, but it must be {' by '.join(axes)}, and "
                    f"there are {self._sizes[axis]} {axis}"
                )
        if not (np.abs(part) < LARGEST**2).all():
            raise ModelError(f"{name} must be finite and smaller than 1e30")

    def _part(self, name: str) -> np.ndarray:
        shape = [self._sizes.get(axis, 0) for axis in _AXES[name]]
        return self._parts.get(name, np.zeros(shape))

    def _check_convex(self) -> None:
        Q, S, R = map(self._part, "QSR")
        hessian = np.block([[Q, S], [S.T, R]])
        # Scaled to a unit diagonal, so that a small negative part cannot hide behind a large one.
        diagonal = np.abs(np.diag(hessian))
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1e-30 * diagonal.max(initial=0) + 1e-200))
        if hessian.size and np.linalg.eigvalsh(hessian / np.outer(scale, scale))[0] < -1e-13:
            raise ModelError(
                "the cost is not convex: [[Q, S], [S', R]] must be positive semidefinite, but it "
                f"has the eigenvalue {np.linalg.eigvalsh(hessian)[0]:.3g}"
            )

    def _check_fits(self, model: Model) -> None:
        for axis, names in (("states", model.states), ("inputs", model.inputs)):
            if self._sizes.get(axis, len(names)) != len(names):
                parts = [name for name in self._parts if axis in _AXES[name]]
                raise ModelError(
                    f"the shape of {', '.join(parts)} in the cost is for {self._sizes[axis]} "
                    f"{axis}, but the model has {len(names)}: {', '.join(names)}"
                )

    def _words(self, build: Build) -> np.ndarray:
        """Return the cost as the kernels read it. It is laid out once, so a swap is one copy."""
        if build not in self._images:
            goal = Workspace(Goal, build)
            for name, part in self._parts.items():
                goal[f"cost.{name}"] = part.T
            for name, target in self._targets.items():
                goal[name] = target
            goal["cost.costed"], goal["cost.costed_state"] = len(self._costed), self._costed
            goal["cost.weighs_inputs"] = self._weighs_inputs
            self._images[build] = goal.words
        return self._images[build]


_AXES = {
    "Q": ("states", "states"),
    "S": ("states", "inputs"),
    "R": ("inputs", "inputs"),
    "q": ("states",),
    "r": ("inputs",),
}
