"""What the side information says about a box of states, without any data."""

import math
from typing import Any

from datatanumba._base.limits import CEILING
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    ETA,
    Box,
    Vec,
    box,
    every,
    fma,
    hi,
    inside,
    lo,
    mag,
    maximum,
    pad,
    point,
    splat,
    total,
    where,
)
from datatanumba.interval import round_down, round_up


@inline
def combine(columns: Any, u: Box, m: int) -> Box:
    """Enclose `f + G u`, given boxes for the columns of `[f, G]`."""
    result = columns[0]
    for l in range(m):
        result += columns[l + 1] * u[l]
    return result


@inline
def combine_known(w: Any, columns: Any, u: Box) -> Box:
    """Like `combine`, skipping the columns that have no known part."""
    return combine(columns, u, w.m if w.known_columns > 1 else 0)


@inline
def weigh(radii: Any, u: Box, m: int) -> Vec:
    """Bound the change of `f + G u` when column `j` changes by up to `radii[j]`."""
    result, size = radii[0], mag(u)
    for l in range(m):
        result = fma(radii[l + 1], size[l], result)
    return pad(result)


@kernel
def lipschitz_change(w: Any, move: Vec, out: Any) -> None:
    """Bound the change of each unknown entry when state `p` moves by up to `move[p]`."""
    for j in range(w.m + 1):
        out[j] = splat(0.0)
    size = pad(move)  # Its excess covers the roundings below, and any underflow.
    squares = size * size
    for i in range(w.terms):
        j, g = w.term[i, 0], w.term[i, 1]
        norm = math.sqrt(total(squares * w.group_mask[g]))
        out[j] = fma(w.term_lipschitz[i], norm, out[j])


@kernel
def range_bounds(w: Any, states: Box) -> None:
    """Enclose the unknown entries over `states` by their stated ranges (side information 2).

    A range holds inside its region, and Lipschitz continuity carries it outward. A gradient bound
    is marked valid only if all of `states` lies inside.
    """
    for j in range(w.m + 1):
        w.bounds[j] = w.prior[j]
    for i in range(w.regions):
        e, k, region = w.region_entry[i, 0], w.region_entry[i, 1], w.region[i]
        j = w.entry_column[e]
        gap = pad(maximum(maximum(lo(region) - lo(states), hi(states) - hi(region)), 0.0))
        distance = math.sqrt(total(gap * gap * w.group_mask[w.entry_group[e]]))
        radius = w.entry_lipschitz[e] * distance + ETA
        widest = w.prior[j, k]
        w.bounds[j, k] = (
            max(round_down(w.region_bounds[i, 0] - radius), widest[0]),
            min(round_up(w.region_bounds[i, 1] + radius), widest[1]),
        )
        w.gradient_valid[j, k] = 1.0 if every(inside(states, region)) else 0.0


@kernel
def drift(w: Any, velocity: Box) -> None:
    """Enclose `(d theta_j / dx) velocity` for every column: the paper's `J_f v` and `J_G v`.

    The known slopes and `gradient_valid` must describe the box that the state moves in.
    """
    lipschitz_change(w, mag(velocity), w.change)
    for j in range(w.m + 1):
        result = box(-w.change[j], w.change[j])
        if w.gradient_columns >> j & 1:
            stated = point(0.0)
            for p in range(w.n):
                stated += w.gradient[j, p] * velocity[p]
            result = where(w.gradient_valid[j] > 0.0, result & stated, result)
        w.drift[j] = result
    for i in range(w.known_slots):
        j, p = w.slot[i, 0], w.slot[i, 1]
        w.drift[j] += w.tape.slope[j, p] * velocity[p]


@inline
def widest() -> Box:
    """Return a box that holds every value the method can meet."""
    return box(-CEILING, CEILING)
