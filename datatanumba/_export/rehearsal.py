"""The ticks and the values that an export's self-test replays."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import DataError
from datatanumba._export.library import template
from datatanumba._export.subject import Controller

TICKS = 100
_MOST_TICKS = 10_000
_ARGUMENTS = (1e-9, 0.3, 1.0, math.pi / 2, math.pi, 7.7, 44.0, 355.0, 700.0)
_FUNCTIONS = ("sin", "cos", "tan", "atan", "tanh", "exp", "log")


class Tick(NamedTuple):
    """What a step was given, and what came of it."""

    has_xdot: bool
    has_u: bool
    stands_alone: bool  # It would be the same if the last command had come as an override.
    status: int
    target: np.ndarray
    input_target: np.ndarray
    x: np.ndarray
    xdot: np.ndarray
    u: np.ndarray
    command: np.ndarray
    lo: np.ndarray
    hi: np.ndarray


def rehearse(controller: Controller, ticks: Iterable[Any] | None) -> list[Tick]:
    """Step `controller` through `ticks`, or else through a flight that its own bounds allow."""
    model, recorded = controller.inclusion.model, list[Tick]()
    for given in _imagined(controller) if ticks is None else ticks:
        if (
            not isinstance(given, tuple | list)
            or not 1 <= len(given) <= 5
            or len(recorded) == _MOST_TICKS
        ):
            raise DataError(
                f"ticks must be at most {_MOST_TICKS} tuples (x, xdot, u, target, input_target), "
                "in which all but x may be None or left out"
            )
        x, xdot, u, target, input_target = (*given, None, None, None, None)[:5]
        x = check.vector(x, "x", model.states)
        rate = 0 * x if xdot is None else check.vector(xdot, "xdot", model.states)
        acting = np.zeros(len(model.inputs)) if u is None else check.vector(u, "u", model.inputs)
        if target is not None or input_target is not None:
            controller.set_target(target, input_target)
        missed = controller.missed_boxes
        command = controller.step(x, None if xdot is None else rate, None if u is None else acting)
        goal = controller._target.copy(), controller._input_target.copy()
        stands_alone = controller.missed_boxes == missed and not _follows_an_old_proof(controller)
        flags = xdot is not None, u is not None, stands_alone, int(controller.status)
        recorded.append(Tick(*flags, *goal, x, rate, acting, command, *controller.next_state))
    if not recorded:
        raise DataError("ticks is empty; leave it out to have some made up")
    return recorded


def _follows_an_old_proof(controller: Controller) -> bool:
    control = controller._control
    return "guarded" in control.build.features and bool(
        control["guard.promise.age"] and control["guard.promise.coasting"]
    )


def _imagined(controller: Controller) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Fly an arbitrary plant, moved into whatever the controller has proven."""
    inclusion, n, m = controller.inclusion, controller._n, controller._m
    lo, hi = inclusion._memory["side.domain"][:, :n]
    room = np.minimum(0.1 * (hi - lo), 1.0)
    x = np.clip(inclusion._memory["guess.place"][:n], lo + room, hi - room)
    spans = np.maximum(inclusion.model.input_limits.width, 1e-9)
    gains = np.cos(np.outer(np.arange(1, n + 1), np.arange(1, m + 1))) / spans
    for _ in range(TICKS):
        acting = controller._control["outcome.command"][:m]
        box = inclusion.derivative(x, acting)
        ends = np.nan_to_num(list(box), posinf=0.0, neginf=0.0)
        xdot = np.where(np.isfinite(box.width), ends.mean(axis=0), gains @ acting)
        yield x, xdot
        x = (
            np.mean(list(controller.next_state), axis=0)
            if controller.certified
            else x + controller.dt * xdot
        )
        x = np.clip(x, -1e9, 1e9)


def literal(value: Any) -> str:
    """Write a number, or nested sequences of them, as a C initialiser that loses no digit."""
    if isinstance(value, tuple | list | np.ndarray):
        return "{" + ", ".join(map(literal, value)) + "}"
    if isinstance(value, int):
        return str(int(value))
    return {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}.get(
        str(value), repr(float(value))
    )


def shared_checks(name: str) -> str:
    """Return the start of every self-test, which checks the target's arithmetic."""
    vectors = ",\n".join(f"    {each}" for each in _libm_vectors())
    return template("checks.c", name=name, vectors=vectors).decode()


def _libm_vectors() -> list[str]:
    """Return values of each function that a certificate may take from the C library."""
    return [
        f'{{"{name}", {name}, {literal(x)}, {literal(getattr(math, name)(x))}}}'
        for name in _FUNCTIONS
        for size in _ARGUMENTS
        for x in ((size,) if name == "log" else (size, -size))
    ]
