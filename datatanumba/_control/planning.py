"""The Python side of `horizon=`: set-up, references, and reading the plan."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import DataError, ModelError
from datatanumba._base.limits import LARGEST
from datatanumba._compiler.build import Build
from datatanumba._compiler.workspace import Workspace
from datatanumba._control.arguments import is_plain
from datatanumba._control.horizon import Horizon
from datatanumba._control.surrogate import SurrogateLayout, write_fields
from datatanumba._control.timing import Timing
from datatanumba.inclusion import Inclusion

# A constant disturbance is followed through noise in about this share of the horizon.
_FOLLOWING = 0.5
# A plan that ends within this share of a quantity's scale from a limit is held by it.
_AT_LIMIT = 0.02


@dataclass(frozen=True, eq=False)
class Plan:
    """What the controller expects to do. It rests on an estimate, and is not certified.

    `x[i]` is the state `t[i]` seconds after the last measurement, and `u[i]` the command from
    `t[i]` to `t[i + 1]`. `cost` is the integral of the cost over that time. All but `t` are NaN
    while there is no plan.
    """

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    cost: float

    def __repr__(self) -> str:
        return f"<Plan of {len(self.u)} stages to t = {self.t[-1]:g} s, cost {self.cost:.4g}>"


class Planning:
    """A controller's horizon. Construct it, make the workspace that it asks for, then `attach`."""

    def __init__(
        self, inclusion: Inclusion, horizon: Any, timing: Timing, relaxation: str, solver: str
    ) -> None:
        self.horizon = Horizon.checked(horizon, timing)
        if relaxation == "optimistic":
            raise ModelError(
                'relaxation="optimistic" picks the best state in the box of one step, and a plan '
                "has no such box; leave it out, or leave out horizon"
            )
        if solver == "quadprog":
            raise ModelError(
                'solver="quadprog" serves the one-step controller alone, as a plan has a solver '
                "of its own; leave it out, or leave out horizon"
            )
        self._model, self._jitter = inclusion.model, float(timing.jitter)
        self._n, self._m = len(self._model.states), len(self._model.inputs)
        self._lag = inclusion._memory["side.lag"][: self._m].copy()
        self._angles = inclusion._memory["side.angle"][: self._n] > 0
        self._domain = inclusion._memory["side.domain"][:, : self._n].copy()
        self._size = self._n + self._m + int(np.count_nonzero(self._lag))
        self._stages = len(self.horizon.lengths)

    def extend(self, build: Build) -> Build:
        """Return the build that plans."""
        return build.having(plan=True, wide_plan=self._size > build.lanes)

    def sizes(self, inclusion: Inclusion) -> dict[str, int]:
        """Return the lengths that a workspace needs."""
        sizes = SurrogateLayout(inclusion).sizes()
        sizes |= {"stages": self._stages, "nodes": self._stages + 1}
        return {"planner." + name: size for name, size in sizes.items()}

    def attach(self, c: Workspace, inclusion: Inclusion) -> None:
        """Fill the planner's constants."""
        self._control, horizon, n, m = c, self.horizon, self._n, self._m
        SurrogateLayout(inclusion).write(c)
        lagged = self._lag > 0
        c["planner.path.grid.is_input"].reshape(-1)[n : n + m] = 1.0
        node = {
            "n": n,
            "m": m,
            "size": self._size,
            "is_state": np.ones(n),
            "actuator": np.where(lagged, n + m - 1 + np.cumsum(lagged), n + np.arange(m)),
            "quickness": lagged / np.maximum(self._lag, 1e-4 * horizon.dt),
        }
        write_fields(c, "path.grid", node | horizon.grid())
        write_fields(
            c, "objective.tempo", horizon.tempo() | {"span": self._model.input_limits.width}
        )
        write_fields(
            c, "riccati", {"stages": self._stages, "size": self._size, "first_input": n, "m": m}
        )
        pace = horizon.dt / max(_FOLLOWING * horizon.seconds, 10 * horizon.dt)
        write_fields(
            c,
            "fit.unknowns",
            {"dt": horizon.dt, "jitter": self._jitter, "pace": pace},
        )
        c["planner.curiosity.hold"] = math.ceil(3 * horizon.smoothing / horizon.dt)

    def start_episode(self) -> None:
        """Drop the plan, and the link to the last state. What was learned stays."""
        for name in ("has_plan", "warm", "fit.linked", "curiosity.left", "curiosity.stalled"):
            self._control["planner." + name][()] = 0

    def read_reference(self, value: Any, kind: str) -> np.ndarray | None:
        """Return the rows of a set-point for `kind`, "states" or "inputs", if it varies."""
        if value is None:
            return None
        names = self._model.states if kind == "states" else self._model.inputs
        rows = self._stages + (kind == "states")
        if isinstance(value, Mapping):
            return self._merge_reference(value, kind, names, rows)
        table = value if is_plain(value) else check.floats(value, kind)
        if table.ndim < 2:
            return None
        if table.shape not in ((rows, len(names)), (self._stages + 1, len(names))):
            raise DataError(
                f"{kind} must be one set-point, or have the shape ({rows}, {len(names)}) with a "
                f"row for each time in plan.t, but it has the shape {table.shape}"
            )
        return table

    def set_reference(self, rows: np.ndarray | None, kind: str) -> None:
        """Follow `rows`, or else the goal's one set-point."""
        self._control[_HAS_REFERENCE[kind]][()] = rows is not None
        if rows is not None:
            self._control[_REFERENCE[kind]][: len(rows), : rows.shape[1]] = rows

    @property
    def plan(self) -> Plan:
        """A copy of the last tick's plan."""
        c, n, m = self._control, self._n, self._m
        nodes = c["planner.path.node"].reshape(self._stages + 1, -1).copy()
        if not c["planner.has_plan"]:
            nodes[:] = math.nan
        x, u = nodes[:, :n], np.clip(nodes[1:, n : n + m], *self._model.input_limits)
        errors, efforts = self._errors(x), u - self._reference("inputs")[: self._stages]
        ends = self._costs(errors[:-1], efforts) + self._costs(errors[1:], efforts)
        cost = float(ends @ self.horizon.lengths) / 2
        return Plan(self.horizon.delay + self.horizon.nodes, x.copy(), u, cost)

    def obstacles(self, constraints: list[tuple[str, np.ndarray, float]]) -> Iterator[str]:
        """Say in words which limit the state is outside, and what keeps a plan from its goal."""
        c, plan = self._control, self.plan
        if not c["planner.has_plan"]:
            return
        for words, normal, bound in constraints:
            if (excess := normal @ plan.x[0] - bound) > 0:
                yield f"The state is {excess:.3g} outside {words}; the plan returns as it can."
        errors = self._errors(plan.x)
        costs = errors**2 * np.diag(c["task.goal.cost.Q"])[: self._n]
        k = int(costs[-1].argmax())
        if not costs[-1, k] > c["planner.objective.negligible"] or c["probe.active"]:
            return
        # A plan that still closes the gap in its second half is merely too short to arrive.
        if abs(errors[-1, k]) < 0.99 * abs(errors[(self._stages * 3) // 4, k]):
            return
        causes = list(self._limits_met(plan, constraints))
        if causes or (c["planner.curiosity.stalled"] > c["planner.curiosity.hold"]):
            why = (
                f"It is held by {' and '.join(causes)}."
                if causes
                else "No input is known to move it further, or the rest of the cost opposes that."
            )
            yield (
                f"The target of {self._model.states[k]}, {plan.x[-1, k] - errors[-1, k]:.4g}, "
                f"looks unreachable: the plan ends at {plan.x[-1, k]:.4g}. {why}"
            )

    def _limits_met(
        self, plan: Plan, constraints: list[tuple[str, np.ndarray, float]]
    ) -> Iterator[str]:
        c, model, n = self._control, self._model, self._n
        walls = list(constraints)
        for k, side in np.argwhere(np.abs(self._domain.T) < LARGEST).tolist():
            sign = 2 * side - 1
            walls.append(
                (f"domain.{model.states[k]}", sign * np.eye(n)[k], sign * self._domain[side, k])
            )
        near = _AT_LIMIT * c["planner.objective.reach"][:n] + 1.5 * c["planner.margin"][:n]
        for words, normal, bound in walls:
            start, end = bound - plan.x[[0, -1]] @ normal
            if end < np.abs(normal) @ near + 0.15 * max(start, 0.0):
                yield words
        late, (lo, hi) = plan.u[self._stages // 2 :], model.input_limits
        spare = np.minimum(late.mean(axis=0) - lo, hi - late.mean(axis=0))
        for l in np.flatnonzero(spare < 2 * _AT_LIMIT * (hi - lo)):
            yield f"the limit of {model.inputs[l]}"

    def _reference(self, kind: str) -> np.ndarray:
        c, width = self._control, self._n if kind == "states" else self._m
        if c[_HAS_REFERENCE[kind]]:
            return c[_REFERENCE[kind]][:, :width]
        target = c["task.goal.target" if kind == "states" else "task.goal.input_target"]
        return np.broadcast_to(target[:width], (self._stages + 1, width))

    def _merge_reference(
        self, value: Mapping[str, Any], kind: str, names: tuple[str, ...], rows: int
    ) -> np.ndarray | None:
        table, varies = (
            self._reference(kind)[:rows].copy(),
            bool(self._control[_HAS_REFERENCE[kind]]),
        )
        for name, item in check.table(value, kind, names, "name").items():
            column = np.ravel(check.floats(item, f"{kind}[{name!r}]"))
            if len(column) not in (1, rows, self._stages + 1):
                raise DataError(
                    f"{kind}[{name!r}] must be one number, or {rows} with one for each time in "
                    f"plan.t, but it has {len(column)}"
                )
            table[:, names.index(name)], varies = column[:rows], varies or len(column) > 1
        return table if varies else None

    def _errors(self, x: np.ndarray) -> np.ndarray:
        errors = x - self._reference("states")
        return errors - math.tau * self._angles * np.round(errors / math.tau)

    def _costs(self, e: np.ndarray, v: np.ndarray) -> np.ndarray:
        Q, S, R, q, r = (self._control["task.goal.cost." + part] for part in "QSRqr")
        n, m = self._n, self._m
        on_states = e @ Q[:n, :n] + 2 * v @ S[:m, :n] + q[:n]
        return (on_states * e).sum(axis=1) + ((v @ R[:m, :m] + r[:m]) * v).sum(axis=1)


_REFERENCE = {kind: f"planner.objective.reference.{kind}" for kind in ("states", "inputs")}
_HAS_REFERENCE = {kind: f"planner.objective.reference.has_{kind}" for kind in ("states", "inputs")}
