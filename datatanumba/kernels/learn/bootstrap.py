"""A first bound on the unknowns, when the factors of the samples are uncertain.

A sample's radius holds `rho . |theta|`, so at first it rests on the paper's M. Shrinking from there
takes many ticks, and more in some units than in others. So keep that term apart: the joint
enclosure then proves `|theta| <= b + K |theta|`, with `K >= 0`. Any `W` with `b + K W < W` bounds
`|theta|`. For if `|theta|` exceeded `W`, most of all by the factor `a > 1`, then
`|theta| <= b + a K W < a W` in every slot, that one included.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    BLOCK,
    Box,
    block,
    box,
    every,
    first_samples,
    fma,
    greatest,
    mag,
    minimum,
    pad,
    point,
    splat,
    total,
    where,
)
from datatanumba._compiler.records import Array
from datatanumba.kernels.learn.cones import survey
from datatanumba.kernels.learn.joint import (
    Joint,
    certify_slot,
    factorise,
    weigh_fresh,
    weigh_samples,
)
from datatanumba.kernels.learn.memory import Sample, Samples
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.learn.survey import Survey

BOOTSTRAP_PASSES = 16
_INFLATION = 1.25


@inline
def _weigh_evenly(side: Side, samples: Samples, fresh: Sample, here: Survey, joint: Joint) -> None:
    """Nearly equal weights keep the multipliers small, and so `K`."""
    survey(side, samples, point(here.centre), True, here)
    here.floor = fresh.slack
    for r in range(side.rows):
        k = side.row[r, 0]
        for b in range(here.blocks):
            stored = first_samples(samples.count - BLOCK * b)
            here.at.floor[k] = max(
                here.at.floor[k], greatest(where(stored, here.radius[b, r], 0.0))
            )
    weigh_samples(side, samples, here, joint)
    weigh_fresh(side, here, fresh, fresh.slack, joint)
    factorise(side, here, joint)


@inline
def _charge_factors(
    side: Side, samples: Samples, here: Survey, fresh: Sample, slot: int, joint: Joint
) -> None:
    """Add to a certificate's coupling the `rho` of each sample, times its multiplier."""
    multiplier = slack = splat(0.0)  # The slack covers rounding, here and in `right`.
    for s in range(side.unknowns):
        multiplier = fma(joint.z[s], joint.fresh_a[s], multiplier)
        slack = fma(mag(joint.z[s]) * joint.norm[s], 2.0**-40, slack)
    weight = (mag(multiplier) + slack) * joint.fresh_scale
    for s in range(side.unknowns):
        joint.coupling[slot, s] = fma(weight, fresh.rho[s], joint.coupling[slot, s])
    for r in range(side.rows):
        k, first, end = side.row[r, 0], side.row[r, 1], side.row[r, 2]
        for b in range(here.blocks):
            share = block(0.0)
            for e in range(first, end):
                share = fma(joint.a[b, e], joint.z[side.entry_slot[e], k], share)
            share = (mag(share) + slack[k]) * joint.scale[b, r]
            for e in range(first, end):
                joint.coupling[slot, side.entry_slot[e], k] += total(share * samples.rho[b, e])


@kernel
def bootstrap(
    side: Side, samples: Samples, fresh: Sample, here: Survey, joint: Joint, out: Array[Box]
) -> None:
    """Enclose the unknowns at the surveyed point in `out`. The survey must be made again after."""
    size = side.unknowns
    _weigh_evenly(side, samples, fresh, here, joint)
    for slot in range(size):
        certify_slot(side, here, joint, slot)
        _charge_factors(side, samples, here, fresh, slot, joint)
        out[slot] = here.unknown[slot]
    guess, needed = joint.direction, joint.z
    for s in range(size):
        guess[s] = splat(0.0)
    for _ in range(BOOTSTRAP_PASSES):
        proven = splat(1.0) > 0.0
        for slot in range(size):
            bound = mag(joint.centre[slot]) + joint.radius[slot]
            for s in range(size):
                bound = fma(joint.coupling[slot, s], guess[s], bound)
            needed[slot] = minimum(pad(bound), mag(here.unknown[slot]))
            proven &= needed[slot] < guess[slot]
        for s in range(size):
            out[s] = where(proven, out[s] & box(-needed[s], needed[s]), out[s])
            guess[s] = pad(needed[s] * _INFLATION)
        if every(proven):
            break
