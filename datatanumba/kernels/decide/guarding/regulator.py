"""A linear-quadratic regulator with two knobs, and no dependence on units.

Each state is weighed by how far the inputs can move it in `1 / pace` seconds, and each input by its
range. A state that is uncertain beside that weighs less: chasing it would only strain the inputs.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Vec,
    every,
    fma,
    lane_mask,
    mag,
    maximum,
    splat,
    total,
    where,
)
from datatanumba._compiler.records import Array, Record, sized
from datatanumba.kernels.learn.side import Side, plausible
from datatanumba.kernels.predict.exponential import Exponential, exponentiate, size_times, times

# A design step, in units of `1 / pace`, and the steps of the Riccati recursion.
_STEP, RICCATI_STEPS = 0.25, 20
# A state is never weighed as finer than this many times its own uncertainty.
_COARSER = 10.0


class Plant(Record):
    """The guessed linear dynamics around a point, by columns."""

    exponential: Exponential  # Its matrix is A.
    B: Array[Vec] = sized("inputs")
    rate: Vec
    doubt: Vec  # About how far the rate may be from its guess.
    half_span: Vec  # Of the inputs.


class Regulator(Record):
    """The law `u = gain x`, with the cost-to-go `x' cost x`."""

    gain: Array[Vec] = sized("order")  # Lanes are inputs.
    cost: Array[Vec] = sized("order")
    scale: Vec
    # Scratch.
    pushed: Array[Vec] = sized("inputs")
    rows: Array[Vec] = sized("order")
    later: Array[Vec] = sized("order")


@inline
def _find_scales(
    side: Side, plant: Plant, seconds: float, ease: float, x: Vec, out: Regulator
) -> None:
    e, scale = plant.exponential, splat(0.0)
    for l in range(side.m):
        out.pushed[l] = times(e.gain, plant.B[l], side.n) * plant.at.half_span[l]
        moved = out.pushed[l]
        for _ in range(int(1.0 / _STEP)):
            scale, moved = scale + mag(moved), times(e.flow, moved, side.n)
    blur = fma(side.disturbance, seconds, side.state_noise) * _COARSER
    if ease > 0.0:
        drift = size_times(e.flow, fma(plant.doubt, seconds, side.state_noise), side.n)
        for _ in range(int(1.0 / _STEP) - 1):
            drift = size_times(e.flow, drift, side.n)
        blur = fma(drift, ease, blur)
    out.scale = maximum(scale, fma(mag(plant.rate), seconds, blur) + (mag(x) + 1.0) * 1e-9)


@kernel
def design(side: Side, plant: Plant, pace: float, ease: float, x: Vec, out: Regulator) -> bool:
    """Fill `out`, near the state `x`. Return whether its numbers are usable."""
    n, e, step = side.n, plant.exponential, _STEP / pace
    if not exponentiate(e, n, step, mag(x) + 1.0, 1e-6):
        return False
    _find_scales(side, plant, 1.0 / pace, ease, x, out)
    weight = 1.0 / (out.scale * out.scale)
    for p in range(n):
        out.cost[p], out.rows[p] = where(lane_mask(p), weight, 0.0), splat(0.0)
    for p in range(n):
        for k in range(n):
            out.rows[k, p] = e.flow[p, k]
    for _ in range(RICCATI_STEPS):
        for l in range(side.m):  # One input at a time needs no inverse.
            pull = times(out.cost, out.pushed[l], n)
            eased = pull / (1.0 + total(pull * out.pushed[l]))
            for p in range(n):
                out.cost[p] -= eased * pull[p]
        for p in range(n):
            out.later[p] = times(out.cost, e.flow[p], n)
        for p in range(n):
            out.cost[p] = times(out.rows, out.later[p], n) + where(lane_mask(p), weight, 0.0)
    usable = True
    for p in range(n):
        out.gain[p] = splat(0.0)
        for l in range(side.m):
            out.gain[p, l] = -plant.at.half_span[l] * total(out.pushed[l] * out.later[p])
        usable &= every(plausible(out.gain[p]))
    return usable
