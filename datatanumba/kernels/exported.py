"""What the C functions of an exported controller run. docs/export.md describes them."""

import numpy as np

from datatanumba._compiler.lanes import gather
from datatanumba._compiler.remote import inner
from datatanumba.kernels.access import GET_NEXT_STATE, SET_APPLIED, SET_TARGET, access
from datatanumba.kernels.decide.guarding.promise import covers
from datatanumba.kernels.decide.planning.dense import get
from datatanumba.kernels.decide.state import open_control
from datatanumba.kernels.learn.learner import open_learner

_access = inner(access)
_Array = np.ndarray
_Optional = np.ndarray | None


def set_target(memory: _Array, workspace: _Array, states: _Optional, inputs: _Optional) -> None:
    _access((memory, workspace, SET_TARGET, states, inputs, workspace, workspace))


def set_applied(memory: _Array, workspace: _Array, applied: _Optional) -> None:
    _access((memory, workspace, SET_APPLIED, None, applied, workspace, workspace))


def next_state(memory: _Array, workspace: _Array, lo: _Array, hi: _Array) -> None:
    _access((memory, workspace, GET_NEXT_STATE, None, None, lo, hi))


def set_bounds(memory: _Array, workspace: _Array, bounds: _Array) -> None:
    constraints = open_control(workspace).task.constraints
    for r in range(len(bounds)):
        constraints.bound[r] = bounds[r]


def predicted_cost(memory: _Array, workspace: _Array) -> float:
    return open_control(workspace).outcome.predicted_cost


def suboptimality(memory: _Array, workspace: _Array) -> float:
    return open_control(workspace).outcome.suboptimality


def missed_boxes(memory: _Array, workspace: _Array) -> int:
    return min(open_control(workspace).misses.count, 2**31 - 1)


def safe_for(memory: _Array, workspace: _Array) -> float:
    control = open_control(workspace)
    clock, promise = control.guard.clock, control.guard.promise
    if not covers(promise, control.task):
        return 0.0
    return min(promise.left * clock.shortest, clock.seconds)


def set_reference(memory: _Array, workspace: _Array, states: _Optional, inputs: _Optional) -> None:
    side, control = open_learner(memory).side, open_control(workspace)
    n, m, stages = side.n, side.m, control.planner.path.grid.stages
    goal, reference = control.task.goal, control.planner.objective.reference
    if states is not None:
        for i in range(stages + 1):
            reference.states[i] = gather(states[i * n :], n)
        reference.has_states, goal.target = True, reference.states[1]
    if inputs is not None:
        for i in range(stages):
            reference.inputs[i] = gather(inputs[i * m :], m)
        reference.has_inputs, goal.input_target = True, reference.inputs[0]


def plan(memory: _Array, workspace: _Array, x: _Array, u: _Array) -> int:
    side, planner = open_learner(memory).side, open_control(workspace).planner
    for i in range(planner.path.grid.stages + 1):
        for k in range(side.n):
            x[i * side.n + k] = get(planner.path.node[i], k)
        for l in range(side.m if i else 0):
            lower, upper = side.at.limits[l]
            u[(i - 1) * side.m + l] = min(max(get(planner.path.node[i], side.n + l), lower), upper)
    return int(planner.has_plan)
