"""The start of a tick: bring the rotors, the motion and the response up to date."""

import math

import numpy as np

from datatanumba._compiler.jit import kernel
from datatanumba.kernels.decide.planning.planner import PLAN
from firmware_sim._flight.allocation import call_for_probe
from firmware_sim._flight.certificate import NOTHING, cut_link, run
from firmware_sim._flight.ground import FLYING, watch
from firmware_sim._flight.layout import RELOCATED, X
from firmware_sim._flight.motors import follow, measure, send
from firmware_sim._flight.navigation import navigate, reckon
from firmware_sim._flight.response import YOUTH, anchor, correct, correct_lag, effect, predict
from firmware_sim._flight.state import Flight
from firmware_sim._flight.vectors import GRAVITY, triple

# A gap is followed tick by tick for this long. After a longer one, the past is forgotten.
_LONGEST_GAP = 10


@kernel
def bridge_gap(
    memory: np.ndarray, workspace: np.ndarray, result: np.ndarray, period: float, flight: Flight
) -> bool:
    """Live through the ticks that never came, and say if there were none."""
    settings, motors, response = flight.settings, flight.motors, flight.response
    period = min(period, 1e3) if period > 1e-3 * settings.dt else math.inf
    ticks = max(int(period / settings.dt + 0.5), 1) if period < math.inf else 1
    regular = abs(period - ticks * settings.dt) <= ticks * settings.jitter + 1e-9
    # Nothing would show that a gap was only a stray stamp, if the rotors are not measured.
    if not regular or ticks > (_LONGEST_GAP + 1 if motors.has_sensor else 1):
        cut_link(memory, workspace, flight.exchange)
    flight.seconds = seconds = period / ticks if period < math.inf else settings.dt
    flight.motion.unfixed += min(period, 1e3) - seconds
    motors.offbeat = max(motors.offbeat - 1, 0) if regular else settings.whole_delay + 2
    for _ in range(min(ticks - 1, _LONGEST_GAP)):
        follow(settings, seconds, motors)
        send(flight.command, motors)
        if flight.ground.stage == FLYING:
            if not PLAN:
                predict(settings, motors, seconds, response)
            reckon(settings, seconds, triple(response.x, 0), flight.motion)
        if flight.exchange.linked:
            result[X] = math.nan
            run(settings, memory, workspace, result, False, NOTHING, flight.exchange)
    # A guess that is still young would take a wrong length of time for a wrong gain.
    if period == math.inf or ticks > (_LONGEST_GAP + 1 if response.age > YOUTH else 1):
        anchor(settings, triple(response.x, 0), 100.0, response)
    return ticks == 1


@kernel
def _identify(landing: bool, thrust: float, flight: Flight) -> None:
    settings, motion, ground = flight.settings, flight.motion, flight.ground
    rates, was_near = triple(motion.rates, 0), ground.near
    watch(settings, landing, motion, thrust, flight.seconds, ground)
    if ground.near and ground.cleared:
        anchor(settings, rates, 0.0, flight.response)
        return
    if not motion.has_rates:
        if motion.has_pose:
            anchor(settings, rates, 1.0, flight.response)
        rates = math.nan, math.nan, math.nan
    felt = -motion.force[2] if motion.has_force else math.nan
    changed = correct(settings, felt, rates, flight.seconds, flight.motors, flight.response)
    # The certified memory has learned nothing near the ground, so it needs a probe of its own.
    has_left = was_near and not (ground.near or landing)
    if has_left or (changed and flight.response.age > YOUTH):
        call_for_probe(settings, flight.wish)


@kernel
def sense(reading: np.ndarray, linked: bool, landing: bool, flight: Flight) -> None:
    """Take in a reading. `linked` says that the last tick was one period ago."""
    settings, motors, response = flight.settings, flight.motors, flight.response
    motion, seconds, flying = flight.motion, flight.seconds, flight.ground.stage == FLYING
    follow(settings, seconds, motors)
    slope, surprise = measure(settings, reading, seconds, linked and flying, motors)
    if flying and not PLAN:
        predict(settings, motors, seconds, response)
        correct_lag(settings, slope, surprise, motors, response)
    thrust = effect(response, 0, motors.now.speed, True) if flying else GRAVITY
    down = motion.position[2]
    navigate(settings, reading, seconds, triple(response.x, 0), thrust, motion)
    if reading[RELOCATED] > 0.0 and flight.ground.known:
        flight.ground.level += motion.position[2] - down
    if flying and not PLAN:
        _identify(landing, thrust, flight)
