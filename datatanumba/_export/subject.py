"""What an export needs of a `Controller`, which lies above this package."""

from typing import Any, Protocol

import numpy as np

from datatanumba._base.status import Status
from datatanumba._compiler.workspace import Workspace
from datatanumba._control.limits import Limits
from datatanumba._control.planning import Plan
from datatanumba.box import Box
from datatanumba.inclusion import Inclusion


class Controller(Protocol):
    """See `datatanumba.Controller`."""

    _n: int
    _m: int
    _control: Workspace
    _limits: Limits
    _target: np.ndarray
    _input_target: np.ndarray

    @property
    def inclusion(self) -> Inclusion: ...
    @property
    def dt(self) -> float: ...
    @property
    def status(self) -> Status: ...
    @property
    def certified(self) -> bool: ...
    @property
    def missed_boxes(self) -> int: ...
    @property
    def next_state(self) -> Box: ...
    @property
    def plan(self) -> Plan | None: ...
    def step(self, x: Any, xdot: Any = None, u: Any = None) -> np.ndarray: ...
    def set_target(self, states: Any = None, inputs: Any = None) -> None: ...
    def reset(self) -> None: ...
