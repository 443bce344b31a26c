"""One tick of the flight code: sense, identify, guide, control and certify."""

import math

import numpy as np

from datatanumba._base.status import Status
from datatanumba._compiler.jit import READ_ONLY, VECTOR, entry, inline, kernel
from datatanumba._compiler.record_types import opener
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.decide.planning.planner import PLAN
from datatanumba.kernels.decide.state import open_control
from firmware_sim._flight import layout
from firmware_sim._flight.allocation import Wish, form_wish, start_probe
from firmware_sim._flight.certificate import (
    UNCERTIFIED,
    Exchange,
    cut_link,
    describe,
    forget_state,
    report,
    run,
    set_cost,
)
from firmware_sim._flight.ground import (
    FLYING,
    RESTING,
    Ground,
    gives_up,
    is_stuck,
    sink_rate,
    spool,
    watch,
)
from firmware_sim._flight.guidance import Guidance, foresee, guide
from firmware_sim._flight.layout import FLY, MOTORS, OFF, OUT, X
from firmware_sim._flight.motors import Motors, follow, is_late, measure, send, settle
from firmware_sim._flight.navigation import Motion, navigate, reckon
from firmware_sim._flight.response import (
    YOUTH,
    Response,
    anchor,
    begin,
    correct,
    correct_lag,
    effect,
    predict,
)
from firmware_sim._flight.settings import ADVISING, DIRECT, Gains, Settings
from firmware_sim._flight.vectors import GRAVITY, between, put, triple

_LEARNING, _MODEL_CHANGED = int(Status.LEARNING), int(Status.MODEL_CHANGED)
_NO_ENCLOSURE, _BAD_MEASUREMENT = int(Status.NO_ENCLOSURE), int(Status.BAD_MEASUREMENT)
# A gap is followed tick by tick for this long. After a longer one, the past is forgotten.
_LONGEST_GAP = 10
# After so many probes in quick succession, more will not help.
_MOST_PROBES, _CALM = 4, 200


class Flight(Record):
    """All the state of the flight code, but the controller's."""

    settings: Settings
    gains: Gains
    motion: Motion
    motors: Motors
    response: Response
    guidance: Guidance
    wish: Wish
    ground: Ground
    exchange: Exchange
    command: Array[float] = sized(MOTORS)  # Speeds.
    identified: bool  # Whether `response` has begun.
    flown: int  # Ticks.
    changes: int
    unproven: int
    probes: int
    calm: int  # Ticks since the last probe was called for.


open_flight = opener(Flight)


@kernel
def _bridge_gap(
    memory: np.ndarray, workspace: np.ndarray, result: np.ndarray, period: float, flight: Flight
) -> tuple[float, bool]:
    """Live through the ticks that never came. Return the last period, and if it follows a tick."""
    settings, motors, response = flight.settings, flight.motors, flight.response
    period = between(period, 0.1 * settings.dt, 1e3) if period > 0.0 else settings.dt
    ticks = max(int(period / settings.dt + 0.5), 1)
    regular = abs(period - ticks * settings.dt) <= ticks * settings.jitter + 1e-9
    if not regular or ticks > _LONGEST_GAP + 1:
        cut_link(memory, workspace, flight.exchange)
    seconds = period / ticks
    for _ in range(min(ticks - 1, _LONGEST_GAP)):
        follow(settings, seconds, motors)
        send(flight.command, motors)
        if flight.ground.stage == FLYING:
            if not PLAN:
                predict(settings, motors, seconds, response)
            reckon(settings, seconds, triple(response.x, 0), flight.motion)
        if flight.exchange.linked:
            result[X] = math.nan
            run(settings, memory, workspace, result, False, False, flight.exchange)
    if ticks > _LONGEST_GAP + 1:
        anchor(settings, triple(response.x, 0), 100.0, response)
    return seconds, ticks == 1


@kernel
def _take_wing(flight: Flight) -> None:
    """Start to fly: from the ground, or in the air on the first tick."""
    settings, motors, motion = flight.settings, flight.motors, flight.motion
    trim = 0.0
    for l in range(settings.motors):
        trim += motors.now.speed[l] ** 2 / settings.motors
    if flight.ground.known:
        trim *= between(-GRAVITY / motion.force[2], 0.5, 1.0)
    elif not math.isnan(settings.trim):
        trim = settings.trim
    margin = 0.05 * (settings.highest - settings.lowest)
    if not flight.identified:
        doubt = (
            0.0
            if motors.has_sensor or flight.ground.known or not math.isnan(settings.trim)
            else 0.15
        )
        begin(
            settings,
            between(trim, settings.lowest + margin, settings.highest - margin),
            doubt,
            flight.response,
        )
        motors.now.by_start = 1.0 if doubt else 0.0
    anchor(settings, triple(motion.rates, 0), 0.0, flight.response)
    flight.identified, flight.ground.stage = True, FLYING
    start_probe(settings, flight.wish)


@kernel
def _sense(
    reading: np.ndarray, seconds: float, linked: bool, landing: bool, flight: Flight
) -> bool:
    """Bring the rotors, the motion and the response up to date. Say if the vehicle has changed."""
    settings, motors, motion, response = (
        flight.settings,
        flight.motors,
        flight.motion,
        flight.response,
    )
    ground, flying = flight.ground, flight.ground.stage == FLYING
    follow(settings, seconds, motors)
    slope, surprise = measure(settings, reading, seconds, linked and flying, motors)
    if flying and not PLAN:
        predict(settings, motors, seconds, response)
        correct_lag(settings, slope, surprise, motors, response)
    thrust = effect(response, 0, motors.now.speed, True) if flying else GRAVITY
    guess = triple(response.x, 0)
    navigate(settings, reading, seconds, guess, thrust, motion)
    if PLAN or not flying:
        return False
    watch(settings, landing, motion, thrust, seconds, ground)
    rates, blind = triple(motion.rates, 0), (math.nan, math.nan, math.nan)
    if ground.near and ground.cleared:
        anchor(settings, rates, 0.0, response)
        return False
    if motion.has_pose and not motion.has_rates:
        anchor(settings, rates, 1.0, response)
    felt = -motion.force[2] if motion.has_force else math.nan
    return correct(settings, felt, rates if motion.has_rates else blind, seconds, motors, response)


@inline
def _call_for_probe(flight: Flight) -> None:
    flight.probes = 1 if flight.calm > _CALM else flight.probes + (flight.wish.probing == 0)
    flight.calm = 0
    if flight.probes <= _MOST_PROBES and flight.wish.probing == 0:
        start_probe(flight.settings, flight.wish)


@inline
def _opening_input(flight: Flight, draw: float, l: int) -> float:
    """Return a random input: around the trim, or from nothing up to a throttle."""
    settings, top = flight.settings, flight.settings.opening_throttle[l]
    around = flight.response.trim * (1.0 + settings.probe * (2.0 * draw - 1.0))
    return between(around if math.isnan(top) else top * draw, settings.lowest, settings.highest)


@kernel
def _control(
    memory: np.ndarray,
    workspace: np.ndarray,
    result: np.ndarray,
    reading: np.ndarray,
    orders: np.ndarray,
    flight: Flight,
) -> int:
    """Have the controller choose the command and certify it, and return its status."""
    settings, motion, motors = flight.settings, flight.motion, flight.motors
    measured = motion.has_force and motion.has_rates and motion.has_pose
    measured &= abs(reading[layout.POSE_AGE]) <= settings.skew
    # Once there is a sensor, a command is not taken on trust.
    measured &= motors.punctual or not motors.has_sensor
    trusted = measured and not (flight.ground.near or motors.refuted or is_late(motors))
    if reading[layout.RELOCATED]:
        forget_state(open_control(workspace))
    describe(settings, motion, motors, result)
    status = run(settings, memory, workspace, result, motors.punctual, trusted, flight.exchange)
    if measured and not trusted:
        status = status & ~_BAD_MEASUREMENT | _NO_ENCLOSURE
    is_opening = flight.flown < settings.opening_samples
    for l in range(settings.motors):
        value = result[OUT + l]
        if is_opening:
            value = settings.full_input * _opening_input(flight, orders[layout.DRAWS + l], l)
        flight.exchange.sent[l], flight.command[l] = value, math.sqrt(value / settings.full_input)
    if is_opening:
        flight.wish.probing, status = 0, status | _LEARNING | _NO_ENCLOSURE
    elif measured and not flight.ground.near:
        flight.unproven = flight.unproven + 1 if status & UNCERTIFIED else 0
    flight.flown += 1
    return status


@kernel
def _write_result(workspace: np.ndarray, status: int, flight: Flight, result: np.ndarray) -> None:
    motion, motors = flight.motion, flight.motors
    for l in range(MOTORS):
        result[layout.CONTROLS + l] = flight.command[l] if motion.known else math.nan
        result[layout.MOTION + 15 + l] = motors.now.speed[l]
        result[layout.WANTED + l] = flight.guidance.wanted[l]
    put(result, layout.MOTION, triple(motion.position, 0))
    put(result, layout.MOTION + 3, triple(motion.velocity, 0))
    put(result, layout.MOTION + 6, triple(motion.euler, 0))
    put(result, layout.MOTION + 9, triple(motion.rates, 0))
    put(result, layout.MOTION + 12, triple(motion.force, 0))
    waiting = not motion.known and not flight.settings.parked
    result[layout.AIRBORNE] = waiting or flight.ground.stage != RESTING
    result[layout.CERTIFIED], result[layout.CHANGES] = not status & UNCERTIFIED, flight.changes
    result[layout.LAG], result[layout.UNPROVEN] = motors.lag, flight.unproven
    trouble = layout.WRONG_LAG if motors.refuted else layout.LATE * is_late(motors)
    result[layout.TROUBLE] = layout.TOO_HEAVY if is_stuck(flight.ground) else trouble
    report(flight.settings, open_control(workspace), not status & UNCERTIFIED, result)


def set_gains(
    memory: np.ndarray, workspace: np.ndarray, state: np.ndarray, values: np.ndarray
) -> None:
    """For an export: take the gains in the order of their record."""
    gains = open_flight(state).gains
    gains.position, gains.velocity, gains.vertical_velocity = triple(values, 0)
    gains.attitude, gains.rate, gains.yaw = triple(values, 3)
    gains.yaw_rate, gains.acceleration, gains.max_speed = triple(values, 6)
    gains.max_slope = values[9]


@entry("the flight code", VECTOR, VECTOR, VECTOR, READ_ONLY, READ_ONLY, VECTOR)
def fly(
    memory: np.ndarray,
    workspace: np.ndarray,
    state: np.ndarray,
    reading: np.ndarray,
    orders: np.ndarray,
    result: np.ndarray,
) -> int:
    """Fill `result` from a `reading` and the `orders`, and return the controller's status."""
    flight = open_flight(state)
    settings, motion, motors, ground = flight.settings, flight.motion, flight.motors, flight.ground
    order = int(orders[layout.ORDER]) if 0.0 <= orders[layout.ORDER] <= 3.0 else layout.LAND
    landing, started, was_refuted = order != FLY, motion.known, motors.refuted
    seconds, linked = settings.dt, False
    if started:
        seconds, linked = _bridge_gap(memory, workspace, result, reading[layout.PERIOD], flight)
    else:
        guess = (
            0.5 * (settings.lowest + settings.highest)
            if math.isnan(settings.trim)
            else settings.trim
        )
        settle(0.0 if settings.parked else math.sqrt(guess), motors)
        motors.delay = settings.whole_delay + settings.part_delay
        motors.lag = math.sqrt(settings.shortest_lag * settings.longest_lag)
    height, was_near = motion.position[2], ground.near
    changed = _sense(reading, seconds, linked, landing, flight)
    if not motion.known:
        _write_result(workspace, _BAD_MEASUREMENT, flight, result)
        return _BAD_MEASUREMENT
    if reading[layout.RELOCATED] and started and ground.known:
        ground.level += motion.position[2] - height

    if not (started or settings.parked):
        for l in range(MOTORS):
            flight.command[l] = motors.now.speed[l]
        for _ in range(settings.whole_delay + 2):
            send(flight.command, motors)
        _take_wing(flight)
    if gives_up(seconds, landing, ground):
        flight.identified = False  # What it has learned was partly the ground's doing.
    if ground.stage != FLYING or order == OFF:
        speed = spool(settings, order, motion, seconds, ground)
        for l in range(settings.motors):
            flight.command[l] = speed
        if ground.stage == FLYING:
            ground.near = True
            _take_wing(flight)
        cut_link(memory, workspace, flight.exchange)

    status = _NO_ENCLOSURE
    if ground.stage == FLYING:
        if not PLAN and settings.pilot != DIRECT:
            # The memory has learned nothing near the ground, so it needs a probe of its own.
            if (changed and flight.response.age > YOUTH) or (
                was_near and not ground.near and not landing
            ):
                _call_for_probe(flight)
            sink = sink_rate(motion, ground) if landing else math.nan
            foresee(settings, motion, motors, flight.response, flight.guidance)
            guide(
                settings,
                flight.gains,
                orders,
                sink,
                ground.stalled > 0.0,
                motion,
                motors,
                flight.response,
                flight.guidance,
            )
            status = _LEARNING if flight.wish.probing else 0
            form_wish(settings, flight.gains, motors, flight.response, flight.guidance, flight.wish)
            set_cost(settings, flight.wish, landing, open_control(workspace))
        status &= _LEARNING
        if settings.pilot == ADVISING:
            status = _NO_ENCLOSURE
        else:
            status |= _control(memory, workspace, result, reading, orders, flight)
        if motors.refuted and not was_refuted:
            status |= _MODEL_CHANGED
        if status & _MODEL_CHANGED:
            flight.changes += 1
            _call_for_probe(flight)
        flight.calm += 1
    send(flight.command, motors)
    _write_result(workspace, status, flight, result)
    return status
