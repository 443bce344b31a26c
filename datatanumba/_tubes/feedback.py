"""Read the linear law that closes a tube's loop."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.limits import LARGEST
from datatanumba._compiler.workspace import Workspace
from datatanumba.model import Model

MAX_STEPS_LATE = 64


def write_law(w: Workspace, feedback: Any, model: Model, dt: float) -> None:
    """Check `feedback`, which may be `None`, and fill the `Law` of a tube's workspace."""
    w["law"][:] = 0.0
    if feedback is None:
        return
    gain, w["law.reference"] = _read(feedback, model)
    steps = round(model.delay / dt)
    if not math.isclose(steps * dt, model.delay, rel_tol=1e-15):
        steps, w["law.late"] = int(model.delay // dt), model.delay % dt
    if steps > MAX_STEPS_LATE:
        raise ModelError(
            f"with feedback, the model's delay of {model.delay} s may be at most {MAX_STEPS_LATE} "
            f"steps, but it is {steps:.0f}; use a longer dt"
        )
    w["law.closed"], w["law.gain"], w["law.steps_late"] = True, gain.T, steps


def _read(feedback: Any, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain, with a row for each input, and the state at which the law is silent."""
    states, inputs = model.states, model.inputs
    if not inputs:
        raise ModelError("feedback needs a model with inputs")
    gain, reference = feedback if _has_reference(feedback, model) else (feedback, None)
    if isinstance(gain, Mapping):
        rows = check.table(gain, "feedback", inputs, "input")
        gain = [
            check.by_name(rows.get(name), f"feedback[{name!r}]", states, 0.0) for name in inputs
        ]
    matrix, shape = check.floats(gain, "feedback"), (len(inputs), len(states))
    if matrix.ndim < 2 and 1 in shape and matrix.size == max(shape):
        matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise ModelError(
            f"feedback must be K or (K, reference), where K has a row for each input "
            f"({', '.join(inputs)}) and a column for each state ({', '.join(states)}); it has the "
            f"shape {matrix.shape}{'. It looks transposed' * (matrix.shape == shape[::-1])}"
        )
    if not (np.abs(matrix) < LARGEST).all():
        raise ModelError("feedback must be finite and smaller than 1e15")
    return matrix, check.by_name(reference, "the reference of feedback", states, 0.0)


def _has_reference(feedback: Any, model: Model) -> bool:
    """Tell `(K, reference)` from a `K` that has two rows, or two entries."""
    if not isinstance(feedback, tuple | list) or len(feedback) != 2:
        return False
    first = feedback[0]
    if isinstance(first, Mapping):
        return True
    depth = check.floats(first, "feedback").ndim
    return depth == 2 or (len(model.inputs) == 1 and (depth == 1 or len(model.states) == 1))
