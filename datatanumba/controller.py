"""DaTaControl: a near-optimal command, and a box that holds the next state."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from datatanumba import compiled
from datatanumba._base import checks as check
from datatanumba._base.errors import DataError, ModelError
from datatanumba._base.limits import CEILING, LARGEST, MAX_CONSTRAINTS, PRECISION
from datatanumba._base.status import Status
from datatanumba._compiler.workspace import Workspace
from datatanumba._control import quadprog as _quadprog
from datatanumba._memory import diagnosis as _diagnosis
from datatanumba.box import Box
from datatanumba.cost import Cost
from datatanumba.inclusion import Inclusion
from datatanumba.kernels.decide.state import Control
from datatanumba.kernels.tick import PENDING, tick

__all__ = ["Controller"]

_UNCERTIFIED = int(Status.NO_ENCLOSURE | Status.BAD_MEASUREMENT)
_STATUSES = [Status(flags) for flags in range(64)]
_DEFAULT_PROBE = 0.1


class Controller:
    """A certified one-step controller that learns into `inclusion` as it runs.

    Call `step` once every `dt`. docs/control.md explains the options. Those given by input take
    one number, a sequence, or a mapping by name.

    Parameters
    ----------
    inclusion, cost, dt
        The memory, which may be empty; the one-step cost; the period in seconds.
    relaxation
        `"idealistic"` or `"optimistic"`.
    solver
        `"builtin"`, or `"quadprog"`, which allocates and has no bound on its time.
    trim, probe
        The command to probe around (default: the middle of the limits), and the amplitude of the
        probing (default: a tenth of the range; 0 turns it off).
    constraints
        Limits on the next state: `{name: (lo, hi)}`, or `(C, d)` for `C y <= d`.
    rate_limit
        The fastest change of each command, per second.
    differenced
        `True`, or the names of the states, to learn from consecutive states and not from `xdot`.
    u0
        The command before the first step, on which any lagging actuator has settled.

    Raises
    ------
    ModelError
        For any mistake in the set-up, naming the argument.
    """

    def __init__(
        self,
        inclusion: Inclusion,
        cost: Cost,
        dt: float,
        relaxation: str = "idealistic",
        solver: str = "builtin",
        *,
        trim: Any = None,
        probe: Any = None,
        constraints: Any = None,
        rate_limit: Any = None,
        differenced: bool | Sequence[str] = False,
        u0: Any = None,
    ) -> None:
        if not isinstance(inclusion, Inclusion):
            raise ModelError(f"inclusion must be an Inclusion, not {inclusion!r}")
        self._inclusion, self._model = inclusion, inclusion.model
        self._n, self._m = len(self._model.states), len(self._model.inputs)
        if self._m == 0:
            raise ModelError("the model has no inputs, so there is nothing to control")
        self._control = c = Workspace(Control, inclusion._memory.build)
        c["task.settings.m"], c["task.settings.span"] = self._m, self._model.input_limits.width
        c["task.settings.dt"] = dt = check.period(dt)
        relaxations = ("idealistic", "optimistic")
        c["task.settings.optimistic"] = (
            check.choice(relaxation, "relaxation", relaxations) == "optimistic"
        )
        c["task.settings.external"] = (
            check.choice(solver, "solver", ("builtin", "quadprog")) == "quadprog"
        )
        if c["task.settings.external"]:
            _quadprog.load()
        self._bind()
        self.cost = cost
        self._set_probing(trim, probe)
        self._set_constraints(constraints)
        self._set_rate_limit(rate_limit, dt)
        self._set_differenced(differenced)
        c["task.settings.bilinear"] = inclusion._memory["side.slot"][:, 0].any()
        self._set_start(u0)
        c["reading.precision"], c["outcome.status"] = PRECISION, Status.NO_ENCLOSURE
        c["outcome.next_state"][:] = [[-math.inf], [math.inf]]
        c["outcome.predicted_cost"], c["outcome.suboptimality"] = math.nan, math.inf
        self._warm_up()

    def step(self, x: Any, xdot: Any = None, u: Any = None, out: Any = None) -> np.ndarray:
        """Learn from the measurements, and return the command for the next period.

        `xdot` is measured at `x` while the last command still acts; `u` is the input really
        acting, where that is measured. With contiguous float64 arrays and `out`, nothing is
        allocated. The command is always finite and within the limits; `status` says the rest.

        Raises
        ------
        DataError
            Only for a wrong shape or type.
        """
        if out is None:
            out = np.empty(self._m)
        try:
            if self._tick(self._memory_buffer, self._buffer, x, xdot, u, out) >= 0:
                return out
        except (TypeError, ValueError):
            pass
        return self._step_with_conversions(x, xdot, u, out)

    def set_target(self, states: Any = None, inputs: Any = None) -> None:
        """Move the set-point that the cost measures the next state and the command from.

        Give whole vectors, which allocates nothing for float64 arrays, or mappings by name.
        """
        if states is not None:
            _assign(self._target, states, "states", self._model.states)
        if inputs is not None:
            _assign(self._input_target, inputs, "inputs", self._model.inputs)

    @property
    def cost(self) -> Cost:
        """The cost. Assigning one also takes its set-point, and allocates no array."""
        return self._cost

    @cost.setter
    def cost(self, cost: Cost) -> None:
        if not isinstance(cost, Cost):
            raise ModelError(f"cost must be a Cost, not {cost!r}; see Cost.tracking")
        cost._check_fits(self._model)
        self._cost, self._cost_words[:] = cost, cost._words(self._control.build)

    @property
    def inclusion(self) -> Inclusion:
        """The memory that the controller learns into."""
        return self._inclusion

    @property
    def handle(self) -> tuple[np.ndarray, np.ndarray]:
        """What the functions of `datatanumba.compiled` take, to tick from an `@njit` loop."""
        if self._control["task.settings.external"]:
            raise ModelError('compiled code cannot call quadprog; use solver="builtin"')
        for remote in compiled._REMOTES:
            remote.load(self._control.build)
        return self._memory_buffer, self._buffer

    @property
    def status(self) -> Status:
        """The flags of the last tick."""
        return _STATUSES[self._status.item()]

    @property
    def certified(self) -> bool:
        """Whether `next_state` is a finite, proven enclosure."""
        return not self._status.item() & _UNCERTIFIED

    @property
    def next_state(self) -> Box:
        """The box that holds the true state after `dt` under the last command."""
        return Box._of(self._next_lo.copy(), self._next_hi.copy())

    @property
    def predicted_cost(self) -> float:
        """The relaxation's cost at the last command, which is its optimum unless probing."""
        return float(self._control["outcome.predicted_cost"])

    @property
    def suboptimality(self) -> float:
        """A bound on `|true one-step optimum - predicted_cost|`; infinite if there is none."""
        return float(self._control["outcome.suboptimality"])

    @property
    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """The best guess of `f` and `G` at the last state. It is not certified."""
        columns = self._control["dynamics.value"][: self._m + 1, : self._n]
        return columns[0].copy(), columns[1:].T.copy()

    @property
    def diagnosis(self) -> str | None:
        """Why the last tick was not certified, or what past contradictions point to, in words."""
        return _diagnosis.of_controller(self._model, self._inclusion._memory, self._control)

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in vars(self).items()
            if type(value) is not np.ndarray and key != "_tick"
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def _bind(self) -> None:
        """Keep views of what every tick touches."""
        c = self._control
        self._memory_buffer, self._buffer = self._inclusion._memory.buffer, c.buffer
        self._status = c["outcome.status"]
        self._target = c["task.goal.target"][: self._n]
        self._input_target = c["task.goal.input_target"][: self._m]
        self._next_lo, self._next_hi = c["outcome.next_state"][:, : self._n]
        self._cost_words = c["task.goal"]
        self._tick = tick[c.build]

    def _warm_up(self) -> None:
        """Run every form of the call once and undo it, so that the first tick is like any other."""
        memory, control = self._memory_buffer.copy(), self._buffer.copy()
        self._control["task.settings.external"] = 0
        x, u = self._inclusion._memory["guess.place"][: self._n].copy(), np.zeros(self._m)
        for xdot, acting in ((None, None), (x, None), (None, u), (x, u)):
            self.step(x, xdot, acting, out=np.empty(self._m))
            self._memory_buffer[:] = memory
        self._buffer[:] = control

    def _step_with_conversions(self, x: Any, xdot: Any, u: Any, out: Any) -> np.ndarray:
        """Convert the arguments or say what is wrong with them, and serve an external solver."""
        c, states, inputs = self._control, self._model.states, self._model.inputs
        writable = isinstance(out, np.ndarray) and out.dtype.kind == "f" and out.flags.writeable
        if not writable or out.shape != (self._m,):
            raise DataError(f"out must be a writable float array of the shape ({self._m},)")
        command = np.empty(self._m)
        arguments = (
            check.vector(x, "x", states),
            None if xdot is None else check.vector(xdot, "xdot", states),
            None if u is None else check.vector(u, "u", inputs),
            command,
        )
        if not c["choice.pending"]:
            c["reading.precision"] = max(check.precision_of(x, xdot, u, out), PRECISION)
        try:
            if c["choice.pending"]:
                _quadprog.solve(c, "qp.")
            while self._tick(self._memory_buffer, self._buffer, *arguments) == PENDING:
                _quadprog.solve(c, "qp.")
        finally:
            c["choice.pending"] = 0
        out[:] = command
        lo, hi = self._inclusion._memory["side.limits"][:, : self._m]
        # Rounding to a shorter type must not cross a limit.
        out[:] = np.where(out > hi, np.nextafter(out, -np.inf, dtype=out.dtype), out)
        out[:] = np.where(out < lo, np.nextafter(out, np.inf, dtype=out.dtype), out)
        return out

    def _set_probing(self, trim: Any, probe: Any) -> None:
        c, inputs, (lo, hi) = self._control, self._model.inputs, self._model.input_limits
        centre = check.by_name(trim, "trim", inputs, 0.5 * (lo + hi))
        amplitude = check.by_name(probe, "probe", inputs, _DEFAULT_PROBE * (hi - lo))
        for l, name in enumerate(inputs):
            if not lo[l] <= centre[l] <= hi[l]:
                raise ModelError(f"trim for {name} is {centre[l]}, outside [{lo[l]}, {hi[l]}]")
            check.non_negative(amplitude[l], f"probe for {name}")
        amplitude *= self._inclusion._memory["side.unknown"][1 : self._m + 1].any(axis=1)
        c["pattern.trim"] = c["outcome.command"] = c["outcome.steady_command"] = centre
        c["task.settings.resting"] = check.by_name(trim, "trim", inputs, np.clip(0.0, lo, hi))
        if self._inclusion.method != "paper" and amplitude.any():
            c["pattern.amplitude"], c["pattern.burst"] = amplitude, 2 << (self._m - 1).bit_length()
            lag = self._inclusion._memory["side.lag"].max()
            c["pattern.longest_hold"] = (
                np.clip(lag / c["task.settings.dt"], 2, 1e4) if lag > 0 else 1
            )

    def _set_start(self, u0: Any) -> None:
        c, limits = self._control, self._model.input_limits
        c["actuators.value"] = c["actuators.command"] = list(limits)
        if u0 is not None:
            command = check.by_name(u0, "u0", self._model.inputs, math.nan)
            if not limits.contains(command):
                raise ModelError(f"u0 needs a value within the limits for every input: {command}")
            c["actuators.value"] = c["actuators.command"] = [command, command]
            c["outcome.command"], c["actuators.has_command"] = command, True

    def _set_constraints(self, constraints: Any) -> None:
        if constraints is None:
            return
        states = self._model.states
        if isinstance(constraints, Mapping):
            rows = []
            for name, ends in check.table(constraints, "constraints", states, "state").items():
                lo, hi = check.pair(ends, f"constraints[{name!r}]")
                unit = np.eye(self._n)[states.index(name)]
                rows += [(unit, hi), (-unit, -lo)]
            constraints = np.reshape([row for row, _ in rows], (-1, self._n)), [d for _, d in rows]
        if not isinstance(constraints, list | tuple) or len(constraints) != 2:
            raise ModelError("constraints must be {name: (lo, hi)}, or (C, d) for C y <= d")
        C = np.atleast_2d(check.floats(constraints[0], "C of the constraints"))
        d = np.atleast_1d(check.floats(constraints[1], "d of the constraints"))
        if d.ndim != 1 or C.shape != (len(d), self._n):
            raise ModelError(
                f"constraints: C must have one row for each value of d and {self._n} columns, but "
                f"the shapes are {C.shape} and {d.shape}"
            )
        C, d = C[d != math.inf], d[d != math.inf]
        size = np.abs(C).max(axis=1, initial=0.0)
        if not ((size > 1e-15) & (size < LARGEST) & (np.abs(d) < CEILING)).all():
            raise ModelError("constraints: every row of C must be finite and nonzero, and d finite")
        c = self._control
        c["task.constraints.count"] = check.count(
            len(d), "the number of constraints", 0, MAX_CONSTRAINTS
        )
        c["task.constraints.normal"], c["task.constraints.bound"] = C, d

    def _set_rate_limit(self, rate_limit: Any, dt: float) -> None:
        rate = check.by_name(rate_limit, "rate_limit", self._model.inputs, CEILING)
        if (rate <= 0).any():
            raise ModelError(f"rate_limit for {self._model.inputs[rate.argmin()]} must be positive")
        self._control["task.settings.rate_step"] = rate * dt

    def _set_differenced(self, differenced: bool | Sequence[str]) -> None:
        states, lanes = self._model.states, self._control["task.settings.differenced"]
        if isinstance(differenced, bool | np.bool_):
            differenced = states if differenced else ()
        if not isinstance(differenced, list | tuple | set):
            raise ModelError(
                f"differenced must be True, False or a list of states: {differenced!r}"
            )
        for name in check.table(dict.fromkeys(differenced), "differenced", states, "state"):
            lanes[states.index(name)] = 1.0
        if differenced:
            self._inclusion._check_can_difference()


def _assign(target: np.ndarray, value: Any, where: str, names: tuple[str, ...]) -> None:
    if type(value) is np.ndarray and value.shape == target.shape:
        target[:] = value
    elif isinstance(value, Mapping):
        for name, item in check.table(value, where, names, "name").items():
            target[names.index(name)] = item
    else:
        target[:] = check.vector(value, where, names)
