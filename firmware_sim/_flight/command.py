"""The middle of a tick: the guidance's wish, and the controller's command and certificate."""

import math

import numpy as np

from datatanumba._base.status import Status
from datatanumba._compiler.jit import inline, kernel
from datatanumba.kernels.decide.state import Control, open_control
from firmware_sim._flight.allocation import call_for_probe, form_wish
from firmware_sim._flight.certificate import UNCERTIFIED, describe, forget_state, run, set_cost
from firmware_sim._flight.ground import sink_rate
from firmware_sim._flight.guidance import foresee, guide
from firmware_sim._flight.layout import DRAWS, OUT, POSE_AGE, RELOCATED
from firmware_sim._flight.motors import is_suspect
from firmware_sim._flight.state import Flight
from firmware_sim._flight.vectors import between

LEARNING, _MODEL_CHANGED = int(Status.LEARNING), int(Status.MODEL_CHANGED)
NO_ENCLOSURE, BAD_MEASUREMENT = int(Status.NO_ENCLOSURE), int(Status.BAD_MEASUREMENT)


@kernel
def steer(orders: np.ndarray, landing: bool, flight: Flight, control: Control) -> bool:
    """Turn the orders into the controller's cost. Say if a probe is part of it."""
    settings, gains, motion, motors = flight.settings, flight.gains, flight.motion, flight.motors
    response, guidance, probing = flight.response, flight.guidance, flight.wish.probing > 0
    sink, level = (
        sink_rate(motion, flight.ground) if landing else math.nan,
        flight.ground.stalled > 0.0,
    )
    foresee(settings, motion, motors, response, guidance)
    guide(settings, gains, orders, sink, level, motion, motors, response, guidance)
    form_wish(settings, gains, motors, response, guidance, flight.wish)
    set_cost(settings, flight.wish, landing, control)
    return probing


@inline
def _is_measured(reading: np.ndarray, flight: Flight) -> bool:
    motion, motors = flight.motion, flight.motors
    whole = motion.has_force and motion.has_rates and motion.has_pose
    # Once there is a rotor-speed sensor, no command is taken on trust.
    driven = motors.punctual or not motors.has_sensor
    return whole and driven and abs(reading[POSE_AGE]) <= flight.settings.skew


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
    settings, motors, measured = flight.settings, flight.motors, _is_measured(reading, flight)
    trusted = measured and not (flight.ground.near or is_suspect(motors))
    if reading[RELOCATED] > 0.0:
        forget_state(open_control(workspace))
    describe(settings, flight.motion, motors, result)
    status = run(settings, memory, workspace, result, motors.punctual, trusted, flight.exchange)
    if measured and not trusted:
        status = status & ~BAD_MEASUREMENT | NO_ENCLOSURE
    is_opening = flight.flown < settings.opening_samples
    for l in range(settings.motors):
        value = result[OUT + l]
        if is_opening:
            value = settings.full_input * _opening_input(flight, orders[DRAWS + l], l)
        flight.exchange.sent[l], flight.command[l] = value, math.sqrt(value / settings.full_input)
    if is_opening:
        flight.wish.probing, status = 0, status | LEARNING | NO_ENCLOSURE
    elif measured and not flight.ground.near:
        flight.unproven = flight.unproven + 1 if status & UNCERTIFIED else 0
    if status & _MODEL_CHANGED:
        call_for_probe(settings, flight.wish)
    if motors.refuted and not motors.flagged:
        motors.flagged, status = True, status | _MODEL_CHANGED
    flight.changes += status & _MODEL_CHANGED > 0
    flight.flown += 1
    return status
