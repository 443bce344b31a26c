"""Lemma 2: Lipschitz cones around the samples."""

from datatanumba._base.limits import LARGEST, UNINFORMED
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Mask,
    Vec,
    blocks_for,
    box,
    empty,
    fma,
    greatest,
    hi,
    least,
    lo,
    mag,
    maximum,
    mid,
    minimum,
    pad,
    rad,
    root,
    splat,
    total,
    widen,
)
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.learn.memory import Samples
from datatanumba.kernels.learn.side import Ranges, Side, range_bounds
from datatanumba.kernels.learn.tape import Tape

# Weights stay within about 1e3 of the typical one, which keeps the normal equations accurate.
_WEIGHT_FLOOR = 1e-3


class Survey(Record):
    """What is proven at the place last surveyed."""

    start: Box  # Holds the true state.
    centre: Vec
    tape: Tape
    defined: bool  # Whether `known` is finite.
    known: Array[Box] = sized("columns")
    ranges: Ranges
    theta: Array[Box] = sized("columns")  # The unknown parts.
    blur: Array[Vec] = sized("columns")  # How far they differ between `centre` and the true state.
    anchored: bool
    anchor: Box  # Encloses anchor_phi . theta.
    anchor_phi: Array[Vec] = sized("columns")
    # How the stored samples bear on this place. Lanes of a matrix are samples.
    blocks: int
    distance: Matrix[Vec] = sized("blocks", "groups")
    radius: Matrix[Vec] = sized("blocks", "rows")  # How far phi_i . theta can be from y_i.
    floor: Vec  # A small share of the typical radius.


@inline
def _measure_distances(side: Side, samples: Samples, radius: Vec, here: Survey) -> None:
    """Bound the distance from each sample to the farthest point of the box, once per group."""
    for g in range(side.groups):
        for b in range(here.blocks):
            squares = splat(0.0)
            for i in range(side.group_size[g]):
                p = side.group_state[g, i]
                gap = mag(samples.x[b, p] - here.at.centre[p]) + radius[p]
                squares = fma(gap, gap, squares)
            # The padding also covers the rounding of each later product with a Lipschitz bound.
            here.distance[b, g] = pad(root(squares))


@kernel
def survey(side: Side, samples: Samples, states: Box, here: Survey) -> None:
    """Enclose the unknown entries over `states`, and find the radius of each sample there."""
    blocks = blocks_for(samples.count)
    here.blocks, here.centre, here.anchored = blocks, mid(states), False
    _measure_distances(side, samples, rad(states), here)
    radius = here.radius
    for r in range(side.rows):
        k = side.row[r, 0]
        for b in range(blocks):
            radius[b, r] = samples.slack[b, r]
        summed = splat(0.0)
        for e in range(side.row[r, 1], side.row[r, 2]):
            g, lipschitz = side.entry_group[e], side.entry_lipschitz[e]
            lower, upper = splat(-LARGEST), splat(LARGEST)
            for b in range(blocks):
                own, reach = samples.value[b, e], here.distance[b, g] * lipschitz
                lower = maximum(lower, lo(own) - reach)
                upper = minimum(upper, hi(own) + reach)
                share = mag(samples.phi[b, e]) * reach
                summed += share
                radius[b, r] = fma(samples.rho[b, e], mag(own), radius[b, r] + share)
            here.theta[side.entry_column[e], k] = (greatest(lower), least(upper))
        here.at.floor[k] = _WEIGHT_FLOOR * total(summed) / max(samples.count, 1)
    if side.regions:
        range_bounds(side, states, here.ranges)
    for j in range(side.m + 1):
        # Rounding is monotone, so rounding the extreme ends outward covers all the others.
        here.theta[j] = widen(here.theta[j], 0.0) & here.ranges.bounds[j]


@kernel
def propagate(side: Side, here: Survey, samples: Samples) -> None:
    """Tighten the box of every stored sample with the cone around `here.theta`."""
    for r in range(side.rows):
        for e in range(side.row[r, 1], side.row[r, 2]):
            g, lipschitz = side.entry_group[e], side.entry_lipschitz[e]
            lower, upper = here.theta[side.entry_column[e], side.row[r, 0]]
            for b in range(here.blocks):
                samples.value[b, e] &= widen(box(lower, upper), here.distance[b, g] * lipschitz)


@inline
def empty_rows(side: Side, here: Survey) -> Mask:
    """Mark the rows in which the box of some entry is empty."""
    rows = empty(here.theta[0])
    for l in range(side.m):
        rows |= empty(here.theta[l + 1])
    return rows


@inline
def uninformed_rows(side: Side, here: Survey) -> Mask:
    """Mark the rows in which the box of some entry still rests on the paper's M."""
    width = splat(0.0)
    for j in range(side.m + 1):
        width += hi(here.theta[j]) - lo(here.theta[j])
    return ~(width < UNINFORMED)
