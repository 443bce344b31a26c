"""Prove that a command, and then the fallback, keep every limit for the whole horizon."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    box,
    clip,
    empty,
    fma,
    hi,
    hull,
    lo,
    mag,
    maximum,
    mid,
    minimum,
    rad,
    some,
    splat,
    total,
    where,
    widen,
)
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.decide.guarding.commands import drive_slice, slot, spread_between
from datatanumba.kernels.decide.guarding.fallback import Clock, Fallback, steer
from datatanumba.kernels.decide.guarding.fences import Fences, leave_room_between
from datatanumba.kernels.decide.guarding.promise import Promise
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.side import Side, widest
from datatanumba.kernels.predict.exponential import ROUNDING, inflate, size_times
from datatanumba.kernels.predict.zonotopes.drive import feed_back
from datatanumba.kernels.predict.zonotopes.linearisation import INPUTS, STATES
from datatanumba.kernels.predict.zonotopes.step import (
    Flow,
    append_constants,
    attempt,
    attempt_anew,
    holds_inputs,
    is_covered,
    keep,
)
from datatanumba.kernels.predict.zonotopes.zonotope import (
    ACTUATOR,
    Zonotope,
    append,
    append_box,
    clear,
    held_radius,
)

# A linearisation is meant to serve for about this long, in units of `1 / top_pace`.
_REUSE = 0.3
_SERIES_TOLERANCE = 1e-7
# A margin is this multiple of the tube's widest spread, and fades by this factor a proof.
_MARGIN, _FADE = 1.4, 0.97
_MOST_RESERVE = 0.6


class Proof(Record):
    """Where a proof starts, what it found, and its scratch."""

    start: Box
    actuators: Box
    sent: Array[Box] = sized("late")  # Holds the commands of each earlier slice, the last first.
    precision: float
    delivery: Vec  # Bounds the rounding of a command on its way out.
    # The firm law's answer to the sensors' noise, if that is taken along the axes.
    noise_axes: bool
    noise_along: Vec
    noise_left: Vec
    doubt: Vec  # What the disturbance and the unknowns add to the rate at the start.
    strain: Vec  # The largest share of each input's range or rate that the firm law may take.
    reached: Array[float] = sized("fences")
    spread: Array[float] = sized("fences")
    top: Array[float] = sized("fences")  # Bounds `normal . x` at the start of the slice.
    flow: Flow
    linearised: bool
    linearisations: int
    velocity: Vec
    last_input: Vec
    last_error: Vec
    padding: Vec


@kernel
def _begin(side: Side, clock: Clock, command: Vec, proof: Proof) -> None:
    flow, z = proof.flow, proof.flow.zonotope
    clear(z, proof.start)
    append_constants(flow, 0)
    append_box(z, z.radius, side.n)
    flow.actuators.value = proof.actuators
    z.held_centre[ACTUATOR], z.held_error[ACTUATOR] = mid(proof.actuators), rad(proof.actuators)
    for i in range(clock.slices_late + (clock.share_late > 0.0) + (clock.sliver > 0.0)):
        part = slot(z, -1 - i)
        z.held_centre[part], z.held_error[part] = mid(proof.sent[i]), rad(proof.sent[i])
    z.held_centre[slot(z, 0)], z.held_error[slot(z, 0)] = command, proof.delivery
    proof.linearised, proof.strain, proof.last_input = False, splat(0.0), command
    proof.velocity = proof.padding = splat(0.0)


@inline
def _answer(side: Side, gain: Array[Vec], part: int, proof: Proof) -> Vec:
    """Hold the firm law's answer in `part`. Return the bound on all its errors."""
    z, axes = proof.flow.zonotope, proof.flow.gains.axes
    noise = feed_back(side, gain, z.centre, proof.precision, z, part)
    z.held_error[part] = error = inflate(z.held_error[part] + proof.delivery)
    if proof.noise_axes:
        rounding = size_times(gain, inflate(noise) - side.state_noise, side.n)
        z.held_error[part] = inflate(rounding + proof.noise_left + proof.delivery)
        for j in range(side.m):
            append(z, splat(0.0))
            z.held[part, z.count - 1] = axes.direction[j] * proof.noise_along[j]
    return error


@kernel
def _issue(side: Side, fences: Fences, fallback: Fallback, i: int, proof: Proof) -> bool:
    """Choose the command of slice `i`, so that all that the firm law adds stays within limits."""
    z = proof.flow.zonotope
    new, old = slot(z, i), slot(z, i - 1)
    error = _answer(side, fallback.firm.gain, new, proof)
    radius, real = held_radius(z, new), rad(side.limits) > 1e-50
    room = box(lo(fences.inputs) + radius, hi(fences.inputs) - radius)
    room, strain = where(real, room, fences.inputs), radius / rad(fences.inputs)
    allowed = room
    if some(real & (fences.rate_step < rad(side.limits) * 4.0)):
        gap = spread_between(z, new, old)
        if (
            i > 1
        ):  # Merging generators parts the two commands, but the step itself still joins them.
            moved = fma(proof.flow.step.drift, 2.0, proof.flow.step.error)
            errors = error + proof.last_error
            gap = minimum(gap, inflate(size_times(fallback.firm.gain, moved, side.n) + errors))
        proof.last_error = error
        step, strain = fences.rate_step - gap, maximum(strain, gap / mag(fences.rate_step))
        allowed &= where(real, box(z.held_centre[old] - step, z.held_centre[old] + step), room)
    proof.strain = maximum(proof.strain, where(real, strain, 0.0))
    z.held_centre[new] = clip(steer(side, fences, fallback, z.centre, room)[0], allowed)
    return not some(empty(allowed))


@kernel
def _advance(learner: Learner, slices_ahead: float, proof: Proof) -> bool:
    """Attempt a slice: with the last linearisation, or with one that should last a few more."""
    side, flow = learner.side, proof.flow
    z, lin, drive, step = flow.zonotope, flow.linearisation, flow.drive, flow.step
    if not (proof.linearised and holds_inputs(flow) and attempt(side, flow, widest())):
        if proof.linearised and holds_inputs(flow):
            proof.velocity = step.move
            proof.padding = maximum(rad(step.outline) - rad(z.states) - mag(step.move) * 0.5, 0.0)
        move, push = proof.velocity * slices_ahead, (drive.centre - proof.last_input) * slices_ahead
        spare = fma(mag(move), 0.25, fma(z.radius, 0.3, proof.padding * 2.0))
        lin.region[STATES] = widen(hull(z.states, z.states + move), spare)
        lin.centre[STATES] = fma(move, 0.5, z.centre)
        inputs = widen(hull(drive.range, drive.range + push), rad(side.limits) * 0.25)
        lin.region[INPUTS] = inputs & hull(side.limits, drive.range)
        lin.centre[INPUTS] = fma(push, 0.25, drive.centre)
        proof.linearised = attempt_anew(learner, flow, widest(), _SERIES_TOLERANCE)
        proof.linearisations += 1
    proof.velocity, proof.last_input = step.move, drive.centre
    return proof.linearised and is_covered(side, flow)


@inline
def _support(normal: Vec, states: Box) -> float:
    terms = hi(states * normal)
    return total(terms) + total(mag(terms)) * 2.0**-48


@inline
def _slanted_support(normal: Vec, z: Zonotope) -> float:
    """Bound `normal . x` over the zonotope itself."""
    radius = 0.0
    for g in range(z.count):
        radius += abs(total(normal * z.generator[z.page, g]))
    size = total(mag(normal) * fma(z.radius, 4.0, mag(z.centre)))
    return min(total(normal * z.centre) + radius + size * ROUNDING, _support(normal, z.states))


@kernel
def _keeps_fences(fences: Fences, proof: Proof) -> bool:
    """Check the slice that was just kept, between its ends too, and note the tube's spread."""
    z, step, kept = proof.flow.zonotope, proof.flow.step, True
    for r in range(fences.count):
        normal = fences.normal[r]
        during = _support(normal, step.swept)
        top = _slanted_support(normal, z) if fences.slanted[r] else _support(normal, z.states)
        if fences.slanted[r]:
            chord, bulge = max(top, proof.top[r]), total(mag(normal) * step.bulge)
            during = min(during, chord + bulge + (abs(chord) + bulge) * 2.0**-48)
        proof.top[r], proof.reached[r] = top, max(proof.reached[r], during)
        proof.spread[r] = max(proof.spread[r], top - total(normal * z.centre))
        kept &= during <= fences.bound[r]
    return kept


@kernel
def prove(
    learner: Learner,
    clock: Clock,
    fences: Fences,
    fallback: Fallback,
    command: Vec,
    proof: Proof,
    promise: Promise,
) -> bool:
    """Write the tube to the promise's other page, and return whether it keeps every limit."""
    side, flow, z, page = learner.side, proof.flow, proof.flow.zonotope, 1 - promise.page
    _begin(side, clock, command, proof)
    for r in range(fences.count):
        proof.top[r] = proof.reached[r] = _support(fences.normal[r], proof.start)
        proof.spread[r] = total(mag(fences.normal[r]) * z.radius)
    slices_ahead, done = max(_REUSE / (clock.top_pace * clock.slice), 1.0), 0
    for i in range(clock.slices):
        if i > 0 and not _issue(side, fences, fallback, i, proof):
            break
        promise.command[page, i], promise.reference[page, i] = z.held_centre[slot(z, i)], z.centre
        drive_slice(side, clock, i, flow)
        if not _advance(learner, slices_ahead, proof):
            break
        if i == 0:
            proof.doubt = flow.linearisation.doubt + flow.linearisation.drive_radius
        promise.states[page, i], promise.swept[page, i] = z.states, flow.step.swept
        promise.acting[page, i] = flow.drive.range
        keep(side, flow)
        if not _keeps_fences(fences, proof):
            break
        done += 1
    promise.states[page, clock.slices] = z.states
    return done == clock.slices


@inline
def clears(fences: Fences, proof: Proof, spare: float) -> bool:
    """Say whether the tube would keep every fence if its spread grew by the share `spare`."""
    for r in range(fences.count):
        if proof.reached[r] + spare * proof.spread[r] > fences.bound[r]:
            return False
    return True


@inline
def note_spread(
    side: Side, clock: Clock, eased: bool, proof: Proof, proven: bool, fences: Fences
) -> None:
    """Fit the margins to the tube. One that failed can only widen that of a fence it crossed.

    An eased law's tube widens as the fallback retreats, so its margins follow slowly.
    """
    for r in range(fences.count):
        fences.margin[r] *= _FADE
        if proven or proof.reached[r] > fences.bound[r]:
            noise = total(mag(fences.normal[r]) * side.state_noise)
            wanted = proof.spread[r] * (clock.eased_margin if eased else _MARGIN) + 2.0 * noise
            if eased:
                most = fences.margin[r] + clock.eased_growth * proof.spread[r]
                wanted = min(wanted, most if proven else min(most, 1.1 * fences.margin[r]))
            fences.margin[r] = max(fences.margin[r], wanted)
    leave_room_between(fences)
    if proven:
        fences.reserve = maximum(fences.reserve * _FADE, minimum(proof.strain, _MOST_RESERVE))
