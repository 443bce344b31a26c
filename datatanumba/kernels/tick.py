"""One tick of DaTaControl (Algorithm 3)."""

import numpy as np

from datatanumba._base.limits import PRECISION
from datatanumba._compiler.jit import OPTIONAL, READ_ONLY, VECTOR, entry
from datatanumba._compiler.lanes import gather, splat
from datatanumba.kernels.decide.certify import certify, hold, issue
from datatanumba.kernels.decide.guard import guard_blindly, guard_choice
from datatanumba.kernels.decide.guarding.state import GUARDED
from datatanumba.kernels.decide.intake import take_in
from datatanumba.kernels.decide.relax import choose, model_next_state
from datatanumba.kernels.decide.state import open_control
from datatanumba.kernels.learn.learner import open_learner

# Results of `tick` that are not a status.
WRONG_SHAPE, PENDING = -1, -2


@entry("the control tick", VECTOR, VECTOR, READ_ONLY, OPTIONAL, OPTIONAL, VECTOR)
def tick(
    memory: np.ndarray,
    workspace: np.ndarray,
    x: np.ndarray,
    xdot: np.ndarray | None,
    u: np.ndarray | None,
    out: np.ndarray,
) -> int:
    """Write the command to `out` and return the status, `WRONG_SHAPE` or `PENDING`.

    `PENDING` asks an external solver for the QP in the workspace; the next call goes on from there.
    """
    learner, control = open_learner(memory), open_control(workspace)
    n, m, reading = learner.side.n, learner.side.m, control.reading
    if len(x) != n or len(out) != m:
        return WRONG_SHAPE
    if (xdot is not None and len(xdot) != n) or (u is not None and len(u) != m):
        return WRONG_SHAPE

    usable = True
    if not control.choice.pending:
        reading.x = gather(x, n)
        reading.xdot = splat(0.0) if xdot is None else gather(xdot, n)
        acting = splat(0.0) if u is None else gather(u, m)
        usable = take_in(learner, control, xdot is not None, acting, u is not None)  # Learn.
        if usable:
            model_next_state(learner, control)  # Predict, for every command.
    if usable:
        if not choose(learner, control):  # Decide.
            return PENDING
        if GUARDED:
            guard_choice(learner, control)
        issue(control)
        certify(learner, control)  # Predict again, for the one that was chosen.
    else:
        if GUARDED:
            guard_blindly(learner, control)
        hold(control)

    for l in range(m):
        out[l] = control.outcome.at.command[l]
    reading.precision = PRECISION
    return control.outcome.status
