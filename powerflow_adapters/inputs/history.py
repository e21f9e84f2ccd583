"""Past forecast errors: as such, from forecasts and actuals, or from measurements alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.layouts import read_series
from powerflow_adapters.inputs.options import HistoryOptions, Rated
from powerflow_adapters.inputs.power import (
    NIGHT_DRAW,
    PVColumn,
    find_sources,
    guess_column,
    guess_unit,
    pv_headings,
    read_fraction,
    read_pv,
    sources_of,
)
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError, Need
from powerflow_adapters.inputs.time_columns import find_time_columns, require_time_columns
from powerflow_adapters.inputs.timeline import TimedRows, read_timeline

_ERROR_NAMES = ("error", "errors", "forecast error", "pv error", "relative error")
_FORECAST_NAMES = ("forecast", "predicted", "prediction", "prognose")
_ACTUAL_NAMES = ("actual", "measured", "observed", "ist")
_MAX_ERROR = 10
_SERIAL_CORRELATION = 0.5


class Pairs(NamedTuple):
    """Shares of the ratings, of shape (rows, sites), oldest first."""

    forecast: NDArray[np.float64]
    actual: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class History:
    """Forecast errors, actual minus forecast, oldest first.

    Attributes:
        errors: Of shape (rows, sites).
        relative_to: What they are fractions of: each site's "forecast" or its "rating".
        notes: What the user should know of how they were read.
        pairs: The forecasts and what came, if the history holds those, whatever their level.
        selection: The one of the `notes` that does not apply to those.
    """

    errors: NDArray[np.float64]
    relative_to: str
    notes: tuple[str, ...] = ()
    pairs: Pairs | None = None
    selection: str = ""

    def split(self, holdout: float) -> "Split":
        """Hold out the latest rows. A random choice would leak their weather into the fit."""
        if not 0 < holdout < 1:
            raise InputError(f"holdout: {holdout} is not a share between 0 and 1, such as 0.3.")
        fitted = len(self.errors) - round(holdout * len(self.errors))
        if not 2 <= fitted < len(self.errors):
            raise InputError(
                f"holdout: {len(self.errors)} rows are too few to hold out {holdout:g} of them."
            )
        return Split(self.errors[:fitted], self.errors[fitted:])


@dataclass(frozen=True, eq=False)
class Split:
    """Earlier errors to fit a model to, and later ones to test it on."""

    fit: NDArray[np.float64]
    held_out: NDArray[np.float64]


def read_history(
    source: Any, sites: Sequence[Rated], options: HistoryOptions | None = None
) -> History:
    """Read a history of forecast errors. Gaps do no harm here, and incomplete rows are left out.

    Args:
        source: The path of a text file or an .xlsx workbook, or a pandas object.
        sites: The PV sites, whose names and ratings give the columns their meaning.
        options: What the file does not say for itself.
    """
    options = options or HistoryOptions()
    table = read_series(source, options, _headings(sites, options), "history")
    needs_times = options.start or options.end or options.holds == "measurements"
    time_columns = (require_time_columns if needs_times else find_time_columns)(table, options)
    timeline = read_timeline(table, time_columns, options) if time_columns else None
    rows = np.arange(len(table.lines)) if timeline is None else timeline.rows
    reader = _Reader(table, sites, options, rows, timeline)

    relative_to = options.relative_to or "forecast"
    holds = options.holds or ("forecasts" if reader.has_forecasts() else "errors")
    pairs, selection = None, ""
    if holds == "errors":
        errors, relative_to = reader.errors()
    else:
        forecast, actual = reader.pairs() if holds == "forecasts" else reader.persistence()
        known = ~np.isnan(forecast + actual).any(axis=1)
        pairs = Pairs(forecast[known], actual[known])
        sunny = np.asarray(~(forecast < options.min_forecast).any(axis=1))
        table.note(
            f"{sunny.sum():,} of {len(sunny):,} rows count: those with every forecast at "
            f"min_forecast = {options.min_forecast:g} of the rating or more."
        )
        selection = table.notes[-1]
        forecast, actual = forecast[sunny], actual[sunny]
        errors = (actual - forecast) / (forecast if relative_to == "forecast" else 1)

    complete = ~np.isnan(errors).any(axis=1)
    if not complete.all():
        table.note(f"rows with a missing value were left out: {np.sum(~complete):,}.")
    errors = errors[complete]
    if len(errors) < 2:
        raise InputError(" ".join([f"{table.name}: fewer than two rows are usable.", *table.notes]))
    _note_dependence(table, errors)
    return History(errors, relative_to, tuple(table.notes), pairs, selection)


def _paired(name: str, words: Sequence[str]) -> list[str]:
    return [heading for word in words for heading in (f"{name} {word}", f"{word} {name}")]


def _headings(sites: Sequence[Rated], options: HistoryOptions) -> list[str]:
    words = [*_ERROR_NAMES, *_FORECAST_NAMES, *_ACTUAL_NAMES]
    names = ["pv", *(options.site_columns.get(site.name, site.name) for site in sites)]
    return [
        *pv_headings(sites, options),
        *words,
        *(heading for name in names for heading in _paired(name, words)),
        options.forecast_column or "",
        options.actual_column or "",
    ]


@dataclass(frozen=True)
class _Reader:
    """The three kinds of history, each as fractions of shape (rows, sites)."""

    table: Table
    sites: Sequence[Rated]
    options: HistoryOptions
    rows: NDArray[np.intp]
    timeline: TimedRows | None

    @property
    def step_hours(self) -> float | None:
        return None if self.timeline is None else self.timeline.reading_hours(may_lack_rows=True)

    def has_forecasts(self) -> bool:
        found = [*self._own(_FORECAST_NAMES), self._shared(_FORECAST_NAMES, "forecast_column")]
        return any(column is not None for column in found)

    def pairs(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        forecasts, actuals = self._own(_FORECAST_NAMES), self._own(_ACTUAL_NAMES)
        for site, forecast, actual in zip(self.sites, forecasts, actuals, strict=True):
            if (forecast is None) != (actual is None):
                lacking = "forecast" if forecast is None else "actual"
                raise InputError(
                    f'{self.table.name}: there is no column "{site.name} {lacking}". '
                    + self.table.listing()
                )
        return (
            self._pv(self._sources(forecasts, _FORECAST_NAMES, "forecast_column")),
            self._pv(self._sources(actuals, _ACTUAL_NAMES, "actual_column")),
        )

    def persistence(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        assert self.timeline is not None
        measured = self._pv(find_sources(self.table, self.sites, self.options))
        steps = np.flatnonzero(self.timeline.is_regular(self.timeline.step_s))
        return measured[steps], measured[steps + 1]

    def errors(self) -> tuple[NDArray[np.float64], str]:
        table, options = self.table, self.options
        named = {
            site.name: table.header[column]
            for site, column in zip(self.sites, self._own(_ERROR_NAMES), strict=True)
            if column is not None
        }
        options = replace(options, site_columns={**options.site_columns, **named})
        try:
            sources = find_sources(table, self.sites, options, _ERROR_NAMES, "errors")
        except InputError as error:
            if options.holds is None and error.needs:
                error.needs = self._likely_kind()
            raise
        read = {
            source: read_fraction(table, source, self.rows, options, self.step_hours)
            for source in sources
        }
        in_power = {unit not in ("fraction", "percent") for _, unit in read.values()}
        relative_to = options.relative_to or ("rating" if True in in_power else "forecast")
        if True in in_power and (relative_to == "forecast" or False in in_power):
            raise InputError(
                f"{table.name}: errors in units of power are fractions of the rating, not of the "
                'forecast. Use one kind in all columns, and relative_to = "rating" for these.'
            )
        for source, (values, unit) in read.items():
            # Output is never negative, so no error is below -100 %.
            wrong = (values < -1.5) | (values > _MAX_ERROR)
            if wrong.any():
                raise table.fault(
                    self.rows[wrong.argmax()],
                    f'the error in column "{table.header[source.column]}" is '
                    f"{values[wrong.argmax()]:.3g} times the {relative_to}. "
                    f'It was read as "{unit}": check pv_unit.',
                    **(guess_unit(table, "pv_unit") if unit == "fraction" else {}),
                )
        errors = np.column_stack([read[source][0] for source in sources])
        # Errors fall on both sides of zero, and output dips below it only by the night's draw.
        below, above = np.nansum(-errors.clip(max=0)), np.nansum(errors.clip(min=0))
        is_one_sided = not (errors < -NIGHT_DRAW).any() and below <= NIGHT_DRAW * above
        if options.holds is None and len(errors) > 20 and is_one_sided:
            raise InputError(
                f"{table.name}: no value is clearly negative, so these do not look like errors. "
                'Say what they are with holds = "measurements" or holds = "errors".',
                holds=Need("measurements", 'or "errors"'),
            )
        night = (errors == 0).all(axis=1)
        if night.any():
            table.note(f"rows without any error were left out as night: {night.sum():,}.")
        return errors[~night], relative_to

    def _likely_kind(self) -> dict[str, Need]:
        """For a message: what a table with no column of errors may hold."""
        if guess_column(self.table, self.options, "", _FORECAST_NAMES, or_first=False):
            return {"holds": Need("forecasts")}
        return {"holds": Need("measurements", 'or "errors"')}

    def _own(self, words: Sequence[str]) -> list[int | None]:
        names = (self.options.site_columns.get(site.name, site.name) for site in self.sites)
        return [self.table.find(*_paired(name, words)) for name in names]

    def _shared(self, words: Sequence[str], option: str) -> int | None:
        if (name := getattr(self.options, option)) is not None:
            return self.table.require(name, option)
        return self.table.find(*words, *_paired("pv", words))

    def _sources(self, own: list[int | None], words: Sequence[str], option: str) -> list[PVColumn]:
        shared = self._shared(words, option)
        if shared is None and None in own:
            raise InputError(
                f'{self.table.name}: there is no column "{words[0]}" or '
                f'"{self.sites[own.index(None)].name} {words[0]}". Name one so, or give {option}. '
                + self.table.listing(),
                **guess_column(self.table, self.options, option, words, or_first=False),
            )
        return sources_of(self.table, self.sites, own, shared, self.options)

    def _pv(self, sources: list[PVColumn]) -> NDArray[np.float64]:
        read = {
            source: read_pv(self.table, source, self.rows, self.options, self.step_hours)
            for source in dict.fromkeys(sources)
        }
        return np.column_stack([read[source] for source in sources])


def _note_dependence(table: Table, errors: NDArray[np.float64]) -> None:
    if errors.shape[1] > 1 and (errors == errors[:, :1]).all():
        table.note("one series serves all sites, so their errors are perfectly correlated.")
    total = errors.sum(axis=1)
    total -= total.mean()
    if len(total) > 20 and total[1:] @ total[:-1] > _SERIAL_CORRELATION * (total @ total):
        table.note(
            "each error resembles the one before, so the rows hold less information than their "
            "number suggests, and a margin based on that number is too small."
        )
