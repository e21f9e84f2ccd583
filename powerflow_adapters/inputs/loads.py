"""A profile for each load, from columns named after loads or their buses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.alignment import Spans, spans_of
from powerflow_adapters.inputs.layouts import read_series
from powerflow_adapters.inputs.names import Names, some
from powerflow_adapters.inputs.options import LoadOptions
from powerflow_adapters.inputs.power import NIGHT_DRAW, kw_per_unit, read_named
from powerflow_adapters.inputs.profiles import MAX_LOAD_FACTOR, USUAL_LOAD_FACTOR, Profiles
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError
from powerflow_adapters.inputs.time_columns import require_time_columns
from powerflow_adapters.inputs.timeline import read_timeline


@dataclass(frozen=True)
class NamedLoad:
    """What the reader needs to know of a load. `buses` are its bus's names, the narrowest first."""

    name: str
    buses: Sequence[str]
    kw: float

    @property
    def headings(self) -> list[str]:
        """Those under which it may be found."""
        return [self.name, self.name.removeprefix("load."), *self.buses]


def read_loads(
    source: Any, loads: Sequence[NamedLoad], profiles: Profiles, options: LoadOptions
) -> tuple[NDArray[np.float64], list[str]]:
    """The factors, of shape (steps, loads) and NaN for a load without a column; and notes."""
    names = [name for load in loads for name in load.headings]
    table = read_series(source, options, names, "loads")
    time_columns = require_time_columns(table, options)
    columns = [column for column in range(len(table.header)) if column not in time_columns]
    column_of_load = _columns_of(table, columns, loads, options)
    followers: dict[int, list[int]] = {}
    for load, column in enumerate(column_of_load):
        if column is not None:
            followers.setdefault(column, []).append(load)
    if not followers:
        raise InputError(
            f"{table.name}: no column is named after a load or its bus. The loads are "
            f"{some([load.name for load in loads])}. {table.listing()}"
        )
    if unused := [table.header[c] for c in columns if c not in followers and table.header[c]]:
        table.note(f"no load follows these columns, so they were left out: {some(unused)}.")

    timeline = read_timeline(table, time_columns, options)
    spans, hours = spans_of(table, timeline, profiles), timeline.reading_hours(may_lack_rows=True)
    if (spans.stop - spans.first > 1).any():
        table.note("each step has the mean of the rows within it, which hides shorter extremes.")
    factors = np.full((len(profiles), len(loads)), np.nan)
    unusual = []
    for column, own in followers.items():
        factor, is_usual = _factor(table, column, [loads[i] for i in own], spans, hours, options)
        factors[:, own] = spans.means(factor)[:, None]
        if not is_usual:
            unusual.append(table.header[column])
    if unusual:
        table.note(
            f"these columns multiply their loads by more than {USUAL_LOAD_FACTOR}: "
            f'{some(unusual)}. If they hold power, give unit = "kW"; if not, unit = "fraction".'
        )
    kw = np.nan_to_num(factors) @ [load.kw for load in loads]
    if kw.max() > MAX_LOAD_FACTOR * (nominal := sum(abs(load.kw) for load in loads)):
        table.note(
            f"the loads reach {kw.max():,.4g} kW, where the feeder's model has {nominal:,.4g} kW. "
            "Check the unit."
        )
    return factors, table.notes


def _columns_of(
    table: Table, columns: list[int], loads: Sequence[NamedLoad], options: LoadOptions
) -> list[int | None]:
    """Each load's own column, or else its bus's."""
    by_load = by_bus = {}
    if options.columns != "buses":
        by_load = Names([load.name for load in loads], "load").columns(table, columns)
    if options.columns != "loads":
        by_bus = Names([bus for load in loads for bus in load.buses], "bus").columns(table, columns)

    def assigned(by_load: dict[str, int], by_bus: dict[str, int]) -> list[int | None]:
        return [
            by_load.get(load.name, next((by_bus[b] for b in load.buses if b in by_bus), None))
            for load in loads
        ]

    both = set(by_load.values()) & set(by_bus.values())
    as_loads = assigned(by_load, {bus: c for bus, c in by_bus.items() if c not in both})
    as_buses = assigned({name: c for name, c in by_load.items() if c not in both}, by_bus)
    for one, other in zip(as_loads, as_buses, strict=True):
        if one != other:
            heading = table.header[min(both & {one, other})]
            raise InputError(
                f'{table.name}: column "{heading}" could be a load or a bus. Say which with '
                'columns = "loads" or columns = "buses".'
            )
    return as_loads


def _factor(
    table: Table,
    column: int,
    loads: Sequence[NamedLoad],
    spans: Spans,
    hours: float | None,
    options: LoadOptions,
) -> tuple[NDArray[np.float64], bool]:
    """A column as a factor on the loads that follow it, and whether its size leaves no doubt."""
    heading = table.header[column]
    values, stated = read_named(table, column, spans.rows, loads[0].headings, options.unit)
    unit = stated or "fraction"
    kw = kw_per_unit(table, column, unit, hours)
    if kw is None:
        factor = values / (100 if unit == "percent" else 1)
    elif nominal_kw := sum(load.kw for load in loads):
        factor = values * kw / nominal_kw
    elif not np.nan_to_num(values).any():
        factor = values
    else:
        raise InputError(
            f'{table.name}: column "{heading}" is in {unit}, but its load has 0 kW in the '
            "feeder's model, so no factor gives that power. Give the load a power in the model."
        )
    too_high = factor > (np.inf if stated else MAX_LOAD_FACTOR)
    for wrong, cause in (
        (np.isnan(factor), "is missing. Fill it in."),
        (factor < -NIGHT_DRAW, "would reverse the load. List generation as a PV site."),
        (too_high, 'is large for a factor. Give unit, such as "kW" or "fraction".'),
    ):
        if wrong.any():
            raise table.fault(
                spans.rows[wrong.argmax()], f'the value in column "{heading}" {cause}'
            )
    if (factor < 0).any():
        table.note("small negative load readings were set to zero.")
    return np.maximum(factor, 0), bool(stated or factor.max() <= USUAL_LOAD_FACTOR)
