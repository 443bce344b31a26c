"""When to excite the inputs, and how."""

from datatanumba._compiler.jit import inline, kernel
from datatanumba._compiler.lanes import Vec, hi, lane_mask, lo, some, splat, where
from datatanumba._compiler.records import Constants, Record
from datatanumba.kernels.learn.learner import Learner
from datatanumba.kernels.learn.side import Side
from datatanumba.kernels.learn.survey import Survey
from datatanumba.kernels.learn.trust import PROBATION, Trust, in_doubt

_LONGEST_REST = 1 << 20
# An ignorant memory gets this many bursts in a row, and the first few of them around the trim.
_EAGER_BURSTS = 32
_BLIND_BURSTS = 4
_WARY_HOLD = 8
# Samples that must agree before past doubts are forgiven.
_FORGIVEN = 4 * PROBATION


class Pattern(Constants):
    """The settings of probing. Lanes are inputs."""

    trim: Vec
    amplitude: Vec
    burst: int  # The signs in one burst; 0 turns probing off.
    shortest_hold: int
    longest_hold: int


class Probe(Record):
    """The schedule of the bursts, and this tick's part of it."""

    active: bool
    blind: bool  # Whether there is no estimate to steer by.
    trim: Vec  # What a blind probe is added to.
    dither: Vec
    left: int  # Ticks of this burst.
    hold: int  # Ticks for each of its signs.
    attempts: int  # Bursts since the memory last knew enough, or was emptied.
    rest: int
    patience: int
    doubted: bool  # Whether the model was in doubt on the last tick.
    doubts: int  # How often it has come into doubt.
    wary: bool  # Whether contradictions persist, so that more probing will not help.


@inline
def _has_lost_an_input(side: Side, here: Survey, pattern: Pattern) -> bool:
    """Say whether some input has no row in which even the sign of its effect is known."""
    for l in range(side.m):
        gain = here.known[l + 1] + here.theta[l + 1]
        if pattern.at.amplitude[l] > 0.0 and not some((lo(gain) > 0.0) | (hi(gain) < 0.0)):
            return True
    return False


@inline
def hadamard_signs(phase: int, m: int) -> Vec:
    """Take the rows of a Hadamard matrix, each followed by its negative.

    Every input moves on every tick, the directions are orthogonal, and each pair cancels.
    """
    signs = splat(1.0)
    for l in range(m):
        shared = (phase >> 1) & l
        if (phase ^ shared ^ shared >> 1 ^ shared >> 2) & 1:
            signs = where(lane_mask(l), -1.0, signs)
    return signs


@inline
def _start_burst(pattern: Pattern, informed: bool, samples: int, probe: Probe) -> None:
    """A lagging actuator barely follows a fast pattern, so each further attempt is slower."""
    # So does one with a lag or a delay that was not stated, which contradictions may point to.
    longest = max(pattern.longest_hold, _WARY_HOLD if probe.wary else 0)
    probe.hold = min(pattern.shortest_hold << min(probe.attempts, 20), longest)
    probe.left, probe.trim = pattern.burst * probe.hold, pattern.trim
    probe.blind = not informed and (
        probe.attempts < _BLIND_BURSTS or (samples == 0 and not probe.wary)
    )
    probe.attempts += 1


@inline
def _weigh_doubts(trust: Trust, contradicted: bool, probe: Probe) -> None:
    """A change earns a fresh round of bursts, and so does the end of the first doubt alone."""
    doubted = in_doubt(trust)
    probe.doubts = 0 if trust.quiet >= _FORGIVEN else probe.doubts + (doubted and not probe.doubted)
    was_wary, probe.doubted, probe.wary = probe.wary, doubted, doubted or probe.doubts > 1
    if not probe.wary and (contradicted or (was_wary and probe.doubts == 1)):
        probe.attempts = 0


@kernel
def plan_probe(
    learner: Learner,
    pattern: Pattern,
    ignorant: bool,
    learned: bool,
    contradicted: bool,
    probe: Probe,
) -> None:
    """Set `probe.active` and `probe.dither` for this tick.

    A burst starts if the memory is `ignorant` or has lost an input. Since probing may never help,
    bursts that keep failing are spaced by doubling rests.
    """
    side, informed, samples = learner.side, learner.guess.informed, learner.samples.count
    _weigh_doubts(learner.trust, contradicted, probe)
    if probe.left == 0 and pattern.burst > 0:
        if ignorant and probe.attempts < (_BLIND_BURSTS if probe.wary else _EAGER_BURSTS):
            _start_burst(pattern, informed, samples, probe)
        elif learned and not (ignorant or _has_lost_an_input(side, learner.here, pattern)):
            if not probe.wary:
                probe.rest = probe.patience = probe.attempts = 0
        elif learned and probe.rest > 0:
            probe.rest -= 1
        elif learned:
            _start_burst(pattern, informed, samples, probe)
            probe.rest = probe.patience
            probe.patience = min(2 * probe.patience + probe.left, _LONGEST_REST)
    probe.active = probe.left > 0
    if probe.active:
        phase = (pattern.burst * probe.hold - probe.left) // probe.hold
        probe.dither = hadamard_signs(phase, side.m) * pattern.amplitude
        probe.left -= 1
