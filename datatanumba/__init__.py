"""Certified reachability and control for systems whose dynamics are unknown."""

from . import compiled, interval
from ._errors import ContradictionError, DataError, Error, ModelError
from ._reach import Tube, reach
from ._signal import Signal
from ._status import Status
from .box import Box
from .controller import Controller
from .cost import Cost
from .inclusion import Inclusion
from .model import Model

__version__ = "0.1.0"
__all__ = [
    "Box", "ContradictionError", "Controller", "Cost", "DataError", "Error", "Inclusion", "Model",
    "ModelError", "Signal", "Status", "Tube", "compiled", "interval", "reach",
]  # fmt: skip
