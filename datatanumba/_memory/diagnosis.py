"""Words for why a memory is not certifying."""

from datatanumba._compiler.workspace import Workspace
from datatanumba.kernels.learn.trust import PROBATION, STRIKES
from datatanumba.model import Model


def entry_name(model: Model, j: int, k: int) -> str:
    """Return an entry's name in a model file."""
    return f"G.{model.states[k]}.{model.inputs[j - 1]}" if j else f"f.{model.states[k]}"


def in_doubt(w: Workspace) -> bool:
    """Say what the kernel `trust.in_doubt` says."""
    return bool(w["trust.strikes"] >= STRIKES and w["trust.quiet"] < PROBATION)


def of_memory(model: Model, w: Workspace) -> str | None:
    """Describe the contradictions so far, if any."""
    counts = w["trust.contradictions"]
    if not counts.any():
        return None
    k = int(counts.argmax() if in_doubt(w) else w["trust.culprit"])
    state, quiet = model.states[k], int(w["trust.quiet"])
    verdict = (
        "Its bounds are probably wrong, and nothing is certified until the data agrees again."
        if in_doubt(w)
        else f"The last was {quiet} samples ago: the system changed, or a bound is wrong."
    )
    return (
        f"The derivative of {state} contradicted the model {counts[k]} time(s). {verdict} If the "
        f"system did not change, check the known parts of f.{state} and G.{state}, or raise their "
        f"lipschitz, noise.derivative.{state} or disturbance.{state}."
    )
