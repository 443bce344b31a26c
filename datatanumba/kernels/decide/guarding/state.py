"""The guard's part of a controller's workspace."""

from datatanumba._compiler.build import feature
from datatanumba._compiler.jit import inline
from datatanumba._compiler.records import Record
from datatanumba.kernels.decide.guarding.fallback import Clock, Fallback
from datatanumba.kernels.decide.guarding.fences import Fences
from datatanumba.kernels.decide.guarding.promise import Promise
from datatanumba.kernels.decide.guarding.proof import Proof
from datatanumba.kernels.decide.guarding.screen import Screen
from datatanumba.kernels.learn.pool import Pool

GUARDED = feature("guarded")


class Guard(Record):
    """Everything of the guard."""

    clock: Clock
    defers: bool  # Whether the chosen command stands unless another is proven.
    # Kept from tick to tick.
    promise: Promise
    pool: Pool
    fences: Fences
    fallback: Fallback
    least_strain: float  # Of recent proofs.
    caution: float  # The share of the way back to the fallback's own command, after failed proofs.
    impatience: float  # Grows while no promise is made. At 1 the chosen command gets its way.
    stuck: int  # Ticks in a row on which the firm law seemed to be of the wrong kind.
    refutations: int  # The contradictions so far, and the missed boxes that no input explains.
    probation: int  # The ticks that must still agree with the model before it bears a proof.
    # This tick.
    proofs: int
    screen: Screen
    proof: Proof


@inline
def sit_out(guard: Guard) -> None:
    """Keep the coming tick from trying a proof."""
    guard.probation = max(guard.probation, 2)
