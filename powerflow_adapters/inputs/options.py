"""What a user may say about a data file. Each field is also a key of the study file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Protocol

from powerflow_adapters.inputs.text import InputError

UNITS = ("fraction", "percent", "W", "kW", "MW", "Wh", "kWh", "MWh")


class Rated(Protocol):
    """What the readers need to know of a PV site."""

    @property
    def name(self) -> str: ...

    @property
    def kw(self) -> float: ...


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How a table was saved. What is left out is recognised, or asked for if it is ambiguous.

    Attributes:
        sheet: The sheet of a workbook.
        encoding: A Python codec, such as "cp1251".
        separator: The character between cells.
        decimal: "." or ",".
    """

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        _check_choice("decimal", self.decimal, (".", ","))
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f'separator: {self.separator!r} is not one character such as ";".')


@dataclass(frozen=True, kw_only=True)
class TimeOptions(TableOptions):
    """How to read a table's times.

    Attributes:
        time_column: The column of times, or the two columns of date and time of day.
        time_format: A `strptime` format, for a spelling that is not recognised.
        day_first: Whether 01/08/2012 is 1 August.
        timezone: An IANA zone. Times without an offset are its clock times, and the others
            are converted to it.
        stamped_at: Whether a time is the "start" or the "end" of its step. By default the
            start, unless the heading says otherwise.
        start: The first day or time to keep.
        end: The last day or time to keep. A day is kept whole.
    """

    time_column: str | Sequence[str] | None = None
    time_format: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    stamped_at: str | None = None
    start: str | date | None = None
    end: str | date | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("stamped_at", self.stamped_at, ("start", "end"))
        if not isinstance(self.day_first, bool | None):
            raise InputError(f"day_first: {self.day_first!r} is not true or false.")


@dataclass(frozen=True, kw_only=True)
class LoadOptions(TimeOptions):
    """How to read a profile for each load.

    Attributes:
        unit: Like `SeriesOptions.pv_unit`. A "fraction" multiplies the load's P and Q.
        columns: Whether the headings name "loads" or "buses", where they could be either.
    """

    unit: str | None = None
    columns: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("unit", self.unit, UNITS)
        _check_choice("columns", self.columns, ("loads", "buses"))


@dataclass(frozen=True, kw_only=True)
class GivenOptions(TimeOptions):
    """How to read the user's own set-points.

    Attributes:
        unit: "fraction" or "percent" for shares; "W", "kW" or "MW" for caps.
        method: Whose rows to take, if the table has several.
        positions: The data that hold the controls' positions, or False for none.
    """

    unit: str | None = None
    method: str | None = None
    positions: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("unit", self.unit, UNITS[:5])


@dataclass(frozen=True, kw_only=True)
class SeriesOptions(TimeOptions):
    """How to read PV power over time.

    Attributes:
        pv_column: The column of every site that has none of its own.
        site_columns: Each site's column, by the site's name. A column named like a site is
            that site's anyway.
        pv_unit: "fraction" or "percent" of the rating, power ("W", "kW", "MW"), or energy in
            each step ("Wh", "kWh", "MWh"). By default the header's unit, or else "fraction".
        pv_rating_kw: The rating of the system that `pv_column` measured, if it holds power
            or energy. Each site then follows it in proportion to its own rating.
    """

    pv_column: str | None = None
    site_columns: Mapping[str, str] = field(default_factory=dict)
    pv_unit: str | None = None
    pv_rating_kw: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("pv_unit", self.pv_unit, UNITS)
        _check_positive("pv_rating_kw", self.pv_rating_kw)


@dataclass(frozen=True, kw_only=True)
class ProfileOptions(SeriesOptions):
    """How to read a study's profiles.

    Attributes:
        load_column: The column of load.
        load_unit: Like `pv_unit`. A "fraction" multiplies every load in the feeder.
        load_base_kw: The power at which that factor is 1, if the column holds power or energy.
        constant_load: The factor at every step, in place of a column.
        gaps: "refuse" missing steps and values, "skip" them, or "hold" each row until the
            next, which also suits steps of uneven length.
        forecast: "given" if the PV columns are forecasts. With "persistence" they are
            measurements, and each step's forecast is the measurement of the step before.
    """

    load_column: str | None = None
    load_unit: str | None = None
    load_base_kw: float | None = None
    constant_load: float | None = None
    gaps: str = "refuse"
    forecast: str = "given"

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("load_unit", self.load_unit, UNITS)
        _check_choice("gaps", self.gaps, ("refuse", "skip", "hold"))
        _check_choice("forecast", self.forecast, ("given", "persistence"))
        _check_positive("load_base_kw", self.load_base_kw)
        if self.constant_load != 0:
            _check_positive("constant_load", self.constant_load)
        if self.constant_load is not None and self.load_column is not None:
            raise InputError("constant_load and load_column exclude each other. Remove one.")


@dataclass(frozen=True, kw_only=True)
class HistoryOptions(SeriesOptions):
    """How to read a history of forecast errors.

    Attributes:
        holds: "errors" (actual minus forecast), "forecasts" (with their actuals), or
            "measurements", which are compared with a persistence forecast. By default
            "forecasts" if there are such columns, and otherwise "errors".
        relative_to: What errors are fractions of: "forecast" or "rating". By default the
            forecast, unless the file gives errors in units of power.
        forecast_column: The forecast of every site that has none of its own.
        actual_column: The measurement that belongs to it.
        min_forecast: Rows with a forecast below this fraction of the rating are left out.
            Errors in weak sun say little about the hours that need curtailment.
    """

    holds: str | None = None
    relative_to: str | None = None
    forecast_column: str | None = None
    actual_column: str | None = None
    min_forecast: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("holds", self.holds, ("errors", "forecasts", "measurements"))
        _check_choice("relative_to", self.relative_to, ("forecast", "rating"))
        _check_positive("min_forecast", self.min_forecast)
        if self.min_forecast >= 1:
            raise InputError("min_forecast: give a fraction of the rating below 1, such as 0.5.")


def _check_choice(key: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise InputError(f'{key}: "{value}" is not one of {listed}.')


def _check_positive(key: str, value: float | None) -> None:
    if value is not None and (isinstance(value, str | bool) or not 0 < value < float("inf")):
        raise InputError(f"{key}: {value!r} is not a positive number.")
