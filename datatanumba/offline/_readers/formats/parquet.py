"""Parquet files, of which only the columns in use are read."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..table import MAX_ARRAY_FIELD, check_rows, check_unpacked, damage, library
from .arrays import ArrayTable

_KIND = "Parquet file"


def open_parquet(path: Path) -> ArrayTable:
    """A struct's fields are `name.field`, and a list's items `name[0]`."""
    parquet = library("pyarrow.parquet", path, f"a {_KIND}", "parquet")
    columns = {}
    with damage(path, _KIND), parquet.ParquetFile(path) as file:
        check_rows(path, file.metadata.num_rows)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_unpacked(path, sum(group.total_byte_size for group in groups))
        for batch in file.iter_batches(batch_size=16):
            for name, sample in zip(batch.schema.names, batch.columns, strict=True):
                for suffix, steps in _leaves(sample).items():
                    columns[name + suffix] = partial(_load, parquet, path, name, steps)
            break
        else:
            return ArrayTable(dict.fromkeys(file.schema_arrow.names, np.empty(0)), str(path))
    return ArrayTable(columns, str(path))


def _leaves(sample: Any) -> dict[str, tuple[str | int, ...]]:
    """The name of each scalar within a column, and the way to it."""
    from pyarrow import compute, types

    steps: list[str | int] = []
    if types.is_struct(sample.type):
        steps = [field.name for field in sample.type]
    elif types.is_nested(sample.type) and hasattr(sample, "value_lengths"):
        length = compute.min(sample.value_lengths()).as_py() or 0
        steps = list(range(length if length <= MAX_ARRAY_FIELD else 0))
    leaves = {
        (f".{step}" if isinstance(step, str) else f"[{step}]") + suffix: (step, *rest)
        for step in steps
        for suffix, rest in _leaves(_part(sample, step)).items()
    }
    return leaves or {"": ()}


def _part(column: Any, step: str | int) -> Any:
    from pyarrow import compute

    return (compute.struct_field if isinstance(step, str) else compute.list_element)(column, step)


def _load(parquet: Any, path: Path, name: str, steps: tuple[str | int, ...]) -> np.ndarray:
    from pyarrow import types

    with damage(path, _KIND), parquet.ParquetFile(path) as file:
        column = file.read([name]).column(name)
        for step in steps:
            column = _part(column, step)
        if types.is_boolean(column.type) or types.is_decimal(column.type):
            column = column.cast("float64")
        return np.asarray(column.to_numpy())
