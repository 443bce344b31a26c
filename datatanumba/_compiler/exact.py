"""Specialise workspaces to their content, for an export.

Every length becomes a constant of the build. So does the content of each record of `Constants`
that has one value in all the workspaces: it moves to read-only memory, and LLVM drops the code
for whatever the model does not use.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from datatanumba._compiler.build import Build, Exact
from datatanumba._compiler.records import Constants, layout_of
from datatanumba._compiler.workspace import Workspace


@dataclass(frozen=True)
class Specialised:
    """The exact build, the workspaces laid out for it, and the content of its frozen records."""

    build: Build
    workspaces: list[Workspace]
    frozen: dict[type, np.ndarray]


def specialise_workspaces(
    sources: Sequence[Workspace],
    sizes: Mapping[str, int] | None = None,
    writable: Collection[type] = (),
    pinned: Mapping[tuple[type, str], int] | None = None,
    width: int | None = None,
) -> Specialised:
    """Copy `sources` into an exact build that has the features of them all.

    `sizes` shortens arrays whose content does not matter. `writable` records stay in memory.
    `pinned` and `width` are as in `Exact`.
    """
    lengths = [source.sizes | dict(sizes or {}) for source in sources]
    features = frozenset().union(*(source.build.features for source in sources))
    build = replace(sources[0].build, features=features, checked=False)
    fixed = _agreed(lengths)
    candidates = {
        record: places[0]
        for record, places in _constants(sources).items()
        if record not in writable and all(_same(places[0], other) for other in places[1:])
    }
    unfrozen = replace(build, exact=Exact(fixed, width or build.lanes, frozenset(), {}))
    frozen = frozenset(record for record in candidates if _is_flat(record, unfrozen))
    build = replace(build, exact=Exact(fixed, width or build.lanes, frozen, pinned or {}))
    return Specialised(
        build,
        [
            transfer(source, "", Workspace(source.record, build, each))
            for source, each in zip(sources, lengths, strict=True)
        ],
        {
            record: transfer(*candidates[record], Workspace(record, build)).words
            for record in frozen
        },
    )


def transfer(source: Workspace, prefix: str, target: Workspace) -> Workspace:
    """Fill `target` from the fields of `source` whose names have `prefix`, as far as they fit."""
    available = source.values()
    for name in target.values():
        if prefix + name in available:
            corner: Any = (*map(slice, target[name].shape), ...)
            target[name] = source[prefix + name][corner]
    return target


def _agreed(lengths: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """Return the lengths that have one value wherever their name is used."""
    values: dict[str, set[int]] = {}
    for each in lengths:
        for name, length in each.items():
            values.setdefault(name.rpartition(".")[2], set()).add(int(length))
    return {name: min(found) for name, found in values.items() if len(found) == 1}


def _constants(sources: Sequence[Workspace]) -> dict[type, list[tuple[Workspace, str]]]:
    found: dict[type, list[tuple[Workspace, str]]] = {}
    for source in sources:
        for name, record in source.records().items():
            if issubclass(record, Constants):
                found.setdefault(record, []).append((source, name + "."))
    return found


def _same(first: tuple[Workspace, str], second: tuple[Workspace, str]) -> bool:
    (a, at), (b, other) = first, second
    names = [name.removeprefix(at) for name in a.values() if name.startswith(at)]
    return all(a[at + name].tobytes() == b[other + name].tobytes() for name in names)


def _is_flat(record: type, build: Build) -> bool:
    """Say whether all of a record lies within it."""
    return all(
        _is_flat(field.kind, build) if field.is_record else not field.is_behind
        for field in layout_of(record, build).fields.values()
    )
