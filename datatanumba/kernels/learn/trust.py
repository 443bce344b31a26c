"""The record of contradictions, and whether the side information can still be believed."""

from datatanumba._compiler.jit import inline
from datatanumba._compiler.records import Array, Record, sized

# Contradictions fewer than this many samples apart count as a run.
_RUN_GAP = 50
# After a run of this length the bounds are in doubt, until this many samples have agreed.
STRIKES = 3
PROBATION = 100


class Trust(Record):
    """How the data has agreed with the model so far."""

    contradictions: Array[int] = sized("states")
    culprit: int  # The row last contradicted.
    quiet: int  # Samples since then.
    strikes: int


@inline
def in_doubt(trust: Trust) -> bool:
    """Say whether contradictions come so fast that the stated bounds must be wrong."""
    return trust.strikes >= STRIKES and trust.quiet < PROBATION


@inline
def note_contradiction(trust: Trust, culprit: int) -> None:
    """Count a contradiction in row `culprit`."""
    trust.contradictions[culprit] += 1
    trust.strikes = trust.strikes + 1 if trust.quiet < _RUN_GAP or in_doubt(trust) else 1
    trust.culprit, trust.quiet = culprit, 0
