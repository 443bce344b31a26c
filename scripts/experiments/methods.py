"""The methods that are compared. A baseline's libraries are loaded only when it runs."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np

import datatanumba as dn

from .data import Start
from .systems import ROOT, Task

CAPACITY = 32
_BASELINES = Path(__file__).with_name("baselines")
_LIBRARY = Path(dn.__file__).parent
_PRODUCT = (
    Path(__file__),
    *sorted(_LIBRARY.glob("*.py")),
    *sorted(_LIBRARY.glob("kernels/*.py")),
    *sorted(ROOT.glob("models/*.toml")),
)


class Policy(Protocol):
    """What every method does once per period."""

    def step(self, x: np.ndarray, xdot: np.ndarray | None) -> np.ndarray:
        """Return a command. `xdot` is measured under the last one, and is `None` at first."""


@dataclass(frozen=True)
class Method:
    """One row of the comparison. Its cached results hold while `sources` stay as they are."""

    name: str
    label: str
    build: Callable[[Task, Start], Policy]
    sources: tuple[Path, ...]
    unicycle_only: bool = False

    def applies_to(self, task: Task) -> bool:
        """Say whether the method takes part in `task`."""
        return task.name == "unicycle" or not self.unicycle_only


def _controller(method: str, relaxation: str, fitted: bool, task: Task, start: Start) -> Policy:
    model = task.system.model
    inclusion = dn.Inclusion(model, CAPACITY, method)
    if fitted:
        inclusion.fit(start.X, start.Xdot, start.U)
    return dn.Controller(
        inclusion, dn.Cost.tracking(model, task.targets), task.system.dt, relaxation
    )


def _product(name: str, method: str, relaxation: str, fitted: bool = True) -> Method:
    label = f"datatanumba {method}, {relaxation}" + ("" if fitted else ", empty memory")
    build = partial(_controller, method, relaxation, fitted)
    return Method(name, label, build, _PRODUCT, unicycle_only=not fitted)


def _baseline(module: str, policy: str, label: str, unicycle_only: bool = False) -> Method:
    def build(task: Task, start: Start) -> Policy:
        loaded = importlib.import_module(f".baselines.{module}", __package__)
        return getattr(loaded, policy)(task, start)

    sources = (_BASELINES / f"{module}.py", _BASELINES / "search.py")
    return Method(module.replace("_", "-"), label, build, sources, unicycle_only)


PRODUCT = (
    _product("joint-idealistic", "joint", "idealistic"),
    _product("joint-optimistic", "joint", "optimistic"),
    _product("paper-idealistic", "paper", "idealistic"),
    _product("paper-optimistic", "paper", "optimistic"),
    _product("empty-memory", "joint", "idealistic", fitted=False),
)
BASELINES = (
    _baseline("known", "KnownDynamics", "Known dynamics"),
    _baseline("sindyc", "Sindyc", "SINDYc"),
    _baseline("cgp_lcb", "CgpLcb", "CGP-LCB"),
    _baseline("c2opt", "C2Opt", "C2Opt", unicycle_only=True),
)
METHODS = (*PRODUCT, *BASELINES)
