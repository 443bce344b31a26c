"""DaTaControl: a near-optimal command, and a box that holds the next state."""

import copy
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from datatanumba import compiled
from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.limits import PRECISION
from datatanumba._base.status import Status
from datatanumba._compiler.gate import gate
from datatanumba._compiler.workspace import Workspace
from datatanumba._control import arguments as _arguments
from datatanumba._control import options as _options
from datatanumba._control import quadprog as _quadprog
from datatanumba._control.arguments import is_plain as _is_plain
from datatanumba._control.diagnosis import Diagnosis
from datatanumba._control.guard import Guard
from datatanumba._control.limits import Limits
from datatanumba._control.planning import Plan, Planning
from datatanumba._control.stiffness import may_be_stiff
from datatanumba._control.timing import Timing
from datatanumba._tubes.tube import Tube
from datatanumba.box import Box
from datatanumba.cost import Cost
from datatanumba.inclusion import Inclusion
from datatanumba.kernels.decide.qp import qp_sizes
from datatanumba.kernels.decide.state import Control
from datatanumba.kernels.predict.stiff import stiff_sizes
from datatanumba.kernels.tick import PENDING, tick

__all__ = ["Controller"]

_UNCERTIFIED = int(Status.NO_ENCLOSURE | Status.BAD_MEASUREMENT)
_STATUSES = [Status(flags) for flags in range(2 * max(Status))]
_ASSIGNABLE = ("cost", "constraints", "rate_limit")
# What `_bind` sets.
_BOUND = (
    "_memory_buffer", "_buffer", "_status", "_cost_words", "_target", "_input_target", "_next_lo",
    "_next_hi", "_applied", "_has_applied", "_tick",
)  # fmt: skip


class Controller:
    """A certified controller that learns into `inclusion` as it runs.

    Call `step` once every `dt`. docs/control.md explains the options. Those given by input take
    one number, a sequence, or a mapping by name. Only `cost`, `constraints` and `rate_limit` can
    be assigned later.

    Parameters
    ----------
    inclusion, cost, dt
        The memory, which may be empty; the cost; the period in seconds.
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
        The command before the first step, on which any lagging actuator has settled. It also fills
        the commands in flight.
    delay
        The seconds from a measurement until its command acts, up to 64 periods (default: the
        model's).
    jitter
        A bound on the error of each period, in seconds, up to half of `dt`.
    horizon
        The seconds to plan ahead, over which the cost is summed. Without it the controller looks
        one period ahead. docs/planning.md has the details.
    safe_horizon
        The seconds for which each tick proves that the limits can be kept. docs/safety.md has the
        details.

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
        delay: float | None = None,
        jitter: float = 0.0,
        horizon: float | None = None,
        safe_horizon: float | None = None,
    ) -> None:
        if not isinstance(inclusion, Inclusion):
            raise ModelError(f"inclusion must be an Inclusion, not {inclusion!r}")
        self._inclusion, self._model = inclusion, inclusion.model
        self._n, self._m = len(self._model.states), len(self._model.inputs)
        if self._m == 0:
            raise ModelError("the model has no inputs, so there is nothing to control")
        delay = self._model.delay if delay is None else delay
        self._timing = timing = Timing.checked(dt, delay, jitter)
        build = inclusion._memory.build.having(timed=bool(timing))
        sizes = timing.sizes() | {"unknowns": int(inclusion._memory["side.unknowns"])}
        self._planning: Planning | None = None
        if horizon is not None:
            self._planning = Planning(inclusion, horizon, timing, relaxation, solver)
            build, sizes = self._planning.extend(build), sizes | self._planning.sizes(inclusion)
        sizes |= stiff_sizes(inclusion._memory, may_be_stiff(inclusion, float(timing.dt)))
        self._guard: Guard | None = None
        if safe_horizon is not None:
            self._guard = Guard(inclusion, safe_horizon, timing, rate_limit)
            build, sizes = build.having(guarded=True), sizes | self._guard.sizes(build)
        build = build.having(stiff=sizes["stiff.order"] > 0 and not build.features)
        self._control = c = Workspace(Control, build, sizes | qp_sizes(self._n, self._m))
        if self._planning is not None:
            self._planning.attach(c, inclusion)
        c["task.settings.fast_poles"] = sizes["stiff.order"] > 0
        _options.set_method(c, inclusion, relaxation, solver)
        _options.set_timing(c, inclusion, timing)
        _options.set_differenced(c, inclusion, differenced)
        if self._guard is not None:
            self._guard.write(c)
        _options.set_probing(c, inclusion, timing, trim, probe)
        self._limits = Limits(self._model, c)
        self.constraints, self.rate_limit = constraints, rate_limit
        self._u0 = _options.first_command(self._model, u0)
        self._cost_words = c["task.goal"]
        self.cost = cost
        self.reset()
        self._bind()
        self._warm_up()

    def step(
        self, x: Any, xdot: Any = None, u: Any = None, out: Any = None, applied: Any = None
    ) -> np.ndarray:
        """Learn from the measurements, and return the command for the next period.

        `xdot` is measured at `x` while the last command still acts, and `u` is the actuator's
        value then, where that is measured. `applied` is the command that was really sent last
        period, where it was not the returned one. With contiguous float64 arrays and `out`, nothing
        is allocated. The command is always finite and within the limits; `status` says the rest.

        Raises
        ------
        DataError
            Only for a wrong shape or type.
        """
        if out is None:
            out = np.empty(self._m)
        if (applied is None or self._declare(applied)) and (
            self._tick(self._memory_buffer, self._buffer, x, xdot, u, out) >= 0
        ):
            return out
        return self._step_with_conversions(x, xdot, u, out, applied)

    def set_target(self, states: Any = None, inputs: Any = None) -> None:
        """Move the set-point that the cost measures the next state and the command from.

        Give whole vectors, which allocates nothing for float64 arrays, or mappings by name.
        With a horizon, a set-point may also vary: give a row, or under a name a value, for each
        time in `plan.t`.
        """
        planning = self._planning
        if planning is None:
            return self._set_goal(states, inputs)
        path = planning.read_reference(states, "states")
        commands = planning.read_reference(inputs, "inputs")
        self._set_goal(
            states if path is None else path[1], inputs if commands is None else commands[0]
        )
        if states is not None:
            planning.set_reference(path, "states")
        if inputs is not None:
            planning.set_reference(commands, "inputs")
        return None

    def reset(self, u0: Any = None) -> None:
        """Start a new episode: the next state need not follow from the last one.

        The memory, the cost, the set-point, the limits and `missed_boxes` stay. `u0` is as for the
        constructor, whose value is the default.
        """
        first = self._u0 if u0 is None else _options.first_command(self._model, u0)
        _options.start_episode(self._control, self._model, first)
        if self._planning is not None:
            self._planning.start_episode()
        if self._guard is not None:
            self._guard.start_episode(self._control)

    def export(
        self,
        folder: str | os.PathLike[str],
        target: str = "host",
        *,
        name: str = "dtn",
        ticks: Any = None,
    ) -> Any:
        """Write this controller, with all that it has learned, as a C library. See docs/export.md.

        `target` is `"host"`, `"aarch64"` or `"cortex-m7"`, and `name` starts every C identifier.
        `ticks` are tuples `(x, xdot, u, target, input_target)` for the self-test, which otherwise
        replays a made-up flight. The result has the sizes `code`, `constants`, `state`, `stack`
        and `ram`, in bytes.

        Raises
        ------
        ModelError
            For an unknown target, a name that C cannot take, or `solver="quadprog"`.
        """
        from datatanumba._export.controller import export

        return export(self, folder, target, name, ticks)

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
        if self._planning is not None:
            self._planning.set_reference(None, "states")
            self._planning.set_reference(None, "inputs")

    @property
    def constraints(self) -> Any:
        """A read-only copy of the constraints. Assigning float64 arrays allocates no array."""
        return self._limits.constraints

    @constraints.setter
    def constraints(self, constraints: Any) -> None:
        self._limits.constraints = constraints

    @property
    def rate_limit(self) -> Any:
        """A read-only copy of the rate limits. Assigning a float64 array allocates no array."""
        return self._limits.rate_limit

    @rate_limit.setter
    def rate_limit(self, rate_limit: Any) -> None:
        self._limits.rate_limit = rate_limit

    @property
    def dt(self) -> float:
        """The period in seconds."""
        return float(self._timing.dt)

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
        """The box that holds the true state after one period, if the last command is sent."""
        return Box._of(self._next_lo.copy(), self._next_hi.copy())

    @property
    def plan(self) -> Plan | None:
        """The last tick's plan, with `.t`, `.x`, `.u` and `.cost`; `None` without a horizon."""
        return None if self._planning is None else self._planning.plan

    @property
    def safe_for(self) -> float:
        """The seconds from the last measurement for which the limits are proven to be kept."""
        return 0.0 if self._guard is None else self._guard.safe_for(self._control)

    @property
    def safe_tube(self) -> Tube | None:
        """Where the fallback would keep the state for `safe_for`; `None` if that is 0."""
        return None if self._guard is None else self._guard.safe_tube(self._control)

    @property
    def missed_boxes(self) -> int:
        """How many certified boxes the next measurement contradicted."""
        return int(self._control["misses.count"])

    @property
    def predicted_cost(self) -> float:
        """The relaxation's cost of one step: its optimum, unless probing or following a plan."""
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
        """What the flags, the contradictions and the missed boxes point to, in words."""
        words = str(Diagnosis(self._model, self._inclusion._memory, self._control, self._limits))
        if self._planning is not None:
            words = " ".join([words, *self._planning.obstacles(self._limits.rows())]).strip()
        if self._guard is not None:
            reasons = self._guard.obstacles(self._control, self._limits.rows())
            words = " ".join([words, *reasons]).strip()
        return words or None

    def __repr__(self) -> str:
        times = {"dt": self._timing.dt, "delay": self._timing.delay, "jitter": self._timing.jitter}
        timing = ", ".join(f"{name}={float(time):g}" for name, time in times.items() if time)
        if self._planning is not None:
            timing += f", horizon={self._planning.horizon.seconds:g}"
        if self._guard is not None:
            timing += f", safe_horizon={self._guard.seconds:g}"
        memory = f"{len(self._inclusion)} of {self._inclusion.capacity} samples"
        return f"<Controller of {self._model!r}, {timing}: {self.status}, {memory}>"

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse a setting that would do nothing. A subclass may have attributes of its own."""
        is_open = name in _ASSIGNABLE or name.startswith("_") or type(self) is not Controller
        if not (is_open or callable(getattr(Controller, name, None))):
            raise AttributeError(
                f"{name} cannot be assigned, unlike {', '.join(_ASSIGNABLE)}. To change another "
                "option, build a new Controller on the same inclusion"
            )
        super().__setattr__(name, value)

    def __copy__(self) -> "Controller":
        return copy.deepcopy(self)

    def __getstate__(self) -> dict[str, Any]:
        # A view would come back as an array of its own, which no kernel writes.
        return {key: value for key, value in vars(self).items() if key not in _BOUND}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()
        self._warm_up()

    def _bind(self) -> None:
        """Keep views of what every tick touches."""
        c = self._control
        self._memory_buffer, self._buffer = self._inclusion._memory.buffer, c.buffer
        self._status, self._cost_words = c["outcome.status"], c["task.goal"]
        self._target = c["task.goal.target"][: self._n]
        self._input_target = c["task.goal.input_target"][: self._m]
        self._next_lo, self._next_hi = c["outcome.next_state"][:, : self._n]
        self._applied, self._has_applied = c["override.command"][: self._m], c["override.given"]
        self._tick = gate(tick, c.build)

    def _warm_up(self) -> None:
        """Run every form of the call once and undo it, so that the first tick is like any other."""
        memory, control = self._memory_buffer.copy(), self._buffer.copy()
        self._control["task.settings.external"] = 0
        x, u = self._inclusion._memory["guess.place"][: self._n].copy(), np.zeros(self._m)
        for xdot, acting in ((None, None), (x, None), (None, u), (x, u)):
            self._tick(self._memory_buffer, self._buffer, x, xdot, acting, np.empty(self._m))
            self._memory_buffer[:] = memory
        self._buffer[:] = control

    def _set_goal(self, states: Any, inputs: Any) -> None:
        target, input_target = self._target, self._input_target
        if not (states is None or (_is_plain(states) and states.shape == target.shape)):
            states = _arguments.target(states, "states", self._model.states, target)
        if inputs is not None:
            if not (_is_plain(inputs) and inputs.shape == input_target.shape):
                inputs = _arguments.target(inputs, "inputs", self._model.inputs, input_target)
            input_target[:] = inputs
        if states is not None:
            target[:] = states

    def _declare(self, applied: Any) -> bool:
        """Leave the applied command for the next tick, if it needs no conversion."""
        if fits := _is_plain(applied) and applied.shape == self._applied.shape:
            self._applied[:], self._has_applied[()] = applied, True
        return fits

    def _step_with_conversions(
        self, x: Any, xdot: Any, u: Any, out: Any, applied: Any
    ) -> np.ndarray:
        """Convert the arguments or say what is wrong with them, and serve an external solver."""
        c, states, inputs = self._control, self._model.states, self._model.inputs
        try:
            output, command = _arguments.Output(out, self._model, c), np.empty(self._m)
            vectors = (
                check.vector(x, "x", states),
                None if xdot is None else check.vector(xdot, "xdot", states),
                None if u is None else check.vector(u, "u", inputs),
            )
            if c["choice.pending"]:
                _quadprog.solve(c, "qp.")
            else:
                sent = None if applied is None else check.vector(applied, "applied", inputs)
                output.check_can_hold(sent)
                self._declare(sent)
                precision = check.precision_of(x, xdot, u, out, applied)
                c["reading.precision"] = max(precision, PRECISION)
                c["reading.resolution"] = output.resolution
            while tick[c.build](self._memory_buffer, self._buffer, *vectors, command) == PENDING:
                _quadprog.solve(c, "qp.")
        finally:
            for name in ("choice.pending", "override.given", "reading.resolution"):
                c[name][()] = 0
        return output.deliver(command)
