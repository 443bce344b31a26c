"""What is fixed when kernels are compiled: a size class, optional features, and index checks.

A kernel is written once and compiled for each `Build` that is asked for. Among its globals,
whatever is `PerBuild` is replaced by its value for that build: other kernels, the lane functions,
`LANES`, and each `Feature`.
"""

import os
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

from datatanumba._base.limits import MAX_INPUTS, MAX_STATES

# The most states and inputs of each size class. There are as many lanes as states.
SIZE_CLASSES = ((8, 4), (MAX_STATES, MAX_INPUTS))
# Samples go in blocks of this many lanes in every class, so that their loops are short.
BLOCK = 16
CHECK_VARIABLE = "DATATANUMBA_CHECK_INDICES"
_MOST_FEATURES = 10
CODES = 2 * len(SIZE_CLASSES) << _MOST_FEATURES

_FEATURES: list[str] = []


@dataclass(frozen=True, eq=False)
class Exact:
    """What an export fixes besides: all lengths, and records whose content is part of the code."""

    sizes: Mapping[str, int]
    width: int  # The lanes that are in use.
    frozen: frozenset[type]
    pinned: Mapping[
        tuple[type, str], int
    ]  # Flags and counts that a kernel sets, but only ever to this.


@dataclass(frozen=True)
class Build:
    """One compiled variant of the kernels."""

    lanes: int
    inputs: int
    features: frozenset[str] = frozenset()
    checked: bool = False
    exact: Exact | None = None

    @classmethod
    def fitting(cls, states: int, inputs: int) -> "Build":
        """Return the smallest build for a model. The environment says whether it checks indices."""
        size = next(size for size in SIZE_CLASSES if states <= size[0] and inputs <= size[1])
        return cls(*size, checked=os.environ.get(CHECK_VARIABLE, "") not in ("", "0"))

    @classmethod
    def from_code(cls, code: int) -> "Build":
        """Undo `code`."""
        flags, size = divmod(code, len(SIZE_CLASSES))
        features = frozenset(name for i, name in enumerate(_FEATURES) if flags >> 1 + i & 1)
        return cls(*SIZE_CLASSES[size], features, bool(flags & 1))

    def having(self, **features: bool) -> "Build":
        """Return this build with the features that are true added."""
        if unknown := features.keys() - _FEATURES:
            raise KeyError(f"no such feature: {', '.join(unknown)}")
        added = self.features | {name for name, wanted in features.items() if wanted}
        return replace(self, features=added)

    @property
    def code(self) -> int:
        """A number below `CODES` that stands for this build."""
        flags = self.checked + sum(2 << _FEATURES.index(name) for name in self.features)
        return flags * len(SIZE_CLASSES) + SIZE_CLASSES.index((self.lanes, self.inputs))

    @property
    def name(self) -> str:
        """An identifier that stands for this build."""
        words = [f"{self.lanes}x{self.inputs}", *sorted(self.features), *["checked"] * self.checked]
        return "_".join(words)

    @property
    def width(self) -> int:
        """The lanes of a `Vec`. An export may leave out those that no state or input has."""
        return self.exact.width if self.exact else self.lanes

    def size(self, name: str) -> int | None:
        """Return the length called `name`, or `None` if it is chosen at set-up."""
        fixed = {"states": self.width, "inputs": self.inputs, "columns": self.inputs + 1}
        return self.exact.sizes.get(name, fixed.get(name)) if self.exact else fixed.get(name)

    def is_frozen(self, record: type) -> bool:
        """Say whether the content of `record` is part of the code, and not of a workspace."""
        return self.exact is not None and record in self.exact.frozen


class PerBuild:
    """A global of a kernel that has a value for each build."""

    def __init__(self, make: Callable[[Build], Any]) -> None:
        self._make = make
        self._made: dict[Build, Any] = {}

    def __getitem__(self, build: Build) -> Any:
        if build not in self._made:
            self._made[build] = self._make(build)
        return self._made[build]


def feature(name: str) -> bool:
    """Declare an optional feature. What stands under `if FEATURE:` is compiled only with it."""
    if name in _FEATURES or len(_FEATURES) == _MOST_FEATURES:
        raise ValueError(f"the feature {name!r} is declared twice, or is one too many")
    _FEATURES.append(name)
    return cast(bool, PerBuild(lambda build: name in build.features))


def specialise(function: Callable[..., Any], build: Build) -> Callable[..., Any]:
    """Return a copy of `function` that sees the values of its globals for `build`."""
    scope = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(scope.get(name), PerBuild):
            scope[name] = scope[name][build]
    copy = types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__)
    # Machine code is found by name, and one process may load several builds from the cache.
    copy.__qualname__ = f"{function.__qualname__}_{build.name}"
    return copy


LANES = cast(int, PerBuild(lambda build: build.lanes))
LANE_BITS = cast(int, PerBuild(lambda build: build.lanes.bit_length() - 1))
