"""How the vehicle responds to its motors: a Kalman filter's guess, to steer by and nothing else.

The certified memory learns only inside its envelope, clear of the ground, from whole readings.
This guess must also serve at lift-off, in a spin and between fixes. Its four rows are the thrust
per unit mass and the three angular accelerations, each `gains . inputs + bias`.
"""

import math

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.records import Array, Matrix, Record, sized
from firmware_sim._flight.layout import MOTORS
from firmware_sim._flight.motors import Motors, Rotors
from firmware_sim._flight.settings import Settings
from firmware_sim._flight.vectors import GRAVITY, Triple, between

# The filter's state: the body rates; the gains, row by row; the biases; the gyroscopic coupling;
# the logarithm of the lag; the delay in periods; and the error of the rotor speeds that were
# assumed at the start.
GAINS, BIASES, COUPLING, LOG_LAG, DELAY, START, SIZE = 3, 19, 23, 24, 25, 26, 27

# A surprise of this many standard deviations says that the vehicle has changed.
_ALARM = 5.0
# The standard deviation of the share of each rotor's effect that is then taken to be lost.
_DAMAGE = 0.5
# The error of a change in the inputs, as a share of it.
_SLOPPINESS = 0.03
# The stated lag may be wrong: this is the least deviation of its logarithm, and the most factor.
_LAG_DOUBT, _LAG_SLACK = 0.4, 6.0
# The same for the delay, in periods.
_DELAY_DOUBT, _DELAY_SLACK = 1.0, 8.0
# A guess that is surely beyond what was stated, by this factor or these periods, refutes it.
_WRONG_LAG, _WRONG_DELAY = 1.3, 0.4
_TRIM_SMOOTHING = 0.05
# For this many ticks the gains are too new for a change to be told by their directions.
YOUTH = 40


class Response(Record):
    """The filter."""

    age: int  # In ticks of learning.
    trim: float  # The mean input that bears the weight.
    x: Array[float] = sized(SIZE)
    P: Matrix[float] = sized(SIZE, SIZE)
    healthy: Matrix[float] = sized(4, MOTORS)  # The gains before any damage.
    # Scratch: a direction in the state, and `P` times it.
    h: Array[float] = sized(SIZE)
    Ph: Array[float] = sized(SIZE)


@inline
def has_row(settings: Settings, k: int) -> bool:
    """Say whether the vehicle moves along row `k`. The planar one neither rolls nor yaws."""
    return not (settings.planar and k & 1)


@inline
def gain(response: Response, k: int, l: int) -> float:
    """Return the effect of input `l` on row `k`."""
    return response.x[GAINS + MOTORS * k + l]


@kernel
def effect(response: Response, k: int, inputs: Array[float], are_speeds: bool) -> float:
    """Return row `k` under some inputs, or under the rotor speeds that make them."""
    value = response.x[BIASES + k]
    for l in range(MOTORS):
        value += gain(response, k, l) * inputs[l] * (inputs[l] if are_speeds else 1.0)
    return value


@kernel
def strength(response: Response, k: int) -> float:
    """Return the root mean square of the gains that row `k` may have."""
    square = 0.0
    for i in range(GAINS + MOTORS * k, GAINS + MOTORS * (k + 1)):
        square += response.x[i] ** 2 + response.P[i, i]
    return math.sqrt(square / MOTORS)


@kernel
def rates_after(response: Response, rates: Triple, mean: Array[float], seconds: float) -> Triple:
    """Return the body rates after a short time under some mean inputs."""
    p, q, r = rates
    half = 0.5 * seconds * response.x[COUPLING] * r
    # The trapezoidal rule, since a fast spin would make Euler's unstable.
    p, q = (
        p - half * q + seconds * effect(response, 1, mean, False),
        q + half * p + seconds * effect(response, 2, mean, False),
    )
    scale = 1.0 / (1.0 + half * half)
    return (
        scale * (p - half * q),
        scale * (q + half * p),
        r + seconds * effect(response, 3, mean, False),
    )


@kernel
def anchor(settings: Settings, rates: Triple, doubt: float, response: Response) -> None:
    """Set the body rates, give or take `doubt`, and learn nothing from that."""
    for i in range(3):
        for j in range(SIZE):
            response.P[i, j] = response.P[j, i] = 0.0
        response.x[i], response.P[i, i] = rates[i], (settings.rate_noise + doubt) ** 2


@kernel
def begin(settings: Settings, trim: float, start_doubt: float, response: Response) -> None:
    """Know only that the motors share the weight at about `trim`, and the stated bounds."""
    x, P, share = response.x, response.P, GRAVITY / (settings.motors * trim)
    response.age, response.trim = 0, trim
    for i in range(SIZE):
        x[i] = 0.0
        for j in range(SIZE):
            P[i, j] = 0.0
    for l in range(settings.motors):
        x[GAINS + l] = share
        for j in range(settings.motors):
            P[GAINS + l, GAINS + j] = share**2 * (0.1 + 4.0 * start_doubt + 0.02 * (j == l))
        for k in range(1, 4):
            i = GAINS + MOTORS * k + l
            P[i, i] = (
                has_row(settings, k)
                * (0.5 * (settings.yaw_gain if k == 3 else settings.tilt_gain)) ** 2
            )
    for i in range(BIASES, BIASES + 4):
        P[i, i] = 0.01
    x[COUPLING], P[COUPLING, COUPLING], P[START, START] = 0.9, 0.02, start_doubt**2
    x[DELAY] = settings.whole_delay + settings.part_delay
    if settings.longest_lag > 0.0:
        P[DELAY, DELAY] = _DELAY_DOUBT**2
        x[LOG_LAG] = 0.5 * math.log(settings.shortest_lag * settings.longest_lag)
        P[LOG_LAG, LOG_LAG] = (
            0.35 * math.log(settings.longest_lag / settings.shortest_lag)
        ) ** 2 + _LAG_DOUBT**2


@kernel
def is_sane(response: Response) -> bool:
    """Say whether the filter has survived its readings."""
    size = 0.0
    for i in range(SIZE):
        size += abs(response.x[i]) + abs(response.P[i, i])
    return size < 1e20


@inline
def _clear(response: Response) -> None:
    for i in range(SIZE):
        response.h[i] = 0.0


@kernel
def _spread(response: Response) -> float:
    """Find `Ph`, and return the variance along `h`."""
    h, Ph, variance = response.h, response.Ph, 0.0
    for j in range(SIZE):
        Ph[j] = 0.0
    for i in range(SIZE):
        if h[i] != 0.0:
            row, weight = response.P[i], h[i]
            for j in range(SIZE):
                Ph[j] += weight * row[j]
    for j in range(SIZE):
        variance += h[j] * Ph[j]
    return max(variance, 0.0)


@kernel
def _add_outer(weight: float, a: Array[float], response: Response) -> None:
    for i in range(SIZE):
        scaled = weight * a[i]
        for j in range(i + 1):
            response.P[i, j] = response.P[j, i] = response.P[i, j] + scaled * a[j]


@kernel
def _update(surprise: float, noise: float, response: Response) -> None:
    """Take in a measurement along `h`."""
    inverse = 1.0 / (_spread(response) + noise * noise)
    for i in range(SIZE):
        response.x[i] += response.Ph[i] * inverse * surprise
    _add_outer(-inverse, response.Ph, response)


@kernel
def _aim_at_row(k: int, rotors: Rotors, seconds: float, response: Response) -> None:
    """Set `h` to the slope of the thrust, or of what a period adds to a body rate."""
    _clear(response)
    h, scale = response.h, seconds if k else 1.0
    for l in range(MOTORS):
        speed, effective = rotors.speed[l], scale * gain(response, k, l)
        h[GAINS + MOTORS * k + l] = scale * (rotors.mean[l] if k else speed * speed)
        h[LOG_LAG] += effective * (
            rotors.mean_by_lag[l] if k else 2.0 * speed * rotors.speed_by_lag[l]
        )
        h[DELAY] += effective * (
            rotors.mean_by_delay[l] if k else 2.0 * speed * rotors.speed_by_delay[l]
        )
        h[START] += effective * 2.0 * speed * rotors.by_start
    h[BIASES + k] = scale


@kernel
def _input_error(settings: Settings, k: int, motors: Motors, response: Response) -> float:
    """Guess the error of row `k` that comes from not quite knowing the inputs."""
    now, P, square = motors.now, response.P, 0.0
    for l in range(MOTORS):
        i, speed = GAINS + MOTORS * k + l, now.speed[l]
        error = settings.rotor_noise + _SLOPPINESS * abs(speed - motors.before[l]) + 1e-5
        # A doubted gain times a doubted input is of second order, and so not in `h`.
        timing = (
            P[LOG_LAG, LOG_LAG] * now.speed_by_lag[l] ** 2
            + P[DELAY, DELAY] * now.speed_by_delay[l] ** 2
        )
        square += 4.0 * speed**2 * ((response.x[i] * error) ** 2 + abs(P[i, i] * timing))
    return math.sqrt(square)


@kernel
def predict(settings: Settings, motors: Motors, seconds: float, response: Response) -> None:
    """Move on by the period that `motors` has just been through."""
    x, P, h = response.x, response.P, response.h
    p, q, r = x[0], x[1], x[2]
    for i in range(3):
        if not has_row(settings, i + 1):
            continue
        _aim_at_row(i + 1, motors.now, seconds, response)
        h[i] = 1.0
        if i < 2:
            other = -q if i == 0 else p
            h[1 - i] = seconds * x[COUPLING] * (-r if i == 0 else r)
            h[2], h[COUPLING] = seconds * x[COUPLING] * other, seconds * r * other
        variance = _spread(response)
        for j in range(SIZE):
            P[i, j] = P[j, i] = response.Ph[j]
        P[i, i] = variance + (seconds * _input_error(settings, i + 1, motors, response)) ** 2
    x[0], x[1], x[2] = rates_after(response, (p, q, r), motors.now.mean, seconds)
    P[BIASES, BIASES] += 0.03**2
    for k in range(1, 4):
        load = 0.0
        for l in range(MOTORS):
            load += abs(gain(response, k, l)) * response.trim
        P[BIASES + k, BIASES + k] += (
            has_row(settings, k) * (0.02 + 0.0005 * load + 0.003 * abs(r)) ** 2
        )


@kernel
def _expect_damage(settings: Settings, rotors: Rotors, seconds: float, response: Response) -> None:
    """Doubt each rotor's whole effect, and the mass, since before the last period."""
    h = response.h
    for l in range(settings.motors):
        if gain(response, 0, l) > 0.7 * response.healthy[0, l]:
            for k in range(4):
                response.healthy[k, l] = gain(response, k, l)
        _clear(response)
        for k in range(4):
            h[GAINS + MOTORS * k + l] = response.healthy[k, l]
            if k:
                h[k - 1] = seconds * response.healthy[k, l] * rotors.mean[l]
        _add_outer(_DAMAGE**2, h, response)
    _clear(response)
    for l in range(MOTORS):
        h[GAINS + l] = gain(response, 0, l)
    _add_outer((0.3 * _DAMAGE) ** 2, h, response)


@kernel
def _expect_anything(
    settings: Settings, k: int, miss: float, motors: Motors, seconds: float, response: Response
) -> None:
    """Doubt row `k` by a share of its `miss`: mostly its bias, unless its gains are still new."""
    for l in range(settings.motors + 1):
        _clear(response)
        is_bias = l == settings.motors
        response.h[BIASES + k if is_bias else GAINS + MOTORS * k + l] = 1.0
        if k:
            response.h[k - 1] = seconds * (1.0 if is_bias else motors.now.mean[l])
        share = 0.1 if is_bias else (1.0 if k and response.age < YOUTH else 0.01) / response.trim
        _add_outer((share * miss) ** 2, response.h, response)


@kernel
def _question(
    settings: Settings, k: int, seen: float, motors: Motors, response: Response
) -> tuple[float, float]:
    """Aim `h` at the measurement of row `k`, and return its surprise and its noise."""
    if k:
        _clear(response)
        response.h[k - 1] = 1.0
        return seen - response.x[k - 1], 0.8 * settings.rate_noise + 1e-4
    _aim_at_row(0, motors.now, 0.0, response)
    noise = 0.8 * settings.force_noise + 0.01 + _input_error(settings, 0, motors, response)
    return seen - effect(response, 0, motors.now.speed, True), noise


@inline
def _timing_is_wrong(settings: Settings, motors: Motors, response: Response) -> bool:
    factor = _WRONG_LAG * math.exp(3.0 * math.sqrt(abs(response.P[LOG_LAG, LOG_LAG])))
    late = motors.delay - settings.whole_delay - settings.part_delay
    if abs(late) > _WRONG_DELAY + 3.0 * math.sqrt(abs(response.P[DELAY, DELAY])):
        return True
    return not settings.shortest_lag / factor < motors.lag < settings.longest_lag * factor


@kernel
def correct(
    settings: Settings,
    thrust: float,
    rates: Triple,
    seconds: float,
    motors: Motors,
    response: Response,
) -> bool:
    """Take in the thrust and the rates, of which any may be NaN. Say if the vehicle has changed."""
    seen, changed = (thrust, rates[0], rates[1], rates[2]), False
    for k in range(4):
        if not has_row(settings, k):
            continue
        surprise, noise = _question(settings, k, seen[k], motors, response)
        if surprise**2 > _ALARM**2 * (_spread(response) + noise**2):
            _expect_anything(
                settings, k, surprise / seconds if k else surprise, motors, seconds, response
            )
            changed = True
    if changed and response.age < YOUTH and not motors.has_sensor:
        response.P[LOG_LAG, LOG_LAG] += 0.1**2
        response.P[DELAY, DELAY] += 0.3**2
    if changed:
        _expect_damage(settings, motors.now, seconds, response)
    for k in range(4):
        if not has_row(settings, k):
            continue
        surprise, noise = _question(settings, k, seen[k], motors, response)
        if math.isfinite(surprise):
            _update(surprise, noise, response)
            _pass_on(settings, motors, response)
    response.age += 1
    lift = 1e-9
    for l in range(settings.motors):
        lift += max(gain(response, 0, l), 0.0)
    margin = 0.05 * (settings.highest - settings.lowest)
    trim = between(GRAVITY / lift, settings.lowest + margin, settings.highest - margin)
    response.trim += _TRIM_SMOOTHING * (trim - response.trim)
    if settings.longest_lag > 0.0 and response.age > YOUTH and not motors.has_sensor:
        motors.refuted |= _timing_is_wrong(settings, motors, response)
    return changed


@kernel
def correct_lag(
    settings: Settings, slope: float, surprise: float, motors: Motors, response: Response
) -> None:
    """Take in what measured rotor speeds say of the lag."""
    if slope > 0.0 and response.P[LOG_LAG, LOG_LAG] > 0.0:
        _clear(response)
        response.h[LOG_LAG] = slope
        _update(surprise, 2.0 * settings.rotor_noise + 0.1 * abs(surprise) + 1e-4, response)
        _pass_on(settings, motors, response)


@kernel
def _pass_on(settings: Settings, motors: Motors, response: Response) -> None:
    """Move the followed rotors by what has been learned of their lag, delay and start."""
    if settings.longest_lag > 0.0:
        lag = between(
            math.exp(response.x[LOG_LAG]),
            settings.shortest_lag / _LAG_SLACK,
            settings.longest_lag * _LAG_SLACK,
        )
        now, change = motors.now, math.log(lag / motors.lag)
        delay = motors.delay
        if not motors.has_sensor:
            delay = response.x[DELAY] = between(
                response.x[DELAY], 0.0, settings.whole_delay + _DELAY_SLACK
            )
        for l in range(settings.motors):
            speed = now.speed[l] + change * now.speed_by_lag[l] + response.x[START] * now.by_start
            speed += (delay - motors.delay) * now.speed_by_delay[l]
            now.speed[l] = between(speed, 0.0, 1.0)
        motors.lag, motors.delay = lag, delay
        response.x[LOG_LAG], response.x[START] = math.log(lag), 0.0
