"""What a figure needs to know of a result."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from .._common.basics import Array
from .._readers.log import Log


@runtime_checkable
class Bands(Protocol):
    """One-step bands around a log, as in a `Replay`."""

    @property
    def log(self) -> Log: ...
    @property
    def lo(self) -> Array: ...
    @property
    def hi(self) -> Array: ...
    @property
    def certified(self) -> NDArray[np.bool_]: ...
    @property
    def covered(self) -> NDArray[np.bool_]: ...
    @property
    def coverage(self) -> Mapping[str, float]: ...
    @property
    def median_width(self) -> Mapping[str, float]: ...
    @property
    def contradicted(self) -> NDArray[np.int8]: ...


class Forecast(Protocol):
    """A tube from the end of a log."""

    @property
    def log(self) -> Log: ...
    @property
    def tube(self) -> Any: ...
    @property
    def too_wide(self) -> Mapping[str, float]: ...
