"""A linear-quadratic problem over stages, solved by one Riccati sweep and one pass forward.

The state holds the last command, in `m` elements from `first_input` on, and the control is the
change of that command:

    y[i + 1] = transition[i] (y[i] + control[i], put in the command's place) + defect[i].

Stage `i` costs `y'Hy / 2 + g'y` in `y[i + 1]`, and likewise in `control[i]`. `y[0]` is zero.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Vec, fma, lane_mask, splat, total, where
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.decide.planning.dense import (
    BLOCKS,
    apply,
    column,
    extent,
    get,
    multiply,
    square,
    transpose,
    vector,
)

# No feedback holds down the skew part of the cost to go, so it is removed after this much growth.
_SKEWED = 30.0


class Riccati(Record):
    """The problem, its feedback law and its solution."""

    stages: int
    size: int
    first_input: int
    m: int
    transition: Matrix[Vec] = sized("stages", square)
    transposed: Matrix[Vec] = sized("stages", square)
    defect: Matrix[Vec] = sized("stages", vector)
    growth: Array[float] = sized("stages")  # About the largest eigenvalue of each transition.
    # The sweep adds the cost to go to these two.
    hessian: Matrix[Vec] = sized("stages", square)
    gradient: Matrix[Vec] = sized("stages", vector)
    control_hessian: Matrix[Vec] = sized("stages", "inputs")
    control_gradient: Array[Vec] = sized("stages")
    # control[i][l] = feedforward[i][l] + column l of gain[i] . y[i]
    gain: Matrix[Vec] = sized("stages", lambda build: build.inputs * vector(build))
    feedforward: Array[Vec] = sized("stages")
    state: Matrix[Vec] = sized("stages", vector)  # y[i + 1]
    control: Array[Vec] = sized("stages")
    # Scratch.
    product: Array[Vec] = sized(square)
    curvature: Array[Vec] = sized(square)
    slope: Array[Vec] = sized(vector)
    work: Array[Vec] = sized(vector)
    system: Array[Vec] = sized("inputs")


@inline
def _pull_back(r: Riccati, i: int) -> None:
    """Express the cost from stage `i` on in the state at its start, with the new command."""
    size, rows = r.size, r.transposed[i]
    for b in range(BLOCKS):
        r.work[b] = apply(r.hessian[i], r.defect[i], b, size) + r.gradient[i, b]
    multiply(rows, r.hessian[i], r.product, size)
    multiply(r.product, r.transition[i], r.curvature, size)
    for b in range(BLOCKS):
        r.slope[b] = apply(rows, r.work, b, size)


@inline
def _solve_for_control(r: Riccati, i: int) -> None:
    """Find the stage's feedback law, by Gauss-Jordan elimination."""
    m, first, gain, system = r.m, r.first_input, r.gain[i], r.system
    right = -r.control_gradient[i]
    for l in range(m):
        own, row = column(r.curvature, first + l), r.control_hessian[i, l]
        for h in range(m):
            row += where(lane_mask(h), get(own, first + h), 0.0)
        system[l] = row
        right -= where(lane_mask(l), get(r.slope, first + l), 0.0)
        for b in range(BLOCKS):
            gain[l * BLOCKS + b] = -own[b]
    for l in range(m):
        inverse = 1.0 / max(system[l, l], r.control_hessian[i, l, l] * 1e-3)
        pivot_row, pivot = system[l] * inverse, right[l] * inverse
        system[l], right = pivot_row, where(lane_mask(l), pivot, right)
        for b in range(BLOCKS):
            gain[l * BLOCKS + b] *= inverse
        for h in range(m):
            if h != l:
                share = -system[h, l]
                system[h] = fma(pivot_row, share, system[h])
                right += where(lane_mask(h), share * pivot, 0.0)
                for b in range(BLOCKS):
                    gain[h * BLOCKS + b] = fma(gain[l * BLOCKS + b], share, gain[h * BLOCKS + b])
    r.feedforward[i] = right


@inline
def _pass_on(r: Riccati, i: int) -> None:
    """Add the least cost from stage `i` on to the stage before."""
    gain, hessian = r.gain[i], r.hessian[i - 1]
    for b in range(BLOCKS):
        r.gradient[i - 1, b] += r.slope[b]
        for j in range(extent(r.size)):
            hessian[j * BLOCKS + b] += r.curvature[j * BLOCKS + b]
        for l in range(r.m):
            own = column(r.curvature, r.first_input + l)[b]
            r.gradient[i - 1, b] = fma(own, r.feedforward[i, l], r.gradient[i - 1, b])
            for j in range(extent(r.size)):
                at = j * BLOCKS + b
                hessian[at] = fma(own, get(column(gain, l), j), hessian[at])


@kernel
def _symmetrise(r: Riccati, matrix: Array[Vec]) -> None:
    transpose(matrix, r.product, r.size)
    for at in range(r.size * BLOCKS):
        matrix[at] = (matrix[at] + r.product[at]) * 0.5


@kernel
def sweep(r: Riccati) -> None:
    """Find every stage's feedback law, from the last to the first."""
    growth = 1.0
    for i in range(r.stages - 1, -1, -1):
        growth *= max(r.growth[i], 3.0)  # Integrators make it grow too.
        if growth > _SKEWED:
            _symmetrise(r, r.hessian[i])
            growth = max(r.growth[i], 3.0)
        _pull_back(r, i)
        _solve_for_control(r, i)
        if i:
            _pass_on(r, i)


@kernel
def follow(r: Riccati) -> None:
    """Find the states and the controls under the feedback law."""
    for i in range(r.stages):
        control = r.feedforward[i]
        for b in range(BLOCKS):
            r.work[b] = r.state[i - 1, b] if i else splat(0.0)
        for l in range(r.m if i else 0):
            products = splat(0.0)
            for b in range(BLOCKS):
                products = fma(r.gain[i, l * BLOCKS + b], r.work[b], products)
            control += where(lane_mask(l), total(products), 0.0)
        r.control[i] = control
        for b in range(BLOCKS):
            state = apply(r.transition[i], r.work, b, r.size) + r.defect[i, b]
            for l in range(r.m):
                state = fma(column(r.transition[i], r.first_input + l)[b], control[l], state)
            r.state[i, b] = state
