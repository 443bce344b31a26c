"""An array of intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from datatanumba._base.checks import floats
from datatanumba._base.errors import DataError


class Box:
    """The points between the arrays `lo` and `hi`. An infinite end means no bound is known.

    Raises
    ------
    DataError
        If the shapes differ, or `lo <= hi` fails somewhere.
    """

    __slots__ = ("hi", "lo")

    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo, self.hi = floats(lo, "lo"), floats(hi, "hi")
        if self.lo.shape != self.hi.shape:
            raise DataError(f"lo has the shape {self.lo.shape}, but hi has {self.hi.shape}")
        if not (self.lo <= self.hi).all():
            raise DataError(f"the box is reversed or holds a NaN: lo = {self.lo}, hi = {self.hi}")

    @classmethod
    def _of(cls, lo: np.ndarray, hi: np.ndarray) -> "Box":
        """Adopt two arrays that are known to be in order."""
        box = cls.__new__(cls)
        box.lo, box.hi = lo, hi
        return box

    @property
    def width(self) -> np.ndarray:
        """`hi - lo`."""
        return self.hi - self.lo

    def contains(self, point: Any) -> bool:
        """Say whether `point` lies in the box."""
        return bool(((self.lo <= point) & (point <= self.hi)).all())

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.lo, self.hi))

    def __repr__(self) -> str:
        return f"Box(lo={self.lo.tolist()}, hi={self.hi.tolist()})"
