"""The joint enclosure of `f` and `G`, proven by weighted least squares.

Each sample, and each present box, is a constraint `|a_i . theta - t_i| <= c_i`. For any `z`,
adding them up with the multipliers `a_i . z` gives

    |z . (M theta - right)| <= sum(|a_i . z| c_i),    M = sum(a_i a_i'),  right = sum(a_i t_i).

Choosing `z` near `M^-1 phi` thus encloses `phi . theta`. Nothing rests on the accuracy of `z`:
the leftover `phi - M z`, and all rounding, is charged against the present box of `theta`.
docs/guarantees.md has the error analysis.
"""

import math
from typing import Any

from datatanumba._base.limits import CEILING
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    LANES,
    Box,
    Vec,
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
from datatanumba.kernels.layout import COLUMNS
from datatanumba.kernels.side import widest

_RIDGE = 1e-13
TIGHTENING_PASSES = 4


@kernel
def weigh_samples(w: Any) -> None:
    """Scale each stored sample by its radius at the surveyed place, and sum their products."""
    joint, a, t, c, blocks = w.joint, w.a, w.t, w.c, w.blocks
    for r in range(w.rows):
        k, first, end = w.row[r, 0], w.row[r, 1], w.row[r, 2]
        for b in range(blocks):
            radius = pad(c[b, r])
            scale = 1.0 / (radius + joint.at.floor[k])
            w.scale[b, r], c[b, r], t[b, r] = scale, radius * scale, w.y[b, r] * scale
            for e in range(first, end):
                a[b, e] = w.phi[b, e] * scale
        for e in range(first, end):
            j = w.entry_column[e]
            moment, square = splat(0.0), splat(0.0)
            for b in range(blocks):
                moment = fma(a[b, e], t[b, r], moment)
                square = fma(a[b, e], a[b, e], square)
            joint.moment[j, k], joint.gram[j, j, k] = total(moment), total(square)
            for other in range(first, e):
                product = splat(0.0)
                for b in range(blocks):
                    product = fma(a[b, e], a[b, other], product)
                joint.gram[j, w.entry_column[other], k] = total(product)
    drop_fresh(w)


@inline
def drop_fresh(w: Any) -> None:
    """Leave the fresh sample out of the next factorisation."""
    w.joint.fresh_t = w.joint.fresh_c = splat(0.0)
    for j in range(w.m + 1):
        w.joint.fresh_a[j] = splat(0.0)


@inline
def weigh_fresh(w: Any, radius: Vec) -> None:
    """Add the fresh sample, which is not stored yet, to the next factorisation."""
    scale = 1.0 / (radius + w.joint.floor)
    w.joint.fresh_t, w.joint.fresh_c = w.fresh.y * scale, radius * scale
    for j in range(w.m + 1):
        w.joint.fresh_a[j] = w.fresh.phi[j] * scale


@kernel
def factorise(w: Any) -> None:
    """Form `M` and `right` for all rows at once, and factor `M` as `L D L'`."""
    joint = w.joint
    for j in range(w.m + 1):
        present = w.theta[j]
        radius = rad(present)
        scale = where(w.unknown[j] > 0.0, 1.0 / (fma(mag(present), 1e-8, radius) + 1e-30), 1.0)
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
def solve(joint: Any, size: int) -> None:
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
def _sum_multipliers(w: Any, slot: int) -> None:
    """Sum `|a_i . z| c_i` over the stored samples. Unit directions also add up the leverage."""
    joint, a, c, leverage = w.joint, w.a, w.c, w.leverage
    for r in range(w.rows):
        k, first, end = w.row[r, 0], w.row[r, 1], w.row[r, 2]
        own = -1 if slot == COLUMNS else w.entry_of[slot, k]
        summed = splat(0.0)
        if slot == COLUMNS or own >= 0:
            for b in range(w.blocks):
                multiplier = splat(0.0)
                for e in range(first, end):
                    multiplier = fma(a[b, e], joint.z[w.entry_column[e], k], multiplier)
                summed = fma(mag(multiplier), c[b, r], summed)
                if own >= 0:
                    leverage[b, 0] = fma(multiplier, a[b, own], leverage[b, 0])
        joint.at.spread[k] = total(summed)


@kernel
def _certify(w: Any, slot: int) -> None:
    """Prove `|direction . theta - centre| <= radius + coupling . |theta|`."""
    joint, size = w.joint, w.m + 1
    solve(joint, size)
    _sum_multipliers(w, slot)
    centre = fresh = prior = extent = splat(0.0)
    for j in range(size):
        z = joint.z[j]
        centre = fma(z, joint.right[j], centre)
        fresh = fma(z, joint.fresh_a[j], fresh)
        prior = fma(mag(z) * joint.prior_a[j], joint.prior_c[j], prior)
        extent = fma(mag(z), joint.norm[j], extent)
    # By Cauchy-Schwarz, every rounding above is below `error * (norm . |theta| + sqrt(rows))`.
    error = extent * ((w.blocks + 32.0) * 2.0**-51)
    spread = fma(mag(fresh), joint.fresh_c, joint.spread + prior)
    joint.centre[slot] = centre
    joint.radius[slot] = fma(error, math.sqrt(LANES * w.blocks + size + 1.0), spread)
    for j in range(size):
        reached = splat(0.0)
        for i in range(size):
            reached = fma(joint.matrix[j, i], joint.z[i], reached)
        joint.coupling[slot, j] = fma(error, joint.norm[j], mag(joint.direction[j] - reached))


@inline
def _resolve(w: Any, slot: int) -> Box:
    """Turn a certificate into a box, with the present box of `theta`."""
    joint = w.joint
    radius = joint.radius[slot]
    for j in range(w.m + 1):
        radius = fma(joint.coupling[slot, j], mag(w.theta[j]), radius)
    # The comparison is false for NaN, so an overflow proves nothing.
    finite = radius + mag(joint.centre[slot]) < CEILING
    return where(finite, widen(joint.centre[slot], pad(radius)), widest())


@kernel
def enclose_direction(w: Any, phi: Any) -> Box:
    """Enclose `phi . theta` in every row."""
    for j in range(w.m + 1):
        w.joint.direction[j] = phi[j] * w.unknown[j]
    _certify(w, COLUMNS)
    return _resolve(w, COLUMNS)


@kernel
def tighten_entries(w: Any) -> None:
    """Intersect `w.theta` with the joint enclosure of each entry, and find the leverages."""
    size = w.m + 1
    for b in range(w.blocks):
        w.leverage[b, 0] = splat(0.0)
    for slot in range(size):
        for j in range(size):
            w.joint.direction[j] = w.unknown[j] * (1.0 if j == slot else 0.0)
        _certify(w, slot)
    # The coupling is tiny, so a few passes take even the first, huge box down to the radius.
    for _ in range(TIGHTENING_PASSES):
        settled = True
        for j in range(size):
            before = mag(w.theta[j])
            w.theta[j] &= _resolve(w, j)
            settled &= every(mag(w.theta[j]) * 16.0 >= before)
        if settled:
            break
