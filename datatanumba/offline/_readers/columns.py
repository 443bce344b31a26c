"""Where each signal of a model comes from: a column of its own name, or `[columns]`."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from datatanumba import DataError, ModelError
from datatanumba._modelling.expression import evaluate, parse

from .._common.basics import Array
from .._common.names import loose, matches, suggestion
from .clock import is_clock_name
from .table import Table

_TIME_NAMES = ("t", "time", "timestamp")
# A name in backticks, or one like `topic.field[0]` that is neither a function nor an exponent.
_REFERENCE = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*+(?:\.\w++|\[\d+\])*+)(?!\s*\()")


@dataclass(frozen=True)
class Source:
    """One column, or an expression in several."""

    columns: Mapping[str, int]
    expression: Any = None

    @property
    def column(self) -> int | None:
        """The column, if the signal is a plain copy of one."""
        return next(iter(self.columns.values())) if self.expression is None else None

    def values(self, cells: Mapping[int, Array], rows: int) -> Array:
        """Compute the signal."""
        if self.column is not None:
            return cells[self.column]
        result = evaluate(self.expression, {k: cells[c] for k, c in self.columns.items()})
        return np.broadcast_to(result, rows).astype(np.float64)


@dataclass
class Signals:
    """The signals that a model reads from a log."""

    states: Sequence[str]
    inputs: Sequence[str]
    lagged: Sequence[str] = ()
    constants: Mapping[str, float] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    periods: dict[str, float | None] = field(default_factory=dict)
    time_unit: str | None = None
    period: float | None = None

    @classmethod
    def of(cls, model: Mapping[str, Any]) -> "Signals":
        """Read the names and the `[columns]` table of a model."""
        signals = cls(
            tuple(model["states"]),
            tuple(model.get("inputs", ())),
            tuple(model.get("lag", ())),
            model.get("constants", {}),
        )
        columns = model.get("columns", {})
        if not isinstance(columns, Mapping):
            raise ModelError('columns must be a table, with lines such as vz = "velocity_z".')
        for name, entry in columns.items():
            signals._add(name, entry)
        return signals

    @property
    def time(self) -> str:
        """The name of the clock: `t`, unless the model uses that for something else."""
        return self._time_names[0]

    @property
    def required(self) -> list[str]:
        """The signals without which a log is of no use."""
        return [self.time, *self.states, *self.inputs]

    @property
    def optional(self) -> list[str]:
        """Derivatives and measured actuator values."""
        names = [f"{name}_dot" for name in self.states] + [f"{u}_actual" for u in self.lagged]
        return [name for name in names if name not in self.required]

    @property
    def _time_names(self) -> list[str]:
        return [name for name in (*_TIME_NAMES, "t_") if name not in (*self.states, *self.inputs)]

    def wanted_headers(self) -> set[str]:
        """Every name that the header line may hold."""
        names = {*self.required, *self.optional, *_TIME_NAMES, *self.texts.values()}
        for text in self.texts.values():
            names.update(match[1] or match[2] for match in _REFERENCE.finditer(text))
        return names

    def unwrap(self, name: str, period: float | None = None) -> None:
        """Mark a state as an angle. With no period, its unit decides."""
        if name not in self.states:
            raise ModelError(f"cannot unwrap {name!r}: the states are {', '.join(self.states)}.")
        self.periods[name] = period or self.periods.get(name)

    def locate(self, table: Table, warnings: list[str]) -> dict[str, Source]:
        """Find every signal in a table. Raises DataError for a missing or duplicate column."""
        sources: dict[str, Source] = {}
        missing = []
        for name in (*self.required, *self.optional):
            if name == self.time and self.period:
                continue
            if name in self.texts:
                sources[name] = self._mapped(name, table, warnings)
                continue
            spellings = self._time_names if name == self.time else [name]
            found = (self._column(spelling, table, warnings) for spelling in spellings)
            column = next((column for column in found if column is not None), None)
            if column is None and name == self.time:
                column = self._clock_by_another_name(table)
            if column is None and name in self.required:
                missing.append(name)
            elif column is not None:
                sources[name] = Source({name: column})
        plain = {name: s.column for name, s in sources.items() if name not in self.texts}
        if missing:
            spare = [h for i, h in enumerate(table.headers) if i not in plain.values()]
            problems = " ".join(
                f"No column for {name!r}"
                + (
                    f": {suggestion('time' if name == self.time else name, spare)}"
                    if spare
                    else "."
                )
                for name in missing
            )
            raise DataError(
                f"{table.header_place}: {problems} To use another name, put "
                f'{missing[0]} = "its header" under [columns] in the model.'
                + " If the log has no time, give --period."
                * (self.time in missing)
            )
        for name, column in plain.items():
            other = next(other for other in plain if plain[other] == column)
            if other != name and column is not None:
                raise DataError(
                    f"{table.header_place}: column {column + 1} ({table.headers[column]!r}) could "
                    f"be {other!r} or {name!r}. Say which under [columns] in the model."
                )
        return sources

    def _clock_by_another_name(self, table: Table) -> int | None:
        taken = {loose(name) for name in (*self.states, *self.inputs, *self.texts.values())}
        found = [
            i for i, h in enumerate(table.headers) if is_clock_name(h) and loose(h) not in taken
        ]
        return found[0] if len(found) == 1 else None

    def _add(self, name: str, entry: Any) -> None:
        name = self.time if name in self._time_names else name
        known = [*self.required, *self.optional, *(f"{u}_actual" for u in self.inputs)]
        if name not in known:
            raise ModelError(f"columns.{name} is no signal of the model: {suggestion(name, known)}")
        options = dict(entry) if isinstance(entry, Mapping) else {"from": entry}
        text, unwrap = options.pop("from", None), options.pop("unwrap", False)
        if name == self.time:
            self.time_unit, self.period = options.pop("unit", None), options.pop("period", None)
        valid_period = isinstance(unwrap, int | float) and 0 <= unwrap < math.inf
        if options or not isinstance(text, str | None) or not valid_period:
            raise ModelError(
                f"columns.{name} must be a header or an expression in quotes, or a table such as "
                '{ from = "yaw", unwrap = true }.'
            )
        if text is not None:
            self.texts[name] = text
        if unwrap:
            self.unwrap(name, None if unwrap is True else float(unwrap))

    def _column(self, name: str, table: Table, warnings: list[str]) -> int | None:
        reserved = {*self.required, *self.optional}
        found = matches(name, table.headers, reserved)
        if len(found) > 1:
            listed = " and ".join(f"{i + 1} ({table.headers[i].strip()!r})" for i in found)
            raise DataError(
                f"{table.header_place}: duplicate columns {listed} all match {name!r}. Rename or "
                "remove one."
            )
        if not found:
            return None
        warnings += [
            f"{table.header_place}: read {name!r} from column {found[0] + 1}, and ignored the "
            f"similar column {i + 1} ({header.strip()!r})."
            for i, header in enumerate(table.headers)
            if i != found[0]
            and loose(header) == loose(name)
            and not matches(header, [*reserved - {name}])
        ]
        return found[0]

    def _mapped(self, name: str, table: Table, warnings: list[str]) -> Source:
        text = self.texts[name]
        if (column := self._column(text.strip("`"), table, warnings)) is not None:
            return Source({name: column})
        columns: dict[str, int] = {}

        def variable(match: re.Match[str]) -> str:
            header = match[1] or match[2]
            if match[2] and (header in self.constants or header == "pi"):
                return header
            if (column := self._column(header, table, warnings)) is None:
                header = text if re.fullmatch(r"[\w ]+", text) else header
                raise DataError(
                    f"{table.header_place}: No column {header!r}, which columns.{name} uses: "
                    f"{suggestion(header, table.headers)}"
                )
            columns[f"column_{column + 1}"] = column
            return f"column_{column + 1}"

        rewritten = _REFERENCE.sub(variable, text)
        try:
            return Source(columns, parse(rewritten, tuple(columns), self.constants))
        except ModelError as error:
            raise ModelError(f"columns.{name} = {text!r}: {error}") from None
