"""Excel workbooks, read as the text that a sheet would export."""

import csv
import datetime
import io
import warnings
from collections.abc import Collection
from itertools import islice
from pathlib import Path
from typing import Any

from datatanumba import DataError

from ..._common.names import loose
from ..table import check_rows, check_unpacked, damage, library

_KIND = "Excel workbook"
_HEADER_ROWS = 100


def sheet_as_text(path: Path, wanted: Collection[str], sheet: str | None) -> tuple[str, bytes]:
    """Return the name of the sheet that holds the log, and its cells as UTF-8 with tabs."""
    openpyxl = library("openpyxl", path, f"an {_KIND}", "excel")
    remedy = "Export it as CSV, or save it again."
    with (
        damage(path, _KIND, remedy),
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),
    ):
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        for each in sheets:
            each.reset_dimensions()  # Some writers state a wrong size.
        chosen = _choose(path, sheets, wanted, sheet)
        text = io.StringIO()
        writer, width = csv.writer(text, delimiter="\t", lineterminator="\n"), 0
        for number, row in enumerate(chosen.iter_rows(values_only=True)):
            check_rows(path, number)
            check_unpacked(path, text.tell())
            width = max(width, len(row))
            writer.writerow([*map(_cell, row), *[""] * (width - len(row))])
    return chosen.title, text.getvalue().encode("utf-8-sig", "replace")


def _choose(path: Path, sheets: list[Any], wanted: Collection[str], name: str | None) -> Any:
    if name is None:
        keys = set(map(loose, wanted))
        hits = [_most_names_in_a_row(sheet, keys) for sheet in sheets]
        fitting = [sheet for sheet, n in zip(sheets, hits, strict=True) if n == max(hits)]
        if len(fitting) == 1 or max(hits) == 0:
            return fitting[0]
        problem, sheets = "several sheets could be the log", fitting
    else:
        for sheet in sheets:
            if sheet.title == name:
                return sheet
        problem = f"there is no sheet {name!r}"
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    raise DataError(f"{path}: {problem}. Choose one of {titles} with --sheet.")


def _most_names_in_a_row(sheet: Any, keys: set[str]) -> int:
    rows = islice(sheet.iter_rows(values_only=True), _HEADER_ROWS)
    return max(
        (len(keys & {loose(c) for c in row if isinstance(c, str)}) for row in rows), default=0
    )


def _cell(value: Any) -> str:
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    return (
        "" if value is None else " ".join(str(+value if isinstance(value, bool) else value).split())
    )
