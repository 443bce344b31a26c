"""Lemma 2: Lipschitz cones around the samples."""

from datatanumba._base.limits import LARGEST
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    block,
    box,
    fma,
    greatest,
    hi,
    least,
    lo,
    mag,
    maximum,
    minimum,
    total,
    widen,
)
from datatanumba.kernels.learn.memory import Samples
from datatanumba.kernels.learn.shifts import shift_entry
from datatanumba.kernels.learn.side import Side, range_bounds
from datatanumba.kernels.learn.survey import Survey, measure_distances

# Weights stay within about 1e3 of the typical one, which keeps the normal equations accurate.
_WEIGHT_FLOOR = 1e-3


@inline
def _restate_as_stored(side: Side, samples: Samples, here: Survey) -> None:
    for b in range(here.blocks):
        for r in range(side.rows):
            here.y[b, r] = samples.y[b, r]
            for e in range(side.row[r, 1], side.row[r, 2]):
                here.phi[b, e] = samples.phi[b, e]


@kernel
def survey(side: Side, samples: Samples, states: Box, apart: bool, here: Survey) -> None:
    """Enclose the unknowns over `states`, and find the radius of each sample there.

    A free part with a curvature, and its slopes, are enclosed at the centre alone. If `apart`,
    the radii leave out `rho . |unknown|`.
    """
    measure_distances(side, samples, states, here)
    radius, blocks, here.anchored = here.radius, here.blocks, False
    if side.shifted:
        _restate_as_stored(side, samples, here)
    for r in range(side.rows):
        k = side.row[r, 0]
        for b in range(blocks):
            radius[b, r] = samples.slack[b, r]
        summed = block(0.0)
        for e in range(side.row[r, 1], side.row[r, 2]):
            g, lipschitz = side.entry_group[e], side.entry_lipschitz[e]
            lower, upper = block(-LARGEST), block(LARGEST)
            shifted = side.shifted and side.entry_shifted[e]
            for b in range(blocks if shifted else 0):
                share = shift_entry(side, samples, r, e, b, here)
                own, shift = samples.value[b, e], here.shift[b, e]
                lower, upper = (
                    maximum(lower, lo(own) - hi(shift)),
                    minimum(upper, hi(own) - lo(shift)),
                )
                summed += share
                radius[b, r] = fma(
                    samples.rho[b, e], mag(shift if apart else own), radius[b, r] + share
                )
            for b in range(0 if shifted else blocks):
                own, reach = samples.value[b, e], here.distance[b, g] * lipschitz
                lower, upper = maximum(lower, lo(own) - reach), minimum(upper, hi(own) + reach)
                share = mag(samples.phi[b, e]) * reach
                summed += share
                radius[b, r] = fma(
                    samples.rho[b, e], reach if apart else mag(own), radius[b, r] + share
                )
            here.unknown[side.entry_slot[e], k] = (greatest(lower), least(upper))
        here.at.floor[k] = _WEIGHT_FLOOR * total(summed) / max(samples.count, 1)
    if side.regions:
        range_bounds(side, states, here.bounds)
    for s in range(side.unknowns):
        # Rounding is monotone, so rounding the extreme ends outward covers all the others.
        here.unknown[s] = widen(here.unknown[s], 0.0) & here.bounds[s]


@kernel
def propagate(side: Side, here: Survey, samples: Samples) -> None:
    """Tighten the box of every stored sample with the cone around `here.unknown`."""
    for r in range(side.rows):
        for e in range(side.row[r, 1], side.row[r, 2]):
            g, lipschitz = side.entry_group[e], side.entry_lipschitz[e]
            lower, upper = here.unknown[side.entry_slot[e], side.row[r, 0]]
            if side.shifted and side.entry_shifted[e]:
                for b in range(here.blocks):
                    samples.value[b, e] &= box(block(lower), upper) + here.shift[b, e]
                continue
            # Widening the apex once, and the padding of the distances, cover the rounding below.
            apex = widen(box(block(lower), upper), max(-lower, upper) * 2.0**-52)
            for b in range(here.blocks):
                distance = here.distance[b, g]
                cone = box(fma(distance, -lipschitz, lo(apex)), fma(distance, lipschitz, hi(apex)))
                samples.value[b, e] &= cone
