"""Words for why a memory or a controller is not certifying."""

import numpy as np

from datatanumba._base.limits import UNINFORMED
from datatanumba._base.status import Status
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


def of_controller(model: Model, w: Workspace, c: Workspace) -> str | None:
    """Describe what kept the last tick from a certificate, or else the contradictions."""
    status, n = Status(int(c["outcome.status"])), len(model.states)
    stuck = status & (Status.NO_ENCLOSURE | Status.LEARNING) and Status.MODEL_CHANGED not in status
    if not stuck or np.isnan(c["outcome.predicted_cost"]) or in_doubt(w):
        return of_memory(model, w)
    (lo, hi), (least, most) = w["here.start"][:, :n], w["side.domain"][:, :n]
    if (outside := (lo <= least) | (hi >= most)).any():
        state = model.states[outside.argmax()]
        return f"{state} is not inside domain.{state}, so nothing is learned or certified."
    if not w["here.defined"]:
        return "A known expression is undefined or infinite at this state."
    if c["past.failures"]:
        return (
            "The differencing error has no bound: dt is too long for the Lipschitz bounds and the "
            "slopes of the known part. Shorten dt, or narrow the domain."
        )
    if w["samples.count"] == 0 and Status.LEARNING in status:
        return "There is no sample yet. Pass xdot to step, or set differenced=True."
    for j, k in np.argwhere(w["here.theta"][:, 1] - w["here.theta"][:, 0] >= UNINFORMED)[-1:]:
        return (
            f"The samples do not enclose {entry_name(model, j, k)} yet. If that lasts, see that "
            f"{model.states[k]} is measured and that every input moves by more than its noise, or "
            "give the entry bounds."
            + ' method="paper" needs zero inputs.'
            * (not w["side.extended"])
        )
    if Status.NO_ENCLOSURE not in status:
        return of_memory(model, w)
    return (
        "No box is proven for one step: the state may leave the domain, or dt is too long for the "
        "Lipschitz bounds and the slopes of the known part (their product must be below 1)."
    )
