"""Tighten a tube of boxes with a zonotope, in substeps of its own choice."""

import numpy as np

from datatanumba._base.limits import PRECISION
from datatanumba._compiler.jit import INTEGER, MATRIX, VECTOR, entry, inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    empty,
    fma,
    greatest,
    hi,
    hull,
    lane_mask,
    lo,
    mag,
    maximum,
    mid,
    minimum,
    point,
    rad,
    some,
    splat,
    total,
    where,
    widen,
)
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.learn.learner import Learner, open_learner
from datatanumba.kernels.learn.side import Side, within_domain
from datatanumba.kernels.learn.trust import in_doubt
from datatanumba.kernels.predict.actuator import set_period
from datatanumba.kernels.predict.exponential import ROUNDING, inflate, size_times, times
from datatanumba.kernels.predict.law import feedback_over, saturation
from datatanumba.kernels.predict.reach import Reach, open_reach, read_row, write_row
from datatanumba.kernels.predict.signal import Inputs, signal_over
from datatanumba.kernels.predict.zonotopes.drive import actuate, feed_back
from datatanumba.kernels.predict.zonotopes.linearisation import INPUTS, STATES, slope_errors
from datatanumba.kernels.predict.zonotopes.step import (
    Flow,
    append_constants,
    attempt_anew,
    is_covered,
    keep,
)
from datatanumba.kernels.predict.zonotopes.unknowns import (
    anchor_constants,
    read_constants,
    survey_at,
)
from datatanumba.kernels.predict.zonotopes.zonotope import (
    ACTUATOR,
    COMMAND,
    HELD,
    append,
    clear,
    forget_shape,
    held_radius,
)

# A step is halved at most this often, and only this often for accuracy alone.
MOST_HALVINGS, _ACCURATE_HALVINGS = 12, 10
# Past this many halvings, each one allows four times the error.
_CHEAP_HALVINGS = 5
# The error that a shorter step would remove may be these shares of: the error that it would not,
# the change of the set's shape, and the distance that the set moves.
_OF_LASTING, _OF_DRIFT, _OF_MOVE = 0.25, 2e-3, 1e-5
# A path may stray from its chord by this share of the set's size and move.
_OF_EXTENT = 0.02
_SERIES_TOLERANCE = 1e-11
_NOTE_EVERY = 4
# An anchor at the start helps less as the tube moves on, so it has to help a lot there.
_ANCHOR_GAIN = 4.0


class Tracer(Record):
    """The workspace of one zonotope tube."""

    flow: Flow
    most_curved: int
    starts: int  # The first symbols stand for these states, and the next for these offsets.
    start_state: Array[int] = sized("states")
    offsets: int
    offset: Array[Vec] = sized("inputs")
    # Guesses for the next substep.
    halvings: int
    velocity: Vec
    margin: Vec
    pace: Vec
    top_speed: Vec
    # Whether splitting the start would help, and where.
    substeps: int
    notes: int
    waste: Vec
    bent: float
    errors: float
    influence: Array[float] = sized("states")


open_tracer = opener(Tracer)


@kernel
def _start(learner: Learner, given: Reach, states: Box, first: Vec, tracer: Tracer) -> bool:
    """Give a symbol to each uncertain start, offset and constant. `first` is the first input."""
    inputs, acting = given.inputs, given.first_actuators
    side, flow, z = learner.side, tracer.flow, tracer.flow.zonotope
    clear(z, states)
    tracer.starts = tracer.offsets = tracer.halvings = tracer.substeps = 0
    tracer.velocity = tracer.margin = tracer.pace = tracer.top_speed = tracer.waste = splat(0.0)
    tracer.bent = tracer.errors = 0.0
    for k in range(side.n):
        tracer.influence[k] = 0.0
        if lo(states)[k] < hi(states)[k]:
            append(z, where(lane_mask(k), z.radius, 0.0))
            tracer.start_state[tracer.starts], tracer.starts = k, tracer.starts + 1
    for l in range(side.m):
        if lo(inputs.constant)[l] < hi(inputs.constant)[l]:
            append(z, splat(0.0))
            offset = where(lane_mask(l), rad(inputs.constant), 0.0)
            z.held[COMMAND, z.count - 1] = tracer.offset[tracer.offsets] = offset
            tracer.offsets += 1
    flow.actuators.value = acting
    z.held_centre[ACTUATOR], z.held_error[ACTUATOR] = mid(acting), rad(acting)
    if not survey_at(learner, point(z.centre), True):
        return False
    read_constants(learner, flow.linearisation)
    anchor_constants(learner, flow.linearisation, z.centre, first, _ANCHOR_GAIN)
    append_constants(flow, tracer.most_curved)
    return True


@kernel
def _deliver(tracer: Tracer, row: int) -> None:
    """Hold the offsets, and the law's answer to `row`. Before the first, its slot is still zero."""
    z = tracer.flow.zonotope
    part = HELD + row % (z.holds - HELD)
    for i in range(z.count):
        z.held[COMMAND, i] = z.held[part, i]
    for i in range(tracer.offsets):
        z.held[COMMAND, tracer.starts + i] += tracer.offset[i]
    z.held_centre[COMMAND], z.held_error[COMMAND] = z.held_centre[part], z.held_error[part]
    z.held_error[COMMAND] = fma(held_radius(z, COMMAND), ROUNDING, z.held_error[COMMAND])


@kernel
def _try_substep(
    learner: Learner, inputs: Inputs, start: float, end: float, cage: Box, tracer: Tracer
) -> bool:
    side, flow, h = learner.side, tracer.flow, end - start
    z, lin = flow.zonotope, flow.linearisation
    mean, swing, finite = signal_over(inputs, start, end, True)
    if not (finite and h > 0.0):
        return False
    others = inputs.rough + mid(inputs.constant)
    if z.closed:
        commands = widen(swing + others + z.held_centre[COMMAND], held_radius(z, COMMAND))
        others += saturation(side, commands)
    if flow.actuators.lagged:
        set_period(side, flow.actuators, h)
    flow.actuators.dt = h
    actuate(side, flow.actuators, z, mean + others, mag(swing - mean), flow.drive)
    path = hull(z.states, z.states + tracer.velocity * h)
    lin.region[STATES] = widen(path, fma(rad(path), 0.03, tracer.margin))
    lin.centre[STATES] = fma(tracer.velocity, 0.5 * h, z.centre)
    lin.region[INPUTS], lin.centre[INPUTS] = flow.drive.range, flow.drive.centre
    tracer.margin = splat(0.0)
    if not attempt_anew(learner, flow, cage, _SERIES_TOLERANCE):
        return False
    swept = flow.step.outline
    tracer.margin = maximum(maximum(lo(path) - lo(swept), hi(swept) - hi(path)), 0.0) * 1.3
    tracer.margin = fma(mag(flow.step.centre - z.centre), 0.1, tracer.margin)
    tracer.velocity = (flow.step.centre - z.centre) / h
    return is_covered(side, flow)


@kernel
def _coarseness(side: Side, tracer: Tracer) -> float:
    """Return the error that a shorter substep would remove, over what is allowed."""
    flow, step, h = tracer.flow, tracer.flow.step, tracer.flow.actuators.dt
    lin = flow.linearisation
    lasting = flow.remainder.bent + lin.doubt + size_times(lin.B, flow.drive.lasting_error, side.m)
    if lin.has_slack:
        inputs = flow.drive.curved_radius + flow.drive.other_radius + flow.drive.lasting_error
        states = flow.paths.curved[STATES] + step.middle_radius
        by_boxes, by_cones = slope_errors(side, lin, states, inputs)
        lasting += minimum(by_boxes, by_cones)
    lasting = size_times(lin.exponential.gain, lasting, side.n)
    change = fma(step.drift, 2.0 * _OF_DRIFT / h, mag(tracer.velocity) * _OF_MOVE)
    tracer.pace = maximum(tracer.pace * 0.98, change)
    floor = fma(mag(step.centre), 1e-13, lin.exponential.weight * 1e-8)
    allowed = fma(lasting, _OF_LASTING, fma(tracer.pace, h, floor))
    ease = 1 << 2 * max(tracer.halvings - _CHEAP_HALVINGS, 0)
    tracer.top_speed = maximum(tracer.top_speed * 0.98, mag(tracer.velocity))
    bulge = times(lin.exponential.ripple, step.first_rate, side.n) * 0.5
    roundness = bulge / fma(fma(tracer.top_speed, h, step.radius), _OF_EXTENT, floor)
    return greatest(maximum((step.error - lasting) / allowed, roundness)) / ease


@inline
def _take_notes(side: Side, tracer: Tracer) -> None:
    """Note how much of the set is due to its own size, and to which state's start."""
    flow, z, step = tracer.flow, tracer.flow.zonotope, tracer.flow.step
    inverse = 1.0 / z.radius
    bent = size_times(flow.linearisation.exponential.gain, flow.remainder.bent, side.n)
    real = flow.linearisation.form.real
    tracer.bent += total(bent * inverse * real)
    tracer.errors += total(step.error * inverse * real)
    tracer.notes += 1
    tracer.waste += step.other_radius * inverse * real
    g, product = z.generator[z.page], z.symbols
    for i in range(tracer.starts):
        tracer.influence[tracer.start_state[i]] += 1e-6 * total(mag(g[i]) * inverse)
        for j in range(i + 1 if i < z.curved else 0):
            size, product = total(mag(g[product]) * inverse), product + 1
            tracer.influence[tracer.start_state[i]] += size
            tracer.influence[tracer.start_state[j]] += size


@kernel
def _cross(
    learner: Learner, inputs: Inputs, start: float, end: float, cage: Box, tracer: Tracer
) -> tuple[Box, bool]:
    """Go from `start` to `end`. Return the box swept on the way, and whether all is proven."""
    side, flow = learner.side, tracer.flow
    whole, done, now, swept = 1 << MOST_HALVINGS, 0, start, flow.zonotope.states
    # Each pass moves on or halves the substep, and only one that moves on can double it.
    while done < whole:
        reached = done + (whole >> tracer.halvings)
        then = end if reached == whole else min(start + (end - start) * (reached / whole), end)
        if not _try_substep(learner, inputs, now, then, cage, tracer):
            if tracer.halvings == MOST_HALVINGS:
                return swept, False
            tracer.halvings += 1
            continue
        coarseness = _coarseness(side, tracer)
        if coarseness > 1.0 and tracer.halvings < _ACCURATE_HALVINGS:
            tracer.halvings += 1
            if coarseness > 4.0:
                continue
        elif coarseness < 0.3 or tracer.halvings > _ACCURATE_HALVINGS:
            tracer.halvings -= reached % (2 * whole >> tracer.halvings) == 0
        keep(side, flow)
        swept, done, now = hull(swept, flow.step.swept), reached, then
        if tracer.starts and tracer.substeps % _NOTE_EVERY == 0:
            _take_notes(side, tracer)
        tracer.substeps += 1
    return swept, True


@inline
def _step(
    learner: Learner, given: Reach, i: int, start: float, end: float, cage: Box, tracer: Tracer
) -> tuple[Box, bool]:
    """Sample the state for any law, and cross step `i`: in two parts if an answer arrives in it."""
    law, z = given.law, tracer.flow.zonotope
    if law.closed:
        feed_back(learner.side, law.gain, law.reference, PRECISION, z, HELD + i % (z.holds - HELD))
    swept, proven, switch = z.states, True, min(start + law.late, end)
    for newer in range(2):
        since, until = (switch, end) if newer else (start, switch)
        if proven and since < until:
            if law.closed:
                _deliver(tracer, i - law.steps_late - 1 + newer)
            part, proven = _cross(learner, given.inputs, since, until, cage, tracer)
            swept = hull(swept, part)
    return swept, proven


@entry("zonotope tubes", VECTOR, VECTOR, VECTOR, VECTOR, MATRIX, MATRIX, MATRIX, MATRIX, INTEGER)
def tighten(
    memory: np.ndarray,
    signal: np.ndarray,
    workspace: np.ndarray,
    t: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    swept_lower: np.ndarray,
    swept_upper: np.ndarray,
    known: int,
) -> int:
    """Shrink the rows, of which `known` steps are proven. Return how many steps this proves."""
    learner, given, tracer = open_learner(memory), open_reach(signal), open_tracer(workspace)
    side, z, inputs = learner.side, tracer.flow.zonotope, given.inputs
    states = read_row(lower, upper, 0, side.n)
    z.closed, inputs.piece, tracer.flow.actuators.lagged = given.law.closed, 0, some(side.lag > 0.0)
    tracer.notes = 0
    if len(t) < 2 or in_doubt(learner.trust) or not within_domain(side, states):
        return 0
    first = signal_over(inputs, t[0], t[1], True)[0] + feedback_over(side, given.law, states)
    if not _start(learner, given, states, mid(first + inputs.offset), tracer):
        return 0
    for i in range(len(t) - 1):
        cage = read_row(swept_lower, swept_upper, i, side.n)
        swept, proven = _step(learner, given, i, t[i], t[i + 1], cage, tracer)
        z.states &= read_row(lower, upper, i + 1, side.n)
        if not proven or some(empty(z.states)):
            return i
        write_row(lower, upper, i + 1, side.n, z.states)
        write_row(swept_lower, swept_upper, i, side.n, swept & cage)
        outgrown = z.radius > fma(mag(z.centre), 1e-9, inflate(rad(z.states)) * 3.0) + 1e-60
        if i < known and some(outgrown):
            forget_shape(z, outgrown, side.n, tracer.flow.actuators.lagged)
    return len(t) - 1
