"""Delimited text, as loggers and spreadsheets save it."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, BinaryIO, TextIO
from warnings import catch_warnings

import numpy as np

from datatanumba import DataError

from ..._common.names import loose, split_unit
from ..._common.progress import progress_bar
from ..clock import is_clock_name
from ..table import MAX_COLUMNS, MAX_LINE_BYTES, Cells, Request, check_rows, place
from .cells import NumberColumn, TimeColumn, check_decimal_marks, is_empty, is_value

_SNIFFED_BYTES = 2**16
_PREAMBLE_LINES = 1000
_LONG, _PLAIN_CELLS = 5000, 200_000
_BLOCK_CELLS = 20_000  # Few enough to stay in the cache while they are read column by column.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|```)")
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

Block = tuple[list[list[str]], list[int]]


class TextTable:
    """A CSV or TSV file. The header is the line above the data with the most `wanted` names."""

    row_word = "line"

    def __init__(
        self,
        label: str,
        opener: Callable[[], BinaryIO],
        wanted: Collection[str],
        encoding: str | None,
        decimal: str | None,
        progress: bool,
        delimiters: str = ",;\t| ",
    ) -> None:
        self.label, self._opener, self._delimiters = label, opener, delimiters
        self._decimal, self._progress = decimal, progress
        with opener() as file:
            self._encoding = text_encoding(label, file.read(_SNIFFED_BYTES), encoding)
        self._line_count, self._ends_in_newline = self._measure()
        with self._open() as file:
            preamble = list(islice(file, _PREAMBLE_LINES))
        self._skip, self._delimiter, self.headers = self._find_header(preamble, wanted)
        self.header_place = place(self, self._skip)
        if len(self.headers) > MAX_COLUMNS:
            raise DataError(f"{self.header_place}: over the limit of {MAX_COLUMNS:,} columns.")
        self._named = max(i for i, header in enumerate(self.headers) if header.strip()) + 1
        self._header_row = list(self.headers)
        self._take_units_row(preamble)

    def read(self, request: Request) -> Cells:
        """Read the requested columns, holding only one block of text at a time."""
        return self._read_plain(request) or self._read_any(request)

    def _read_plain(self, request: Request) -> Cells | None:
        """Read a file of nothing but full rows of numbers, several times faster. None otherwise."""
        rows = self._line_count - self._skip
        if (
            self._delimiter == " "
            or self._decimal == ","
            or not self._ends_in_newline
            or rows < _LONG
        ):
            return None
        cells = Cells(
            {c: np.empty(rows) for c in request.columns}, np.arange(rows) + self._skip + 1
        )
        clock = TimeColumn(partial(place, self, column=request.time), self._decimal)
        with self._open() as file, progress_bar("reading", rows, self._progress, "line") as bar:
            remaining, size = islice(file, self._skip, None), 0
            while lines := list(islice(remaining, _PLAIN_CELLS // len(self.headers) + 1)):
                try:
                    with catch_warnings(action="ignore"):  # NumPy remarks on empty lines.
                        table = np.loadtxt(lines, delimiter=self._delimiter, comments=None, ndmin=2)
                except ValueError:
                    return None
                if table.shape != (len(lines), len(self.headers)):
                    return None
                block = slice(size, size + len(lines))
                if (j := request.time) is not None:  # An epoch has more digits than a float.
                    texts = [line.split(self._delimiter, j + 1)[j].strip() for line in lines]
                    table[:, j] = clock.parse(texts, cells.lines[block].tolist())
                for column, values in cells.values.items():
                    values[block] = table[:, column]
                size = block.stop
                bar.update(len(lines))
        cells.origin = clock.origin
        return cells

    def _read_any(self, request: Request) -> Cells:
        parsers = {
            column: (TimeColumn if column == request.time else NumberColumn)(
                partial(place, self, column=column), self._decimal
            )
            for column in sorted(request.columns)
        }
        values = {column: np.empty(self._line_count) for column in parsers}
        all_lines = np.empty(self._line_count, np.int64)
        warnings: list[str] = []
        size = 0
        with progress_bar("reading", self._line_count, self._progress, "line") as bar:
            for rows, lines in self._blocks(request, warnings):
                block = slice(size, size + len(rows))
                for column, parser in list(parsers.items()):
                    try:
                        values[column][block] = parser.parse([row[column] for row in rows], lines)
                    except DataError:
                        if not request.lenient:
                            raise
                        del parsers[column], values[column]
                all_lines[block] = lines
                size = block.stop
                bar.update(len(rows))
        if not request.lenient:
            check_decimal_marks(parsers.values(), self._delimiter)
        cells = Cells({c: v[:size] for c, v in values.items()}, all_lines[:size])
        cells.skipped, cells.warnings = len(warnings), warnings
        for parser in parsers.values():
            if isinstance(parser, TimeColumn):
                cells.origin, cells.in_seconds = parser.origin, parser.dated
        return cells

    def _open(self) -> TextIO:
        # An undecodable byte matters only in a cell that is used, and there it is "not a number".
        return io.TextIOWrapper(self._opener(), encoding=self._encoding, errors="replace")

    def _measure(self) -> tuple[int, bool]:
        """Count the lines, and refuse a file beyond the limits before parsing any of it."""
        lines = pending = 0
        with self._open() as file:
            while text := file.read(MAX_LINE_BYTES):
                first = text.find("\n")
                if pending + (len(text) if first < 0 else first) > MAX_LINE_BYTES:
                    raise DataError(
                        f"{place(self, lines + 1)}: longer than the limit of "
                        f"{MAX_LINE_BYTES:,} characters."
                    )
                pending = pending + len(text) if first < 0 else len(text) - text.rfind("\n") - 1
                lines += text.count("\n")
                check_rows(self.label, lines - _PREAMBLE_LINES)
        return lines + (pending > 0), pending == 0

    def _find_header(self, lines: list[str], wanted: Collection[str]) -> tuple[int, str, list[str]]:
        keys = {loose(name) for name in wanted}
        best: tuple[int, str, list[str]] | None = None
        best_score = (0, 0)
        for number, line in enumerate(lines, 1):
            if best and _is_data_under(best[2], _split(line, best[1]), keys):
                break
            text = _COMMENT.sub("", line, 1) if _COMMENT.match(line) else line
            for delimiter in self._delimiters:
                cells = _split(text, delimiter)
                hits = len({loose(c) for c in cells[: MAX_COLUMNS + 1] if _is_wanted(c, keys)})
                # Prose splits at spaces too, so a line counts only if data of its shape follows.
                shaped = hits and _data_follows(lines[number : number + 20], delimiter, cells)
                score = (int(shaped), hits)
                if hits and (
                    score > best_score or (score == best_score and best and best[0] < number)
                ):
                    best, best_score = (number, delimiter, cells), score
        return best or self._header_without_known_names(lines)

    def _header_without_known_names(self, lines: list[str]) -> tuple[int, str, list[str]]:
        """Find the likeliest header, so that the error can suggest its names."""
        if not any(line.strip() for line in lines):
            raise DataError(f"{self.label} is empty.")
        for number, line in enumerate(lines, 1):
            for delimiter in self._delimiters:
                cells = _split(line, delimiter)
                named = any(map(str.strip, cells)) and not any(map(is_value, cells))
                if named and _data_follows(lines[number : number + 2], delimiter, cells):
                    return number, delimiter, cells
        raise DataError(
            f"{place(self, 1)}: found no header that names the columns, such as 't,x,u', above "
            "rows of numbers."
        )

    def _take_units_row(self, lines: list[str]) -> None:
        """Move a row of units below the header into the headers."""
        cells = _split(lines[self._skip], self._delimiter) if self._skip < len(lines) else []
        units = [cell.strip().strip("[]()") for cell in cells]
        if (
            self._named <= len(cells) <= len(self.headers)
            and not all(map(is_empty, cells))
            and not any(is_value(unit) and unit != "1" for unit in units)
            and any(unit and not is_value(unit) for unit in units)
            and not _COMMENT.match(cells[0])
        ):
            for i, unit in enumerate(units):
                if unit and unit != "1" and not split_unit(self.headers[i])[1]:
                    self.headers[i] = f"{self.headers[i].strip()} [{unit}]"
            self._skip += 1

    def _blocks(self, request: Request, warnings: list[str]) -> Iterator[Block]:
        """Yield rows that have every named cell, with their line numbers."""
        rows: list[list[str]] = []
        lines: list[int] = []
        block_rows = max(_BLOCK_CELLS // len(self.headers), 200)
        short: tuple[int, int] | None = None
        for line, row in self._rows():
            if short:
                raise self._wrong_length(*short)
            if len(row) < self._named:
                short = line, len(row)
                continue
            if len(row) > len(self.headers) and "".join(row[len(self.headers) :]).strip():
                raise self._wrong_length(line, len(row))
            if len(rows) == block_rows:
                # The last rows stay, to judge the file's last line against.
                yield rows[:-50], lines[:-50]
                rows, lines = rows[-50:], lines[-50:]
            rows.append(row)
            lines.append(line)
        unfinished = lines and lines[-1] == self._line_count and not self._ends_in_newline
        if unfinished and _is_cut(rows, request.columns):
            short = lines.pop(), len(rows.pop())
        if short:
            warnings.append(f"{place(self, short[0])}: skipped 1 half-written last line.")
        if rows:
            yield rows, lines

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield every row below the header that is neither empty nor a comment."""
        with self._open() as file:
            reader = _reader(islice(file, self._skip, None), self._delimiter)
            line = self._skip + 1
            try:
                for row in reader:
                    end = self._skip + reader.line_num
                    if line < end == self._line_count and self._swallowed_the_rest(row[-1]):
                        raise csv.Error
                    # The first test spares ordinary rows the slower two.
                    if (row and row[0][-1:].isdigit() and row[0][0] not in "#%/ ") or (
                        "".join(row).strip(" \t\0\x1a\xa0")
                        and not _COMMENT.match(row[0])
                        and row != self._header_row  # As where runs were joined into one file.
                    ):
                        yield line, row
                    line = end + 1
            except csv.Error:
                raise DataError(
                    f"{place(self, line)}: a quote is never closed, or a cell is too long."
                ) from None

    def _swallowed_the_rest(self, cell: str) -> bool:
        return cell.endswith("\n") if self._ends_in_newline else "\n" in cell

    def _wrong_length(self, line: int, length: int) -> DataError:
        if length < self._named:
            return DataError(
                f"{place(self, line, length)}: the row ends after {length} of {self._named} cells."
            )
        hint = " With decimal commas, separate cells by semicolons." * (self._delimiter == ",")
        return DataError(
            f"{place(self, line)}, column {len(self.headers) + 1}: the row has {length} cells and "
            f"the header {len(self.headers)}.{hint}"
        )


def text_encoding(label: object, head: bytes, stated: str | None) -> str:
    """The encoding of a file that starts with `head`."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    if stated:
        try:
            "".encode(stated).decode(stated)
        except LookupError:
            raise DataError(f"unknown text encoding {stated!r}; try cp1252 or utf-8.") from None
        return stated
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 0.8 * len(high_bytes) < high_bytes.count(0) and head.count(0) < 0.6 * len(head):
            return name
    if head.rstrip(b"\0").count(0) > 2 + len(head) // 1000:
        raise DataError(
            f"{label} is not a text file, nor a log of a known format. Export it as CSV."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader([line.rstrip("\n")], delimiter), [])
    except csv.Error:
        return []


def _is_wanted(header: str, keys: Collection[str]) -> bool:
    return loose(header) in keys or is_clock_name(header)


def _is_data_under(headers: list[str], cells: list[str], keys: Collection[str]) -> bool:
    under = [cell for header, cell in zip(headers, cells, strict=False) if _is_wanted(header, keys)]
    return len(cells) > 1 and 2 * sum(map(is_value, under)) > len(under)


def _data_follows(lines: list[str], delimiter: str, headers: list[str]) -> bool:
    rows = (_split(line, delimiter) for line in lines)
    return len(headers) > 1 and any(
        len(row) >= len(headers) - 1 and sum(map(is_value, row)) > 1 for row in rows
    )


def _is_cut(rows: list[list[str]], used: Collection[int]) -> bool:
    """Whether the last cell of a file with no final line end stops in mid-number."""
    column = len(rows[-1]) - 1
    if column not in used:
        return False
    last = rows[-1][column].strip()
    if not is_value(last):
        return bool(re.fullmatch(r"[-+]?[\d.,]*([eE][-+]?)?\0*", last))
    above = [row[column].strip() for row in rows[-50:-1]]
    if len(above) < 5:
        return False
    digits = [len(re.sub(r"^[-+]?\d*", "", cell)) for cell in (*above, last)]
    # A fixed format keeps its trailing zeros. The shortest exact form varies by a few digits.
    fewest = min(digits[:-1])
    if fewest == max(digits[:-1]) and any(cell.endswith("0") for cell in above):
        return digits[-1] < fewest and len(set(above)) > 4
    return fewest > 12 and digits[-1] < fewest - 5
