"""Tables in .xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice, repeat
from typing import Any

from powerflow_adapters.inputs.headings import key
from powerflow_adapters.inputs.rows import (
    HEADER_WITHIN_ROWS,
    Expected,
    Row,
    assemble,
    find_header,
)
from powerflow_adapters.inputs.tables import RECALCULATE, UNSAVED_FORMULA, Table
from powerflow_adapters.inputs.text import MAX_FILE_BYTES, InputError, Need

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
# Quoted text, and a character that is escaped or only sets a width or a fill.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')
_SHOWN_UNIT = re.compile(r"(?:[0#]|General) *([kM]?Wh?) *(?:;|$)")


def read_workbook(data: bytes, name: str, sheet: str | None, known: Expected) -> Table:
    """Read the named sheet, or the only one with the expected headings."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f'{name}: reading a workbook needs openpyxl. Run pip install ".[xlsx]" in a clone '
            "of jointbounds, or save the sheet as CSV."
        ) from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(
                    f"{name}: the workbook unpacks to more than the limit of "
                    f"{MAX_FILE_BYTES / 1e6:g} MB. Save the sheet as CSV."
                )
            sheets = (member for member in archive.namelist() if "worksheets/" in member)
            has_formulas = any(_FORMULA.search(archive.read(member)) for member in sheets)
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _choose_sheet(book.worksheets, name, sheet, known)
            label = f'{name}, sheet "{chosen.title}"' if len(book.worksheets) > 1 else name
            formulas = None
            if has_formulas:
                formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[chosen.title]
            table = assemble(label, _rows(chosen, formulas, label), known, "row")
            table.days_to_1970 = (datetime(1970, 1, 1) - book.epoch).days
            return table
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in zipfile, zlib, the XML parser or openpyxl.
        raise InputError(
            f"{name}: this is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV."
        ) from error


def _choose_sheet(sheets: list[Any], name: str, title: str | None, known: Expected) -> Any:
    if title is not None:
        found = [sheet for sheet in sheets if key(sheet.title) == key(title)]
        if not found:
            raise InputError(f'{name}: there is no sheet "{title}", only {_titles(sheets)}.')
        return next((sheet for sheet in found if sheet.title == title), found[0])
    sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    fits = [find_header(list(islice(_rows(s), HEADER_WITHIN_ROWS)), known)[0] for s in sheets]
    hits = max(fits)[0]
    found = [sheet for sheet, fit in zip(sheets, fits, strict=True) if fit[0] == hits and fit[2]]
    if len(found) > 1:
        raise InputError(
            f"{name}: the data could be on {_titles(found)}. Choose one with sheet.",
            sheet=Need(found[0].title, f"or {_titles(found[1:])}"),
        )
    return (found or sheets)[0]


def _titles(sheets: list[Any]) -> str:
    return ", ".join(f'"{sheet.title}"' for sheet in sheets)


def _rows(sheet: Any, formulas: Any = None, name: str = "") -> Iterator[Row]:
    """The rows that hold anything. `formulas` is the same sheet, with those in place of values."""
    # Some programs record the sheet's size wrongly, and openpyxl would stop there.
    sheet.reset_dimensions()
    if formulas is not None:
        formulas.reset_dimensions()
    written = repeat(()) if formulas is None else formulas.iter_rows()
    for number, (cells, sources) in enumerate(zip(sheet.iter_rows(), written, strict=False), 1):
        texts = [_text(cell, sheet.parent.epoch) for cell in cells]
        for column, source in enumerate(sources):
            # A formula that gave an empty text has another type than one that never ran.
            if source.data_type == "f" and not texts[column] and cells[column].data_type == "n":
                texts[column] = UNSAVED_FORMULA
        if set(texts) - {""} == {UNSAVED_FORMULA}:
            raise InputError(f"{name}, row {number}: a cell holds {UNSAVED_FORMULA}. {RECALCULATE}")
        if any(texts):
            yield number, texts


def _text(cell: Any, epoch: datetime) -> str:
    value = cell.value
    if value is None:
        return ""
    # 24:00 is stored as the number 1, which comes back as a date.
    if isinstance(value, datetime) and value == max(epoch + timedelta(1), datetime(1900, 1, 1)):
        value = timedelta(1)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    # A cell that shows 90% holds 0.9, even under the heading "PV (%)".
    number_format = cell.number_format or ""
    is_percent = "%" in _LITERAL.sub("", number_format)
    text = f"{value * 100:.15g}" if is_percent else repr(value)
    if text[-4:-3] == "." and "e" not in text:
        text += "0"  # a fourth decimal keeps 1.234 from looking like a thousand
    if unit := _SHOWN_UNIT.search(re.sub(r'["\\]', "", number_format)):
        return f"{text} {unit[1]}"
    return f"{text}%" if "%" in re.sub(r"[_*].", "", number_format) else text
