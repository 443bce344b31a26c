"""The joint enclosure of `f` and `G`, proven by weighted least squares.

Each sample, and each present box, is a constraint `|a_i . theta - t_i| <= c_i`. For any `z`,
adding them up with the multipliers `a_i . z` gives

    |z . (M theta - right)| <= sum(|a_i . z| c_i),    M = sum(a_i a_i'),  right = sum(a_i t_i).

Choosing `z` near `M^-1 phi` thus encloses `phi . theta`. Nothing rests on the accuracy of `z`:
the leftover `phi - M z`, and all rounding, is charged against the present box of `theta`.
docs/guarantees.md has the error analysis.
"""

import math

from datatanumba._base.limits import CEILING
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    BLOCK,
    Box,
    Vec,
    block,
    every,
    fma,
    mag,
    maximum,
    mid,
    pad,
    rad,
    root,
    splat,
    total,
    where,
    widen,
)
from datatanumba._compiler.records import Array, Matrix, Record, by_sample, sized
from datatanumba.kernels.learn.memory import FACTOR_ERROR, Sample, Samples
from datatanumba.kernels.learn.side import Side, widest
from datatanumba.kernels.learn.survey import Survey

_RIDGE = 1e-13
TIGHTENING_PASSES = 4


class Joint(Record):
    """Scratch for the least-squares problem at the surveyed place."""

    # The stored samples' constraints, and their sums. Lanes of the first five are samples.
    a: Matrix[Vec] = by_sample("blocks", "entries")
    t: Matrix[Vec] = by_sample("blocks", "rows")
    c: Matrix[Vec] = by_sample("blocks", "rows")
    scale: Matrix[Vec] = by_sample("blocks", "rows")
    leverage: Array[Vec] = by_sample("blocks")
    gram: Matrix[Vec] = sized("unknowns", "unknowns")  # The lower triangle.
    moment: Array[Vec] = sized("unknowns")
    # The constraints of the fresh sample and of the present boxes.
    fresh_a: Array[Vec] = sized("unknowns")
    fresh_t: Vec
    fresh_c: Vec
    fresh_scale: Vec
    prior_a: Array[Vec] = sized("unknowns")
    prior_c: Array[Vec] = sized("unknowns")
    # The normal equations of them all.
    matrix: Matrix[Vec] = sized("unknowns", "unknowns")
    right: Array[Vec] = sized("unknowns")
    norm: Array[Vec] = sized("unknowns")
    factor: Matrix[Vec] = sized("unknowns", "unknowns")
    inverse_pivot: Array[Vec] = sized("unknowns")
    direction: Array[Vec] = sized("unknowns")
    z: Array[Vec] = sized("unknowns")
    spread: Vec
    # |direction . theta - centre| <= radius + coupling . |theta|, for each slot and one direction.
    centre: Array[Vec] = sized("unknowns + 1")
    radius: Array[Vec] = sized("unknowns + 1")
    coupling: Matrix[Vec] = sized("unknowns + 1", "unknowns")


@kernel
def weigh_samples(side: Side, samples: Samples, here: Survey, joint: Joint) -> None:
    """Scale each stored sample by its radius at the surveyed place, and sum their products."""
    a, t, c, blocks = joint.a, joint.t, joint.c, here.blocks
    phi, y = (here.phi, here.y) if side.shifted else (samples.phi, samples.y)
    for r in range(side.rows):
        k, first, end = side.row[r, 0], side.row[r, 1], side.row[r, 2]
        for b in range(blocks):
            radius = pad(here.radius[b, r])
            scale = 1.0 / (radius + here.at.floor[k])
            joint.scale[b, r], c[b, r], t[b, r] = scale, radius * scale, y[b, r] * scale
            for e in range(first, end):
                a[b, e] = phi[b, e] * scale
        for e in range(first, end):
            j = side.entry_slot[e]
            moment, square = block(0.0), block(0.0)
            for b in range(blocks):
                moment = fma(a[b, e], t[b, r], moment)
                square = fma(a[b, e], a[b, e], square)
            joint.moment[j, k], joint.gram[j, j, k] = total(moment), total(square)
            for other in range(first, e):
                product = block(0.0)
                for b in range(blocks):
                    product = fma(a[b, e], a[b, other], product)
                joint.gram[j, side.entry_slot[other], k] = total(product)
    drop_fresh(side, joint)


@inline
def drop_fresh(side: Side, joint: Joint) -> None:
    """Leave the fresh sample out of the next factorisation."""
    joint.fresh_t = joint.fresh_c = splat(0.0)
    for j in range(side.unknowns):
        joint.fresh_a[j] = splat(0.0)


@inline
def weigh_fresh(side: Side, here: Survey, fresh: Sample, radius: Vec, joint: Joint) -> None:
    """Add the fresh sample, which is not stored yet, to the next factorisation."""
    joint.fresh_scale = scale = 1.0 / (radius + here.floor)
    joint.fresh_t, joint.fresh_c = fresh.y * scale, radius * scale
    for j in range(side.unknowns):
        joint.fresh_a[j] = fresh.phi[j] * scale


@kernel
def factorise(side: Side, here: Survey, joint: Joint) -> None:
    """Form `M` and `right` for all rows at once, and factor `M` as `L D L'`."""
    for j in range(side.unknowns):
        present = here.unknown[j]
        radius = rad(present)
        scale = where(side.used[j] > 0.0, 1.0 / (fma(mag(present), 1e-8, radius) + 1e-30), 1.0)
        joint.prior_a[j], joint.prior_c[j] = scale, scale * radius
        fresh = joint.fresh_a[j]
        right = fma(fresh, joint.fresh_t, joint.moment[j])
        joint.right[j] = fma(scale, scale * mid(present), right)
        diagonal = fma(scale, scale, fma(fresh, fresh, joint.gram[j, j]))
        joint.matrix[j, j], joint.norm[j] = diagonal, root(diagonal)
        pivot = diagonal * (1.0 + _RIDGE)
        for i in range(j):
            product = fma(fresh, joint.fresh_a[i], joint.gram[j, i])
            joint.matrix[j, i] = joint.matrix[i, j] = product
            for h in range(i):
                product -= joint.factor[h, j] * joint.factor[i, h]
            # Above the diagonal, `factor` keeps L D.
            joint.factor[i, j], joint.factor[j, i] = product, product * joint.inverse_pivot[i]
            pivot -= product * joint.factor[j, i]
        joint.inverse_pivot[j] = 1.0 / maximum(pivot, diagonal * _RIDGE)


@inline
def solve(joint: Joint, size: int) -> None:
    """Set `z` to about `M^-1 direction`."""
    for j in range(size):
        z = joint.direction[j]
        for i in range(j):
            z -= joint.factor[j, i] * joint.z[i]
        joint.z[j] = z
    for j in range(size - 1, -1, -1):
        z = joint.z[j] * joint.inverse_pivot[j]
        for i in range(j + 1, size):
            z -= joint.factor[i, j] * joint.z[i]
        joint.z[j] = z


@inline
def _sum_multipliers(side: Side, here: Survey, joint: Joint, slot: int) -> None:
    """Sum `|a_i . z| c_i` over the stored samples. Unit directions also add up the leverage."""
    a, c, leverage, is_unit = joint.a, joint.c, joint.leverage, slot < side.unknowns
    for r in range(side.rows):
        k, first, end = side.row[r, 0], side.row[r, 1], side.row[r, 2]
        own = side.entry_of[slot, k] if is_unit else -1
        summed = block(0.0)
        if own >= 0 or not is_unit:
            for b in range(here.blocks):
                multiplier = block(0.0)
                for e in range(first, end):
                    multiplier = fma(a[b, e], joint.z[side.entry_slot[e], k], multiplier)
                summed = fma(mag(multiplier), c[b, r], summed)
                if own >= 0:
                    leverage[b] = fma(multiplier, a[b, own], leverage[b])
        joint.at.spread[k] = total(summed)


@kernel
def _certify(side: Side, here: Survey, joint: Joint, slot: int) -> None:
    """Prove `|direction . theta - centre| <= radius + coupling . |theta|`."""
    size = side.unknowns
    solve(joint, size)
    _sum_multipliers(side, here, joint, slot)
    centre = fresh = prior = extent = splat(0.0)
    for j in range(size):
        z = joint.z[j]
        centre = fma(z, joint.right[j], centre)
        fresh = fma(z, joint.fresh_a[j], fresh)
        prior = fma(mag(z) * joint.prior_a[j], joint.prior_c[j], prior)
        extent = fma(mag(z), joint.norm[j], extent)
    # By Cauchy-Schwarz, every rounding above is below `error * (norm . |theta| + sqrt(rows))`.
    # So is the relative error of the factors.
    error = extent * ((here.blocks + size + 32.0) * 2.0**-51 + FACTOR_ERROR)
    spread = fma(mag(fresh), joint.fresh_c, joint.spread + prior)
    joint.centre[slot] = centre
    joint.radius[slot] = fma(error, math.sqrt(BLOCK * here.blocks + size + 1.0), spread)
    for j in range(size):
        reached = splat(0.0)
        for i in range(size):
            reached = fma(joint.matrix[j, i], joint.z[i], reached)
        joint.coupling[slot, j] = fma(error, joint.norm[j], mag(joint.direction[j] - reached))


@inline
def _resolve(side: Side, here: Survey, joint: Joint, slot: int) -> Box:
    """Turn a certificate into a box, with the present box of `theta`."""
    radius = joint.radius[slot]
    for j in range(side.unknowns):
        radius = fma(joint.coupling[slot, j], mag(here.unknown[j]), radius)
    # The comparison is false for NaN, so an overflow proves nothing.
    finite = radius + mag(joint.centre[slot]) < CEILING
    return where(finite, widen(joint.centre[slot], pad(radius)), widest())


@kernel
def enclose_direction(side: Side, here: Survey, joint: Joint, phi: Array[Vec]) -> Box:
    """Enclose `phi . theta` in every row."""
    for j in range(side.unknowns):
        joint.direction[j] = phi[j] * side.used[j]
    _certify(side, here, joint, side.unknowns)
    return _resolve(side, here, joint, side.unknowns)


@inline
def certify_slot(side: Side, here: Survey, joint: Joint, slot: int) -> None:
    """Prove the certificate of one unknown in every row."""
    for j in range(side.unknowns):
        joint.direction[j] = side.used[j] * (1.0 if j == slot else 0.0)
    _certify(side, here, joint, slot)


@kernel
def tighten_entries(side: Side, here: Survey, joint: Joint) -> None:
    """Intersect `here.unknown` with the joint enclosure of each entry, and find the leverages."""
    size = side.unknowns
    for b in range(here.blocks):
        joint.leverage[b] = block(0.0)
    for slot in range(size):
        certify_slot(side, here, joint, slot)
    # The coupling is tiny, so a few passes take even the first, huge box down to the radius.
    for _ in range(TIGHTENING_PASSES):
        settled = True
        for j in range(size):
            before = mag(here.unknown[j])
            here.unknown[j] &= _resolve(side, here, joint, j)
            settled &= every(mag(here.unknown[j]) * 16.0 >= before)
        if settled:
            break
