"""Tables with a row for each day, or for each site and time, turned into a row for each time."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from powerflow_adapters.inputs.headings import key, remark, stem
from powerflow_adapters.inputs.options import TimeOptions
from powerflow_adapters.inputs.sources import read_table
from powerflow_adapters.inputs.tables import Table, check_size
from powerflow_adapters.inputs.time_columns import (
    CLOCK,
    MERE_DATE,
    find_time_columns,
    time_cells,
    time_headings,
)

_ANY_VALUE = {"value", "wert", "power", "output", "energy", "reading"}
_FRACTIONAL = re.compile(r"\s*[+-]?\d*[.,]\d{2,}\s*|\s*[+-]?0?[.,]\d+\s*")
# A clock change repeats a few times, and a row for each site repeats most.
_MOST_DISTINCT_TIMES = 0.75


def read_series(source: Any, options: TimeOptions, headings: Iterable[str], what: str) -> Table:
    """Like `read_table`, for values over time under these headings."""
    known = {key(heading) for heading in headings}
    table = read_table(source, options, [*time_headings(options), *known], what)
    clocks = [i for i, heading in enumerate(table.header) if _start_of(heading)]
    if by_day := len(clocks) > 1 and len(clocks) < len(table.header):
        table = _from_days(table, clocks)
    if time_columns := find_time_columns(table, options):
        table = _from_names(table, time_columns, known)
    if by_day and table.header[-1] == "value":
        labels = (table.cells(column)[0].strip() for column in range(len(table.header) - 1))
        name = next((label for label in labels if key(label) in known), "pv")
        table = replace(table, header=[*table.header[:-1], name])
        table.note(f'each row was read as a day of "{name}", whose unit it does not state.')
    return table


def _start_of(heading: str) -> str:
    """The "11:00" of that heading and of "11:00-11:30"; empty if it is no time of day."""
    ends = re.split(r" ?[-\u2013] ?", heading, maxsplit=1)
    return ends[0] if all(map(CLOCK.fullmatch, ends)) else ""


def _from_days(table: Table, clocks: list[int]) -> Table:
    """Put the columns that are headed by times of day one below the other, as "value"."""
    check_size(table.name, len(table.lines) * len(clocks), 0)
    times = [_start_of(table.header[column]) for column in clocks]
    # A day that closes with midnight is stamped at the ends of its steps.
    if ends := re.fullmatch(r"(0?0|24):00(:00)?|12:00(:00)? ?am", times[-1], re.IGNORECASE):
        times[-1] = "24:00"
    others = [column for column in range(len(table.header)) if column not in clocks]
    cells = [np.repeat(np.array(table.cells(column), object), len(clocks)) for column in others]
    cells.append(np.tile(np.array(times, object), len(table.lines)))
    cells.append(np.array([table.cells(column) for column in clocks], object).T.ravel())
    return replace(
        table,
        header=[*(table.header[c] for c in others), "time to" if ends else "time", "value"],
        columns=["\n".join(column) for column in cells],
        lines=np.repeat(table.lines, len(clocks)),
    )


def _from_names(table: Table, time_columns: list[int], known: Collection[str]) -> Table:
    """Give each name columns of its own, if the times repeat and a column tells them apart."""
    times = time_cells(table, time_columns)
    if len(set(times)) > _MOST_DISTINCT_TIMES * len(times):
        return table
    # Rows that share a mere date are times of day, however those are numbered.
    if all(map(MERE_DATE.fullmatch, set(times))):
        return table
    others = [column for column in range(len(table.header)) if column not in time_columns]
    if (by := _column_of_names(table, others, times, known)) is None:
        return table
    names = [cell.strip() for cell in table.cells(by)]
    # A time that a name has twice gets two rows, to be judged like any other duplicate.
    passes: Counter[tuple[str, str]] = Counter()
    slots: dict[tuple[str, int], int] = {}
    name_index = {name: index for index, name in enumerate(dict.fromkeys(names))}
    slot_of_row = np.empty(len(times), np.intp)
    for row, (time, name) in enumerate(zip(times, names, strict=True)):
        passes[time, name] += 1
        slot_of_row[row] = slots.setdefault((time, passes[time, name]), len(slots))
    check_size(table.name, 0, len(name_index) * (len(others) - 1))
    leads = np.unique(slot_of_row, return_index=True)[1]

    header, columns = [], []
    for column, heading in enumerate(table.header):
        cells = np.array(table.cells(column), object)
        if column in time_columns or (cells == cells[leads][slot_of_row]).all():
            header.append(heading)
            columns.append(cells[leads])
        if column in others and column != by:
            wide = np.full((len(name_index), len(slots)), "", object)
            wide[[name_index[name] for name in names], slot_of_row] = cells
            if key(stem(heading)) in _ANY_VALUE - set(known):
                heading = f"({remark(heading)})" if remark(heading) else ""
            header += [f"{name} {heading}".strip() for name in name_index]
            columns += list(wide)
    table.note(f'the rows of each time were told apart by column "{table.header[by]}".')
    return replace(
        table,
        header=header,
        columns=["\n".join(column) for column in columns],
        lines=table.lines[leads],
        line_word=f"the time on {table.line_word}",
    )


def _column_of_names(
    table: Table, columns: list[int], times: list[str], known: Collection[str]
) -> int | None:
    """A column of few labels that differ within a time; of several, that with most known ones."""
    most = max(Counter(times).values())
    fits = {}
    for column in columns:
        cells = table.cells(column)
        labels = set(cells)
        is_value = key(stem(table.header[column])) in {*known, *_ANY_VALUE}
        if is_value or not 1 < len(labels) <= 2 * most or any(map(_FRACTIONAL.fullmatch, labels)):
            continue
        if len(set(zip(times, cells, strict=True))) > _MOST_DISTINCT_TIMES * len(times):
            fits[column] = sum(key(label) in known for label in labels)
    return max(fits, key=fits.__getitem__, default=None)
