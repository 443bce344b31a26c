"""Checks on names and numbers from a user, with messages that give the remedy."""

import array as _array
import difflib
import keyword
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from datatanumba._base.errors import DataError, ModelError
from datatanumba._base.limits import LARGEST

_PLAIN = {float, int, bool, np.float64}
_FLAT = (str, bytes, bytearray, memoryview, range, _array.array)
_MOST_AXES = 4


def suggest(name: Any, options: Collection[str]) -> str:
    """Return the end of a message: the nearest of `options`, or else all of them."""
    lowered = {option.lower(): option for option in options}
    near = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    if near:
        return f"; did you mean {lowered[near[0]]!r}?"
    return f"; expected one of {', '.join(options)}" if options else ""


def table(
    value: Any, where: str, keys: Collection[str] | None, kind: str = "key"
) -> dict[str, Any]:
    """Check that `value` is `None` or a mapping whose keys are among `keys`."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ModelError(f"{where} must be a table by {kind}, not {value!r}")
    for key in value:
        if keys is not None and key not in keys:
            raise ModelError(f"{where}: unknown {kind} {key!r}{suggest(key, keys)}")
    return dict(value)


def each(
    value: Any, where: str, keys: Collection[str], kind: str, read: Callable[[Any, str], Any]
) -> dict[str, Any]:
    """Like `table`, and check each of its values with `read`."""
    return {
        key: read(item, f"{where}.{key}") for key, item in table(value, where, keys, kind).items()
    }


def names(value: Any, where: str, limit: int = 10_000) -> tuple[str, ...]:
    """Check that `value` is a list of distinct identifiers."""
    if not isinstance(value, list | tuple | np.ndarray):
        raise ModelError(f"{where} must be a list of names, not {value!r}")
    if len(value) > limit:
        raise ModelError(f"there are {len(value)} {where}, but the limit is {limit}")
    for i, name in enumerate(value):
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ModelError(
                f"{where}: {name!r} is not a valid name; use letters, digits and _, and no "
                "Python keyword"
            )
        if name in value[:i]:
            raise ModelError(f"{where}: duplicate name {name!r}")
    return tuple(map(str, value))


def some_of(value: Any, where: str, states: Collection[str]) -> list[str]:
    """Check that `value` is a list of distinct states."""
    return list(table(dict.fromkeys(names(value, where)), where, states, "state"))


def _real(value: Any, where: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or isinstance(value, bool | np.timedelta64):
        raise ModelError(f"{where} must be a number, not {value!r}")
    if isinstance(value, int) and abs(value) > 1e300:
        return math.inf if value > 0 else -math.inf
    return float(value)


def number(value: Any, where: str) -> float:
    """Check that `value` is a finite number within the size limit."""
    result = _real(value, where)
    if not abs(result) < LARGEST:
        raise ModelError(f"{where} must be finite and smaller than 1e15, not {result}")
    return result


def non_negative(value: Any, where: str) -> float:
    """Like `number`, and not below zero."""
    result = number(value, where)
    if result < 0:
        raise ModelError(f"{where} must not be negative, but it is {result}")
    return result


def period(value: Any) -> float:
    """Check a time step."""
    result = number(value, "dt")
    if result < 1e-12:
        raise ModelError(f"dt must be positive (at least 1e-12), not {result}")
    return result


def count(value: Any, where: str, least: int, most: int) -> int:
    """Check that `value` is an integer in a range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise ModelError(f"{where} must be an integer, not {value!r}")
    if not least <= value <= most:
        raise ModelError(f"{where} must be between {least} and the limit of {most}, not {value}")
    return int(value)


def choice(value: Any, where: str, options: Sequence[str]) -> str:
    """Check that `value` is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ModelError(f"unknown {where} {value!r}; expected {' or '.join(map(repr, options))}")
    return value


def pair(value: Any, where: str, finite: bool = False) -> list[float]:
    """Check that `value` is an interval `[lo, hi]`."""
    is_sequence = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
    if not is_sequence or len(value) != 2:
        raise ModelError(f"{where} must be a pair [lo, hi], not {value!r}")
    lo, hi = ((number if finite else _real)(end, where) for end in value)
    if lo > hi:
        raise ModelError(f"{where} is reversed: [{lo}, {hi}]; write the lower limit first")
    if not (lo < LARGEST and hi > -LARGEST):
        raise ModelError(f"{where} must hold a number smaller than 1e15, but it is [{lo}, {hi}]")
    return [lo, hi]


def by_name(
    value: Any, where: str, names: Sequence[str], default: Any, finite: bool = True
) -> np.ndarray:
    """Read one number for all of `names`, one for each, or a mapping for some."""
    result = np.array(np.broadcast_to(default, len(names)), dtype=float)
    read = number if finite else _real
    if isinstance(value, Mapping):
        for name, item in table(value, where, names, "name").items():
            result[names.index(name)] = read(item, f"{where}[{name!r}]")
    elif isinstance(value, list | tuple) or np.ndim(value) == 1:
        if len(value) != len(names):
            raise ModelError(
                f"{where} needs {len(names)} values ({', '.join(names)}), not {len(value)}"
            )
        result[:] = [read(item, where) for item in value]
    elif value is not None:
        result[:] = read(value, where)
    return result


def _unmasked(value: Any, depth: int = 0) -> Any:
    """Put NaN in place of masked values, which NumPy's conversions would take at face value."""
    if type(value) is np.ndarray and value.dtype.kind != "O":
        return value
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        return np.where(value.mask, math.nan, np.asarray(value))
    if depth < _MOST_AXES and _is_nested(value):
        return [_unmasked(item, depth + 1) for item in value]
    return value


def _is_nested(value: Any) -> bool:
    """Say whether `value` holds items with types of their own, other than Python's numbers."""
    if isinstance(value, np.ndarray):
        holds_objects = value.dtype.kind == "O" and value.ndim > 0
    else:
        holds_objects = isinstance(value, Sequence) and not isinstance(value, _FLAT)
    return holds_objects and not set(map(type, value)) <= _PLAIN


def _rounded(item: Any) -> float:
    """Convert one item of an object array. `None` is a missing value."""
    if item is None:
        return math.nan
    if not isinstance(item, Real | Decimal | np.bool_) or isinstance(item, np.timedelta64):
        raise TypeError(f"it holds a {type(item).__name__}")
    try:
        return float(item)
    except OverflowError:
        return math.inf if item > 0 else -math.inf  # type: ignore[operator]


def _converted(value: Any, where: str) -> tuple[np.ndarray, np.ndarray]:
    """Return `value` as an array of its own type, and as a new float64 one."""
    try:
        given = np.asarray(_unmasked(value))
        if given.dtype.kind == "O":
            return given, np.array([*map(_rounded, given.flat)]).reshape(given.shape)
        if given.dtype.kind not in "biuf":
            raise TypeError(f"its type is {given.dtype}")
        if given.itemsize <= 8:
            return given, np.array(given, dtype=np.float64, order="C")
        with np.errstate(over="ignore", under="ignore"):
            return given, np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise DataError(f"{where} must be an array of real numbers: {error}") from None


def floats(value: Any, where: str) -> np.ndarray:
    """Convert to a new contiguous float64 array. A masked value, or `None`, becomes NaN."""
    return _converted(value, where)[1]


def enclosure(value: Any, where: str) -> tuple[np.ndarray, np.ndarray]:
    """Like `floats`, rounded down and rounded up. They differ for what float64 cannot hold."""
    given, nearest = _converted(value, where)
    if given.dtype.kind == "f" and given.itemsize <= 8:
        return nearest, nearest.copy()
    # Python compares its numbers exactly, where NumPy would round an integer first.
    exact = np.where(np.isnan(nearest), 0, given.astype(object))
    rounded = np.where(np.isnan(nearest), 0, nearest).astype(object)
    with np.errstate(over="ignore", under="ignore"):
        return (
            np.where(exact < rounded, np.nextafter(nearest, -math.inf), nearest),
            np.where(exact > rounded, np.nextafter(nearest, math.inf), nearest),
        )


def vector(value: Any, where: str, names: Sequence[str]) -> np.ndarray:
    """Convert to a float64 vector with one value for each of `names`."""
    array = floats(value, where)
    if array.shape != (len(names),) and not (array.ndim == 0 and len(names) == 1):
        raise DataError(
            f"{where} must have the shape ({len(names)},), for {', '.join(names)}; "
            f"it has the shape {array.shape}"
        )
    return array.reshape(len(names))


def rows(value: Any, where: str, names: Sequence[str]) -> np.ndarray:
    """Convert to a float64 matrix with one row per sample and one column for each of `names`."""
    array = floats(value, where)
    if array.ndim == 1 and (len(names) == 1 or array.size == 0):
        array = array.reshape(array.size, len(names))
    if array.ndim != 2 or array.shape[1] != len(names):
        transposed = array.ndim == 2 and array.shape[0] == len(names)
        raise DataError(
            f"{where} must have one row per sample and {len(names)} columns ({', '.join(names)}); "
            f"it has the shape {array.shape}{'. It looks transposed' * transposed}"
        )
    return array


def precision_of(*values: Any) -> float:
    """Return the relative rounding error of the least precise floating-point type in `values`.

    One float32 in a list or a table counts, although NumPy would make a float64 array of it.
    """
    kinds = {kind for value in values if value is not None for kind in _types_in(value)}
    return max((float(np.finfo(kind).eps) for kind in kinds if kind.kind == "f"), default=0.0)


def _types_in(value: Any, depth: int = 0) -> set[np.dtype]:
    if depth < _MOST_AXES and _is_nested(value):
        return {kind for item in value for kind in _types_in(item, depth + 1)}
    if isinstance(value, list | tuple):
        return {np.dtype(float)}
    columns = list(value.dtypes) if hasattr(value, "columns") and hasattr(value, "dtypes") else []
    kinds = {getattr(kind, "numpy_dtype", kind) for kind in columns}
    return {kind for kind in kinds if isinstance(kind, np.dtype)} | {np.asarray(value).dtype}
