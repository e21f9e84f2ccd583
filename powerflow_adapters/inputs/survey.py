"""How a table over time is read, for someone who has no study yet."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from powerflow_adapters.inputs.layouts import read_series
from powerflow_adapters.inputs.needs import with_stand_ins
from powerflow_adapters.inputs.numbers import columns_of_numbers, read_numbers
from powerflow_adapters.inputs.options import ProfileOptions
from powerflow_adapters.inputs.power import PV_NAMES
from powerflow_adapters.inputs.profiles import LOAD_NAMES, read_profiles
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError, Need
from powerflow_adapters.inputs.time_columns import require_time_columns
from powerflow_adapters.inputs.timeline import TimedRows, read_timeline


class Column(NamedTuple):
    """A column of a table. The figures are in its own unit, and None unless it holds numbers."""

    heading: str
    role: str
    unit: str | None = None
    least: float | None = None
    peak: float | None = None
    peak_time: str | None = None
    missing: int | None = None


@dataclass(frozen=True)
class Survey:
    """A table as a study would read it.

    Attributes:
        name: What messages call it.
        columns: All of them.
        timeline: Its rows in the order of time.
        notes: The choices made in reading, and the faults that stand in a study's way.
        needs: The options with which it serves as the profiles of several sites.
    """

    name: str
    columns: list[Column]
    timeline: TimedRows
    notes: list[str]
    needs: dict[str, Need]


class _Site(NamedTuple):
    name: str
    kw: float


def survey(path: Path) -> Survey:
    """Read every column, with stand-ins for the options that the file needs."""
    sites = [_Site("any site", 1.0), _Site("another site", 1.0)]
    profiles, faults, needs = with_stand_ins(
        lambda options: read_profiles(path, sites, options), ProfileOptions()
    )
    options = ProfileOptions(**{name: need.value for name, need in needs.items()})  # type: ignore[arg-type]
    pv_names = PV_NAMES if options.pv_column is None else [options.pv_column]
    load_names = LOAD_NAMES if options.load_column is None else [options.load_column]
    table = read_series(path, options, [*pv_names, *load_names], "profiles")
    times = require_time_columns(table, options)
    timeline = read_timeline(table, times, options)
    roles: dict[int | None, str] = {}
    for role, names in (("load", load_names), ("PV", pv_names)):
        with suppress(InputError):
            roles[table.find(*names)] = role
    roles |= dict.fromkeys(times, "time")
    numeric = set(columns_of_numbers(table)) - set(times)
    columns = [
        _figures(table, column, roles.get(column, ""), timeline)
        if column in numeric
        else Column(heading, roles.get(column, "text"))
        for column, heading in enumerate(table.header)
    ]
    stand_ins = {"PV": options.pv_unit, "load": options.load_unit}
    columns = [
        column._replace(unit=f"{unit}?") if (unit := stand_ins.get(column.role)) else column
        for column in columns
    ]
    notes = [*table.notes, *(profiles.notes if profiles else [])]
    if profiles is None:
        try:
            read_profiles(path, sites, options)
        except InputError as error:
            faults = [error]
        notes += map(str, faults)
    return Survey(table.name, columns, timeline, list(dict.fromkeys(notes)), needs)


def _figures(table: Table, column: int, role: str, timeline: TimedRows) -> Column:
    heading = table.header[column]
    try:
        numbers = read_numbers(table, column, timeline.rows)
    except InputError as error:
        table.notes.append(str(error))
        return Column(heading, role)
    values, missing = numbers.values, int(np.isnan(numbers.values).sum())
    if missing == len(values):
        return Column(heading, role, numbers.unit, missing=missing)
    at = int(np.nanargmax(values))
    return Column(
        heading, role, numbers.unit, np.nanmin(values), values[at], timeline.label(at), missing
    )
