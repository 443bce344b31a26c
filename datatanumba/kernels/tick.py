"""One tick of DaTaControl: learn, enclose, linearise, solve, certify."""

import math
from typing import Any

import numpy as np

from datatanumba._base.limits import PRECISION
from datatanumba._base.status import Status
from datatanumba._compiler.jit import entry, inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    clip,
    empty,
    every,
    hi,
    hull,
    lo,
    mag,
    point,
    some,
    splat,
    total,
    where,
)
from datatanumba.kernels.actuator import blend, foresee, set_period, track
from datatanumba.kernels.affine import idealise, image, linearise
from datatanumba.kernels.choose import (
    DONE,
    begin_choice,
    collect,
    find_constraint_rows,
    most_problems,
    pose,
)
from datatanumba.kernels.cost import assess
from datatanumba.kernels.flow import advance, bend, enclose, narrow
from datatanumba.kernels.inclusion import anchor_at, unknown_rate, whole_rate
from datatanumba.kernels.layout import open_controller, open_inclusion
from datatanumba.kernels.learn import empty_rows, measured, uninformed_rows
from datatanumba.kernels.memory import in_doubt
from datatanumba.kernels.probe import plan_probe
from datatanumba.kernels.qp import solve
from datatanumba.kernels.sense import gather, plausible, sense
from datatanumba.kernels.side import widest
from datatanumba.kernels.tape import differentiate, evaluate

# Results of `tick` that are not a status.
WRONG_SHAPE, PENDING = -1, -2

_LEARNING, _NO_ENCLOSURE = int(Status.LEARNING), int(Status.NO_ENCLOSURE)
_MODEL_CHANGED, _BAD_MEASUREMENT = int(Status.MODEL_CHANGED), int(Status.BAD_MEASUREMENT)
_CONSTRAINT_RELAXED = int(Status.CONSTRAINT_RELAXED)


@inline
def _rounded(c: Any, u: Box) -> Box:
    """Enclose commands as the actuator gets them, which may be in single precision."""
    return hull(measured(lo(u), splat(0.0), c.precision), measured(hi(u), splat(0.0), c.precision))


@inline
def take_in(w: Any, c: Any, x: Vec, xdot: Vec, has_xdot: bool, u: Vec, has_u: bool) -> bool:
    """Start a tick, and learn. Return whether the state and the set-point are usable."""
    h, differenced = c.history, c.history.differenced > 0.0
    if h.dt == 0.0:
        set_period(w, h, c.dt)
    c.status = c.solves = c.iterations = w.passes = 0
    good_u = every(plausible(u))
    w.precision, c.allowed = c.precision, w.limits
    if h.has_command or (has_u and good_u):
        c.allowed = _within_rate(w, c, c.command if h.has_command else clip(u, w.limits))
    reading, expected = measured(u, w.input_noise, w.precision), c.next_state
    if has_u and some(empty(reading & blend(w, h, h.actuator, h.command, h.end_weights))):
        expected = widest()  # The last box was for a command that did not act.
    track(w, h, reading, has_u and good_u)
    usable = every(plausible(x) & plausible(c.cost.target) & plausible(c.cost.input_target))
    if not (usable and good_u and every(plausible(xdot) | differenced)):
        c.status |= _BAD_MEASUREMENT
    if not usable:
        h.has_state = 0
        return False
    learning = c.status == 0 and (has_u or h.has_command != 0)
    direct = ~differenced & (splat(1.0 if learning and has_xdot else 0.0) > 0.0)
    h.has_state &= learning
    valid, learned, contradicted = sense(w, h, x, xdot, direct, differenced, h.actuator, expected)
    ignorant = w.count < w.samples_needed or some(uninformed_rows(w))
    if contradicted:
        c.attempts = 0
    plan_probe(w, c, ignorant and (valid or not w.has_estimate), learned)
    c.status |= (_MODEL_CHANGED if contradicted else 0) | (
        _LEARNING if ignorant or c.probing else 0
    )
    c.provable = valid and not (c.status & _BAD_MEASUREMENT or in_doubt(w) or some(empty_rows(w)))
    return True


@kernel
def model_next_state(w: Any, c: Any) -> None:
    """Enclose the next state for all allowed commands, and choose the idealistic one."""
    h = c.history
    c.centre, c.enclosed = clip(c.steady_command, c.allowed), 0
    # Around the last command, optimism would reward every change of the command.
    centred = w.extended and (c.constraints or not c.optimistic)
    c.origin = c.centre if centred else splat(0.0)
    reachable = foresee(w, h, _rounded(c, c.allowed))[1]
    if c.provable:
        if not w.anchored:
            anchor_at(w, foresee(w, h, point(c.centre))[0])
        w.margin = c.margin
        c.enclosed = enclose(w, reachable, h.dt)
        c.margin = w.margin
        if c.enclosed:
            linearise(w, c, reachable)
    if not c.enclosed:
        c.B = widest()
        for l in range(w.m):
            c.A_plus[l] = widest()
        w.smooth = evaluate(w.tape, w.start, w.known_swept) and differentiate(w.tape)
    idealise(w, c, splat(0.0))
    if c.constraints:
        find_constraint_rows(w, c)
    if centred and c.optimistic and c.enclosed:
        c.origin = splat(0.0)
        linearise(w, c, reachable)
        idealise(w, c, splat(0.0))
    begin_choice(w, c)


@kernel
def _certify(w: Any, c: Any) -> bool:
    """Enclose the next state under the chosen command. Return whether that succeeded."""
    h = c.history
    result = image(c, c.A_plus, h.command, w.m) if c.enclosed else widest()
    proven = c.enclosed != 0
    if not w.extended:
        result &= image(c, c.A_minus, h.command, w.m)
    elif c.provable:
        mean, swing = foresee(w, h, h.command)
        anchor_at(w, mean)
        at_mean = unknown_rate(w, mean)
        if c.enclosed:
            narrow(w, unknown_rate(w, swing) if h.lagged else at_mean, swing, h.dt)
        else:
            w.margin = splat(0.0)
            proven = enclose(w, swing, h.dt)
        if proven:
            result &= advance(w, whole_rate(w, at_mean, mean) + bend(w, swing, h.dt), h.dt)
    c.next_state = result
    return proven and not some(empty(result))


@inline
def _constraints_hold(c: Any) -> bool:
    for r in range(c.constraints):
        terms = hi(c.next_state * c.constraint[r])
        if not total(terms) + total(mag(terms)) * 2.0**-48 <= c.constraint_bound[r]:
            return False
    return True


@inline
def _issue(w: Any, c: Any, command: Vec) -> None:
    c.command = clip(command, c.allowed)
    c.history.command, c.history.has_command = _rounded(c, point(c.command)), 1


@inline
def _withhold_certificate(c: Any) -> None:
    c.next_state, c.suboptimality = box(-math.inf, math.inf), math.inf
    if not c.status & _BAD_MEASUREMENT:
        c.status |= _NO_ENCLOSURE
    if c.constraints:
        c.status |= _CONSTRAINT_RELAXED


@inline
def choose(w: Any, c: Any) -> bool:
    """Solve the tick's QPs. Return false if one is left waiting for an external solver."""
    for _ in range(most_problems(w.m)):
        if c.stage == DONE:
            break
        pose(w, c)
        if c.external:
            return False
        solve(c.qp)
        collect(w, c)
    return True


@inline
def finish(w: Any, c: Any) -> None:
    """Issue the chosen command, with its cost and its certificate."""
    _issue(w, c, c.centre + c.delta)
    c.steady_command = clip(c.centre + c.ideal, c.allowed) if c.probing else c.command
    assess(w, c)
    if not _certify(w, c):
        _withhold_certificate(c)
    elif not _constraints_hold(c):
        c.status |= _CONSTRAINT_RELAXED


@inline
def _within_rate(w: Any, c: Any, last: Vec) -> Box:
    # A little short of the rate limit, so that rounding cannot cross it.
    step = c.rate_step - (mag(last) + c.rate_step) * (2.0 * c.precision)
    step = where(step > 0.0, step, 0.0)
    return box(last - step, last + step) & w.limits


@entry
def tick(
    memory: np.ndarray,
    control: np.ndarray,
    x: np.ndarray,
    xdot: np.ndarray | None,
    u: np.ndarray | None,
    out: np.ndarray,
) -> int:
    """Write the command to `out` and return the status, `WRONG_SHAPE` or `PENDING`.

    `PENDING` asks an external solver for the QP in the workspace; the next call goes on from there.
    """
    w, c = open_inclusion(memory), open_controller(control)
    n, m = w.n, w.m
    if len(x) != n or len(out) != m:
        return WRONG_SHAPE
    if (xdot is not None and len(xdot) != n) or (u is not None and len(u) != m):
        return WRONG_SHAPE
    usable = True
    if c.pending:
        c.pending = 0
        collect(w, c)
    else:
        rate = acting = splat(0.0)
        if xdot is not None:
            rate = gather(xdot, n)
        if u is not None:
            acting = gather(u, m)
        usable = take_in(w, c, gather(x, n), rate, xdot is not None, acting, u is not None)
        if usable:
            model_next_state(w, c)
    if usable:
        if not choose(w, c):
            c.pending = 1
            return PENDING
        finish(w, c)
    else:
        _issue(w, c, c.steady_command)
        c.predicted_cost = math.nan
        _withhold_certificate(c)
    for l in range(m):
        out[l] = c.at.command[l]
    c.precision = PRECISION
    return c.status
