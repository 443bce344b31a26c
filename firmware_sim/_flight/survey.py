"""The manoeuvre that teaches the guard enough to prove a fence.

A probe is too small to bound the motors' weaker effects, yaw's above all. So after each one, a
fenced vehicle swings once about every axis, as hard as it safely can.
"""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.records import Record
from datatanumba.kernels.decide.guarding.state import Guard, sit_out
from firmware_sim._flight.guidance import Guidance, authority
from firmware_sim._flight.response import Response, has_row
from firmware_sim._flight.settings import Settings

_TICKS = 56
# For roll, pitch and yaw: the first tick of a swing, a quarter of its length, and its greatest
# acceleration. It also takes no more than a share of what the motors can make.
_FIRST, _QUARTER, _HARDEST = (0, 16, 32), (4, 4, 6), (120.0, 120.0, 15.0)
_SHARE = 0.7


class Survey(Record):
    """The progress of the manoeuvre."""

    left: int  # Ticks.


@inline
def _swing(tick: int, quarter: int) -> float:
    """Push, pull twice as long, and push again, which leaves speed and place as they were."""
    if not 0 <= tick < 4 * quarter:
        return 0.0
    return -1.0 if quarter <= tick < 3 * quarter else 1.0


@kernel
def add_survey(
    settings: Settings,
    response: Response,
    probing: bool,
    low: bool,
    survey: Survey,
    guidance: Guidance,
    guard: Guard,
) -> bool:
    """Add this tick's part to the guidance's wish. Say if the manoeuvre has yet to end.

    There is none while the vehicle is `low`: landing, or near the ground.
    """
    # Without a proof, the guidance flies and brakes better than the guard's guess. And a
    # firm law that chased gusts would spend the motors on them.
    guard.defers = guard.fallback.eased = True
    survey.left = 0 if low else _TICKS + 1 if probing else max(survey.left - 1, 0)
    if not survey.left:
        return False
    for k in range(1, 4):
        if has_row(settings, k):
            size = min(_SHARE * authority(settings, response, k), _HARDEST[k - 1])
            tick = _TICKS - survey.left - _FIRST[k - 1]
            guidance.wanted[k] += size * _swing(tick, _QUARTER[k - 1])
    if not guard.promise.left:  # A promise on so little data would keep the vehicle from moving.
        sit_out(guard)
    return True
