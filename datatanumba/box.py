"""An array of intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from datatanumba._base.checks import enclosure
from datatanumba._base.errors import DataError


class Box:
    """The points between the arrays `lo` and `hi`. An infinite end means no bound is known.

    An end that float64 cannot hold, such as a fraction or a long double, is rounded outward.

    Raises
    ------
    DataError
        If the shapes differ, or `lo <= hi` fails somewhere.
    """

    __slots__ = ("hi", "lo")

    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo, self.hi = enclosure(lo, "lo")[0], enclosure(hi, "hi")[1]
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
        """Say whether `point` lies in the box. One with a NaN or a masked value does not."""
        below, above = enclosure(point, "point")
        return bool(((self.lo <= below) & (above <= self.hi)).all())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self)._of, (self.lo, self.hi)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.lo, self.hi))

    def __repr__(self) -> str:
        return f"Box(lo={self.lo.tolist()}, hi={self.hi.tolist()})"
