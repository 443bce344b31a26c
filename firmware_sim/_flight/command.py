"""The middle of a tick: the guidance's wish, and the controller's command and certificate."""

import math

import numpy as np

from datatanumba._base.status import Status
from datatanumba._compiler.jit import inline, kernel
from datatanumba.kernels.decide.guarding.state import GUARDED
from datatanumba.kernels.decide.state import Control, open_control
from firmware_sim._flight.allocation import call_for_probe, form_wish
from firmware_sim._flight.certificate import (
    NOTHING,
    RATES,
    UNCERTIFIED,
    WHOLE,
    describe,
    forget_state,
    run,
    set_cost,
    set_fence,
)
from firmware_sim._flight.ground import sink_rate
from firmware_sim._flight.guidance import foresee, guide
from firmware_sim._flight.layout import DRAWS, OUT, POSE_AGE, RELOCATED
from firmware_sim._flight.motors import is_suspect
from firmware_sim._flight.state import Flight
from firmware_sim._flight.survey import add_survey
from firmware_sim._flight.vectors import between

LEARNING, _MODEL_CHANGED = int(Status.LEARNING), int(Status.MODEL_CHANGED)
NO_ENCLOSURE, BAD_MEASUREMENT = int(Status.NO_ENCLOSURE), int(Status.BAD_MEASUREMENT)
_LONGEST_UNFIXED = 0.11


@kernel
def steer(orders: np.ndarray, landing: bool, flight: Flight, control: Control) -> bool:
    """Turn the orders into the controller's cost. Say if a probe is part of it."""
    settings, gains, motion, motors = flight.settings, flight.gains, flight.motion, flight.motors
    response, guidance, probing = flight.response, flight.guidance, flight.wish.probing > 0
    sink, level = (
        sink_rate(landing, motion, flight.ground),
        flight.ground.stalled > 0.0,
    )
    foresee(settings, motion, motors, response, guidance)
    guide(settings, gains, orders, sink, level, motion, motors, response, guidance)
    if GUARDED:
        set_fence(settings, motion, landing, flight.exchange, control)
        survey, guard, low = flight.survey, control.guard, landing or flight.ground.near
        probing |= add_survey(settings, response, probing, low, survey, guidance, guard)
    form_wish(settings, gains, motors, response, guidance, flight.wish)
    set_cost(settings, flight.wish, control)
    return probing


@inline
def _measured(reading: np.ndarray, flight: Flight) -> int:
    """Return how much of the state the reading gives."""
    settings, motion, motors = flight.settings, flight.motion, flight.motors
    # Once there is a rotor-speed sensor, no command is taken on trust.
    if not (motion.has_force and motion.has_rates and (motors.punctual or not motors.has_sensor)):
        return NOTHING
    if motion.has_pose and abs(reading[POSE_AGE]) <= settings.skew:
        return WHOLE
    # Between close fixes, dead reckoning is good enough to say that it is inside the envelope.
    return RATES if settings.rates_alone and motion.unfixed <= _LONGEST_UNFIXED else NOTHING


@inline
def _opening_input(flight: Flight, draw: float, l: int) -> float:
    """Return a random input: around the trim, or from nothing up to a throttle."""
    settings, top = flight.settings, flight.settings.opening_throttle[l]
    around = flight.response.trim * (1.0 + settings.probe * (2.0 * draw - 1.0))
    return between(around if math.isnan(top) else top * draw, settings.lowest, settings.highest)


@kernel
def decide(
    memory: np.ndarray,
    workspace: np.ndarray,
    reading: np.ndarray,
    orders: np.ndarray,
    flight: Flight,
    result: np.ndarray,
) -> int:
    """Have the controller choose the command and certify it, and return its status."""
    settings, motors, measured = flight.settings, flight.motors, _measured(reading, flight)
    trust = NOTHING if flight.ground.near or is_suspect(motors) else measured
    if reading[RELOCATED] > 0.0:
        forget_state(open_control(workspace))
    describe(settings, flight.motion, motors, result)
    status = run(settings, memory, workspace, result, motors.punctual, trust, flight.exchange)
    if measured == WHOLE and trust != WHOLE:
        status = status & ~BAD_MEASUREMENT | NO_ENCLOSURE
    is_opening = flight.flown < settings.opening_samples
    for l in range(settings.motors):
        value = result[OUT + l]
        if is_opening:
            value = settings.full_input * _opening_input(flight, orders[DRAWS + l], l)
        flight.exchange.sent[l], flight.command[l] = value, math.sqrt(value / settings.full_input)
    if is_opening:
        flight.wish.probing, status = 0, status | LEARNING | NO_ENCLOSURE
    elif measured == WHOLE and not flight.ground.near:
        flight.unproven = flight.unproven + 1 if status & UNCERTIFIED else 0
    flight.unmeasured = 0 if motors.punctual or not motors.has_sensor else flight.unmeasured + 1
    if status & _MODEL_CHANGED:
        call_for_probe(settings, flight.wish)
    if motors.refuted and not motors.flagged:
        motors.flagged, status = True, status | _MODEL_CHANGED
    flight.changes += status & _MODEL_CHANGED > 0
    flight.flown += 1
    return status
