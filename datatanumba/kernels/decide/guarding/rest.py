"""Where to come to rest: the equilibrium that is cheapest to reach, inside every limit."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Vec, clip, gather, mag, mid, rad, some, splat, total, widen
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.decide.guarding.fences import Fences
from datatanumba.kernels.decide.guarding.regulator import Plant, Regulator
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.predict.exponential import times

# A rate, and an input's distance from its last place of rest, weigh this much beside the states.
_STILL, _NEAR = 1e7, 1e-3
# The place of rest keeps within this share of an input's range.
_INPUT_SHARE = 0.7


class Rest(Record):
    """The equilibria near `(x, u)`, by the linear guess.

    Each pair of arrays gives a move of the states and of the inputs. A `follow` is the answer to a
    unit move of the present state. A `push` is the cheapest unit move across a fence or an input.
    """

    x: Vec
    u: Vec
    shift_x: Vec
    shift_u: Vec
    movable: Vec  # 1 for an input that can rest at other values.
    follow_x: Array[Vec] = sized("order")
    follow_u: Array[Vec] = sized("order")
    push_x: Array[Vec] = sized("pushes")
    push_u: Array[Vec] = sized("pushes")
    # Scratch: the inverse of the weights, by columns.
    system: Matrix[float] = sized("variables", "variables")
    inverse_x: Array[Vec] = sized("variables")
    inverse_u: Array[Vec] = sized("variables")


@inline
def _invert(system: Matrix[float], size: int) -> None:
    """Gauss-Jordan in place. The matrix is positive definite, so it needs no pivoting."""
    for i in range(size):
        inverse, system[i, i] = 1.0 / system[i, i], 1.0
        for j in range(size):
            system[i, j] *= inverse
        for k in range(size):
            if k != i:
                factor, system[k, i] = system[k, i], 0.0
                for j in range(size):
                    system[k, j] -= factor * system[i, j]


@inline
def _column(plant: Plant, n: int, i: int) -> Vec:
    return plant.exponential.matrix[i] if i < n else plant.B[i - n]


@kernel
def find_rest(
    side: Side, plant: Plant, regulator: Regulator, pace: float, fences: Fences, rest: Rest
) -> None:
    """Minimise the cost to go, plus a heavy weight on the rate, for any present state."""
    n, size, system = side.n, side.n + side.m, rest.system
    still = _STILL / (regulator.scale * regulator.scale * (pace * pace))
    for i in range(size):
        weighed = _column(plant, n, i) * still
        for j in range(i + 1):
            entry = total(weighed * _column(plant, n, j)) + (regulator.cost[i, j] if i < n else 0.0)
            system[i, j] = system[j, i] = entry
        if i >= n:
            system[i, i] += _NEAR / (plant.at.half_span[i - n] ** 2 + 1e-100)
    _invert(system, size)
    rest.shift_x = rest.shift_u = splat(0.0)
    for i in range(size):
        rest.inverse_x[i], rest.inverse_u[i] = gather(system[i], n), gather(system[i] + n, side.m)
        slope = total(_column(plant, n, i) * still * plant.rate)
        rest.shift_x -= rest.inverse_x[i] * slope
        rest.shift_u -= rest.inverse_u[i] * slope
    for p in range(n):
        rest.follow_x[p] = times(rest.inverse_x, regulator.cost[p], n)
        rest.follow_u[p] = times(rest.inverse_u, regulator.cost[p], n)
    for l in range(side.m):
        own = system[n + l, n + l]
        rest.at.movable[l] = 1.0 if own * _STILL > 1e3 * plant.at.half_span[l] ** 2 else 0.0
        rest.push_x[l], rest.push_u[l] = rest.inverse_x[n + l] / own, rest.inverse_u[n + l] / own
    for r in range(fences.count):
        move = times(rest.inverse_x, fences.normal[r], n)
        own = total(move * fences.normal[r])
        rest.push_x[side.m + r] = move / own
        rest.push_u[side.m + r] = times(rest.inverse_u, fences.normal[r], n) / own


@kernel
def rest_for(side: Side, fences: Fences, rest: Rest, x: Vec) -> tuple[Vec, Vec]:
    """Return the state and the input to come to rest at, from `x`."""
    away = x - rest.x
    place = rest.x + rest.shift_x + times(rest.follow_x, away, side.n)
    u = rest.u + rest.shift_u + times(rest.follow_u, away, side.n)
    for _ in range(2):
        moved = False
        for r in range(fences.count):
            over = (
                total(fences.normal[r] * place) - fences.bound[r] + fences.inset * fences.margin[r]
            )
            if over > 0.0:
                place, u = (
                    place - rest.push_x[side.m + r] * over,
                    u - rest.push_u[side.m + r] * over,
                )
                moved = True
        if not moved:
            break
    if some(mag(u - mid(fences.inputs)) > rad(fences.inputs) * _INPUT_SHARE):
        for l in range(side.m):
            room = widen(mid(fences.inputs), rad(fences.inputs) * _INPUT_SHARE)
            over = (u - clip(u, room))[l] * rest.at.movable[l]
            place, u = place - rest.push_x[l] * over, u - rest.push_u[l] * over
    return place, clip(u, fences.inputs)
