"""A table of cells, whatever it was read from."""

import difflib
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.headings import key, stem
from powerflow_adapters.inputs.text import InputError, Need

MAX_ROWS = 1_100_000
MAX_COLUMNS = 5_000
UNSAVED_FORMULA = "a formula with no saved value"
RECALCULATE = "Open the workbook in a spreadsheet program, and save it again."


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
        days_to_1970: The number that a spreadsheet gives to 1 January 1970.
    """

    name: str
    header: list[str]
    columns: list[str | NDArray[np.float64]]
    lines: NDArray[np.int64]
    line_word: str = "line"
    decimal: str | None = None
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    days_to_1970: int = 25_569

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

    def fault(self, row: int, message: str, **needs: Need) -> InputError:
        """An error that names the row."""
        if UNSAVED_FORMULA in message:
            message = f"a cell holds {UNSAVED_FORMULA}. {RECALCULATE}"
        return InputError(f"{self.name}, {self.place(row)}: {message}", **needs)

    def note(self, message: str) -> None:
        """Record a choice made in reading, once."""
        if (text := f"{self.name}: {message}") not in self.notes:
            self.notes.append(text)


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuse a table past the limits."""
    if rows > MAX_ROWS:
        raise InputError(f"{name}: there are more than {MAX_ROWS:,} rows. Split the period.")
    if columns > MAX_COLUMNS:
        raise InputError(f"{name}: there are more than {MAX_COLUMNS:,} columns. Remove some.")
