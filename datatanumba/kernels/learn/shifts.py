"""How a free part differs between a sample and the surveyed place, when its slopes are bounded.

By the mean-value theorem the difference lies in `sum(slope_p * offset_p)`, which is neither
symmetric nor dependent on units. Under a curvature `M` it is also `J . offset ± M d^2 / 2`, with
the slopes `J` at either end. Those here are unknowns of the joint enclosure, which so proves them.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Mask,
    Vec,
    block,
    box,
    every,
    fma,
    inside,
    mag,
    mid,
    pad,
    point,
    rad,
    where,
    widen,
)
from datatanumba.kernels.learn.memory import FACTOR_ERROR, Samples
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.learn.survey import Survey


@inline
def _offsets(here: Survey, b: int, p: int, at_centre: bool) -> Box:
    offset = here.offset[b, p]
    return widen(offset, fma(mag(offset), 2.0**-51, 0.0 if at_centre else here.at.margin[p]))


@inline
def _both_in_region(side: Side, samples: Samples, here: Survey, b: int, region: Box) -> Mask:
    """Mark the samples that share a region with the place. The path stays in it."""
    marked = block(1.0 if every(inside(widen(here.centre, here.margin), region)) else 0.0) > 0.0
    for p in range(side.n):
        marked &= inside(samples.x[b, p], region[p])
    return marked


@inline
def _first_order(side: Side, samples: Samples, here: Survey, e: int, k: int, b: int) -> Box:
    j, g, i = side.entry_slot[e], side.entry_group[e], side.entry_region[e] - 1
    reach = here.distance[b, g] * side.entry_lipschitz[e]
    loose = tight = point(block(0.0))
    for h in range(side.group_size[g]):
        p = side.group_state[g, h]
        offsets = _offsets(here, b, p, side.group_at_centre[g])
        loose += offsets * side.slope[j, p, k]
        if i >= 0:
            tight += offsets * side.region_slope[i, p]
    if i >= 0:
        loose = where(_both_in_region(side, samples, here, b, side.region[i]), tight, loose)
    return loose & box(-reach, reach)


@kernel
def shift_entry(side: Side, samples: Samples, r: int, e: int, b: int, here: Survey) -> Vec:
    """Find the shift of entry `e` for block `b`, and restate those samples for the place.

    Return what it adds to their radius.
    """
    g, slopes, phi = side.entry_group[e], side.entry_slopes[e], samples.phi[b, e]
    shift = kept = _first_order(side, samples, here, e, side.row[r, 0], b)
    if slopes >= 0:
        distance = here.distance[b, g]
        bend = pad(distance * distance * (0.5 * side.entry_lipschitz[slopes]))
        # Far away, the first-order bound is the tighter one.
        near, taylor = bend < rad(shift), box(-bend, bend)
        kept = where(near, taylor, shift)
        for h in range(side.group_size[g]):
            p = side.group_state[g, h]
            taylor += samples.value[b, slopes + h] * _offsets(here, b, p, True)
            here.phi[b, slopes + h] = where(near, phi * here.offset[b, p], 0.0)
        shift &= taylor
    here.shift[b, e] = shift
    y = here.y[b, r] - phi * mid(kept)
    here.y[b, r] = y
    # The last two terms cover the rounding of `y`, and the relative error of `phi`.
    return fma(mag(phi), fma(mag(kept), 2.0 * FACTOR_ERROR, rad(kept)), mag(y) * 2.0**-52)
