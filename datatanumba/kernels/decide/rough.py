"""An estimate that trusts no bound, to steer by while the data keeps contradicting the model.

The learner's own estimate leans on the memory, which every contradiction empties. This one fits
`G` and the coefficients to how each sample differs from the last few, so that a slowly varying `f`
drops out, and lets `f` follow the rest. No certificate depends on it.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Mask,
    Vec,
    box,
    clip,
    fma,
    mag,
    maximum,
    minimum,
    splat,
    where,
)
from datatanumba._compiler.records import Array, Matrix, Record, sized
from datatanumba.kernels.learn.learner import Learner, is_ignorant
from datatanumba.kernels.learn.memory import Sample
from datatanumba.kernels.learn.sense import turns
from datatanumba.kernels.learn.side import Side, stated_change
from datatanumba.kernels.learn.trust import PROBATION, STRIKES

# Factors count in shares of their scale. A change whose square is `_TELLING` replaces the share
# `_FORGETTING` of what is known, and the last estimate always weighs as much as `_INERTIA`.
_TELLING, _FORGETTING, _INERTIA = 1e-2, 0.05, 1e-3
_SWEEPS = 2
_NEGLIGIBLE = 1e-60
# The weight of a new sample in `f`, and in the mean of the last few.
_SMOOTHING, _RECENT = 0.5, 0.2
# Samples before the misfit is recorded, and in a memory before its own estimate steers again.
_SETTLING, _RECOVERY = 32, 50


class Rough(Record):
    """A recursive least-squares fit. Lanes are rows."""

    running: bool
    steering: bool
    samples: int
    kept: int  # Samples since the memory was last emptied.
    value: Array[Vec] = sized("unknowns")
    scale: Array[Vec] = sized("unknowns")  # An input's range, or the largest value of a term.
    gram: Matrix[Vec] = sized("unknowns", "unknowns")
    moment: Array[Vec] = sized("unknowns")
    # The last place, and the mean of the last few samples.
    has_last: Vec
    place: Vec
    y: Vec
    phi: Array[Vec] = sized("unknowns")
    # An `f` that follows the data only as fast as its Lipschitz bound allows, and its worst misfit.
    reference: Vec
    excess: Vec
    change: Array[Vec] = sized("unknowns")


@inline
def _start(learner: Learner, span: Vec, rough: Rough) -> None:
    side = learner.side
    rough.running, rough.samples = True, 0
    rough.has_last = rough.excess = splat(0.0)
    for s in range(side.unknowns):
        rough.value[s] = learner.guess.value[s]
        rough.scale[s] = splat(span[s - 1] if 0 < s <= side.m else _NEGLIGIBLE)
        inertia = rough.scale[s] * rough.scale[s] * _INERTIA
        rough.moment[s] = rough.value[s] * inertia
        for i in range(side.unknowns):
            rough.gram[s, i] = inertia if i == s else splat(0.0)


@inline
def _fit_gains(learner: Learner, paired: Mask, rough: Rough) -> None:
    """Improve every unknown but the free part of `f`."""
    side, fresh = learner.side, learner.fresh
    slots, size = side.unknowns, splat(0.0)
    for s in range(1, slots):
        rough.scale[s] = maximum(rough.scale[s], mag(fresh.phi[s]) if s > side.m else splat(0.0))
        rough.change[s] = where(paired, fresh.phi[s] - rough.phi[s], 0.0)
        share = rough.change[s] / rough.scale[s]
        size = fma(share, share, size)
    lost = minimum(size / _TELLING, 1.0) * _FORGETTING
    weight = _TELLING / maximum(size, _TELLING)  # Wild commands must not drown the probes.
    for s in range(1, slots):
        change, inertia = rough.change[s] * weight, rough.scale[s] * rough.scale[s] * _INERTIA
        held = rough.value[s] * inertia - rough.moment[s]
        rough.moment[s] += fma(lost, held, change * (fresh.y - rough.y))
        for i in range(1, slots):
            held = (inertia if i == s else splat(0.0)) - rough.gram[s, i]
            rough.gram[s, i] += fma(lost, held, change * rough.change[i])
    for _ in range(_SWEEPS):  # Gauss-Seidel, which goes on from tick to tick.
        for s in range(1, slots):
            misfit = rough.moment[s]
            for i in range(1, slots):
                misfit -= rough.gram[s, i] * rough.value[i]
            pivot = maximum(rough.gram[s, s], rough.scale[s] * rough.scale[s] * _INERTIA)
            value = clip(rough.value[s] + misfit / pivot, learner.here.bounds[s])
            rough.value[s] = value * side.used[s]


@inline
def _unexplained(side: Side, fresh: Sample, rough: Rough) -> Vec:
    rest = fresh.y
    for s in range(1, side.unknowns):
        rest -= rough.value[s] * fresh.phi[s]
    return rest


@inline
def _record_misfit(side: Side, fresh: Sample, x: Vec, rest: Vec, seen: Mask, rough: Rough) -> None:
    """Find how much disturbance one system within the bounds would need, to give these samples."""
    stated_change(side, mag(x - rough.place - turns(side, x, rough.place)), rough.change)
    allowed = splat(0.0)
    for j in range(side.m + 1):
        allowed = fma(rough.change[j], mag(fresh.phi[j]), allowed)
    rough.reference += where(seen, clip(rest - rough.reference, box(-allowed, allowed)), 0.0)
    misfit = mag(rest - rough.reference) - fresh.slack
    rough.excess = where(seen, maximum(rough.excess, misfit), rough.excess)


@inline
def _add_sample(learner: Learner, rows: Mask, rough: Rough) -> None:
    side, fresh, x = learner.side, learner.fresh, learner.here.centre
    blank = (mag(fresh.y) + mag(fresh.slack - 1.0)) <= 0.0  # As `form_sample` leaves a row unseen.
    seen, before = rows & ~blank, _unexplained(side, fresh, rough)
    _fit_gains(learner, seen & (rough.has_last > 0.0), rough)
    rest = _unexplained(side, fresh, rough)
    # A better G must not move the prediction at the present input.
    shift = where(seen, rest - before, 0.0)
    f = rough.value[0] + shift
    rough.value[0] = where(seen, fma(rest - f, _SMOOTHING, f), f)
    rough.samples += 1
    if rough.samples > _SETTLING:
        rough.reference += shift * side.unknown[0]
        _record_misfit(side, fresh, x, rest, seen, rough)
    else:
        rough.reference = rough.value[0] * side.unknown[0]
    kept = rough.has_last * (1.0 - _RECENT)
    rough.has_last, rough.place = where(seen, 1.0, 0.0), x
    rough.y = fma(rough.y - fresh.y, kept, fresh.y)
    for j in range(side.unknowns):
        rough.phi[j] = fma(rough.phi[j] - fresh.phi[j], kept, fresh.phi[j])


@kernel
def estimate_roughly(
    learner: Learner, span: Vec, rows: Mask, learned: bool, emptied: bool, wary: bool, rough: Rough
) -> None:
    """Fit `rows` from a contradiction on. If they persist, overrule the learner's estimate."""
    guess, trust, span = learner.guess, learner.trust, maximum(span, _NEGLIGIBLE)
    if emptied:
        if not (rough.running and (wary or trust.strikes > 1)):
            _start(learner, span, rough)
        rough.kept = 0
        rough.steering |= wary and (trust.strikes >= 2 * STRIKES or not guess.informed)
    if learned:
        rough.kept += 1
        _add_sample(learner, rows, rough)
    else:
        rough.has_last = splat(0.0)
    rough.steering &= rough.kept < _RECOVERY or is_ignorant(learner)
    rough.running = rough.steering or rough.kept < PROBATION
    if rough.steering:
        for j in range(learner.side.unknowns):
            guess.value[j] = where(rows, rough.value[j], guess.value[j])
