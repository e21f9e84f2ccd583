"""The user's own set-points and control positions."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.headings import remark, unit_named
from powerflow_adapters.inputs.names import Names, some
from powerflow_adapters.inputs.numbers import read_numbers
from powerflow_adapters.inputs.options import GivenOptions, Rated
from powerflow_adapters.inputs.power import kw_per_unit, read_named
from powerflow_adapters.inputs.profiles import Profiles
from powerflow_adapters.inputs.schedules import schedule_of
from powerflow_adapters.inputs.sources import read_table
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError
from powerflow_adapters.inputs.time_columns import find_time_columns, time_headings

Array = NDArray[np.float64]
Rows = NDArray[np.intp]

_SITE_NAMES = ("pv", "site", "name")
_SHARE_NAMES = ("alpha", "share")
_CAP_NAMES = ("cap_kw", "cap")
_KVAR = re.compile(r"(.+?)[\s_(\[]+kvar[)\]]?", re.IGNORECASE)
# Solvers and spreadsheets leave a share this far outside 0 to 1.
_ROUNDING = 1e-6
# For a larger site, caps of at most 1 kW are more likely shares.
_SMALL_SITE_KW = 2


@dataclass(frozen=True, eq=False)
class GivenSetpoints:
    """Arrays of shape (steps, sites).

    Attributes:
        values: Shares, or caps in kW; NaN for a site that needs none and has none.
        kvar: Zero where the table gives none.
        notes: What the user should know of how the table was read.
    """

    values: Array
    kvar: Array
    notes: Sequence[str]


def read_setpoints(
    source: Any,
    sites: Sequence[Rated],
    profiles: Profiles,
    options: GivenOptions,
    *,
    caps: bool,
    optional: Collection[str] = (),
) -> GivenSetpoints:
    """Read a table like setpoints.csv, or one with a column for each site.

    The sites named in `optional` may be missing from it.
    """
    names = [site.name for site in sites]
    expected = [*time_headings(options), *names, *_SITE_NAMES, *_SHARE_NAMES, *_CAP_NAMES, "method"]
    table = read_table(source, options, expected, "given")
    name_column, columns, kvar_columns = _layout(table, names, options, caps)
    if options.method is not None and (name_column is None or table.find("method") is None):
        raise InputError(f"{table.name}: method is given, but no column holds methods. Remove it.")
    schedule = schedule_of(table, list(columns), "site", name_column, profiles, options)
    if lacking := [name for name in names if name not in schedule.rows and name not in optional]:
        raise InputError(
            f"{table.name}: there is no set-point for {some(lacking)}. Give each site a column "
            f'with its name, or a row in a table with the columns "pv" and '
            f'"{(_CAP_NAMES if caps else _SHARE_NAMES)[0]}". {table.listing()}'
        )
    parse = partial(_caps if caps else _shares, names=names, unit=options.unit)
    found, kvar = schedule.read(columns, parse), schedule.read(kvar_columns, _plain)
    values = np.column_stack([found.get(n, np.full(len(profiles), np.nan)) for n in names])
    headings = [table.header[column] for column in columns.values()]
    has_unit = options.unit or any(unit_named(remark(heading)) for heading in headings)
    is_small = 0 < np.nanmax(values, initial=0) <= 1
    if caps and is_small and not has_unit and max(site.kw for site in sites) > _SMALL_SITE_KW:
        raise InputError(
            f"{table.name}: no cap is above 1, so these may be shares. Give "
            'setpoint = "share" if they are, or unit = "kW" if they are not.'
        )
    none = np.zeros(len(profiles))
    return GivenSetpoints(values, np.column_stack([kvar.get(n, none) for n in names]), table.notes)


def read_positions(
    source: Any, controls: Sequence[str], profiles: Profiles, options: GivenOptions
) -> tuple[Array, list[str]]:
    """A table like positions.csv as an array of shape (steps, controls), and notes."""
    expected = [*time_headings(options), "method", "control", "position"]
    table = read_table(source, options, expected, "positions")
    name_column, column = (table.require(name, "heading") for name in ("control", "position"))
    schedule = schedule_of(table, controls, "control", name_column, profiles, options)
    if lacking := [name for name in controls if name not in schedule.rows]:
        raise InputError(f"{table.name}: there is no position for {some(lacking)}. Give them all.")
    positions = schedule.read(dict.fromkeys(controls, column), _plain)
    return np.column_stack([positions[name] for name in controls]), table.notes


def _layout(
    table: Table, names: Sequence[str], options: GivenOptions, caps: bool
) -> tuple[int | None, dict[str, int], dict[str, int]]:
    """The column of sites' names if there is one, and each site's columns of set-point and kvar."""
    time_columns = find_time_columns(table, options)
    others = [column for column in range(len(table.header)) if column not in time_columns]
    name_column, shares, cap = (table.find(*n) for n in (_SITE_NAMES, _SHARE_NAMES, _CAP_NAMES))
    if name_column is None and not table.header[0] and 0 in others:  # the index of a DataFrame
        name_column = 0
    if name_column is not None and (shares, cap) != (None, None):
        # Beside caps, our own alpha is only the share that they are expected to take.
        column = shares if cap is None else cap
        assert column is not None
        if caps != (cap is not None):
            kind = "share" if caps else "cap"
            raise InputError(
                f'{table.name}: column "{table.header[column]}" holds {kind}s. Give '
                f'setpoint = "{kind}" at the top of the study.'
            )
        kvar = table.find("kvar")
        by_site = {} if kvar is None else dict.fromkeys(names, kvar)
        return name_column, dict.fromkeys(names, column), by_site

    known, kvar_columns = Names(names, "pv"), {}
    for column in others:
        heading = table.header[column]
        match = None if known.find(table, heading) else _KVAR.fullmatch(heading)
        if match and (name := known.find(table, match[1])):
            kvar_columns[name] = column
    columns = known.columns(table, [c for c in others if c not in kvar_columns.values()])
    used = {*columns.values(), *kvar_columns.values()}
    if unused := [table.header[c] for c in others if c not in used and table.header[c]]:
        table.note(f"these columns name no site, so they were left out: {some(unused)}.")
    return None, columns, kvar_columns


def _shares(table: Table, column: int, rows: Rows, names: list[str], unit: str | None) -> Array:
    values, unit = read_named(table, column, rows, names, unit)
    heading = table.header[column]
    if unit not in (None, "fraction", "percent"):
        raise InputError(
            f'{table.name}: column "{heading}" is in {unit}, so it holds caps. Give '
            'setpoint = "cap" at the top of the study.'
        )
    shares = values / (100 if unit == "percent" else 1)
    if (wrong := (shares < -_ROUNDING) | (shares > 1 + _ROUNDING)).any():
        raise table.fault(
            rows[wrong.argmax()],
            f'{values[wrong.argmax()]:g} in column "{heading}" is not a share to curtail, from 0 '
            'to 1. Give unit = "percent", or setpoint = "cap" for limits in kW.',
        )
    return np.clip(shares, 0, 1)


def _caps(table: Table, column: int, rows: Rows, names: list[str], unit: str | None) -> Array:
    cells, heading = table.cells(column), table.header[column]
    is_limit = np.array([cells[row].strip().lower() != "inf" for row in rows.tolist()])
    values, unit = read_named(table, column, rows[is_limit], names, unit)
    kw = None if unit and unit.endswith("Wh") else kw_per_unit(table, column, unit or "kW", None)
    if kw is None:
        raise InputError(
            f'{table.name}: column "{heading}" is in {unit}, but a cap is a power. '
            'Convert it to kW, or give setpoint = "share" for shares to curtail.'
        )
    caps = np.full(len(rows), np.inf)
    caps[is_limit] = values * kw
    if (caps < 0).any():
        raise table.fault(
            rows[(caps < 0).argmax()],
            f'the cap in column "{heading}" is negative. Write export as positive.',
        )
    return caps


def _plain(table: Table, column: int, rows: Rows) -> Array:
    """Kvar or positions, to which no unit that the reader knows applies."""
    numbers = read_numbers(table, column, rows)
    if numbers.unit is not None:
        raise InputError(
            f'{table.name}: column "{table.header[column]}" cannot be in {numbers.unit}. '
            "Give plain numbers."
        )
    return numbers.values
