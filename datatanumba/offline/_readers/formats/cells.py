"""Turn the text of one column into numbers, without guessing."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from decimal import Decimal, InvalidOperation

import numpy as np

from datatanumba import DataError

from ..._common.basics import Array
from ..table import EPOCH

_EMPTY = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "null", "none", "nat", "nan(ind)", "-nan(ind)"}
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d{8}T\d")
_CLOCK = re.compile(r"\d\d:\d\d:\d\d")
_OTHER = {".": ",", ",": "."}
_GROUPED = {mark: rf" *[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in _OTHER}
# A cell whose mark cannot be a thousands separator, such as 0,125 or 1,5.
_DECIMAL = {mark: re.compile(rf"^(?!{_GROUPED[mark]} *$).*[{mark}]", re.M) for mark in _OTHER}


def is_empty(text: str) -> bool:
    """Whether a cell says that it has no value."""
    return text.strip().casefold() in _EMPTY


def is_value(text: str) -> bool:
    """Whether a cell holds a number or a timestamp."""
    try:
        float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return _is_timestamp(text.strip())
    return True


def _is_timestamp(text: str) -> bool:
    return bool(_DATE.match(text) or _CLOCK.match(text))


class NumberColumn:
    """Parses one column block by block and remembers which decimal marks it met."""

    def __init__(self, locate: Callable[[int], str], decimal: str | None) -> None:
        self._locate = locate
        self._decimal = decimal
        self.proven: set[str] = set()
        # For each mark that so far only stood where a thousands separator could: a line and cell.
        self.doubtful: dict[str, tuple[int, str]] = {}

    def parse(self, cells: Sequence[str], lines: Sequence[int]) -> Array:
        """Return the numbers, NaN for empty cells. Raises DataError for text."""
        joined = "\n".join(cells)
        if self._decimal is None:
            self._note_marks(joined, cells, lines)
        if "_" not in joined and _OTHER.get(self._decimal or "", "_") not in joined:
            texts = [cell.replace(",", ".") for cell in cells] if "," in joined else cells
            try:
                return np.fromiter(map(float, texts), np.float64, len(cells))
            except ValueError:
                pass
        return np.array([self._number(*pair) for pair in zip(cells, lines, strict=True)])

    def ambiguity(self, mark: str) -> DataError:
        """The error for a mark that could be decimal or group thousands."""
        line, cell = self.doubtful[mark]
        return DataError(
            f"{self._locate(line)}: in {cell.strip()!r} the {mark!r} may be a decimal mark or a "
            "thousands separator. Name the decimal mark with --decimal point or --decimal comma."
        )

    def _note_marks(self, joined: str, cells: Sequence[str], lines: Sequence[int]) -> None:
        for mark in _OTHER:
            if mark in self.proven or mark not in joined:
                continue
            if _DECIMAL[mark].search(joined):
                self.proven.add(mark)
                self.doubtful.pop(mark, None)
            elif mark not in self.doubtful:
                first = next(i for i, cell in enumerate(cells) if mark in cell)
                self.doubtful[mark] = lines[first], cells[first]

    def _plain(self, cell: str) -> str:
        text = cell.strip().replace("−", "-")
        if self._decimal and (group := _OTHER[self._decimal]) in text:
            if not re.fullmatch(rf"{_GROUPED[group]}(?:[{self._decimal}]\d*)?", text):
                raise ValueError(text)
            text = text.replace(group, "")
        if "_" in text:
            raise ValueError(text)
        return text.replace(",", ".")

    def _number(self, cell: str, line: int) -> float:
        if is_empty(cell):
            return np.nan
        try:
            return float(self._plain(cell))
        except ValueError:
            remedy = "Correct the cell, or empty it to skip the row."
            if re.fullmatch(r"[-+]?\d+([.,]\d+){2,}", cell.strip()):
                remedy = "For thousands separators, give --decimal point or --decimal comma."
            elif re.match(r"\d+[/.]\d+[/.]\d+ ", cell.strip()):
                remedy = "Write dates in ISO 8601, as in 2024-02-01T12:00:00.25."
            raise DataError(
                f"{self._locate(line)}: {cell.strip()[:40]!r} is not a number. {remedy}"
            ) from None


class TimeColumn(NumberColumn):
    """Also reads ISO 8601, and subtracts an epoch before rounding to a float loses digits."""

    origin = 0.0
    dated = False
    _first: datetime | Decimal | None = None

    def parse(self, cells: Sequence[str], lines: Sequence[int]) -> Array:
        """Return the times, less `origin`."""
        if self._first is None:
            self._start(cells, lines)
        if isinstance(self._first, datetime):
            pairs = zip(cells, lines, strict=True)
            return np.array([self._since(self._first, *pair) for pair in pairs])
        values = super().parse(cells, lines)
        if self._first:
            for i in np.flatnonzero(np.isfinite(values)).tolist():
                values[i] = Decimal(self._plain(cells[i])) - self._first
        return values

    def _start(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        for cell, line in zip(cells, lines, strict=True):
            if _is_timestamp(cell.strip()):
                self._first = moment = self._moment(cell, line)
                self.origin = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
                self.dated = True
                return
            if np.isfinite(value := self._number(cell, line)):
                try:
                    self._first = Decimal(self._plain(cell) if abs(value) >= EPOCH else 0)
                except InvalidOperation:
                    self._first = Decimal(value)
                self.origin = float(self._first)
                return

    def _moment(self, cell: str, line: int) -> datetime:
        text = cell.strip()
        try:
            return datetime.fromisoformat(f"1970-01-01T{text}" if _CLOCK.match(text) else text)
        except ValueError:
            raise DataError(
                f"{self._locate(line)}: {text[:40]!r} is not an ISO 8601 time such as "
                "2024-02-01T12:00:00.25."
            ) from None

    def _since(self, first: datetime, cell: str, line: int) -> float:
        if is_empty(cell) or cell.strip().casefold() == "nan":
            return np.nan
        moment = self._moment(cell, line)
        if (moment.tzinfo is None) != (first.tzinfo is None):
            raise DataError(f"{self._locate(line)}: some times have a time zone and some do not.")
        return (moment - first).total_seconds()


def check_decimal_marks(columns: Iterable[NumberColumn], delimiter: str) -> None:
    """Raise DataError unless the rest of the file shows that cells like `1,234` are decimal."""
    columns = list(columns)
    proven = set().union(*(column.proven for column in columns))
    seen = proven.union(*(column.doubtful for column in columns))
    for column in columns:
        for mark in column.doubtful:
            customary = mark == "." or delimiter == ";"
            if _OTHER[mark] in (proven if mark in proven else seen) or not (
                customary or mark in proven
            ):
                raise column.ambiguity(mark)
