"""The entry through which a user's compiled code reads and writes a controller between ticks."""

import numpy as np

from datatanumba._compiler.jit import INTEGER, OPTIONAL, VECTOR, entry
from datatanumba._compiler.lanes import gather
from datatanumba.kernels.decide.planning.planner import PLAN
from datatanumba.kernels.decide.state import open_control
from datatanumba.kernels.learn.learner import open_learner
from datatanumba.kernels.tick import WRONG_SHAPE

SET_TARGET, SET_APPLIED, GET_NEXT_STATE = range(3)


@entry("the controller's accessors", VECTOR, VECTOR, INTEGER, OPTIONAL, OPTIONAL, VECTOR, VECTOR)
def access(
    memory: np.ndarray,
    workspace: np.ndarray,
    action: int,
    states: np.ndarray | None,
    inputs: np.ndarray | None,
    lower: np.ndarray,
    upper: np.ndarray,
) -> int:
    """Take `states` and `inputs`, or fill `lower` and `upper`. Return 0 or `WRONG_SHAPE`."""
    side, control = open_learner(memory).side, open_control(workspace)
    if action == GET_NEXT_STATE:
        if len(lower) != side.n or len(upper) != side.n:
            return WRONG_SHAPE
        for k in range(side.n):
            lower[k], upper[k] = control.outcome.at.next_state[k]
        return 0
    if (states is not None and len(states) != side.n) or (
        inputs is not None and len(inputs) != side.m
    ):
        return WRONG_SHAPE
    if action == SET_APPLIED:
        control.override.given = inputs is not None
        if inputs is not None:
            control.override.command = gather(inputs, side.m)
        return 0
    if states is not None:
        control.task.goal.target = gather(states, side.n)
    if inputs is not None:
        control.task.goal.input_target = gather(inputs, side.m)
    if PLAN:
        control.planner.objective.reference.has_states &= states is None
        control.planner.objective.reference.has_inputs &= inputs is None
    return 0
