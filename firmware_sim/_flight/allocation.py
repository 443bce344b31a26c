"""From the guidance's wish to the cost whose optimum the controller's QP finds."""

import math

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.records import Array, Matrix, Record, sized
from firmware_sim._flight.guidance import Guidance
from firmware_sim._flight.layout import MOTORS
from firmware_sim._flight.motors import Motors, fading
from firmware_sim._flight.response import GAINS, Response, effect, gain, has_row, strength
from firmware_sim._flight.settings import Gains, Settings

# The weights of the rows, each scaled by its gains. Saturation gives up yaw first and tilt last.
_WEIGHTS = (1.0, 15.0, 15.0, 0.05)
# The weights of a gain's variance, and of any change of an input.
_CAUTION, _RELUCTANCE = 0.3, 0.005
# A probe makes no more angular acceleration than this in one tick.
_ROUGHEST = 60.0
# After so many probes, with fewer ticks than this between them, more will not help.
_MOST_PROBES, _CALM = 4, 200


class Wish(Record):
    """The cost `v' R v + r' v` of `v = input - centre`, and the progress of a probe."""

    centre: Array[float] = sized(MOTORS)
    R: Matrix[float] = sized(MOTORS, MOTORS)
    r: Array[float] = sized(MOTORS)
    reach: Array[float] = sized(MOTORS)  # The share of its command that an input makes in a tick.
    probing: int  # Ticks left.
    probes: int  # In quick succession.
    calm: int  # Ticks since one was last called for.


@inline
def start_probe(settings: Settings, wish: Wish) -> None:
    """Run the pattern once with a tick for each sign, and then with two."""
    wish.probing = 6 * settings.motors


@inline
def call_for_probe(settings: Settings, wish: Wish) -> None:
    """Start a probe, unless one is running or too many have been."""
    wish.probes, wish.calm = 0 if wish.calm > _CALM else wish.probes, 0
    if wish.probing == 0 and wish.probes < _MOST_PROBES:
        wish.probes += 1
        start_probe(settings, wish)


@inline
def _sign(motors: int, left: int, l: int) -> float:
    """Take the rows of a Hadamard matrix, each followed by its negative, and thrust's last."""
    done = 6 * motors - left
    phase = done if done < 2 * motors else (done - 2 * motors) >> 1
    shared = ((phase >> 1) + 1) & (motors - 1) & l
    return -1.0 if (phase ^ shared ^ shared >> 1) & 1 else 1.0


@inline
def _amplitude(settings: Settings, response: Response, reached: float) -> float:
    roughness = 1e-9
    for l in range(MOTORS):
        roughness += reached * max(abs(gain(response, 1, l)), abs(gain(response, 2, l)))
    # Cut off at the top, a probe would cost thrust.
    room = max(0.5 * (settings.highest - response.trim), 0.05 * response.trim)
    return min(settings.probe * response.trim, _ROUGHEST / roughness, room)


@kernel
def form_wish(
    settings: Settings,
    gains: Gains,
    motors: Motors,
    response: Response,
    guidance: Guidance,
    wish: Wish,
) -> None:
    """Ask for the inputs that move each row part of the way to the wanted value, within a tick."""
    m, speeds, reached = (
        settings.motors,
        guidance.rotors.speed,
        1.0 - fading(settings.dt, motors.lag),
    )
    for l in range(m):
        # It is the speed that lags, so take the chord to the last command.
        speed, goal = speeds[l], motors.sent[0, l]
        wish.reach[l] = (
            reached * (2.0 * speed + reached * (goal - speed) + 1e-3) / (speed + goal + 1e-3)
        )
        wish.centre[l], wish.r[l] = speed * speed, 0.0
        if wish.probing:
            wish.centre[l] += _sign(m, wish.probing, l) * _amplitude(settings, response, reached)
        for j in range(m):
            wish.R[l, j] = _RELUCTANCE * wish.reach[l] ** 2 if j == l else 0.0
    wish.probing, wish.calm = max(wish.probing - 1, 0), wish.calm + 1
    for k in range(4):
        if not has_row(settings, k):
            continue
        weight = _WEIGHTS[k] / (strength(response, k) ** 2 + 1e-12)
        # Asking for the whole change within one tick would make a lagged motor ring.
        approach = 1.0 - math.exp(
            -gains.acceleration * (guidance.agility if k else 1.0) * settings.dt
        )
        change = approach * (guidance.wanted[k] - effect(response, k, speeds, True))
        for l in range(m):
            wish.r[l] -= 2.0 * weight * gain(response, k, l) * wish.reach[l] * change
            for j in range(m):
                doubt = _CAUTION * response.P[GAINS + MOTORS * k + l, GAINS + MOTORS * k + j]
                product = gain(response, k, l) * gain(response, k, j) + doubt
                wish.R[l, j] += weight * product * wish.reach[l] * wish.reach[j]
