"""Tables in text files."""

import csv
import re
from collections.abc import Iterator
from itertools import repeat
from operator import itemgetter

import numpy as np

from powerflow_adapters.inputs.rows import (
    HEADER_WITHIN_ROWS,
    Expected,
    Fit,
    Row,
    assemble,
    find_header,
)
from powerflow_adapters.inputs.tables import Table, check_size
from powerflow_adapters.inputs.text import InputError

_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_REGULAR_FROM_LINE = HEADER_WITHIN_ROWS + 10
_CELLS_AT_ONCE = 100_000


def read_delimited(text: str, name: str, separator: str | None, known: Expected) -> Table:
    """Read cells between the separator that is named, or that gives the best header."""
    check_size(name, text.count("\n") - HEADER_WITHIN_ROWS, 0)
    lines = text.split("\n")
    while len(lines) > 1 and not lines[-1]:
        lines.pop()
    if declared := _SEPARATOR_LINE.fullmatch(lines[0]):
        separator, lines[0] = separator or declared[1], ""
    if separator is None:
        head = [line[:100_000] for line in lines[:HEADER_WITHIN_ROWS]]
        present = [mark for mark in "\t;,|" if any(mark in line for line in head)]
        fits = {mark: _fit_of(head, mark, known) for mark in present}
        if not any(hits for hits, *_ in fits.values()):
            # Where a line has another separator, its spaces belong to its headings.
            plain = [line for line in head if not any(mark in line for mark in present)]
            tries = {",": _fit_of(head, ",", known), " ": _fit_of(plain, " ", known)}
            fits |= {mark: fit for mark, fit in tries.items() if fit[0]}
        separator = max(fits, key=fits.__getitem__, default=" " if known.bare_numbers else ",")
        if present and not fits[separator][0]:
            # Beside tabs or semicolons in most lines, commas are decimal marks.
            common = [m for m in present if 2 * sum(m in line for line in head) >= len(head)]
            separator = [*common, *present][0]
    table = _read_regular(lines, name, separator, known)
    table = table or assemble(name, _split(lines, separator, name), known, "line")
    table.separator = separator
    return table


def _read_regular(lines: list[str], name: str, separator: str, known: Expected) -> Table | None:
    """The quick way, for a long file that ends in nothing but unquoted rows of equal width."""
    head, rest = lines[:_REGULAR_FROM_LINE], lines[_REGULAR_FROM_LINE - 1 :]
    if len(rest) < 2 or separator == " " or not all(rest):
        return None
    if not "".join(map(itemgetter(0), rest)).isdigit():
        return None
    table = assemble(name, _split(head, separator, name), known, "line")
    width = len(table.header)
    widths = set(map(str.count, rest, repeat(separator)))
    if table.lines[-1] != len(head) or widths != {width - 1}:
        return None
    check_size(name, len(table.lines) + len(rest) - 1, width)
    pieces = [[str(column)] for column in table.columns]
    at_once = _CELLS_AT_ONCE // width
    for start in range(1, len(rest), at_once):
        chunk = separator.join(rest[start : start + at_once])
        if '"' in chunk:
            return None
        cells = chunk.split(separator)
        for column, piece in enumerate(pieces):
            piece.append("\n".join(cells[column::width]))
    table.columns = ["\n".join(piece) for piece in pieces]
    table.lines = np.append(table.lines, np.arange(len(head), len(lines)) + 1)
    return table


def _fit_of(head: list[str], separator: str, known: Expected) -> Fit:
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
