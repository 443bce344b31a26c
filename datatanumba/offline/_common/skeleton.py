"""Models with blanks, which `calibrate` fills in."""

import copy
import os
from collections.abc import Iterator, Mapping
from typing import Any

from datatanumba import Model, ModelError
from datatanumba.model import read_toml

ModelLike = Model | str | os.PathLike[str] | Mapping[str, Any]
Key = tuple[str, ...]
Values = dict[Key, Any]

ESTIMATE = "estimate"
STEEPEST = 1e12  # As a stand-in, this contradicts no gradient bound.
_UNKNOWN_PART = {"depends_on", "bounds", "region", "gradient"}
_BOUND_TABLES = (("noise", "state"), ("noise", "derivative"), ("noise", "input"), ("disturbance",))


def lookup(tree: Any, key: Key) -> Any:
    """Return the value at a path of nested tables, or None."""
    for name in key:
        tree = tree.get(name) if isinstance(tree, Mapping) else None
    return tree


def assign(tree: dict[str, Any], key: Key, value: Any) -> None:
    """Set the value at a path of nested tables."""
    for name in key[:-1]:
        tree = tree.setdefault(name, {})
    tree[key[-1]] = value


def filled(tree: dict[str, Any], values: Mapping[Key, Any]) -> dict[str, Any]:
    """Return a copy of a model's tables with more values."""
    tree = _copied(tree)
    for key, value in values.items():
        assign(tree, key, value)
    return tree


class Skeleton:
    """A model file in which values may be left to estimate.

    `draft` is a valid model with a stand-in at each of the `blanks`.
    """

    def __init__(self, model: ModelLike) -> None:
        self.label = "the model"
        if isinstance(model, Model):
            tables = model.to_dict()
        elif isinstance(model, Mapping):
            tables = _copied(model)
        elif isinstance(model, str | os.PathLike):
            tables, self.label = read_toml(model), str(model)
        else:
            raise ModelError(f"a model is a Model, a path or a dictionary, not {model!r:.60}.")
        inputs = tables.get("inputs")
        if isinstance(inputs, list) and all(isinstance(name, str) for name in inputs):
            tables["inputs"] = dict.fromkeys(inputs, ESTIMATE)
        stand_ins = dict(_stand_ins(tables))
        self.blanks = set(stand_ins)
        self.draft = filled(tables, stand_ins)
        try:
            self.model = Model.from_dict(self.draft)
        except ModelError as error:
            raise ModelError(f"{self.label}: {error}") from None

    def stated(self, key: Key) -> Any:
        """What the user gave for `key`, or None."""
        return None if key in self.blanks else lookup(self.draft, key)


def model_dict(model: ModelLike) -> dict[str, Any]:
    """The checked tables of a model, which may have blanks."""
    return Skeleton(model).draft


def complete_model(model: ModelLike) -> Model:
    """Load a model that must have no blanks."""
    if isinstance(model, Model):
        return model
    skeleton = Skeleton(model)
    if skeleton.blanks:
        raise ModelError(
            f"{skeleton.label} leaves {'.'.join(min(skeleton.blanks))} open. State it, or let "
            "`datatanumba calibrate MODEL LOG --out FILE` estimate it."
        )
    return skeleton.model


def _copied(tree: Any) -> Any:
    """Unlike `deepcopy`, this parts entries that share one table, so that each gets its values."""
    if isinstance(tree, Mapping):
        return {name: _copied(item) for name, item in tree.items()}
    return copy.deepcopy(tree)


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() in (ESTIMATE, "?")


def _children(tables: Any, key: Key) -> Iterator[tuple[Key, Any]]:
    table = lookup(tables, key)
    for name, value in table.items() if isinstance(table, Mapping) else ():
        yield (*key, name), value


def _stand_ins(tables: dict[str, Any]) -> Iterator[tuple[Key, Any]]:
    entries = list(_children(tables, ("f",)))
    for row, _ in _children(tables, ("G",)):
        entries += _children(tables, row)
    for key, entry in entries:
        if isinstance(entry, Mapping):
            implied = not entry.keys() & {"known", "terms"} or bool(_UNKNOWN_PART & entry.keys())
            implied &= "curvature" not in entry
            if _is_blank(entry.get("lipschitz", ESTIMATE if implied else None)):
                yield (*key, "lipschitz"), STEEPEST
            for place, value in [
                *_children(tables, (*key, "lipschitz")),
                ((*key, "curvature"), entry.get("curvature")),
            ]:
                if _is_blank(value):
                    yield place, STEEPEST
    if _is_blank(tables.get("delay")):
        yield ("delay",), 0.0
    stand_ins: list[tuple[Key, Any]] = [(("inputs",), [-1.0, 1.0]), (("lag",), 1.0)]
    for table, stand_in in stand_ins + [(table, 0.0) for table in _BOUND_TABLES]:
        for key, value in _children(tables, table):
            if _is_blank(value):
                is_squared = table == ("inputs",) and lookup(tables, ("lag", key[1], "squared"))
                yield key, [0.0, 1.0] if is_squared else stand_in
            elif table == ("lag",) and _is_blank(lookup(value, ("time_constant",))):
                yield (*key, "time_constant"), stand_in
