"""Which column holds each site's power, and that power as a fraction of the site's rating."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.headings import key, remark, stem, unit_named, words
from powerflow_adapters.inputs.numbers import Numbers, columns_of_numbers, read_numbers
from powerflow_adapters.inputs.options import Rated, SeriesOptions
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError, Need
from powerflow_adapters.inputs.time_columns import find_time_columns

PV_NAMES = ("pv", "solar", "pv power", "pv output", "solar power", "ac power", "generation")
# Inverters draw a little at night, and cloud edges lift output above the rating for a moment.
NIGHT_DRAW = 0.05
_MAX_OUTPUT = 1.5

_OTHER_UNIT = re.compile(r"(?:[kmg]?(?:wh?|va)(?:p|ac|dc|el?|r)?|a|amps?)\b", re.IGNORECASE)
# As in "MW solar" or "pv_kw_ac". After a number it is a rating, as in "Barn 30 kW east".
_UNIT_AMONG_WORDS = re.compile(r"(?<![a-z\d])(?<!\d )[km]wh?(?![a-z])", re.IGNORECASE)
_PV_WORDS = ("ac", "pv", "solar", "photovolt", "produ", "generat", "erzeug", "output", "power", "p")
_OTHER_UNITS = 'a guess: or "W", "MW", "percent", or "kWh" for the energy of each step'
# Longer steps are means of bright and dull hours.
_LONGEST_STEP_HOURS = 3
_KILO = {"W": 1e-3, "kW": 1.0, "MW": 1e3}


@dataclass(frozen=True)
class PVColumn:
    """A column of PV.

    Attributes:
        column: Its place in the table.
        rating_kw: Of the system that it describes, if that is known.
        is_name: Whether its heading is just a site's name, such as "Roof W" or "Barn (30 kW)".
    """

    column: int
    rating_kw: float | None
    is_name: bool = False


def pv_headings(sites: Sequence[Rated], options: SeriesOptions) -> list[str]:
    """The headings under which PV is looked for."""
    shared = PV_NAMES if options.pv_column is None else [options.pv_column]
    return [*shared, *options.site_columns.values(), *(site.name for site in sites)]


def own_columns(table: Table, sites: Sequence[Rated], options: SeriesOptions) -> list[int | None]:
    """Each site's own column, if it has one."""
    names = {site.name for site in sites}
    for name in options.site_columns.keys() - names:
        raise InputError(f'site_columns: there is no site named "{name}".')
    shared = None if options.pv_column is None else key(options.pv_column)
    quantities = PV_NAMES if options.pv_column is None else [options.pv_column]
    return [
        table.require(options.site_columns[site.name], f'the column of site "{site.name}",')
        if site.name in options.site_columns
        else None
        if key(site.name) == shared
        else table.find(
            site.name, f"pv {site.name}", *(f"{site.name} {name}" for name in ("pv", *quantities))
        )
        for site in sites
    ]


def find_sources(
    table: Table,
    sites: Sequence[Rated],
    options: SeriesOptions,
    shared_names: Sequence[str] = PV_NAMES,
    what: str = "PV",
) -> list[PVColumn]:
    """Each site's own column, or else the shared one."""
    own = own_columns(table, sites, options)
    shared: int | None = None
    if options.pv_column is not None:
        if None in own or table.find(f"{sites[0].name} {options.pv_column}") is None:
            shared = table.require(options.pv_column, "pv_column")
    else:
        shared = table.find(*shared_names) if None in own else None
        if shared is not None and shared in own and key(table.header[shared]) not in shared_names:
            shared = None  # "PV (north)" is one site's, though it begins like the shared heading.
    if shared is None and None in own:
        raise InputError(
            f'{table.name}: no column holds the {what} of site "{sites[own.index(None)].name}". '
            f'Name one like the site, or "{shared_names[0]}" for all sites, or give pv_column. '
            + table.listing(),
            **guess_column(table, options, "pv_column", _PV_WORDS, or_first=True),
        )
    return sources_of(table, sites, own, shared, options)


def guess_column(
    table: Table, options: SeriesOptions, option: str, hints: Sequence[str], *, or_first: bool
) -> dict[str, Need]:
    """For a message: the column of numbers whose heading has the earliest of these words."""
    times = find_time_columns(table, options)
    free = [table.header[c] for c in columns_of_numbers(table) if c not in times]
    free = [heading for heading in free if heading and heading != options.pv_column]
    hinted = [
        heading
        for hint in hints
        for heading in free
        if any(word == hint or (len(hint) > 2 and hint in word) for word in words(stem(heading)))
    ]
    found = hinted or (free if or_first else [])
    return {option: Need(found[0], "a guess")} if found else {}


def _column_of_units(table: Table) -> tuple[str, str] | None:
    """Its heading and first unit. Nothing tells which of the other columns that belongs to."""
    with suppress(InputError):
        if (column := table.find("unit", "units", "uom", "einheit")) is not None:
            unit = unit_named(str(table.columns[column][:20]).partition("\n")[0])
            if unit and unit != "fraction":
                return table.header[column], unit
    return None


def guess_unit(table: Table, option: str) -> dict[str, Need]:
    """For a message: a unit for a column that is plainly no fraction."""
    if stated := _column_of_units(table):
        return {option: Need(stated[1], f'as column "{stated[0]}" says')}
    return {option: Need("kW", _OTHER_UNITS)}


def guess_rating(option: str, kw: NDArray[np.float64], what: str) -> dict[str, Need]:
    """For a message: the peak, as a stand-in for the power that a column refers to."""
    peak = float(f"{np.nanmax(np.abs(kw), initial=0):.3g}") or 1.0
    return {option: Need(peak, f"only the column's peak: put {what} here")}


def sources_of(
    table: Table,
    sites: Sequence[Rated],
    own: Sequence[int | None],
    shared: int | None,
    options: SeriesOptions,
) -> list[PVColumn]:
    """Pair each site's column with the rating that it refers to."""
    rating_kw = options.pv_rating_kw or (sites[0].kw if len(sites) == 1 else None)
    if options.pv_rating_kw is not None and None not in own:
        raise InputError(
            f"{table.name}: pv_rating_kw is the rating behind a shared column, but every site "
            "has its own, which goes by the site's kw. Remove it, or give pv_column."
        )
    sources = [
        PVColumn(shared or 0, rating_kw)
        if column is None
        else PVColumn(column, site.kw, key(table.header[column]) == key(site.name))
        for site, column in zip(sites, own, strict=True)
    ]
    if shared is not None and 0 < own.count(None) < len(own):
        followers = [site.name for site, column in zip(sites, own, strict=True) if column is None]
        table.note(
            f'sites without a column of their own follow "{table.header[shared]}": '
            f"{', '.join(followers[:8])}{', ...' if len(followers) > 8 else ''}."
        )
    return sources


def unit_of(table: Table, column: int, numbers: Numbers, named: str | None, option: str) -> str:
    """The unit that the user or the file gives a column."""
    heading = table.header[column]
    if named and numbers.unit and named != numbers.unit:
        raise InputError(
            f'{table.name}: column "{heading}" is in {numbers.unit}, but {option} is "{named}". '
            "Correct one of them."
        )
    if not (named or numbers.unit) and _OTHER_UNIT.match(remark(heading)):
        raise InputError(
            f'{table.name}: column "{heading}" is in {remark(heading)}, which is not a known '
            f"unit. Convert it, or say with {option} how to read it.",
            **guess_unit(table, option),
        )
    if not (named or numbers.unit) and (word := _UNIT_AMONG_WORDS.search(heading)):
        raise InputError(
            f'{table.name}: the heading "{heading}" mentions {word[0]}. Say with {option} whether '
            'that is the unit of its column, or give "fraction".',
            **{option: Need(unit_named(word[0]) or "kW", "as the heading says")},
        )
    if not (named or numbers.unit) and (stated := _column_of_units(table)):
        table.note(
            f'column "{stated[0]}" says {stated[1]}, but columns without a unit of their own were '
            f"read as fractions. If that is wrong, give {option}."
        )
    unit = named or numbers.unit or "fraction"
    if unit.endswith("Wh") and _counts_up(numbers.values):
        table.note(
            f'column "{heading}" only counts up, like a meter\'s reading, but was read as the '
            "energy of each step. If it is a reading, give its differences."
        )
    return unit


def _counts_up(values: NDArray[np.float64]) -> bool:
    """Whether they never fall, unless to start again from zero as a daily yield does."""
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    falls = steps < 0
    return bool((steps > 0).sum() >= 4 and (values[1:][falls] <= 0.02 * values[:-1][falls]).all())


def read_named(
    table: Table, column: int, rows: NDArray[np.intp], names: Sequence[str], unit: str | None
) -> tuple[NDArray[np.float64], str | None]:
    """A column that may be headed by one of these names, and its unit if anything states one."""
    numbers, heading = read_numbers(table, column, rows), table.header[column]
    if unit_named(remark(heading)) and key(heading) in map(key, names):
        if unit is None:
            raise InputError(
                f'{table.name}: "{heading}" is a name, so "{remark(heading)}" may or may not be '
                'the unit of its column. Give unit, such as "fraction" or "kW".'
            )
        return numbers.values, unit
    unit_of(table, column, numbers, unit, "unit")
    return numbers.values, unit or numbers.unit


def kw_per_unit(table: Table, column: int, unit: str, step_hours: float | None) -> float | None:
    """The power that 1 in this unit stands for; None for a fraction or a percentage."""
    if unit.endswith("Wh"):
        if step_hours is None:
            raise InputError(
                f'{table.name}: column "{table.header[column]}" is in {unit}, which needs a column '
                'of times in even steps. Convert it to power, or give gaps = "skip" if rows are '
                "merely missing."
            )
        if step_hours > _LONGEST_STEP_HOURS:
            raise InputError(
                f'{table.name}: column "{table.header[column]}" holds the energy of steps of '
                f"{step_hours:g} h, which hide the peak that decides whether a limit holds. "
                "Export the data in steps of an hour or less."
            )
        if len(table.lines) == 1:
            table.note(
                f"its one row was taken to hold the {unit} of one hour. If that is the total of a "
                "day, it hides the peak: give the power."
            )
        return _KILO[unit[:-1]] / step_hours
    return _KILO.get(unit)


def read_fraction(
    table: Table,
    source: PVColumn,
    rows: NDArray[np.intp],
    options: SeriesOptions,
    step_hours: float | None,
) -> tuple[NDArray[np.float64], str]:
    """A column as a fraction of its rating, and the unit that it was in."""
    numbers = read_numbers(table, source.column, rows)
    heading = table.header[source.column]
    if source.is_name and unit_named(remark(heading)):
        if options.pv_unit is None:
            raise InputError(
                f'{table.name}: "{heading}" is the name of a site, so "{remark(heading)}" may or '
                'may not be the unit of its column. Give pv_unit, such as "fraction" or "kW".'
            )
        numbers = replace(numbers, unit=None)
    unit = unit_of(table, source.column, numbers, options.pv_unit, "pv_unit")
    kw = kw_per_unit(table, source.column, unit, step_hours)
    if kw is None:
        if options.pv_rating_kw is not None and not (options.pv_unit or numbers.unit):
            raise InputError(
                f'{table.name}: pv_rating_kw is given, but column "{heading}" has no unit. '
                'Give pv_unit, such as "kW".',
                **guess_unit(table, "pv_unit"),
            )
        return numbers.values / (100 if unit == "percent" else 1), unit
    if source.rating_kw is None:
        raise InputError(
            f'{table.name}: column "{heading}" is in {unit} and serves several sites. Give '
            "pv_rating_kw, the rating of the system that it describes: the sum of the sites' "
            "ratings if it is their total.",
            **guess_rating("pv_rating_kw", numbers.values * kw, "the system's rating in kW"),
        )
    return numbers.values * kw / source.rating_kw, unit


def read_pv(
    table: Table,
    source: PVColumn,
    rows: NDArray[np.intp],
    options: SeriesOptions,
    step_hours: float | None,
) -> NDArray[np.float64]:
    """PV output as a fraction of the rating, with small negative readings set to zero."""
    fraction, unit = read_fraction(table, source, rows, options, step_hours)
    needs = guess_unit(table, "pv_unit") if unit == "fraction" else {}
    if unit not in ("fraction", "percent") and not source.is_name and source.rating_kw:
        needs = guess_rating("pv_rating_kw", fraction * source.rating_kw, "the system's rating")
    for wrong, remedy, mends in (
        (fraction > _MAX_OUTPUT, f'It was read as "{unit}": check pv_unit and the rating.', needs),
        (fraction < -NIGHT_DRAW, "Output must be positive, and a missing value an empty cell.", {}),
    ):
        if wrong.any():
            at = int(wrong.argmax())
            raise table.fault(
                rows[at],
                f"{table.cells(source.column)[rows[at]].strip()} in column "
                f'"{table.header[source.column]}" is {fraction[at]:.3g} times the rated power. '
                + remedy,
                **mends,
            )
    if step_hours is not None and step_hours > _LONGEST_STEP_HOURS:
        table.note(f"if the values are means over {step_hours:g} h, they hide the peak.")
    if (fraction < 0).any():
        table.note("small negative PV readings were set to zero.")
    if unit != "fraction" and 0 < np.nanmax(fraction, initial=0) < 0.02:
        table.note(f'PV read as "{unit}" never reaches 2% of the rating. Check the unit.')
    return np.maximum(fraction, 0) + 0.0
