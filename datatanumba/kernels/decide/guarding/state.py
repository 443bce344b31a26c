"""The guard's part of a controller's workspace."""

from datatanumba._compiler.build import feature
from datatanumba._compiler.records import Record
from datatanumba.kernels.decide.guarding.fallback import Clock, Fallback
from datatanumba.kernels.decide.guarding.fences import Fences
from datatanumba.kernels.decide.guarding.promise import Promise
from datatanumba.kernels.decide.guarding.proof import Proof
from datatanumba.kernels.decide.guarding.screen import Screen

GUARDED = feature("guarded")


class Guard(Record):
    """Everything of the guard."""

    clock: Clock
    # Kept from tick to tick.
    promise: Promise
    fences: Fences
    fallback: Fallback
    least_strain: float  # Of recent proofs.
    caution: float  # The share of the way back to the fallback's own command, after failed proofs.
    impatience: float  # Grows while no promise is made. At 1 the chosen command gets its way.
    refutations: int  # The contradictions so far, and the missed boxes that no input explains.
    probation: int  # The ticks that must still agree with the model before it bears a proof.
    # This tick.
    proofs: int
    screen: Screen
    proof: Proof
