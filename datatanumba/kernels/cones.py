"""Lemma 2: Lipschitz cones around the samples."""

from typing import Any

from datatanumba._base.limits import LARGEST
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    LANES,
    Box,
    Vec,
    box,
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
from datatanumba.kernels.side import range_bounds

# Weights stay within about 1e3 of the typical one, which keeps the normal equations accurate.
_WEIGHT_FLOOR = 1e-3


@inline
def _measure_distances(w: Any, radius: Vec) -> None:
    """Bound the distance from each sample to the farthest point of the box, once per group."""
    x, distance = w.x, w.distance
    for g in range(w.groups):
        for b in range(w.blocks):
            squares = splat(0.0)
            for i in range(w.group_size[g]):
                p = w.group_state[g, i]
                gap = mag(x[b, p] - w.at.centre[p]) + radius[p]
                squares = fma(gap, gap, squares)
            # The padding also covers the rounding of each later product with a Lipschitz bound.
            distance[b, g] = pad(root(squares))


@kernel
def survey(w: Any, states: Box) -> None:
    """Enclose the unknown entries over `states` in `w.theta`.

    Also leave in `w.c` how far `phi_i . theta` can be from `y_i` there, for the joint enclosure.
    """
    blocks = (w.count + LANES - 1) >> 4
    w.blocks, w.centre, w.anchored = blocks, mid(states), 0
    _measure_distances(w, rad(states))
    value, distance, phi, rho, c = w.value, w.distance, w.phi, w.rho, w.c
    for r in range(w.rows):
        k = w.row[r, 0]
        for b in range(blocks):
            c[b, r] = w.slack[b, r]
        summed = splat(0.0)
        for e in range(w.row[r, 1], w.row[r, 2]):
            g, lipschitz = w.entry_group[e], w.entry_lipschitz[e]
            lower, upper = splat(-LARGEST), splat(LARGEST)
            for b in range(blocks):
                own, reach = value[b, e], distance[b, g] * lipschitz
                lower = maximum(lower, lo(own) - reach)
                upper = minimum(upper, hi(own) + reach)
                share = mag(phi[b, e]) * reach
                summed += share
                c[b, r] = fma(rho[b, e], mag(own), c[b, r] + share)
            w.theta[w.entry_column[e], k] = (greatest(lower), least(upper))
        w.joint.at.floor[k] = _WEIGHT_FLOOR * total(summed) / max(w.count, 1)
    if w.regions:
        range_bounds(w, states)
    for j in range(w.m + 1):
        # Rounding is monotone, so rounding the extreme ends outward covers all the others.
        w.theta[j] = widen(w.theta[j], 0.0) & w.bounds[j]


@kernel
def propagate(w: Any) -> None:
    """Tighten the box of every stored sample with the cone around `w.theta`."""
    value, distance = w.value, w.distance
    for r in range(w.rows):
        for e in range(w.row[r, 1], w.row[r, 2]):
            g, lipschitz = w.entry_group[e], w.entry_lipschitz[e]
            lower, upper = w.theta[w.entry_column[e], w.row[r, 0]]
            for b in range(w.blocks):
                value[b, e] &= widen(box(lower, upper), distance[b, g] * lipschitz)
