"""The flight code's dealings with the certified controller: its tick, its cost and its proofs."""

import math

import numpy as np

from datatanumba._base.status import Status
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import box, total
from datatanumba._compiler.records import Array, Record, sized
from datatanumba._compiler.remote import inner
from datatanumba.kernels.decide.guarding.promise import covers, withdraw
from datatanumba.kernels.decide.guarding.state import GUARDED, sit_out
from datatanumba.kernels.decide.state import Control, open_control
from datatanumba.kernels.learn.learner import open_learner
from datatanumba.kernels.tick import tick
from firmware_sim._flight.allocation import Wish
from firmware_sim._flight.layout import HI, LO, MOTORS, OUT, SAFE_FOR, STATES, TUBE, XDOT, U, X
from firmware_sim._flight.motors import Motors
from firmware_sim._flight.navigation import Motion
from firmware_sim._flight.settings import Settings
from firmware_sim._flight.vectors import put, triple

UNCERTIFIED = int(Status.NO_ENCLOSURE | Status.BAD_MEASUREMENT)
_BAD_MEASUREMENT = int(Status.BAD_MEASUREMENT)
# How much of the state is within its noise bounds.
NOTHING, RATES, WHOLE = range(3)
# The metres within which a face counts as reached, and the bound of one that is lifted.
_NEAR, _LIFTED = 0.1, 1e12

_tick = inner(tick)


class Exchange(Record):
    """What the controller has been told."""

    linked: bool  # Whether its last tick was the last period.
    sent: Array[float] = sized(MOTORS)  # The inputs that were commanded then.
    has_faces: bool
    faces: Array[float] = sized(6)  # The fence's bounds, as they were set up.


@inline
def _states(settings: Settings) -> int:
    return 6 if settings.planar else STATES


@kernel
def cut_link(memory: np.ndarray, workspace: np.ndarray, exchange: Exchange) -> None:
    """Do `Controller.reset`: neither the state nor the actuators follow from the last tick."""
    limits, control = open_learner(memory).side.limits, open_control(workspace)
    control.actuators.value = control.actuators.command = control.flight.value = limits
    for age in range(control.schedule.ages):
        control.flight.sent[age] = limits
    control.actuators.has_command, control.flight.known, exchange.linked = False, 0, False
    forget_state(control)


@inline
def forget_state(control: Control) -> None:
    """Keep the next state from being differenced against the last, or held against its box."""
    control.past.has_state, control.outcome.next_state = False, box(-math.inf, math.inf)
    if GUARDED:
        withdraw(control.guard.promise)


@inline
def _distrust(trust: int, control: Control) -> None:
    has_state = control.past.has_state
    forget_state(control)
    control.past.has_state = has_state and trust == RATES


@kernel
def set_cost(settings: Settings, wish: Wish, control: Control) -> None:
    """Hand the wish over, in the controller's units."""
    goal, full = control.task.goal, settings.full_input
    for l in range(settings.motors):
        goal.at.input_target[l], goal.cost.edit.r[l] = full * wish.centre[l], wish.r[l] / full
        for j in range(settings.motors):
            goal.cost.edit.R[l, j] = wish.R[l, j] / (full * full)


@kernel
def set_fence(
    settings: Settings, motion: Motion, landing: bool, exchange: Exchange, control: Control
) -> None:
    """Lift the floor for a landing, and each face that is passed or all but, without a promise.

    The QP would spend every motor on such a face, and lose the attitude. The guidance goes back.
    """
    constraints, (north, east, down) = control.task.constraints, triple(motion.travel, 0)
    travel = math.sqrt(north**2 + east**2 + down**2) * settings.dt * (settings.whole_delay + 4)
    for r in range(constraints.count):
        if not exchange.has_faces:
            exchange.faces[r] = constraints.bound[r]
        lifted = landing and r == settings.floor_row
        room = exchange.faces[r] - total(constraints.normal[r] * control.reading.x)
        if not (lifted or control.guard.promise.left or room > _NEAR + travel):
            lifted = True
            sit_out(control.guard)
        constraints.edit.bound[r] = _LIFTED if lifted else exchange.faces[r]
    exchange.has_faces = True


@kernel
def describe(settings: Settings, motion: Motion, motors: Motors, result: np.ndarray) -> None:
    """Write the state, its derivative and the inputs, as the controller's model names them."""
    if settings.planar:
        for i in range(2):
            axis, sign = 2 * i, 1.0 - 2.0 * i
            result[X + axis] = sign * motion.position[axis]
            result[X + axis + 1] = result[XDOT + axis] = sign * motion.velocity[axis]
            result[XDOT + axis + 1] = sign * motion.speeding[axis]
        result[X + 4], result[XDOT + 5] = motion.euler[1], 0.0
        result[X + 5] = result[XDOT + 4] = motion.rates[1]
    else:
        put(result, X, triple(motion.position, 0))
        put(result, X + 3, triple(motion.velocity, 0))
        put(result, X + 6, triple(motion.euler, 0))
        put(result, X + 9, triple(motion.rates, 0))
        put(result, XDOT, triple(motion.travel, 0))
        put(result, XDOT + 3, triple(motion.speeding, 0))
        put(result, XDOT + 6, triple(motion.turning, 0))
        put(result, XDOT + 9, (0.0, 0.0, 0.0))
    for l in range(settings.motors):
        result[U + l] = settings.full_input * motors.now.speed[l] ** 2


@kernel
def run(
    settings: Settings,
    memory: np.ndarray,
    workspace: np.ndarray,
    result: np.ndarray,
    has_u: bool,
    trust: int,
    exchange: Exchange,
) -> int:
    """Tick the controller. It certifies nothing unless it may `trust` the `WHOLE` state."""
    n, m, control = _states(settings), settings.motors, open_control(workspace)
    # Saying what was sent rules out a hidden override as the excuse for a missed box.
    control.override.given = exchange.linked
    for l in range(m):
        control.override.at.command[l] = exchange.sent[l]
    if trust != WHOLE:
        result[XDOT] = math.nan
        if GUARDED:
            sit_out(control.guard)
        _distrust(trust, control)
    acting = result[U : U + m] if has_u else None
    # With no derivative, only the differenced rows are learned. With a NaN, none is.
    xdot = None if trust == RATES else result[XDOT : XDOT + n]
    status = _tick((memory, workspace, result[X : X + n], xdot, acting, result[OUT : OUT + m]))
    if trust != WHOLE:
        status |= _BAD_MEASUREMENT
        _distrust(trust, control)
    exchange.linked = True
    return status


@kernel
def report(settings: Settings, control: Control, certified: bool, result: np.ndarray) -> None:
    """Write the box, and what the guard has proven."""
    for k in range(STATES):
        known = certified and k < _states(settings)
        result[LO + k], result[HI + k] = (
            control.outcome.at.next_state[k] if known else (-math.inf, math.inf)
        )
    result[SAFE_FOR] = 0.0
    for i in range(6):
        result[TUBE + i] = math.nan
    if (
        GUARDED
        and certified
        and control.guard.promise.left
        and covers(control.guard.promise, control.task)
    ):
        _report_promise(settings, control, result)


@kernel
def _report_promise(settings: Settings, control: Control, result: np.ndarray) -> None:
    promise, clock = control.guard.promise, control.guard.clock
    result[SAFE_FOR] = min(promise.left * clock.shortest, clock.seconds)
    for axis in range(3):
        lowest, highest = math.inf, -math.inf
        for i in range(promise.age // clock.periods, clock.slices):
            lower, upper = promise.swept[promise.page, i, axis]
            lowest, highest = min(lowest, lower), max(highest, upper)
        if settings.planar and axis:
            lowest, highest = (-highest, -lowest) if axis == 2 else (0.0, 0.0)
        result[TUBE + axis], result[TUBE + 3 + axis] = lowest, highest
