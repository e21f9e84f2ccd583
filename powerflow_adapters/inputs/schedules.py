"""Values for named things at each step, from a table with a row or a column for each thing."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.alignment import spans_of
from powerflow_adapters.inputs.names import Names, some
from powerflow_adapters.inputs.options import GivenOptions
from powerflow_adapters.inputs.profiles import Profiles
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError
from powerflow_adapters.inputs.time_columns import find_time_columns
from powerflow_adapters.inputs.timeline import read_timeline

Parse = Callable[[Table, int, NDArray[np.intp]], NDArray[np.float64]]
"""The numbers in a table's column at some rows."""


@dataclass(frozen=True)
class Schedule:
    """Where a table holds each thing's value at each step.

    Attributes:
        table: Without the rows of other methods.
        rows: For each name that the table has, its row at each of the times that the study needs.
        first: For each step, its first such time.
        stop: And the one after its last.
    """

    table: Table
    rows: Mapping[str, NDArray[np.intp]]
    first: NDArray[np.intp]
    stop: NDArray[np.intp]

    def read(self, columns: Mapping[str, int], parse: Parse) -> dict[str, NDArray[np.float64]]:
        """Each name's value at each step. A column that several names share is parsed once."""
        sharing: dict[int, list[str]] = {}
        for name in self.rows:
            if name in columns:
                sharing.setdefault(columns[name], []).append(name)
        found = {}
        for column, names in sharing.items():
            values = parse(self.table, column, np.concatenate([self.rows[name] for name in names]))
            for name, own in zip(names, values.reshape(len(names), -1), strict=True):
                found[name] = self._at_steps(name, column, own)
        return found

    def _at_steps(self, name: str, column: int, values: NDArray[np.float64]) -> NDArray[np.float64]:
        table, rows = self.table, self.rows[name]
        subject = f'the value of "{name}" in column "{table.header[column]}"'
        if np.isnan(values).any():
            raise table.fault(rows[np.isnan(values).argmax()], f"{subject} is missing. Fill it in.")
        changes = np.append(0, np.cumsum(values[1:] != values[:-1]))
        if (unsteady := changes[self.stop - 1] != changes[self.first]).any():
            at = np.searchsorted(changes, changes[self.first[unsteady.argmax()]] + 1)
            raise table.fault(
                rows[at], f"{subject} changes within a step. Give profiles with the same times."
            )
        return values[self.first]


def schedule_of(
    table: Table,
    names: Sequence[str],
    kind: str,
    name_column: int | None,
    profiles: Profiles,
    options: GivenOptions,
) -> Schedule:
    """Find the rows. Without `name_column`, each row serves all names."""
    if name_column is not None:
        table = _of_method(table, options.method)
    time_columns = find_time_columns(table, options)
    stamps = [table.cells(column) for column in time_columns] or [[""] * len(table.lines)]
    if name_column is None:
        if not time_columns and len(table.lines) > 1:
            raise InputError(
                f"{table.name}: there are {len(table.lines):,} rows, and no column holds the time. "
                f'Name one "time", or keep one row for all steps. {table.listing()}'
            )
        leads = np.arange(len(table.lines))
        by_name = dict.fromkeys(names, leads)
    else:
        leads, by_name = _by_time(table, list(zip(*stamps, strict=True)), names, kind, name_column)

    first = np.zeros(len(profiles), dtype=np.intp)
    times, stop = first[:1], first + 1
    if time_columns:
        one_each = _rows_of(table, leads)
        spans = spans_of(one_each, read_timeline(one_each, time_columns, options), profiles)
        times, first, stop = spans.rows, spans.first, spans.stop
    rows = {name: own[times] for name, own in by_name.items()}
    for name, own in rows.items():
        if (own < 0).any():
            raise table.fault(
                leads[times[own.argmin()]], f'this time has no row for "{name}". Add one.'
            )
    return Schedule(table, rows, first, stop)


def _by_time(
    table: Table, stamps: list[tuple[str, ...]], names: Sequence[str], kind: str, column: int
) -> tuple[NDArray[np.intp], dict[str, NDArray[np.intp]]]:
    """The first row of each distinct time, and each name's row at each of them, or -1."""
    known, cells = Names(names, kind), table.cells(column)
    name_of = {cell: known.find(table, cell) for cell in dict.fromkeys(cells)}
    time_of = {stamp: time for time, stamp in enumerate(dict.fromkeys(stamps))}
    times = [time_of[stamp] for stamp in stamps]
    rows: dict[str, NDArray[np.intp]] = {}
    for row, (time, cell) in enumerate(zip(times, cells, strict=True)):
        if (name := name_of[cell]) is None:
            choice = f"It has {some(names)}." if names else "It has none."
            raise table.fault(row, f'the study has no {kind} "{cell[:40]}". {choice}')
        if name not in rows:
            rows[name] = np.full(len(time_of), -1)
        if (before := rows[name][time]) >= 0:
            raise table.fault(
                row, f'"{name}" has a row on {table.place(before)} too. Keep one for each time.'
            )
        rows[name][time] = row
    return np.unique(times, return_index=True)[1], rows


def _of_method(table: Table, method: str | None) -> Table:
    column = table.find("method")
    if column is None:
        return table
    cells = table.cells(column)
    methods = list(dict.fromkeys(cells))
    if method is None and len(methods) == 1:
        return table
    chosen = None if method is None else Names(methods, "method").find(table, method)
    if chosen is None:
        cause = "it holds several methods" if method is None else f'it has no method "{method}"'
        raise InputError(f"{table.name}: {cause}. Give method, one of {some(methods)}.")
    return _rows_of(table, np.flatnonzero(np.array(cells, dtype=object) == chosen))


def _rows_of(table: Table, rows: NDArray[np.intp]) -> Table:
    """A part of a table, which shares its notes."""
    if len(rows) == len(table.lines):
        return table
    columns = [
        "\n".join(np.array(content.split("\n"), dtype=object)[rows])
        if isinstance(content, str)
        else content[rows]
        for content in table.columns
    ]
    return replace(table, columns=columns, lines=table.lines[rows])
