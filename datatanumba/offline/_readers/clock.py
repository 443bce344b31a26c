"""The unit of a log's clock, and the order of its rows."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from datatanumba import DataError

from .._common.basics import Array, count
from .._common.names import loose, split_unit
from .table import EPOCH

SECONDS = {
    unit: seconds
    for seconds, units in (
        (1.0, "s sec secs second seconds"),
        (1e-3, "ms msec msecs millis millisec millisecond milliseconds"),
        (1e-6, "us µs μs usec usecs micros microsec microsecond microseconds"),
        (1e-9, "ns nsec nsecs nanos nanosec nanosecond nanoseconds"),
        (60.0, "min mins minute minutes"),
        (3600.0, "h hr hour hours"),
        (86400.0, "d day days"),
    )
    for unit in units.split()
}
_UNITS = "|".join(sorted(SECONDS, key=len, reverse=True))
_CLOCK_WORDS = "timestamp|timeboot|time|stamp|elapsed|t"
_CLOCK_NAME = re.compile(rf"(?:{_CLOCK_WORDS})(?:{_UNITS})?|xvalue|millis|micros|seconds")
_UNIT_IN_NAME = re.compile(rf".*(?:time|stamp)([mun]s)|(?:.*[\W_])?({_UNITS})")
_ASK = "Give the unit with --time-unit s, ms, us or ns, or in the header, as in `time [ms]`."
_LONGEST_STRAY = 5
_IMPLAUSIBLE_STEP = 100.0


def is_clock_name(header: str) -> bool:
    """Whether loggers use this header for the time, as they do `TimeUS`, `t_ms` and `__time`."""
    name = loose(header)
    # Run together, `t` and a unit spell other things: `th`, `td`, `ts`.
    return bool(_CLOCK_NAME.fullmatch(name)) and not re.fullmatch(r"t\w", header.strip(), re.I)


def unit_of(header: str, headers: Sequence[str]) -> str:
    """The unit that a clock's header, or the dialect of its file, gives. Empty if there is none."""
    name, unit = split_unit(header)
    if unit:
        return unit.lower()
    if match := _UNIT_IN_NAME.fullmatch(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()):
        return match[1] or match[2]
    others = {loose(other) for other in headers}
    is_blackbox = loose(name) == "time" and "loopiteration" in others
    is_px4 = loose(name) == "timestamp" and "timestampsample" in others
    return "us" if is_blackbox or is_px4 else ""


def in_seconds(
    t: Array, origin: float, unit: str, where: str, warnings: list[str]
) -> tuple[Array, float]:
    """Convert times that count from `origin`. An epoch stays subtracted, and is returned."""
    timed = t[np.isfinite(t)]
    if timed.size == 0:
        return t, 0.0
    # A stray stamp must decide nothing, not even in the first row.
    typical = float(np.median(timed[: 2 * _LONGEST_STRAY + 1])) + origin
    if unit and unit not in SECONDS:
        warnings.append(f"{where}: took the unit {unit!r} for seconds. {_ASK}")
    scale = SECONDS.get(unit, 1.0) if unit else _guess(timed, typical, where, warnings)
    first = float(timed[np.argmax((timed + origin) * scale >= EPOCH)])
    if not typical * scale >= EPOCH:
        t, origin = t + origin, 0.0
    elif first:
        t, origin = t - first, origin + first
    return t / round(1 / scale) if scale < 1 else t * scale, float(origin * scale)


def _guess(timed: Array, typical: float, where: str, warnings: list[str]) -> float:
    """The seconds in one tick of a clock that has no unit."""
    for unit in ("ms", "us", "ns"):
        # From 2001 to 2096. In seconds, no clock reads that much.
        if 1e9 <= typical * SECONDS[unit] < 4e9:
            warnings.append(f"{where}: took the time for epoch {unit}.")
            return SECONDS[unit]
    steps = np.diff(timed)
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    on_the_minute = step > 0 and step % 60 == 0 and 86400 % step == 0
    if step >= _IMPLAUSIBLE_STEP and not on_the_minute:
        raise DataError(f"{where}: the time has no unit, and advances by {step:g} a row. {_ASK}")
    if step > 0.999:
        warnings.append(f"{where}: took the time for seconds, at {step:g} s a row. {_ASK}")
    elif 3e4 < typical < 8e4 and timed.max() - typical < 0.05:
        warnings.append(
            f"{where}: took the time for seconds, but it looks like a spreadsheet's date. If it "
            "is, put [days] after the header."
        )
    return 1.0


def strays(t: Array, locate: Callable[[int], str], warnings: list[str]) -> NDArray[np.bool_]:
    """Mark the few rows whose time is out of order. Time that starts over is no stray, but a run.

    Raises DataError if the rows are in no order at all.
    """
    timed = np.flatnonzero(np.isfinite(t))
    times = t[timed]
    backwards = np.flatnonzero(np.diff(times) < 0) + 1
    if len(backwards) > 1 + len(times) / 8:
        before, row = timed[backwards[0] - 1 : backwards[0] + 1]
        raise DataError(
            f"{locate(row)}: time runs backwards, from {t[before]:.12g} s to {t[row]:.12g} s, and "
            f"does so {len(backwards)} times. Sort the rows."
        )
    stray = np.zeros(len(t), bool)
    for i in backwards.tolist():
        if not stray[timed[i - 1 : i + 1]].any():
            stray[timed[_culprits(times, i)]] = True
    if (rows := np.flatnonzero(stray)).size:
        warnings.append(
            f"{locate(rows[0])}: skipped {count(len(rows), 'row')} with a stray timestamp"
            + (", starting here." if len(rows) > 1 else ".")
        )
    return stray


def _culprits(t: Array, i: int) -> slice:
    """The fewest rows beside the backward step to row `i` without which the order is restored."""
    stuck = 1
    while i + stuck < len(t) and t[i + stuck] == t[i]:
        stuck += 1
    for k in (*range(1, _LONGEST_STRAY + 1), stuck):
        if i + k < len(t) and t[i + k] > t[i - 1]:
            return slice(i, i + k)
        if k <= _LONGEST_STRAY and i > k and t[i - k - 1] < t[i]:
            return slice(i - k, i)
        if i + k == len(t):
            return slice(i, i + k)
        if i == k <= _LONGEST_STRAY and (k == 1 or t[0] > t[-1]):
            return slice(0, i)
    return slice(0)


def runs(t: Array) -> list[slice]:
    """Split times that have no strays wherever they start over."""
    ends = [0, *(np.flatnonzero(np.diff(t) < 0) + 1).tolist(), len(t)]
    return list(map(slice, ends[:-1], ends[1:]))
