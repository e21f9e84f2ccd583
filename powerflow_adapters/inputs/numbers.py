"""Columns of numbers, with either decimal mark, groups of thousands and units."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.headings import remark, unit_named
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import Need

_MISSING = {"", "-", "--", "---", "?", "na", "n/a", "#n/a", "#nv", "nan", "null", "none", "<na>"}
_NUMBER = re.compile(r"([+-]?)\s*([0-9.,][0-9.,' ]*?)([eE][+-]?[0-9]+)?\s*(%|[kM]?Wh?)?")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019", "--'", '\u200b"=')
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '])(?:\d{2,3}\1)*\d{3}")
# A number whose mark cannot be one of thousands: 0.125, 1.25, 1234.567 or 1,234.567.
_PROOF = {
    mark: re.compile(
        rf"^[ +-]*(?:(?:0?|\d{{4,}}|\d+[{other}' ]\d{{3}})[{mark}]\d+"
        rf"|\d+[{mark}](?:\d\d?|\d{{4,}}))(?:[eE][+-]?\d+)? ?(?:%|[kM]?Wh?)? *$",
        re.MULTILINE,
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Numbers:
    """A column's values, NaN where one is missing, and the unit that the file gives them."""

    values: NDArray[np.float64]
    unit: str | None


def read_numbers(table: Table, column: int, rows: NDArray[np.intp] | None = None) -> Numbers:
    """Read some rows of a column, or all. Faults in the other rows do not matter."""
    content, heading = table.columns[column], table.header[column]
    rows = np.arange(len(table.lines)) if rows is None else rows
    unit = unit_named(remark(heading))
    values = _plain_numbers(table, content) if isinstance(content, str) else content
    if values is None:
        values, unit = _spelled_numbers(table, column, rows, unit)
    else:
        values = values[rows]
    if np.isinf(values).any():
        raise table.fault(rows[np.isinf(values).argmax()], f'"{heading}" is infinite.')
    return Numbers(values, unit)


def columns_of_numbers(table: Table) -> list[int]:
    """The columns whose first value, if it comes soon, looks like a number."""
    found = []
    for column, content in enumerate(table.columns):
        head = content[:2000].split("\n") if isinstance(content, str) else ["0"]
        first = next((c.strip() for c in head if c.strip().casefold() not in _MISSING), "")
        first = unicodedata.normalize("NFKC", first[:100]).translate(_TYPOGRAPHY)
        if _NUMBER.fullmatch(first) and first.count(".") != 2:
            found.append(column)
    return found


def _plain_numbers(table: Table, text: str) -> NDArray[np.float64] | None:
    """The quick way, for a column with one decimal mark and nothing else."""
    marks = [mark for mark in ".," if mark in text]
    if marks and marks != [_decimal_mark(table, text)]:
        return None
    text = text.replace(",", ".")
    if text.isascii() and not text.encode().translate(None, b"0123456789.eE+- \n"):
        cells = text.split("\n")
        if "" in cells:
            cells = [cell or "nan" for cell in cells]
        with suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
    return None


def _decimal_mark(table: Table, text: str) -> str | None:
    """The mark that the user names, or this column proves, or else the whole table."""
    if table.decimal:
        return table.decimal
    for texts in ([text], [column for column in table.columns if isinstance(column, str)]):
        proven = [m for m in ".," if any(m in t and _PROOF[m].search(t) for t in texts)]
        if proven:
            return proven[0] if len(proven) == 1 else None
    return "." if table.separator == "," and "," not in text else None


def _spelled_numbers(
    table: Table, column: int, rows: NDArray[np.intp], unit: str | None
) -> tuple[NDArray[np.float64], str | None]:
    heading = table.header[column]
    text = unicodedata.normalize("NFKC", str(table.columns[column])).translate(_TYPOGRAPHY)
    cells, mark = text.split("\n"), _decimal_mark(table, text)
    parsed: dict[str, tuple[float, str | None]] = {}
    for row in rows.tolist():
        if (cell := cells[row]) not in parsed:
            try:
                parsed[cell] = _number(cell, mark, insist=table.decimal is not None)
            except ValueError as error:
                message = f'"{cell[:40]}" in column "{heading}" {error}'
                if mark is None and _AMBIGUOUS.fullmatch(cell.strip(" +-")):
                    raise table.fault(row, message, decimal=Need(".", 'or ","')) from None
                raise table.fault(row, message) from None
    values = np.array([parsed[cells[row]][0] for row in rows.tolist()])

    # Zero is the same in every unit. A bare number has the heading's.
    units = {cell: own or unit for cell, (value, own) in parsed.items() if abs(value) > 0}
    first = next(iter(units), None)
    expected = unit or units.get(first or "")
    for cell, own in units.items():
        if own != expected:
            raise table.fault(
                cells.index(cell),
                f'"{cell}" in column "{heading}" has another unit than '
                f'"{heading if unit else first}". Use one unit in a column.',
            )
    return values, expected


def _number(cell: str, mark: str | None, *, insist: bool) -> tuple[float, str | None]:
    cell = cell.strip().strip("'")
    if cell.casefold() in _MISSING:
        return np.nan, None
    # Accountants write a negative number as (5) or 5-.
    cell = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", cell)
    match = _NUMBER.fullmatch(cell) if len(cell) < 100 else None
    if not match or not any(character.isdigit() for character in match[2]):
        raise ValueError("is not a number.")
    sign, digits, exponent, unit = match.groups("")
    last = max(".,", key=digits.rfind)
    if not insist and (exponent or not _AMBIGUOUS.fullmatch(digits)):
        mark = last if digits.count(last) == 1 else "\0"
    if mark is None:
        raise ValueError(
            f"could be {digits.replace(last, '')} or {digits.replace(last, '.')}. "
            'Name the decimal mark: decimal = "." or decimal = ",".'
        )
    whole, _, decimals = digits.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"\D", "", whole)
    if not (whole + decimals).isdigit():
        raise ValueError(
            f'is not a number with decimal = "{mark}".' if insist else "is not a number."
        )
    return float(f"{sign}{whole}.{decimals}{exponent}"), unit_named(unit)
