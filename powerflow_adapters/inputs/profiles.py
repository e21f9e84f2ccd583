"""PV and load over time: the steps of a study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.headings import key, stem
from powerflow_adapters.inputs.layouts import read_series
from powerflow_adapters.inputs.numbers import read_numbers
from powerflow_adapters.inputs.options import ProfileOptions, Rated
from powerflow_adapters.inputs.power import (
    NIGHT_DRAW,
    find_sources,
    guess_column,
    guess_rating,
    guess_unit,
    kw_per_unit,
    pv_headings,
    read_pv,
    unit_of,
)
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError, Need
from powerflow_adapters.inputs.time_columns import require_time_columns
from powerflow_adapters.inputs.timeline import (
    TimedRows,
    read_timeline,
    refuse_gaps,
    time_labels,
)

_LOAD_WORDS = ("load", "demand", "consum", "usage", "verbrauch", "last")
LOAD_NAMES = ("load", "demand", "consumption", "load scale", "load factor", "loadmult", "last")
USUAL_LOAD_FACTOR = 2
MAX_LOAD_FACTOR = 10


@dataclass(frozen=True, eq=False)
class Profiles:
    """The steps of a study, in the order of time.

    Attributes:
        times: Each step's clock time, as `datetime64[s]`.
        utc_offset_s: Each step's offset from UTC, or None if the zone is unknown.
        hours: Each step's length.
        load: The factor on every load's P and Q.
        pv: Forecasts as fractions of the rating, of shape (steps, series).
        series_of_site: Which series each site follows. Sites may share one.
        measured_pv: Like `pv`, what really came, if the forecast was made from measurements.
        notes: What the user should know of how the data were read.
        has_load: False if the table has no load and needed none. `load` is then 1.
    """

    times: NDArray[np.datetime64]
    utc_offset_s: NDArray[np.int64] | None
    hours: NDArray[np.float64]
    load: NDArray[np.float64]
    pv: NDArray[np.float64]
    series_of_site: NDArray[np.intp]
    measured_pv: NDArray[np.float64] | None = None
    notes: tuple[str, ...] = ()
    has_load: bool = True

    def __len__(self) -> int:
        return len(self.times)

    def site_pv(self) -> NDArray[np.float64]:
        """Each site's forecast as a fraction of its rating, of shape (steps, sites)."""
        return self.pv[:, self.series_of_site]

    def labels(self) -> list[str]:
        """The times as text that tells them apart, even where the clocks go back."""
        return time_labels(self.times, self.utc_offset_s)


def read_profiles(
    source: Any,
    sites: Sequence[Rated],
    options: ProfileOptions | None = None,
    *,
    needs_load: bool = True,
) -> Profiles:
    """Read PV and load over time.

    Args:
        source: The path of a text file or an .xlsx workbook, or a pandas object.
        sites: The PV sites, whose names and ratings give the columns their meaning.
        options: What the file does not say for itself.
        needs_load: False if each load may have a profile from elsewhere.

    Raises:
        InputError: With the line, the cause and the remedy.
    """
    options = options or ProfileOptions()
    load_names = LOAD_NAMES if options.load_column is None else [options.load_column]
    table = read_series(source, options, [*pv_headings(sites, options), *load_names], "profiles")
    time_columns = require_time_columns(table, options)
    if table.header[time_columns[0]][:4].isdigit() and options.time_column is None:
        raise InputError(f"{table.name}: there is no header. Add a first line like time,pv,load.")
    sources = find_sources(table, sites, options)
    load_column = _find_load(table, options, needs_load)
    for site, one in zip(sites, sources, strict=True):
        if one.column == load_column or one.column in time_columns:
            raise InputError(
                f'{table.name}: column "{table.header[one.column]}" cannot also be the PV of site '
                f'"{site.name}". Rename the site, or name its column.'
            )

    timeline = read_timeline(table, time_columns, options)
    if options.gaps == "refuse":
        refuse_gaps(table, timeline)
    step_s = timeline.step_s
    reading_hours = timeline.reading_hours(may_lack_rows=options.gaps == "skip")
    series = {source: index for index, source in enumerate(dict.fromkeys(sources))}
    values = np.empty((len(timeline.rows), len(series) + 1))
    for one, index in series.items():
        values[:, index] = read_pv(table, one, timeline.rows, options, reading_hours)
    if load_column is None:
        values[:, -1] = 1 if options.constant_load is None else options.constant_load
    else:
        values[:, -1] = _read_load(table, load_column, timeline.rows, options, reading_hours)

    columns = [one.column for one in series] + [load_column or 0]
    complete = _complete_rows(table, timeline, values, columns, options.gaps)
    timeline, values = timeline[complete], values[complete]
    hours = _hours(table, timeline, step_s, options.gaps)
    pv, load, measured = values[:, :-1], values[:, -1], None
    if options.forecast == "persistence":
        steps = np.flatnonzero(timeline.is_regular(step_s)) + 1
        if not steps.size:
            raise InputError(f"{table.name}: a persistence forecast needs two steps in a row.")
        timeline, hours, load = timeline[steps], hours[steps], load[steps]
        pv, measured = pv[steps - 1], pv[steps]
        table.note("each forecast is the measurement of the step before, so the first has none.")
    return Profiles(
        times=timeline.clock_s.astype("datetime64[s]"),
        utc_offset_s=timeline.offset_s,
        hours=hours,
        load=load,
        pv=pv,
        series_of_site=np.array([series[one] for one in sources], dtype=np.intp),
        measured_pv=measured,
        notes=tuple(table.notes),
        has_load=load_column is not None or options.constant_load is not None,
    )


def _find_load(table: Table, options: ProfileOptions, needed: bool) -> int | None:
    if options.constant_load is not None:
        return None
    if options.load_column is not None:
        return table.require(options.load_column, "load_column")
    column = table.find(*LOAD_NAMES)
    if column is None and needed:
        guess = guess_column(table, options, "load_column", _LOAD_WORDS, or_first=False)
        constant = {"constant_load": Need(0.3, "an example: the factor on the feeder's loads")}
        raise InputError(
            f'{table.name}: no column holds the load. Name one "load", or give load_column, or '
            f"give constant_load, a factor on the feeder's loads. {table.listing()}",
            **(guess or constant),
        )
    # A "load factor" may as well be a plant's output over its capacity.
    if column is not None and key(stem(table.header[column])) != "load":
        table.note(
            f'column "{table.header[column]}" was taken as the feeder\'s load. If it is '
            "something else, give load_column or constant_load."
        )
    return column


def _read_load(
    table: Table,
    column: int,
    rows: NDArray[np.intp],
    options: ProfileOptions,
    step_hours: float | None,
) -> NDArray[np.float64]:
    numbers, heading = read_numbers(table, column, rows), table.header[column]
    if options.load_base_kw is not None and not (options.load_unit or numbers.unit):
        raise InputError(
            f'{table.name}: load_base_kw is given, but column "{heading}" has no unit. '
            'Give load_unit, such as "kW".',
            **guess_unit(table, "load_unit"),
        )
    unit = unit_of(table, column, numbers, options.load_unit, "load_unit")
    kw = kw_per_unit(table, column, unit, step_hours)
    if kw is None:
        factor = numbers.values / (100 if unit == "percent" else 1)
    elif options.load_base_kw is None:
        raise InputError(
            f'{table.name}: column "{heading}" is in {unit}. Give load_base_kw, the power that '
            "stands for the feeder's loads as they are in its model.",
            **guess_rating("load_base_kw", numbers.values * kw, "the power at a factor of 1"),
        )
    else:
        factor = numbers.values * kw / options.load_base_kw
    wrong = (factor > MAX_LOAD_FACTOR) | (factor < -NIGHT_DRAW)
    if wrong.any():
        at = int(wrong.argmax())
        raise table.fault(
            rows[at],
            f'{table.cells(column)[rows[at]].strip()} in column "{heading}" would multiply every '
            f"load by {factor[at]:.3g}, and only 0 to {MAX_LOAD_FACTOR} is plausible. It was "
            f'read as "{unit}": check load_unit and load_base_kw.',
            **(guess_unit(table, "load_unit") if unit == "fraction" and factor[at] > 0 else {}),
        )
    if not (options.load_unit or numbers.unit) and (factor > USUAL_LOAD_FACTOR).any():
        table.note(
            f'column "{heading}" multiplies every load by up to {np.nanmax(factor):.3g}. If it '
            'holds power, give load_unit and load_base_kw; if not, load_unit = "fraction".'
        )
    if (factor < 0).any():
        table.note("small negative load readings were set to zero.")
    return np.maximum(factor, 0)


def _complete_rows(
    table: Table, timeline: TimedRows, values: NDArray[np.float64], columns: list[int], gaps: str
) -> NDArray[np.bool_]:
    missing = np.isnan(values)
    complete = np.asarray(~missing.any(axis=1))
    if complete.all():
        return complete
    at, count = int(complete.argmin()), int((~complete).sum())
    if gaps == "refuse" or not complete.any():
        raise table.fault(
            timeline.rows[at],
            f'the value in column "{table.header[columns[missing[at].argmax()]]}" is missing'
            + (f" ({count:,} rows lack a value)" if count > 1 else "")
            + ". Fill it in"
            + (', or give gaps = "skip" to leave such rows out.' if complete.any() else "."),
            **({"gaps": Need("skip", 'or "hold"')} if complete.any() else {}),
        )
    table.note(
        f"rows with a missing value were left out: {count:,}, the first on "
        f"{table.place(timeline.rows[at])}."
    )
    return complete


def _hours(table: Table, timeline: TimedRows, step_s: int, gaps: str) -> NDArray[np.float64]:
    intervals = timeline.intervals_s
    uneven = ~timeline.is_regular(step_s)
    if gaps == "skip":
        lengths = np.where(uneven, np.minimum(intervals, step_s), intervals)
        if skipped_s := (intervals - lengths).sum():
            table.note(f"gaps of {skipped_s / 3600:,.4g} h in all are not part of the study.")
        intervals = lengths
    elif uneven.any():
        table.note(f"each row lasts until the next, for up to {intervals.max() / 3600:,.4g} h.")
    return np.append(intervals, step_s) / 3600
