"""Read TOML tables into frozen dataclasses, with errors that name the key and the remedy."""

import dataclasses
import difflib
import functools
import types
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import tomli_w

from datatanumba._base.files import write_text
from firmware_sim._base.errors import InputError

T = TypeVar("T")
Table = dict[str, Any]

FORMAT = 1


class Range(NamedTuple):
    """The closed range of a number, as `Annotated` metadata."""

    lo: float
    hi: float


Positive = Annotated[float, Range(1e-9, 1e6)]
NonNegative = Annotated[float, Range(0, 1e6)]
Share = Annotated[float, Range(0, 1)]
Seed = Annotated[int, Range(0, 2**63 - 1)]
TimeConstant = Annotated[float, Range(0.002, 1)]
RotorNumber = Annotated[int, Range(1, 4)]
RotorOrder = tuple[RotorNumber, RotorNumber, RotorNumber, RotorNumber]


def suggestion(word: object, choices: Iterable[str]) -> str:
    """Name the choice that was probably meant, or else all of them."""
    options = list(choices)
    close = difflib.get_close_matches(str(word).lower(), options, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(options)}"


def merge(base: Table, changes: Table) -> Table:
    """Lay `changes` over `base`. Tables merge, unless their `kind` differs; the rest replaces."""
    merged = dict(base)
    for key, value in changes.items():
        old = base.get(key)
        if isinstance(value, dict) and isinstance(old, dict):
            same_kind = value.get("kind", old.get("kind")) == old.get("kind")
            value = merge(old, value) if same_kind else value
        merged[key] = value
    return merged


def build(cls: type[T], table: object, where: str = "") -> T:
    """Make a dataclass from a table. `where` is the table's dotted name, for messages."""
    table = require_table(table, where)
    hints = _hints(cls)  # type: ignore[arg-type]
    prefix = f"{where}." if where else ""
    for key in table:
        if key not in hints:
            raise InputError(f"unknown key {prefix + key!r}: {suggestion(key, hints)}")
    values = {}
    for field in dataclasses.fields(cls):  # type: ignore[arg-type]
        if field.name in table:
            value = table[field.name]
            nested = dataclasses.is_dataclass(hints[field.name]) and isinstance(value, dict)
            if nested and field.default is not dataclasses.MISSING:
                # A table may state only the keys that differ from its default.
                value = to_table(field.default) | value
            values[field.name] = convert(hints[field.name], value, prefix + field.name)
        elif field.default is dataclasses.MISSING:
            raise InputError(f"{prefix}{field.name} is missing: add it")
    return cls(**values)


def to_table(value: Any) -> Any:
    """Turn a dataclass back into what `build` reads."""
    if dataclasses.is_dataclass(value):
        items = ((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {key: to_table(item) for key, item in items if item is not None}
    return [to_table(item) for item in value] if isinstance(value, tuple) else value


def write_toml(path: Path, table: Table) -> None:
    """Write a table, all or nothing."""
    write_text(path, tomli_w.dumps(table))


def require_table(value: object, where: str) -> Table:
    """Return `value` if it is a table."""
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table: write its keys under [{where}]")
    return value


@functools.cache
def _hints(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls, include_extras=True)


def convert(hint: Any, value: Any, where: str) -> Any:
    """Check a value against a type hint, and return it as that type."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is Annotated:
        number = convert(arguments[0], value, where)
        lo, hi = arguments[1]
        if not lo <= number <= hi:
            raise InputError(f"{where} is {value}: use a value from {lo:g} to {hi:g}")
        return number
    if origin is Literal:
        if value not in arguments:
            raise InputError(f"{where} cannot be {value!r}: {suggestion(value, arguments)}")
        return value
    if origin in (typing.Union, types.UnionType):
        options = [option for option in arguments if option is not type(None)]
        if not dataclasses.is_dataclass(options[0]):
            # A number, or a list of them.
            options = options[-1:] if isinstance(value, list) else options[:1]
        return convert(
            options[0] if len(options) == 1 else _kind(options, value, where), value, where
        )
    if origin is tuple:
        return _convert_list(arguments, value, where)
    if dataclasses.is_dataclass(hint):
        return build(hint, value, where)  # type: ignore[arg-type]
    return _convert_scalar(hint, value, where)


def _kind(options: list[Any], table: object, where: str) -> Any:
    """Choose among dataclasses by the table's `kind`."""
    kinds = {kind: cls for cls in options for kind in typing.get_args(_hints(cls)["kind"])}
    kind = require_table(table, where).get("kind")
    if kind is None:
        raise InputError(f"{where}.kind is missing: use one of {', '.join(kinds)}")
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"{where}.kind cannot be {kind!r}: {suggestion(kind, kinds)}")
    return kinds[kind]


def _convert_list(hints: tuple[Any, ...], value: Any, where: str) -> tuple[Any, ...]:
    any_length = hints[-1] is Ellipsis
    if isinstance(value, dict) and any_length:
        raise InputError(f"{where} must be a list: head each entry with [[{where}]]")
    if not isinstance(value, list) or not (any_length or len(value) == len(hints)):
        wanted = "a list" if any_length else f"a list of {len(hints)} values"
        raise InputError(f"{where} is {value!r}: write {wanted} in square brackets")
    return tuple(
        convert(hints[0 if any_length else i], item, f"{where}[{i + 1}]")
        for i, item in enumerate(value)
    )


def _convert_scalar(hint: type, value: Any, where: str) -> Any:
    if hint is float and type(value) is int and abs(value) < 1e300:
        return float(value)
    if hint is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is not hint:
        wanted = {
            float: "a number, without quotes",
            int: "a whole number, without quotes",
            bool: "true or false, without quotes",
            str: "text in quotes",
        }[hint]
        raise InputError(f"{where} is {value!r}: write {wanted}")
    return value
