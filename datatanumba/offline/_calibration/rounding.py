"""Numbers that are pleasant to read in a model file, and never tighter than what they stand for."""

import math
from decimal import ROUND_CEILING, Context, Decimal


def round_up(value: float, digits: int = 3) -> float:
    """Round toward infinity."""
    return float(Context(digits, ROUND_CEILING).plus(Decimal(repr(float(value)))))


def round_out(lo: float, hi: float) -> list[float]:
    """Round a range outward, by at most a hundredth of its width at each end."""
    size = max(abs(lo), abs(hi))
    digits = 3 + (min(math.ceil(math.log10(size / (hi - lo))), 12) if size > hi - lo > 0 else 0)
    return [-round_up(-lo, digits) + 0.0, round_up(hi, digits)]


def round_within(value: float, extent: float) -> float:
    """Round to about a tenth of `extent`."""
    return round(float(value), -math.floor(math.log10(extent / 5))) + 0.0
