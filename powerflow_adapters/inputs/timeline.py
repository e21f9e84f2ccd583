"""The rows of a table in the order of time: zones, the date range, duplicates and gaps."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from itertools import product

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.headings import key
from powerflow_adapters.inputs.options import TimeOptions
from powerflow_adapters.inputs.stamps import (
    DAY_S,
    TYPICAL_LEAP_YEAR,
    TYPICAL_YEAR,
    Stamps,
    read_stamps,
    zone_offset_s,
)
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError, Need
from powerflow_adapters.inputs.time_columns import marks_end, time_cells

# "Time (UTC)", "utc_timestamp" or "Time GMT+1".
_ZONE_IN_HEADING = re.compile(
    r"^(?:utc|gmt)(?=[ _]?(?:time|date))|(?<![a-z])(?:utc|gmt)(?:\s?[+-][\d:]+)?(?=[)\]）］]?$)",
    re.IGNORECASE,
)
# "HourUTC" or "utc_end", but not "UTC+1" or "GMT/BST".
_UTC_IN_HEADING = re.compile(r"(?:(?<![A-Za-z])(?i:utc|gmt)|(?<=[a-z])UTC)(?![a-z]|\s?[-+/\d])")
# Databases write the year 1 or 9999 for a time that is missing.
_EARLIEST_S, _LATEST_S = np.array(["1900", "2200"], "datetime64[s]").astype(np.int64)
# Loggers stamp a reading a few seconds early or late.
JITTER = 0.05
_CLOCK_CHANGE_HINT = ' If the clocks changed here, give timezone, such as "Europe/Berlin".'
_ZONE = {"timezone": Need("Europe/Berlin", "an example: name the zone of these clock times")}


@dataclass(frozen=True)
class TimedRows:
    """Rows in the order of time, with their clock times and offsets from UTC in seconds.

    `lone_step_s` is the length of a single row: an hour, or the step of the rows it was among.
    """

    rows: NDArray[np.intp]
    clock_s: NDArray[np.int64]
    offset_s: NDArray[np.int64] | None
    lone_step_s: int = 3600

    def __getitem__(self, keep: NDArray[np.bool_] | NDArray[np.intp]) -> "TimedRows":
        offset_s = None if self.offset_s is None else self.offset_s[keep]
        return TimedRows(self.rows[keep], self.clock_s[keep], offset_s, self.lone_step_s)

    @property
    def intervals_s(self) -> NDArray[np.int64]:
        """The time that really passes from each row to the next."""
        return np.diff(self.clock_s - (0 if self.offset_s is None else self.offset_s))

    @property
    def step_s(self) -> int:
        """The usual interval."""
        intervals = np.sort(self.intervals_s)
        intervals = intervals[intervals > 0]
        return int(intervals[(len(intervals) - 1) // 2]) if len(intervals) else self.lone_step_s

    def is_regular(self, step_s: int) -> NDArray[np.bool_]:
        """Whether each row is followed by the next after one step."""
        # On the clock, a day is a day even when it has 23 or 25 hours.
        intervals = np.diff(self.clock_s) if step_s >= DAY_S - 3600 else self.intervals_s
        return np.abs(intervals - step_s) <= JITTER * step_s

    def reading_hours(self, *, may_lack_rows: bool) -> float | None:
        """The time over which each row's energy was metered, or None if it is not the same."""
        uneven = ~self.is_regular(self.step_s)
        if may_lack_rows:
            uneven &= self.intervals_s < self.step_s
        return None if uneven.any() else self.step_s / 3600

    def label(self, index: int) -> str:
        """One row's time as text."""
        one = self[np.array([index])]
        return time_labels(one.clock_s.astype("datetime64[s]"), one.offset_s)[0]


def time_labels(times: NDArray[np.datetime64], offset_s: NDArray[np.int64] | None) -> list[str]:
    """Times like "2012-08-01 13:05", with seconds if any has them and offsets if known."""
    has_seconds = (times.astype("datetime64[s]").astype(np.int64) % 60).any()
    texts = np.datetime_as_string(times, unit="s" if has_seconds else "m").tolist()
    if offset_s is None:
        return [text.replace("T", " ") for text in texts]
    offsets = offset_s.tolist()
    suffix = {
        s: f"{'-' if s < 0 else '+'}{abs(s) // 3600:02}:{abs(s) // 60 % 60:02}"
        for s in set(offsets)
    }
    return [text.replace("T", " ") + suffix[s] for text, s in zip(texts, offsets, strict=True)]


def read_timeline(table: Table, columns: list[int], options: TimeOptions) -> TimedRows:
    """Sort the rows within the date range by time, and refuse a time that occurs twice."""
    cells = time_cells(table, columns)
    stamps = read_stamps(table, cells, options)
    if (absurd := (stamps.clock_s < _EARLIEST_S) | (stamps.clock_s >= _LATEST_S)).any():
        row = int(absurd.argmax())
        day = stamps.clock_s[row].astype("datetime64[s]").astype("datetime64[D]")
        raise table.fault(row, f"{day} is not in the years 1900 to 2199. Mend or remove the row.")
    if stamps.offset_s is None and (zone := _stated_zone(table, columns, options)):
        with suppress(ValueError):
            stamps = Stamps(stamps.clock_s, np.full_like(stamps.clock_s, zone_offset_s(zone)))
    stamps = replace(stamps, clock_s=_as_one_year(table, stamps.clock_s))
    if marks_end(table, columns, options):
        stamps = _at_starts(table, stamps, options.timezone)
    else:
        if options.stamped_at is None and " 24:00" in "".join(cells):
            table.note(
                'the day runs to 24:00. If the times end their steps, give stamped_at = "end".'
            )
        stamps = _in_zone(table, stamps, options.timezone)
    timeline = _within_range(table, _in_order(stamps), options)

    repeats = np.flatnonzero(timeline.intervals_s == 0)
    if repeats.size:
        at = int(repeats[0])
        lacks_zone = _may_be_clock_change(timeline, at)
        if not (timeline.clock_s % DAY_S).any() and repeats.size > 1:
            raise table.fault(
                timeline.rows[at + 1],
                f"{timeline.label(at)[:10]} is a duplicate of the date on "
                f"{table.place(timeline.rows[at])}, and no column gives a time of day. Add one "
                'with times like 13:30, or name the column of whole hours "hour".',
            )
        raise table.fault(
            timeline.rows[at + 1],
            f"{timeline.label(at)} is a duplicate of the time on {table.place(timeline.rows[at])}"
            f"{_and_more(repeats.size)}. Keep one row for each time."
            f"{_CLOCK_CHANGE_HINT if lacks_zone else ''}",
            **(_ZONE if lacks_zone else {}),
        )
    return timeline


def _stated_zone(table: Table, columns: list[int], options: TimeOptions) -> str | None:
    """What the headings say. With a timezone any hint counts, or UTC would pass for local time."""
    headings = [table.header[column] for column in reversed(columns)]
    found = [_ZONE_IN_HEADING.search(headings[0])]
    if options.timezone is not None:
        found += [*map(_ZONE_IN_HEADING.search, headings), *map(_UTC_IN_HEADING.search, headings)]
        for column, heading in enumerate(table.header):
            if key(heading) in ("timezone", "tz", "zeitzone", "utcoffset") and not any(found):
                table.note(
                    f'the times were taken as those of {options.timezone}, and column "{heading}", '
                    f"which says {table.cells(column)[0].strip()[:40]}, was not read."
                )
    return next((match[0] for match in found if match), None)


def _in_order(stamps: Stamps) -> TimedRows:
    instants = stamps.clock_s - (0 if stamps.offset_s is None else stamps.offset_s)
    rows = TimedRows(np.arange(len(instants)), stamps.clock_s, stamps.offset_s)
    return rows[np.argsort(instants, kind="stable")]


def _in_zone(table: Table, stamps: Stamps, zone: str | None) -> Stamps:
    if zone is None:
        return stamps
    from powerflow_adapters.inputs.zones import in_zone

    return in_zone(table, stamps, zone)


def _at_starts(table: Table, ends: Stamps, zone: str | None) -> Stamps:
    """Move each time back by one step."""
    step_s = _in_order(ends).step_s
    table.note(f"each time ends its step, which starts {duration(step_s)} earlier.")
    # Across a clock change, some write the end as the clock then shows it, and some count on.
    if step_s < DAY_S:
        with suppress(InputError):
            ends = _in_zone(table, ends, zone)
    return _in_zone(table, replace(ends, clock_s=ends.clock_s - step_s), zone)


def _as_one_year(table: Table, clock_s: NDArray[np.int64]) -> NDArray[np.int64]:
    """Join the months of a typical year, each of which keeps the year that it was taken from."""
    if np.diff(np.sort(clock_s)).max(initial=0) < 27 * DAY_S:
        return clock_s
    # A month's last row may be stamped 24:00.
    for shift_s, year in product((0, 1), (TYPICAL_YEAR, TYPICAL_LEAP_YEAR)):
        months = (clock_s - shift_s).astype("datetime64[s]").astype("datetime64[M]")
        moved = np.datetime64(str(year), "M") + months.astype(np.int64) % 12
        joined = clock_s + (moved.astype("datetime64[s]") - months).astype(np.int64)
        steps = np.unique(np.diff(np.sort(joined)))
        is_even = len(steps) == 1 and 0 < steps[0] <= DAY_S and len(joined) > 2
        if is_even and len(np.unique(moved)) == len(np.unique(months)):
            table.note(f"its months come from different years, and were all put in {year}.")
            return joined
    return clock_s


def refuse_gaps(table: Table, timeline: TimedRows) -> None:
    """Name the first place where the rows are not one step apart."""
    step_s = timeline.step_s
    uneven = np.flatnonzero(~timeline.is_regular(step_s))
    if not uneven.size:
        return
    at = int(uneven[0])
    interval_s = int(timeline.intervals_s[at])
    is_an_hour_lost = interval_s - step_s == 3600 and _may_be_clock_change(timeline, at)
    hint = _CLOCK_CHANGE_HINT if is_an_hour_lost else ""
    raise table.fault(
        timeline.rows[at + 1],
        f"{'a gap' if interval_s > step_s else 'an uneven step'}{_and_more(uneven.size)}: "
        f"{timeline.label(at + 1)} comes {duration(interval_s)} after {timeline.label(at)} on "
        f"{table.place(timeline.rows[at])}, but the usual step is {duration(step_s)}. Mend the "
        'rows, or give gaps = "skip" to leave missing steps out, or gaps = "hold" to let each '
        f"row last until the next.{hint}",
        **(_ZONE if is_an_hour_lost else {"gaps": Need("skip", 'or "hold"')}),
    )


def duration(seconds: int) -> str:
    """A length of time in the largest unit that divides it."""
    size, unit = next(u for u in ((3600, "h"), (60, "min"), (1, "s")) if seconds % u[0] == 0)
    return f"{seconds // size} {unit}"


def _and_more(count: int) -> str:
    return f" (the first of {count:,})" if count > 1 else ""


def _may_be_clock_change(timeline: TimedRows, index: int) -> bool:
    return timeline.offset_s is None and bool((timeline.clock_s[index] + 3600) % DAY_S <= 5 * 3600)


def _within_range(table: Table, timeline: TimedRows, options: TimeOptions) -> TimedRows:
    keep = np.ones(len(timeline.rows), dtype=bool)
    if options.start is not None:
        keep &= _seconds_after(timeline, "start", options.start) >= 0
    if options.end is not None:
        keep &= _seconds_after(timeline, "end", options.end) <= 0
    if not keep.any():
        raise InputError(
            f"{table.name}: no row lies between start and end. The times run from "
            f"{timeline.label(0)} to {timeline.label(-1)}."
        )
    return replace(timeline[keep], lone_step_s=timeline.step_s)


def _seconds_after(timeline: TimedRows, option: str, limit: str | date) -> NDArray[np.int64]:
    text = str(limit).strip()
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f'{option}: "{text}" is not a date. Write it like 2012-08-01 or 2012-08-01 13:05.'
        ) from None
    after = timeline.clock_s - np.datetime64(moment.replace(tzinfo=None), "s").astype(np.int64)
    if (offset := moment.utcoffset()) is not None:
        if timeline.offset_s is None:
            raise InputError(
                f"{option}: {text} has an offset from UTC, but the file's times have none. "
                "Remove it, or give timezone."
            )
        after += int(offset.total_seconds()) - timeline.offset_s
    is_whole_day = option == "end" and len(text) <= len("2012-08-01")
    return after - (DAY_S - 1) if is_whole_day else after
