"""The differential inclusion that the data and the side information prove."""

import copy
import os
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import DataError, ModelError
from datatanumba._base.limits import LARGEST, MAX_CAPACITY, PRECISION, UNINFORMED
from datatanumba._base.status import Status
from datatanumba._memory import coefficients as _coefficients
from datatanumba._memory import diagnosis as _diagnosis
from datatanumba._memory import fit as _fit
from datatanumba._memory import storage as _storage
from datatanumba._memory.layout import new_memory
from datatanumba.box import Box
from datatanumba.kernels.learn import requests
from datatanumba.model import Model

__all__ = ["Inclusion"]


class Inclusion:
    """A fixed-size memory of samples, and the enclosures of `f` and `G` that follow from it.

    An inclusion, with the controllers built on it, belongs to one thread at a time.

    Parameters
    ----------
    model
        The side information.
    capacity
        The most samples kept, up to 4,096. A tick's time is linear in it.
    method
        `"joint"`, or `"paper"` for the paper's algorithm alone.

    Raises
    ------
    ModelError
        If an argument is out of range.
    """

    def __init__(self, model: Model, capacity: int = 32, method: str = "joint") -> None:
        if not isinstance(model, Model):
            raise ModelError(f"model must be a Model, not {model!r}; see Model.from_toml")
        self._model = model
        self._method = check.choice(method, "method", ("joint", "paper"))
        if method == "paper" and model._slopes:
            raise ModelError('curvature needs the joint enclosure; leave method="paper" out')
        capacity = check.count(capacity, "capacity", 1, MAX_CAPACITY)
        self._memory = new_memory(model, capacity, method != "paper")
        requests.request[self._memory.build]  # Compile it now.

    @property
    def model(self) -> Model:
        """The side information."""
        return self._model

    @property
    def capacity(self) -> int:
        """The most samples kept."""
        return int(self._memory["samples.capacity"])

    @property
    def method(self) -> str:
        """`"joint"` or `"paper"`."""
        return self._method

    def __len__(self) -> int:
        return int(self._memory["samples.count"])

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"<Inclusion of {self._model!r}: {len(self)} of {self.capacity} samples>"

    def fit(self, X: Any, Xdot: Any, U: Any) -> "Inclusion":
        """Replace the memory by a recorded trajectory, one row per sample (Algorithm 1).

        `U` is the input that really acted. Beyond the capacity, samples are evicted as they are
        online. After an error the memory is as it was.

        Raises
        ------
        DataError
            For wrong shapes, values that are not finite, or a state outside the domain.
        ContradictionError
            If the data contradicts the side information. It names the sample and the state.
        """
        model = self._model
        samples = _fit.Samples.checked(model, X, Xdot, U)
        fitted = _fit.fit(model, self.capacity, self._method != "paper", samples)
        self._memory.buffer[:] = fitted.buffer
        return self

    def observe(self, x: Any, xdot: Any, u: Any) -> Status:
        """Learn from one more sample, in bounded time.

        The result has `BAD_MEASUREMENT` for a value that is not finite and `NO_ENCLOSURE` for a
        state outside the domain; nothing is learned from either. It has `MODEL_CHANGED` for a
        contradiction, and `LEARNING` while some entry has no enclosure.
        """
        states, w = self._model.states, self._memory
        sample = (
            check.vector(x, "x", states),
            check.vector(xdot, "xdot", states),
            check.vector(u, "u", self._model.inputs),
        )
        if not (np.abs(np.concatenate(sample)) < LARGEST).all():
            return Status.BAD_MEASUREMENT
        outcome = _fit.observe(w, *sample, max(check.precision_of(x, xdot, u), PRECISION))
        if outcome == requests.OUTSIDE:
            return Status.NO_ENCLOSURE
        status = Status.MODEL_CHANGED if outcome == requests.CONTRADICTED else Status.OK
        return status | Status.LEARNING if w["question.ignorant"] else status

    def derivative(self, x: Any, u: Any) -> Box:
        """Enclose `xdot`, the disturbance included. `x` and `u` are points or boxes.

        Here and in `f` and `G`, a bound is infinite where the data proves none, outside the
        domain, and while repeated contradictions put the side information in doubt.
        """
        proven = self._query(x, u)
        return _result(self._memory["question.answer"][:, : len(self._model.states)], proven)

    def f(self, x: Any) -> Box:
        """Enclose `f(x)`, if the domain of the inputs holds zero."""
        return _result(*self._columns(x, np.zeros(len(self._model.inputs)), 0))

    def G(self, x: Any) -> Box:
        """Enclose `G(x)`, with one row per state and one column per input."""
        u = np.clip(0.0, *self._memory["side.input_domain"])[: len(self._model.inputs)]
        ends, proven = self._columns(x, u, slice(1, None))
        return _result(ends.transpose(1, 2, 0), proven)

    @property
    def coefficients(self) -> dict[str, dict[str, tuple[float, float]]]:
        """The proven range of each coefficient, as in `coefficients["f.rate"]["sin(angle)"]`.

        It is the stated range, or infinite, where the data proves no more.
        """
        return _coefficients.proven(self._model, self._memory)

    @property
    def diagnosis(self) -> str | None:
        """What the contradictions so far point to, or `None` if there were none."""
        return _diagnosis.of_memory(self._model, self._memory)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the memory and its model to a file, atomically."""
        _storage.save(path, self._model, self._method, self._memory)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Inclusion":
        """Read a file that `save` wrote.

        Raises
        ------
        DataError
            If the file is truncated, damaged, foreign, or from a later release.
        """
        model, method, w = _storage.load(path)
        inclusion = cls(model, int(w["samples.capacity"]), method)
        inclusion._memory = w
        return inclusion

    def __copy__(self) -> "Inclusion":
        return copy.deepcopy(self)

    def _check_can_difference(self) -> None:
        """Raise unless the side information bounds every slope, as differencing needs."""
        _coefficients.check_slopes_are_bounded(self._model, self._memory)

    def _columns(self, x: Any, u: np.ndarray, which: int | slice) -> tuple[np.ndarray, bool]:
        proven = self._query(x, u)
        return self._memory["question.columns"][which, :, : len(self._model.states)], proven

    def _query(self, x: Any, u: Any) -> bool:
        w = self._memory
        w["question.state"] = as_ends(x, "x", self._model.states)
        w["question.input"] = as_ends(u, "u", self._model.inputs)
        return _fit.ask(w, requests.QUERY) == requests.DONE


def as_ends(value: Any, where: str, names: tuple[str, ...]) -> np.ndarray:
    """Read a finite point or box as the two rows `lo` and `hi`."""
    if isinstance(value, Box):
        ends = np.array([check.vector(end, where, names) for end in value])
    else:
        ends = np.array([check.vector(end, where, names) for end in check.enclosure(value, where)])
    usable = (np.abs(ends) < LARGEST).all(axis=0) & (ends[0] <= ends[1])
    if not usable.all():
        i = int(usable.argmin())
        raise DataError(
            f"{where} must be finite, in order and smaller than 1e15, but {names[i]} is "
            f"{ends[:, i].tolist() if isinstance(value, Box) else ends[0, i]}"
        )
    return ends


def _result(ends: np.ndarray, proven: bool) -> Box:
    lo, hi = ends
    usable = proven & (lo <= hi) & (hi - lo < UNINFORMED)
    return Box._of(np.where(usable, lo, -np.inf), np.where(usable, hi, np.inf))
