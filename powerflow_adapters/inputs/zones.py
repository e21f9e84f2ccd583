"""Clock times in a named time zone, across its clock changes."""

import zoneinfo
from collections.abc import Callable
from datetime import timedelta, timezone, tzinfo
from difflib import get_close_matches
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from powerflow_adapters.inputs.stamps import DAY_S, Stamps, zone_offset_s
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError

# People name these zones by their winter time, in any letter case, and mean summer time too.
_WITH_SUMMER_TIME = {"cet": "Europe/Brussels", "mez": "Europe/Brussels", "met": "Europe/Brussels"}
_WITH_SUMMER_TIME |= {"eet": "Europe/Athens", "wet": "Europe/Lisbon"}


def in_zone(table: Table, stamps: Stamps, name: str) -> Stamps:
    """Convert times with offsets to the zone, and take the others as its clock times."""
    if place := _WITH_SUMMER_TIME.get(name.strip().casefold()):
        table.note(
            f'timezone "{name}" was taken to have summer time, like {place}. For standard time '
            'all year, give its offset, as in "UTC+1".'
        )
    zone = _zone(place or name)
    if stamps.offset_s is not None:
        instants = stamps.clock_s - stamps.offset_s
        [offset_s] = _by_day(instants, partial(_offsets_at_instants, zone)).T
        return Stamps(instants + offset_s.astype(np.int64), offset_s.astype(np.int64))

    offsets_s = _by_day(stamps.clock_s, partial(_offsets_at_clock_times, zone))
    if np.isnan(offsets_s).any():
        row = int(np.isnan(offsets_s[:, 0]).argmax())
        raise table.fault(
            row,
            f"{_index(stamps.clock_s)[row]:%Y-%m-%d %H:%M} does not exist in {name}, where the "
            "clocks went forward. If the meter keeps standard time all year, give its offset, as "
            'in timezone = "UTC+1".',
        )
    later, earlier = np.sort(offsets_s, axis=1).astype(np.int64).T
    is_later = _is_second_pass(table, stamps.clock_s, earlier != later, name)
    return Stamps(stamps.clock_s, np.where(is_later, later, earlier))


def _by_day(
    seconds: NDArray[np.int64], offsets_at: Callable[[NDArray[np.int64]], NDArray[np.float64]]
) -> NDArray[np.float64]:
    """Look up single times only on days that end with another offset than they begin with."""
    days, day = np.unique(seconds // DAY_S * DAY_S, return_inverse=True)
    at_start, at_end = offsets_at(days), offsets_at(days + DAY_S)
    offsets_s = at_start[day]
    changes = np.asarray((at_start != at_end).any(axis=1))[day]
    offsets_s[changes] = offsets_at(seconds[changes])
    return offsets_s


def _offsets_at_instants(zone: tzinfo, instants: NDArray[np.int64]) -> NDArray[np.float64]:
    clock = _index(instants).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return (_seconds(clock) - instants)[:, None].astype(float)


def _offsets_at_clock_times(zone: tzinfo, clock_s: NDArray[np.int64]) -> NDArray[np.float64]:
    """Two for each time, which differ if it occurs twice, and are NaN if it never does."""
    clock = _index(clock_s)
    readings = (
        clock.tz_localize(zone, ambiguous=np.full(len(clock), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    return np.column_stack([(clock - one.tz_convert(None)).total_seconds() for one in readings])


def _is_second_pass(
    table: Table, clock_s: NDArray[np.int64], repeated: NDArray[np.bool_], name: str
) -> NDArray[np.bool_]:
    """Tell the two passes through the repeated hour apart by the order of the rows."""
    is_later = np.zeros(len(clock_s), dtype=bool)
    moves = np.diff(clock_s[~repeated])
    direction = 1 if (moves >= 0).all() else -1 if (moves <= 0).all() else 0
    rows = np.flatnonzero(repeated)
    nights = (clock_s[rows] + DAY_S // 2) // DAY_S
    for night in np.unique(nights):
        passes = rows[nights == night][:: direction or 1]
        setbacks = np.flatnonzero(np.diff(clock_s[passes]) <= 0)
        if not direction or len(setbacks) != 1:
            raise table.fault(
                passes[0],
                f"{_index(clock_s[passes])[0]:%Y-%m-%d %H:%M} occurs twice in {name}, where the "
                "clocks went back, and the order of the rows does not show which is meant. List "
                "both passes through that hour in order, or write the times with their offsets.",
            )
        is_later[passes[setbacks[0] + 1 :]] = True
    return is_later


def _zone(name: str) -> tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        pass
    try:
        return timezone(timedelta(seconds=zone_offset_s(name)))
    except ValueError:
        zones = {zone.lower(): zone for zone in zoneinfo.available_timezones()}
    if name.lower() in zones:
        return zoneinfo.ZoneInfo(zones[name.lower()])
    close = get_close_matches(name.lower(), zones, n=1)
    hint = f'Did you mean "{zones[close[0]]}"?' if close else 'Try "Europe/Berlin" or "UTC+1".'
    raise InputError(f'timezone: "{name}" is not a time zone. {hint}')


def _index(seconds: NDArray[np.int64]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def _seconds(index: pd.DatetimeIndex) -> NDArray[np.int64]:
    return index.to_numpy().astype("datetime64[s]").astype(np.int64)
