"""From an enclosure of the derivative to a sample."""

from datatanumba._base.limits import CEILING, LARGEST, NOISE_FLOOR
from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Mask,
    Vec,
    fma,
    inside,
    lane_mask,
    mag,
    maximum,
    mid,
    pad,
    point,
    rad,
    splat,
    where,
)
from datatanumba.interval import round_up
from datatanumba.kernels.learn.memory import FACTOR_ERROR, Sample
from datatanumba.kernels.learn.side import Side, group_norm
from datatanumba.kernels.learn.survey import Survey
from datatanumba.kernels.learn.terms import find_factors

# A smaller factor is stored as zero, within its radius, which keeps subnormals out of the memory.
_NEGLIGIBLE = 1e-60


@inline
def _allow_for_state_error(side: Side, here: Survey, fresh: Sample) -> Vec:
    """Move the statement from the true state to the measured one. Return what that costs.

    Under a curvature, the first-order part of the move is an uncertain factor of the slopes.
    """
    blur, gap = splat(0.0), mag(here.start - here.centre)
    for j in range(side.m + 1):
        blur = fma(mag(fresh.input[j]), where(side.curved[j] > 0.0, 0.0, here.blur[j]), blur)
    for i in range(side.curves):
        e, k = side.curve[i, 0], side.curve[i, 1]
        g, slopes = side.entry_group[e], side.entry_slopes[e]
        size, distance = mag(fresh.input[side.entry_slot[e]])[k], group_norm(side, g, gap)
        bend = 0.5 * side.entry_lipschitz[slopes] * distance * distance * size
        blur += where(lane_mask(k), bend, 0.0)
        for h in range(side.group_size[g]):
            radius = round_up(size * gap[side.group_state[g, h]])
            fresh.input[side.entry_slot[slopes + h], k] = (-radius, radius)
    return blur


@kernel
def form_sample(side: Side, here: Survey, rate: Box, observed: Mask, fresh: Sample) -> None:
    """Build the fresh sample from `rate`, which encloses the true derivative.

    `fresh.input[1:]` must enclose the input behind each row. A row that is not `observed`, or
    whose input may be outside its domain, gets a constraint that says nothing.
    """
    fresh.input[0] = point(1.0)
    y, size = rate, mag(rate)
    for j in range(side.m + 1):
        if j > 0:
            observed &= inside(fresh.input[j], side.at.input_domain[j - 1])
        if side.known_columns >> j & 1:
            term = here.known[j] * fresh.input[j]
            y, size = y - term, size + mag(term)
    find_factors(side, here.known, fresh.input)
    blur = _allow_for_state_error(side, here, fresh)
    slack = pad(rad(y) + side.disturbance + blur + (size + 1.0) * NOISE_FLOOR)
    observed &= slack < LARGEST
    for s in range(side.m + 1, side.unknowns):
        observed &= mag(fresh.input[s]) < CEILING
    fresh.y, fresh.slack = where(observed, mid(y), 0.0), where(observed, slack, 1.0)
    for s in range(side.unknowns):
        factor, used = fresh.input[s], observed & (side.used[s] > 0.0)
        phi = where(mag(mid(factor)) < _NEGLIGIBLE, 0.0, mid(factor))
        rho = maximum(mag(factor - phi) - mag(phi) * FACTOR_ERROR, 0.0)
        fresh.phi[s], fresh.rho[s] = where(used, phi, 0.0), where(used, rho, 0.0)
