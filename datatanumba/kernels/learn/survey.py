"""What is proven at one place, and how the stored samples bear on it."""

import math

from datatanumba._base.limits import LARGEST, UNINFORMED
from datatanumba._compiler.jit import inline
from datatanumba._compiler.lanes import (
    Box,
    Mask,
    Vec,
    block,
    empty,
    fma,
    hi,
    lo,
    mag,
    maximum,
    mid,
    nearest_integer,
    pad,
    rad,
    root,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Matrix, Record, by_sample, sized
from datatanumba.kernels.learn.memory import Samples, sample_blocks
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.learn.tape import Tape

_TURN = 2.0 * math.pi
# Farther than this an angle is not wrapped. Nearer, wrapping errs by less than `_WRAP_ERROR`.
_MOST_WRAPPED = 1e3
_WRAP_ERROR = 1e-12


class Survey(Record):
    """What is proven at the place last surveyed."""

    start: Box  # Holds the true state.
    centre: Vec
    tape: Tape
    defined: bool  # Whether `known` is finite.
    known: Array[Box] = sized("unknowns")  # Over `start`: the known parts, and then the terms.
    bounds: Array[Box] = sized("unknowns")  # What the stated ranges allow.
    unknown: Array[Box] = sized("unknowns")  # Every unknown, by its slot.
    # Written by `settle`.
    blur: Array[Vec] = sized("m + 1")  # How far a free part is from `unknown` anywhere in `start`.
    free: Array[Box] = sized("m + 1")  # The free parts, anywhere in `start`.
    theta: Array[Box] = sized("m + 1")  # The same with the terms: all that is not known.
    anchored: bool
    anchor: Box  # Encloses anchor_phi . unknown, with `free` for the first unknowns.
    anchor_phi: Array[Vec] = sized("unknowns")
    # Sample i says |phi_i . unknown - y_i| <= radius_i here. Lanes of a matrix are samples.
    blocks: int
    margin: Vec  # Bounds how far the place is from `centre`, and the error of an offset.
    offset: Matrix[Vec] = by_sample("blocks", "n")  # x_i - centre
    distance: Matrix[Vec] = by_sample("blocks", "groups")
    radius: Matrix[Vec] = by_sample("blocks", "rows")
    floor: Vec  # A small share of the typical radius.
    # Where slopes are bounded or proven, `phi` and `y` differ from the stored ones.
    shift: Matrix[Box] = by_sample(
        "blocks", "shifted_entries"
    )  # The value at x_i, less the one here.
    phi: Matrix[Vec] = by_sample("blocks", "shifted_entries")
    y: Matrix[Vec] = by_sample("blocks", "shifted_rows")


@inline
def short_way(difference: Vec) -> Vec:
    """Take whole turns off a difference of two angles."""
    wrapped = difference - nearest_integer(difference * (1.0 / _TURN)) * _TURN
    return where(mag(difference) < _MOST_WRAPPED, wrapped, difference)


@inline
def measure_distances(side: Side, samples: Samples, states: Box, here: Survey) -> None:
    """Bound the distance from each sample to the farthest point of a box, once per group."""
    blocks = sample_blocks(samples.count)
    here.blocks, here.centre = blocks, mid(states)
    here.margin = fma(side.periodic, _WRAP_ERROR, rad(states))
    for p in range(side.n):
        for b in range(blocks):
            offset = samples.x[b, p] - here.at.centre[p]
            here.offset[b, p] = short_way(offset) if side.at.periodic[p] > 0.0 else offset
    for g in range(side.groups):
        share = 0.0 if side.group_at_centre[g] else 1.0
        for b in range(blocks):
            gap = squares = block(0.0)
            for i in range(side.group_size[g]):
                p = side.group_state[g, i]
                gap = mag(here.offset[b, p]) + share * here.at.margin[p]
                squares = fma(gap, gap, squares)
            # The padding also covers the rounding of each later product with a Lipschitz bound.
            here.distance[b, g] = pad(root(squares) if side.group_size[g] > 1 else gap)


@inline
def empty_rows(side: Side, here: Survey) -> Mask:
    """Mark the rows in which the box of some unknown is empty."""
    rows = empty(here.unknown[0])
    for s in range(1, side.unknowns):
        rows |= empty(here.unknown[s])
    return rows


@inline
def uninformed_rows(side: Side, here: Survey) -> Mask:
    """Mark the rows in which the box of some unknown still rests on the paper's M.

    Each width counts by the size of its factor, so that the units of an input do not matter.
    """
    width, inputs = hi(here.unknown[0]) - lo(here.unknown[0]), mag(side.limits)
    for s in range(1, side.unknowns):
        factor = splat(inputs[s - 1]) if s <= side.m else mag(here.known[s])
        weight = maximum(factor, 10.0 * UNINFORMED / LARGEST)
        width = fma(hi(here.unknown[s]) - lo(here.unknown[s]), weight, width)
    return ~(width < UNINFORMED)
