"""Probing for the slopes, where a plan sees no way to its goal and may only be ignorant of one.

A probe is a nudge: the plan is priced as if the last command had been another. So the planner
itself carries it out, keeping every limit and holding an unstable plant up meanwhile.
"""

from datatanumba._compiler.jit import inline
from datatanumba._compiler.lanes import Vec, splat
from datatanumba._compiler.records import Record
from datatanumba.kernels.decide.planning.fit import Fit, is_unsure
from datatanumba.kernels.decide.planning.objective import Objective
from datatanumba.kernels.decide.probe import hadamard_signs

# The most bursts until the system changes. Each is stronger than the last.
MOST_BURSTS = 3
# A plan is stalled if its end costs more than this share of its start.
_STALLED = 0.8


class Curiosity(Record):
    """The schedule of the nudges."""

    amplitude: Vec
    burst: int  # The nudges in one burst; 0 turns them off.
    hold: int  # Ticks from one nudge to the next.
    stalled: int  # Ticks in a row.
    left: int  # Ticks of this burst.
    bursts: int
    nudge: Vec


@inline
def explore(fit: Fit, o: Objective, m: int, held: bool, curiosity: Curiosity) -> None:
    """Set this tick's nudge, from the last plan's cost. One that a limit has `held` gets none."""
    stalled = o.last > _STALLED * o.first and o.first > o.negligible and not held
    curiosity.stalled = curiosity.stalled + 1 if stalled and not curiosity.left else 0
    due = curiosity.stalled > curiosity.hold << curiosity.bursts
    if due and curiosity.bursts < MOST_BURSTS and is_unsure(fit, m):
        curiosity.left, curiosity.bursts = curiosity.burst * curiosity.hold, curiosity.bursts + 1
    curiosity.nudge = splat(0.0)
    if curiosity.left:
        if curiosity.left % curiosity.hold == 0:
            signs = hadamard_signs(curiosity.left // curiosity.hold - 1, m)
            curiosity.nudge = signs * curiosity.amplitude * float(1 << curiosity.bursts)
        curiosity.left -= 1
