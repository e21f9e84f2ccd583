"""A table of text cells, from a text file, a workbook or a pandas object."""

import csv
import difflib
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .headings import key, stem, unit_named
from .options import TableOptions
from .text import InputError, decode_text, read_bytes

MAX_ROWS = 1_100_000
MAX_COLUMNS = 5_000
HEADER_WITHIN_ROWS = 100

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

_CELLS_AT_ONCE = 20_000
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|min(imum)?|max(imum)?|count)\b",
    re.IGNORECASE,
)
_NUMERIC = re.compile(r"\s*[+-]?[\d.,][\d.,eE+\s-]*")
_CLOCK = re.compile(r"\d:\d\d")


@dataclass
class Table:
    """Cells under a header.

    Attributes:
        name: What messages call the table.
        header: The columns' headings.
        columns: Each column's cells joined by line feeds, which takes a tenth of the memory
            of separate strings. Columns of numbers from pandas stay arrays.
        lines: Where each row stands in its source.
        line_word: What the source calls such a place.
        decimal: The decimal mark, if the user named it.
        separator: The character between cells, for a text file.
        notes: What the user should know of how the table was read.
    """

    name: str
    header: list[str]
    columns: list[str | NDArray[np.float64]]
    lines: NDArray[np.int64]
    line_word: str = "line"
    decimal: str | None = None
    separator: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._spellings: list[dict[str, list[int]]] = [{}, {}, {}]
        for column, heading in enumerate(self.header):
            for index, spelling in zip(
                self._spellings, (heading, key(heading), key(stem(heading))), strict=True
            ):
                index.setdefault(spelling, []).append(column)

    def cells(self, column: int) -> list[str]:
        """One column as text."""
        content = self.columns[column]
        if isinstance(content, str):
            return content.split("\n")
        return [repr(value).removesuffix(".0") for value in content.tolist()]

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that occurs, spelled as closely as any."""
        for name in filter(key, names):
            for index, spelling in zip(self._spellings, (name, key(name), key(name)), strict=True):
                found = index.get(spelling, [])
                if len(found) > 1:
                    both = " and ".join(f'{i + 1} ("{self.header[i]}")' for i in found[:2])
                    raise InputError(
                        f'{self.name}: columns {both} could both be "{name}". Rename one.'
                    )
                if found:
                    return found[0]
        return None

    def require(self, name: str, option: str) -> int:
        """The column that the user named in `option`."""
        column = self.find(name)
        if column is None:
            close = difflib.get_close_matches(name, self.header, n=1)
            hint = f'Did you mean "{close[0]}"?' if close else self.listing()
            raise InputError(f'{self.name}: {option} "{name}" is not a column. {hint}')
        return column

    def listing(self) -> str:
        """A sentence that lists the columns."""
        shown = ", ".join(f'"{heading[:40]}"' for heading in self.header[:12])
        return f"The columns are {shown}{', ...' if len(self.header) > 12 else ''}."

    def place(self, row: int) -> str:
        """Where a row stands: "line 7"."""
        return f"{self.line_word} {self.lines[row]}"

    def fault(self, row: int, message: str) -> InputError:
        """An error that names the row."""
        return InputError(f"{self.name}, {self.place(row)}: {message}")

    def note(self, message: str) -> None:
        """Record a choice made in reading, once."""
        if (text := f"{self.name}: {message}") not in self.notes:
            self.notes.append(text)


@dataclass(frozen=True)
class Expected:
    """What a header may hold, and whether a table of bare numbers may do without one."""

    keys: Collection[str]
    bare_numbers: bool


def read_table(
    source: Any,
    options: TableOptions,
    headings: Iterable[str],
    what: str,
    *,
    bare_numbers: bool = False,
) -> Table:
    """Read a path or a pandas object.

    Args:
        source: A path, a DataFrame or a Series.
        options: How the table was saved.
        headings: Those that may occur. The row with most of them is the header, which
            also settles the separator and the sheet.
        what: What messages call a pandas object.
        bare_numbers: Accept a table without a header, and give it empty headings.
    """
    known = Expected({key(name) for name in headings} - {""}, bare_numbers)
    if isinstance(source, str | PathLike):
        data, name = read_bytes(source), Path(source).name
        if data.startswith(b"PK\x03\x04"):
            from .workbooks import read_workbook

            table = read_workbook(data, name, options.sheet, known)
        else:
            lines = _split_lines(decode_text(data, name, encoding=options.encoding), name)
            del data
            table = _from_lines(lines, name, options.separator, known)
    else:
        from .frames import read_frame

        table = read_frame(source, what)
    table.decimal = options.decimal
    return table


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuse a table past the limits."""
    if rows > MAX_ROWS:
        raise InputError(f"{name}: there are more than {MAX_ROWS:,} rows. Split the period.")
    if columns > MAX_COLUMNS:
        raise InputError(f"{name}: there are more than {MAX_COLUMNS:,} columns. Remove some.")


def find_header(head: Sequence[Row], known: Expected) -> tuple[tuple[int, int], int]:
    """How well the best header among these rows fits, and its index."""
    best, best_index = (0, 0), 0
    for index, (_, cells) in enumerate(head):
        filled = [cell.strip() for cell in cells[: MAX_COLUMNS + 1] if cell.strip()]
        words = [cell for cell in filled if len(cell) < 200 and not _is_decimal(cell)]
        hits = sum(key(cell) in known.keys or key(stem(cell)) in known.keys for cell in words)
        if hits and len(filled) == 1 and sum(map(bool, head[-1][1])) > 1:
            hits = 0  # a title such as "PV"
        if (hits, len(filled)) > best:
            best, best_index = (hits, len(filled)), index
    return best, best_index


def assemble(name: str, rows: Iterator[Row], known: Expected, line_word: str) -> Table:
    """Find the header, and keep the rows of data below it."""
    head = list(islice(rows, HEADER_WITHIN_ROWS))
    (hits, filled), at = find_header(head, known)
    if not filled:
        raise InputError(f"{name}: the file is empty.")
    if known.bare_numbers and not hits:
        start = next((i for i, (_, row) in enumerate(head) if _NUMERIC.fullmatch("".join(row))), -1)
        if 0 <= start <= at:
            head.insert(at := start, (0, ["\0"] * filled))
    raw_header = head[at][1]
    header = [" ".join(cell.split()) for cell in raw_header]
    while not header[-1]:
        header.pop()
    width = len(header)
    header = [heading.strip("\0") for heading in header]
    check_size(name, 0, width)

    body = _data_rows(chain(head[at + 1 :], rows), raw_header)
    first = list(islice(body, 1))
    if first and _is_row_of_units(first[0][1]):
        for column, unit in enumerate(first.pop()[1][:width]):
            if unit.strip():
                header[column] += f" ({unit.strip(' ()[]')})"
    table = Table(name, header, [], np.empty(0, np.int64), line_word)
    body = _without_footer(chain(first, body), table)

    lines: list[int] = []
    pieces: list[list[str]] = [[] for _ in header]
    while chunk := list(islice(body, _CELLS_AT_ONCE // width + 50)):
        lines += [line for line, _ in chunk]
        check_size(name, len(lines), width)
        even = [row[1] if len(row[1]) == width else _fit(row, table) for row in chunk]
        for piece, cells in zip(pieces, zip(*even, strict=True), strict=True):
            text = "\n".join(cells)
            if text.count("\n") >= len(cells):
                text = "\n".join(cell.replace("\n", " ") for cell in cells)
            piece.append(text)
    if not lines:
        raise InputError(
            f"{name}: there are no rows below the header on {line_word} {head[at][0]}."
        )
    table.columns = ["\n".join(piece) for piece in pieces]
    table.lines = np.array(lines)
    return table


def _split_lines(text: str, name: str) -> list[str]:
    check_size(name, text.count("\n") - HEADER_WITHIN_ROWS, 0)
    return text.split("\n")


def _from_lines(lines: list[str], name: str, separator: str | None, known: Expected) -> Table:
    if declared := _SEPARATOR_LINE.fullmatch(lines[0]):
        separator, lines[0] = separator or declared[1], ""
    if separator is None:
        head = [line[:100_000] for line in lines[:HEADER_WITHIN_ROWS]]
        present = [mark for mark in "\t;,|" if any(mark in line for line in head)]
        fits = {mark: _fit_of(head, mark, known) for mark in present}
        if not any(hits for hits, _ in fits.values()):
            fits |= {mark: fit for mark in ", " if (fit := _fit_of(head, mark, known))[0]}
        separator = max(fits, key=fits.__getitem__, default=" " if known.bare_numbers else ",")
        if present and not fits.get(separator, (0, 0))[0]:
            separator = present[0]  # Beside tabs or semicolons, commas are decimal marks.
    table = assemble(name, _split(lines, separator, name), known, "line")
    table.separator = separator
    return table


def _fit_of(head: list[str], separator: str, known: Expected) -> tuple[int, int]:
    # Line by line, so that a quotation mark that is open under this separator does no harm.
    reader = (csv.reader([line], delimiter=separator) for line in head if line.strip())
    return find_header([(0, next(row)) for row in reader], known)[0]


def _split(lines: list[str], separator: str, name: str) -> Iterator[Row]:
    if separator == " ":
        # A time of day belongs to the date before it.
        lines = [re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "\xa0", line.strip()) for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num - line > 50:
                raise csv.Error
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, line {line}: a cell does not end. Is a quotation mark left open?"
        ) from None


def _data_rows(rows: Iterable[Row], header: list[str]) -> Iterator[Row]:
    """Leave out empty rows, rules, comments and repeats of the header."""
    for row in rows:
        cells = row[1]
        if cells == header:
            continue
        if cells[0][:1].isdigit() or (
            "".join(cells).strip(" \t\xa0-=:+") and not re.match(r"#(?![A-Z/0]+[!?]?$)", cells[0])
        ):
            yield row


def _without_footer(rows: Iterable[Row], table: Table) -> Iterator[Row]:
    """Leave out totals and remarks, if no data follow them."""
    held: list[Row] = []
    for row in rows:
        if not row[1][0][:1].isdigit() and _is_remark(row[1], len(table.header)):
            held.append(row)
            continue
        if held:
            yield from held
            held = []
        yield row
    if held:
        table.note(f"the totals or remarks from {table.line_word} {held[0][0]} on were left out.")


def _is_remark(cells: list[str], width: int) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    if _SUMMARY.match(filled[0]):
        return True
    is_time = _CLOCK.search(filled[0]) and not re.match(r"\D{10}", filled[0])
    return width > 1 and len(filled) == 1 and not filled[0][0].isdigit() and not is_time


def _is_row_of_units(cells: list[str]) -> bool:
    has_unit = any(unit_named(cell) for cell in cells)
    return has_unit and not any(character.isdigit() for character in "".join(cells))


def _is_decimal(cell: str) -> bool:
    return cell.lstrip("-")[:2] in ("0.", "0,")


def _fit(row: Row, table: Table) -> list[str]:
    line, cells = row
    width = len(table.header)
    if "".join(cells[width:]).strip():
        raise InputError(
            f"{table.name}, {table.line_word} {line}: there are {len(cells)} cells under "
            f"{width} headings. Give each column a heading. If numbers have decimal commas, "
            "separate the cells by semicolons."
        )
    return cells[:width] + [""] * (width - len(cells))
