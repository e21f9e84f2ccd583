"""Which rows are the header and the data, among titles, units, comments and totals."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from powerflow_adapters.inputs.headings import key, stem, unit_named
from powerflow_adapters.inputs.tables import MAX_COLUMNS, Table, check_size
from powerflow_adapters.inputs.text import InputError

HEADER_WITHIN_ROWS = 100

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

Fit = tuple[int, bool, int]
"""A row's known headings, whether it is made of words and stands above values, and its cells."""

_CELLS_AT_ONCE = 20_000
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|min(imum)?|max(imum)?|count)\b",
    re.IGNORECASE,
)
_NUMERIC = re.compile(r"\s*[+-]?[\d.,][\d.,eE+\s-]*")
_VALUE = re.compile(
    r"\s*[+-]?(?:[\d.,' ]+(?:e[+-]?\d+)?\s*(?:%|[km]?wh?)?|inf|nan)\s*", re.IGNORECASE
)
_CLOCK = re.compile(r"\d:\d\d")


@dataclass(frozen=True)
class Expected:
    """What a header may hold, and whether a table of bare numbers may do without one."""

    keys: Collection[str]
    bare_numbers: bool


def find_header(head: Sequence[Row], known: Expected) -> tuple[Fit, int]:
    """How well the best header among these rows fits, and its index."""
    best, best_index, digit_rows = (0, False, 0), 0, 0
    for index, (_, cells) in enumerate(head):
        digit_rows = digit_rows + 1 if cells[0][:1].isdigit() else 0
        if best[0] and digit_rows > 10:
            break
        filled = [cell.strip() for cell in cells[: MAX_COLUMNS + 1] if cell.strip()]
        words = [cell for cell in filled if len(cell) < 200 and not _is_decimal(cell)]
        hits = sum(key(cell) in known.keys or key(stem(cell)) in known.keys for cell in words)
        below = [row for _, row in head[index + 1 : index + 3] if _has_values(row)]
        is_over_values = bool(below and filled) and not _has_values(cells)
        is_first_only = len(filled) == 1 and bool(cells[0].strip())
        if is_first_only and sum(map(bool, head[-1][1])) > 1:
            hits, is_over_values = 0, False  # a title such as "PV"
        is_over_values = is_over_values and len(cells) >= len(below[0]) - 1
        if (hits, is_over_values, len(filled)) > best:
            best, best_index = (hits, is_over_values, len(filled)), index
    return best, best_index


def assemble(name: str, rows: Iterator[Row], known: Expected, line_word: str) -> Table:
    """Find the header, and keep the rows of data below it."""
    head = list(islice(rows, HEADER_WITHIN_ROWS))
    (hits, _, filled), at = find_header(head, known)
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
    first_cell = None
    for row in rows:
        cell = row[1][0]
        first_cell = cell if first_cell is None else first_cell
        # A meter may be called "Total" in every row.
        is_data = cell[:1].isdigit() or (cell and cell == first_cell)
        if not is_data and _is_remark(row[1], len(table.header)):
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
    is_prose = len(filled) == 1 or (filled[0].count(" ") > 1 and not _has_values(filled))
    return width > 1 and is_prose and not filled[0][0].isdigit() and not is_time


def _has_values(cells: list[str]) -> bool:
    return any(cell.strip() and _VALUE.fullmatch(cell[:50]) for cell in cells[: MAX_COLUMNS + 1])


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
