"""The idealistic point: a guess of the next state that is affine in the command."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Vec,
    clip,
    fma,
    greatest,
    lane_mask,
    mag,
    mid,
    point,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.learn.estimate import Guess, guess_column, guess_slope
from datatanumba.kernels.learn.patch import Patch
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.learn.survey import Survey
from datatanumba.kernels.predict.actuator import Actuators
from datatanumba.kernels.predict.affine import Affine, image
from datatanumba.kernels.predict.exponential import times

MOST_SUBSTEPS = 16


class Dynamics(Record):
    """The best guess of the whole of `[f, G]` at the present state. Nothing here is proven."""

    value: Array[Vec] = sized("columns")
    jacobian: Array[Vec] = sized("states")  # Column p of the slope of f + G u.
    cross: Array[Vec] = sized("columns")  # How fast each column changes along the motion.


class Ideal(Record):
    """The guess `b + A delta` of the next state, where `delta = u - centre`."""

    centre: Vec  # Lanes are inputs.
    b: Vec
    A: Array[Vec] = sized("inputs")


@kernel
def guess_dynamics(
    side: Side, here: Survey, patch: Patch, guess: Guess, u: Vec, out: Dynamics
) -> None:
    """Join the known part to the estimate, and linearise them under the input `u`."""
    for j in range(side.m + 1):
        out.value[j], out.cross[j] = guess_column(side, here, guess, j), splat(0.0)
    rate = _rate(out, u, side.m)
    for p in range(side.n):
        out.jacobian[p] = splat(0.0)
    for i in range(side.slots):
        j, p = side.slot[i, 0], side.slot[i, 1]
        slope = guess_slope(side, patch, guess, j, p)
        out.jacobian[p] = fma(slope, u[j - 1] if j > 0 else 1.0, out.jacobian[p])
        out.cross[j] = fma(slope, rate[p], out.cross[j])


@inline
def _rate(dynamics: Dynamics, u: Vec, m: int) -> Vec:
    rate = dynamics.value[0]
    for l in range(m):
        rate = fma(dynamics.value[l + 1], u[l], rate)
    return rate


@inline
def _count_substeps(jacobian: Array[Vec], n: int, dt: float) -> int:
    """A Taylor step diverges where a state decays within the period, so split it there."""
    decay = splat(0.0)
    for p in range(n):
        decay = where(lane_mask(p), jacobian[p], decay)
    return 1 + int(min(greatest(mag(decay)) * dt, MOST_SUBSTEPS - 1.0))


@inline
def _integrate(jacobian: Array[Vec], n: int, push: Vec, ramp: Vec, dt: float, substeps: int) -> Vec:
    """Follow `y' = J y + push + t ramp` from zero for `dt`, by third-order Taylor steps."""
    y, h = splat(0.0), dt / substeps
    for i in range(substeps):
        first = fma(ramp, i * h, push + times(jacobian, y, n)) if i else push
        second = times(jacobian, first, n) + ramp
        y = fma(fma(fma(times(jacobian, second, n), h / 3.0, second), 0.5 * h, first), h, y)
    return y


@kernel
def guess_step(side: Side, dynamics: Dynamics, u: Vec, dt: float) -> Vec:
    """Guess how far the state moves in `dt`, under the input that `dynamics` was linearised for."""
    substeps = _count_substeps(dynamics.jacobian, side.n, dt)
    rate = _rate(dynamics, u, side.m)
    return _integrate(dynamics.jacobian, side.n, rate, splat(0.0), dt, substeps)


@inline
def mean_input(actuators: Actuators, command: Vec) -> Vec:
    """Guess the mean of the acting input over the coming period."""
    if not actuators.lagged:
        return command
    now = mid(actuators.value)
    return fma(command - now, mid(actuators.mean_weights[0]), now)


@kernel
def idealise(
    side: Side,
    dynamics: Dynamics,
    actuators: Actuators,
    affine: Affine,
    x: Vec,
    delta: Vec,
    ideal: Ideal,
) -> None:
    """Choose `b` and `A`: the tangent at `delta` of a third-order Taylor step from `x`.

    The slope and the point of contact are clipped into the enclosure of Theorem 3.
    """
    n, m, dt, command = side.n, side.m, actuators.dt, ideal.centre + delta
    gain, rate = mid(actuators.mean_weights[0]), _rate(dynamics, mean_input(actuators, command), m)
    substeps = _count_substeps(dynamics.jacobian, n, dt)
    for j in range(m + 1):
        push, ramp = dynamics.value[j] if j else rate, dynamics.cross[j] * min(j, 1)
        step = _integrate(dynamics.jacobian, n, push, ramp, dt, substeps)
        if j == 0:
            ideal.b = clip(x + step, image(affine, affine.A_plus, point(command), m))
        else:
            ideal.A[j - 1] = clip(step * gain[j - 1], affine.A_plus[j - 1])
            ideal.b -= ideal.A[j - 1] * delta[j - 1]


@inline
def ideal_state(ideal: Ideal, delta: Vec, m: int) -> Vec:
    """Return `b + A delta`."""
    y = ideal.b
    for l in range(m):
        y = fma(ideal.A[l], delta[l], y)
    return y
