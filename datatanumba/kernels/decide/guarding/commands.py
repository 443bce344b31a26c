"""The commands that a proof holds, from their issue until they act."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import (
    Box,
    Vec,
    fma,
    hi,
    hull,
    lo,
    mag,
    maximum,
    minimum,
    point,
    root,
    splat,
    where,
    widen,
)
from datatanumba.kernels.decide.guarding.fallback import Clock
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.predict.exponential import ROUNDING, inflate
from datatanumba.kernels.predict.zonotopes.drive import actuate, root_gap
from datatanumba.kernels.predict.zonotopes.step import Flow
from datatanumba.kernels.predict.zonotopes.zonotope import COMMAND, HELD, Zonotope, held_radius


@inline
def slot(z: Zonotope, i: int) -> int:
    """Return where the command of slice `i` is held."""
    return HELD + i % (z.holds - HELD)


@inline
def spread_between(z: Zonotope, new: int, old: int) -> Vec:
    """Bound the difference of two held commands, less that of their centres."""
    gap = z.held_error[new] + z.held_error[old]
    for i in range(z.count):
        gap += mag(z.held[new, i] - z.held[old, i])
    return inflate(gap)


@kernel
def _deliver(clock: Clock, i: int, z: Zonotope) -> Vec:
    """Hold the mean of the commands that act in slice `i`. Return how far they stray from it."""
    new, old = slot(z, i - clock.slices_late), slot(z, i - clock.slices_late - 1)
    share, centre, error = clock.share_late, z.held_centre[new], z.held_error[new]
    if share == 0.0:
        for g in range(z.count):
            z.held[COMMAND, g] = z.held[new, g]
        z.held_centre[COMMAND], z.held_error[COMMAND] = centre, error
        return splat(0.0)
    for g in range(z.count):
        z.held[COMMAND, g] = fma(z.held[old, g] - z.held[new, g], share, z.held[new, g])
    z.held_centre[COMMAND] = fma(z.held_centre[old] - centre, share, centre)
    gap = spread_between(z, new, old) + mag(z.held_centre[old] - centre)
    rounding = (gap + mag(centre) + held_radius(z, new)) * ROUNDING
    z.held_error[COMMAND] = inflate(maximum(error, z.held_error[old]) + rounding)
    return inflate(gap * max(share, 1.0 - share) + rounding)


@inline
def _range(z: Zonotope, part: int) -> Box:
    return widen(z.held_centre[part], held_radius(z, part))


@kernel
def _blur_switches(side: Side, clock: Clock, i: int, flow: Flow) -> None:
    """Under jitter, each switch near slice `i` may come `clock.sliver` early or late."""
    z, drive, lagged, squared = flow.zonotope, flow.drive, side.lag > 0.0, side.squared > 0.0
    first = i - clock.slices_late - 1 - (clock.share_late > 0.0)
    whole = older = _range(z, slot(z, first))
    jumps = splat(0.0)
    for k in range(first, i - max(clock.slices_late - 1, 0)):
        new, old = slot(z, k + 1), slot(z, k)
        gap = spread_between(z, new, old) + mag(z.held_centre[new] - z.held_centre[old])
        newer = _range(z, new)
        jumps += where(squared, root_gap(gap, older, newer), gap)
        whole, older = hull(whole, newer), newer
    whole = where(lagged, hull(whole, flow.actuators.value), whole)
    area = where(squared, 2.0 * root(mag(whole)), 1.0) * jumps * clock.sliver
    stray = minimum(area / maximum(lo(side.lag_range), 1e-100), hi(whole) - lo(whole))
    mean, most = where(lagged, stray, area / clock.slice), inflate(where(lagged, stray, jumps))
    drive.mean_error, drive.any_error = (
        inflate(drive.mean_error + mean),
        inflate(drive.any_error + most),
    )
    drive.end_error, drive.end_range = inflate(drive.end_error + most), hull(drive.end_range, whole)
    drive.range = widen(drive.range, most) & whole


@inline
def drive_slice(side: Side, clock: Clock, i: int, flow: Flow) -> None:
    """Find what acts during slice `i`."""
    z = flow.zonotope
    actuate(side, flow.actuators, z, point(0.0), _deliver(clock, i, z), flow.drive)
    if clock.sliver > 0.0:
        _blur_switches(side, clock, i, flow)
