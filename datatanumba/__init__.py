"""Certified reachability and control for systems whose dynamics are unknown."""

from datatanumba import compiled, interval
from datatanumba._base.errors import ContradictionError, DataError, Error, ModelError
from datatanumba._base.status import Status
from datatanumba._control.planning import Plan
from datatanumba._tubes.reach import reach
from datatanumba._tubes.signal import Signal
from datatanumba._tubes.tube import Tube
from datatanumba.box import Box
from datatanumba.controller import Controller
from datatanumba.cost import Cost
from datatanumba.inclusion import Inclusion
from datatanumba.model import Model

__version__ = "0.1.0"
__all__ = [
    "Box", "ContradictionError", "Controller", "Cost", "DataError", "Error", "Inclusion", "Model",
    "ModelError", "Plan", "Signal", "Status", "Tube", "compiled", "interval", "reach",
]  # fmt: skip
