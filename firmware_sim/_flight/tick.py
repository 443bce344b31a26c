"""One tick of the flight code: sense, identify, guide, control and certify."""

import math

import numpy as np

from datatanumba._compiler.jit import READ_ONLY, VECTOR, entry, kernel
from datatanumba.kernels.decide.planning.planner import PLAN
from datatanumba.kernels.decide.state import open_control
from firmware_sim._flight import layout
from firmware_sim._flight.certificate import UNCERTIFIED, cut_link, report
from firmware_sim._flight.command import BAD_MEASUREMENT, LEARNING, NO_ENCLOSURE, decide, steer
from firmware_sim._flight.ground import RESTING, is_landing, is_stuck
from firmware_sim._flight.layout import LAND, MOTORS, ORDER, PERIOD
from firmware_sim._flight.motors import is_late, send
from firmware_sim._flight.sense import bridge_gap, sense
from firmware_sim._flight.settings import ADVISING, DIRECT
from firmware_sim._flight.start import is_flying, wake
from firmware_sim._flight.state import Flight, open_flight
from firmware_sim._flight.vectors import put, triple

_SENSOR_PATIENCE = 100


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
    result[layout.AIRBORNE] = flight.ground.stage != RESTING
    result[layout.CERTIFIED], result[layout.CHANGES] = not status & UNCERTIFIED, flight.changes
    result[layout.LAG], result[layout.UNPROVEN] = motors.lag, flight.unproven
    trouble = layout.WRONG_LAG if motors.refuted else layout.LATE * is_late(motors)
    trouble = layout.NO_ROTOR_SPEEDS if flight.unmeasured > _SENSOR_PATIENCE else trouble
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
    flight, status, linked = open_flight(state), NO_ENCLOSURE, False
    order = int(orders[ORDER]) if 0.0 <= orders[ORDER] <= LAND else LAND
    if flight.motion.known:
        linked = bridge_gap(memory, workspace, result, reading[PERIOD], flight)
    else:
        wake(flight)
    sense(reading, linked, is_landing(order, flight.ground), flight)
    if not flight.motion.known:
        status = BAD_MEASUREMENT
    elif not is_flying(order, flight):
        cut_link(memory, workspace, flight.exchange)
    else:
        probing = False
        if not PLAN and flight.settings.pilot != DIRECT:
            probing = steer(
                orders, is_landing(order, flight.ground), flight, open_control(workspace)
            )
        if flight.settings.pilot != ADVISING:
            status = decide(memory, workspace, reading, orders, flight, result) | LEARNING * probing
    send(flight.command, flight.motors)
    _write_result(workspace, status, flight, result)
    return status
