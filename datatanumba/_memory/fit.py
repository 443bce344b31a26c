"""Algorithm 1 on a recorded trajectory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ContradictionError, DataError
from datatanumba._base.limits import LARGEST, PRECISION
from datatanumba._compiler.workspace import Workspace
from datatanumba._memory.layout import new_memory
from datatanumba.kernels.learn import requests
from datatanumba.model import Model

# Sweeps end at invariance, or after this much work, counted in pairs of samples times entries.
# Stopping early is always sound.
_WORK = 1e9
_MOST_SWEEPS = {False: 2000, True: 30}
_ESTIMATE_ROUNDS = 20


@dataclass
class Samples:
    """A trajectory whose shapes and values are checked."""

    X: np.ndarray
    Xdot: np.ndarray
    U: np.ndarray
    precision: float

    @classmethod
    def checked(cls, model: Model, X: Any, Xdot: Any, U: Any) -> "Samples":
        given = {"X": (X, model.states), "Xdot": (Xdot, model.states), "U": (U, model.inputs)}
        arrays = {key: check.rows(value, key, names) for key, (value, names) in given.items()}
        if not model.inputs:
            arrays["U"] = np.empty((len(arrays["X"]), 0))
        if len({len(array) for array in arrays.values()}) > 1:
            lengths = ", ".join(f"{key} has {len(array)}" for key, array in arrays.items())
            raise DataError(f"X, Xdot and U must have one row per sample, but {lengths} rows")
        for key, array in arrays.items():
            for i, column in np.argwhere(~(np.abs(array) < LARGEST))[:1]:
                raise DataError(
                    f"{key} is {array[i, column]} at sample {i}, column {given[key][1][column]}; "
                    "values must be finite and smaller than 1e15"
                )
        precision = max(check.precision_of(X, Xdot, U), PRECISION)
        return cls(arrays["X"], arrays["Xdot"], arrays["U"], precision)


def ask(w: Workspace, action: int) -> int:
    """Make one of the `requests` of the learner, and return its outcome."""
    return int(requests.request[w.build](w.buffer, action))


def observe(w: Workspace, x: np.ndarray, xdot: np.ndarray, u: np.ndarray, precision: float) -> int:
    """Hand one checked sample to the learner."""
    w["question.state"][0, : len(x)] = x
    w["question.rate"][: len(x)] = xdot
    w["question.input"][0, : len(u)] = u
    w["question.precision"][()] = precision
    return ask(w, requests.OBSERVE)


def fit(model: Model, capacity: int, extended: bool, samples: Samples) -> Workspace:
    """Return a memory that holds `samples`, contracted to invariance."""
    _check_domain(model, samples)
    w, everything = new_memory(model, capacity, extended), list(range(len(samples.X)))
    suspect = _contradiction(w, samples, everything)
    if suspect is not None:
        state = model.states[w["trust.culprit"]]
        sample = _blame(model, w, samples, suspect)
        raise ContradictionError(
            f"sample {sample} contradicts the side information in the derivative of {state}: no "
            f"system within the bounds gives it together with the other samples. Check that row "
            f"(counted from 0) and the known parts of f.{state} and G.{state}, or raise their "
            f"lipschitz, noise.derivative.{state} or disturbance.{state}",
            sample,
            state,
        )
    for _ in range(_ESTIMATE_ROUNDS if everything else 0):
        ask(w, requests.ESTIMATE)
    return w


def _check_domain(model: Model, samples: Samples) -> None:
    """Raise if a sample is provably outside. One that merely may be is not learned."""
    noise = model._spec["noise"]
    columns = dict(
        zip(model.states + model.inputs, np.hstack([samples.X, samples.U]).T, strict=True)
    )
    for name, (lo, hi) in model._spec["domain"].items():
        column = columns[name]
        error = (noise.get("state", {}) | noise.get("input", {})).get(name, 0.0)
        error = (error + np.abs(column) * samples.precision) * (1 + 2.0**-40) + np.abs(
            column
        ) * 2.0**-51
        for i in np.flatnonzero((column + error < lo) | (column - error > hi))[:1]:
            raise ContradictionError(
                f"sample {i} has {name} = {column[i]}, outside domain.{name} = [{lo}, {hi}]; "
                "widen the domain or leave the sample out",
                int(i),
                name,
            )


def _contradiction(w: Workspace, samples: Samples, order: list[int]) -> int | None:
    """Learn the samples in `order`. Return the one at which a contradiction shows, if any."""
    held = {}
    for i in order:
        outcome = observe(w, samples.X[i], samples.Xdot[i], samples.U[i], samples.precision)
        if outcome == requests.CONTRADICTED:
            return i
        if outcome == requests.DONE:
            held[int(w["samples.last_slot"])] = i
        elif not w["here.defined"]:
            raise DataError(f"a known expression is undefined or infinite at sample {i}")
    value = w["samples.value"]
    for _ in range(
        min(max(int(_WORK / _sweep_work(w)), 1), _MOST_SWEEPS[bool(w["side.extended"])])
    ):
        before = value.copy()
        if ask(w, requests.SWEEP) == requests.CONTRADICTED:
            return held[int(w["samples.last_slot"])]
        if (np.abs(value - before) <= 1e-14 * np.abs(value)).all():
            break
    return None


def _sweep_work(w: Workspace) -> int:
    return (int(w["samples.count"]) + 64) ** 2 * (w["samples.value"].shape[1] + 4)


def _blame(model: Model, w: Workspace, samples: Samples, suspect: int) -> int:
    """Name a sample without which the data agrees.

    An early outlier cannot be contradicted until enough samples follow it, so the one at which
    the contradiction shows may be innocent.
    """
    nearby = list(range(max(suspect - 32, 0), min(suspect + 33, len(samples.X))))
    for candidate in sorted(nearby, key=lambda i: (i > suspect, abs(i - suspect))):
        trial = new_memory(model, len(nearby), bool(w["side.extended"]))
        if _contradiction(trial, samples, [i for i in nearby if i != candidate]) is None:
            return candidate
    return suspect
