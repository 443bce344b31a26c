"""What the user knows about the system: the paper's side information."""

import codecs
import copy
import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from datatanumba._base import checks as check
from datatanumba._base.errors import ModelError
from datatanumba._base.limits import MAX_INPUTS, MAX_STATES
from datatanumba._modelling.entry import Entry, EntryReader
from datatanumba._modelling.expression import evaluate
from datatanumba._modelling.tape import Tape
from datatanumba._modelling.unknowns import number
from datatanumba.box import Box

__all__ = ["Model"]

FORMAT = 1
_MAX_FILE_BYTES = 4 << 20
_KEYS = (
    "format", "states", "inputs", "constants", "domain", "f", "G", "noise", "disturbance", "lag",
    "columns", "calibration", "angles", "delay",
)  # fmt: skip

_Table = Mapping[str, Any] | None


class Model:
    """Side information on `xdot = f(x) + G(x) u`. docs/modelling.md describes every key.

    The arguments have the same nesting as a model file. A model never changes.

    Raises
    ------
    ModelError
        For any mistake, naming the field.
    """

    def __init__(
        self,
        states: Sequence[str],
        inputs: _Table = None,
        f: _Table = None,
        G: _Table = None,
        *,
        constants: _Table = None,
        domain: _Table = None,
        noise: _Table = None,
        disturbance: _Table = None,
        lag: _Table = None,
        columns: _Table = None,
        calibration: _Table = None,
        angles: Sequence[str] = (),
        delay: float = 0.0,
    ) -> None:
        self._states = check.names(states, "states", MAX_STATES)
        limits = check.table(inputs, "inputs", None, "input name, each with [lo, hi]")
        self._inputs = check.names(list(limits), "inputs", MAX_INPUTS)
        values = check.table(constants, "constants", None, "name")
        if not self._states:
            raise ModelError("states is empty; name at least one state")
        check.names([*self._states, *self._inputs, *values], "states, inputs and constants")
        self._spec: dict[str, Any] = {
            "states": list(self._states),
            "inputs": {k: check.pair(v, f"inputs.{k}", finite=True) for k, v in limits.items()},
            "constants": {k: check.number(v, f"constants.{k}") for k, v in values.items()},
            "domain": check.each(
                domain, "domain", self._states + self._inputs, "state", check.pair
            ),
        }
        self._entries: dict[tuple[int, int], Entry] = {}  # By column and row.
        self._spec |= self._read_entries(f, G) | {
            "noise": self._noise(noise),
            "disturbance": self._by_state(disturbance, "disturbance", check.non_negative),
            "lag": self._by_input(lag, "lag", self._lag),
            "angles": check.some_of(angles, "angles", self._states),
            "delay": check.non_negative(delay, "delay"),
            "calibration": copy.deepcopy(check.table(calibration, "calibration", None)),
            "columns": copy.deepcopy(check.table(columns, "columns", None)),
        }
        self._check_angles()
        self._coefficients, self._slopes = number(self._entries, self._states, len(self._inputs))
        self._known = {at: e.known for at, e in self._entries.items() if e.known is not None}
        terms = {(each.slot, each.row): each.term.node for each in self._coefficients}
        self._tape = Tape(self._states, self._known | terms)

    @classmethod
    def from_dict(cls, spec: Mapping[str, Any]) -> "Model":
        """Build a model from the nested tables of a model file."""
        tables = check.table(spec, "the model", _KEYS)
        version = tables.pop("format", FORMAT)
        if version != FORMAT:
            raise ModelError(f"the model has format {version!r}; this release reads {FORMAT}")
        if "states" not in tables:
            raise ModelError('the model has no states; add a line such as states = ["x", "v"]')
        return cls(**tables)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a model file. Errors start with its path."""
        spec = read_toml(path)
        try:
            return cls.from_dict(spec)
        except ModelError as error:
            raise ModelError(f"{os.fspath(path)}: {error}") from None

    def to_dict(self) -> dict[str, Any]:
        """Return a copy of the model as nested tables, which `from_dict` accepts."""
        return {key: copy.deepcopy(value) for key, value in self._spec.items() if value}

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order of every state vector."""
        return self._states

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs, in the order of every input vector."""
        return self._inputs

    @property
    def input_limits(self) -> Box:
        """The paper's U."""
        return Box(*np.reshape(list(self._spec["inputs"].values()), (-1, 2)).T)

    @property
    def angles(self) -> tuple[str, ...]:
        """The states, in radians, whose measurement may wrap."""
        return tuple(self._spec["angles"])

    @property
    def delay(self) -> float:
        """The seconds from a command until it acts."""
        return float(self._spec["delay"])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_dict, (self.to_dict(),)

    def __deepcopy__(self, memo: Any) -> "Model":
        return self

    def __repr__(self) -> str:
        return f"Model(states={list(self._states)}, inputs={list(self._inputs)})"

    def _by_state(self, value: Any, where: str, read: Callable[[Any, str], Any]) -> dict[str, Any]:
        return check.each(value, where, self._states, "state", read)

    def _by_input(self, value: Any, where: str, read: Callable[[Any, str], Any]) -> dict[str, Any]:
        return check.each(value, where, self._inputs, "input", read)

    def _noise(self, noise: Any) -> dict[str, Any]:
        kinds = check.table(noise, "noise", ("state", "derivative", "input"))
        return {
            kind: (self._by_input if kind == "input" else self._by_state)(
                bounds, f"noise.{kind}", check.non_negative
            )
            for kind, bounds in kinds.items()
        }

    def _lag(self, value: Any, where: str) -> float | list[float] | dict[str, Any]:
        if not isinstance(value, Mapping):
            return _time_constant(value, where)
        lag = check.table(value, where, ("time_constant", "squared"))
        squared = lag.get("squared", False)
        if not isinstance(squared, bool):
            raise ModelError(f"{where}.squared must be true or false, not {squared!r}")
        if squared and self._spec["inputs"][where.removeprefix("lag.")][0] < 0:
            raise ModelError(f"{where} is squared, so the input's lower limit must not be negative")
        constant = _time_constant(lag.get("time_constant"), f"{where}.time_constant")
        return {"time_constant": constant, "squared": squared}

    def _check_angles(self) -> None:
        """A fully known entry must repeat in every angle that can go all the way round."""
        places = {name: 0.1 + np.arange(5) * 0.37 + 0.01 * p for p, name in enumerate(self._states)}
        for entry in self._entries.values():
            if entry.known is None or entry.terms or entry.free:
                continue
            for angle in (name for name in self.angles if name not in self._spec["domain"]):
                turned = evaluate(entry.known, places | {angle: places[angle] + 2 * np.pi})
                if not np.allclose(turned, evaluate(entry.known, places), 1e-6, 1e-9, True):
                    raise ModelError(
                        f"{entry.name}.known changes when {angle} makes a whole turn, so {angle} "
                        "cannot be one of the angles; take it out, and pass it unwrapped"
                    )

    def _read_entries(self, f: Any, G: Any) -> dict[str, Any]:
        """Fill `_entries`, and return the checked tables."""
        reader = EntryReader(self._states, self._spec["constants"], self._spec["domain"])

        def read(value: Any, where: str, j: int, state: str) -> dict[str, Any]:
            entry = self._entries[j, self._states.index(state)] = reader.read(value, where)
            return entry.spec

        tables: dict[str, Any] = {"f": {}, "G": {}}
        for state, value in check.table(f, "f", self._states, "state").items():
            tables["f"][state] = read(value, f"f.{state}", 0, state)
        for state, row in check.table(G, "G", self._states, "state").items():
            tables["G"][state] = {
                name: read(value, f"G.{state}.{name}", 1 + self._inputs.index(name), state)
                for name, value in check.table(row, f"G.{state}", self._inputs, "input").items()
            }
        return tables


def _time_constant(value: Any, where: str) -> float | list[float]:
    """Read a number, or the range `[lo, hi]` of an unknown one."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [check.non_negative(end, where) for end in check.pair(value, where, finite=True)]
    return check.non_negative(value, where)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a TOML file as editors save it: with a byte-order mark, in UTF-16, any line ending."""
    with Path(path).open("rb") as file:
        data = file.read(_MAX_FILE_BYTES + 1)
    if len(data) > _MAX_FILE_BYTES:
        raise ModelError(f"{os.fspath(path)} is larger than the limit of 4 MiB for a model file")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"{os.fspath(path)}, line {line}: not UTF-8; save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{os.fspath(path)} is not valid TOML: {error}") from None
