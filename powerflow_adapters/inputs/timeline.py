"""The rows of a table in the order of time: zones, the date range, duplicates and gaps."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.headings import key, stem
from powerflow_adapters.inputs.options import TimeOptions
from powerflow_adapters.inputs.stamps import (
    DAY_S,
    Stamps,
    join_date_and_clock,
    read_stamps,
    zone_offset_s,
)
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError

_STAMP_NAMES = ("timestamp", "datetime", "date/time", "date and time", "zeitstempel", "measured on")
_CLOCK_NAMES = ("time", "time of day", "local time", "zeit", "uhrzeit", "heure", "hora")
_DATE_NAMES = ("date", "datum", "fecha", "day")
_OTHER_NAMES = (
    "interval start",
    "start time",
    "start",
    "period start",
    "utc",
    "utc timestamp",
    "t",
)
_PART_NAMES = ("year", "month", "day", "hour", "minute")
# "Time (UTC)", "utc_timestamp" or "Time GMT+1".
_ZONE_IN_HEADING = re.compile(
    r"^(?:utc|gmt)(?=[ _]?(?:time|date))|(?<![a-z])(?:utc|gmt)(?:\s?[+-][\d:]+)?(?=[)\]）］]?$)",
    re.IGNORECASE,
)
# Databases write the year 1 or 9999 for a time that is missing.
_EARLIEST_S, _LATEST_S = np.array(["1900", "2200"], "datetime64[s]").astype(np.int64)
# Loggers stamp a reading a few seconds early or late.
JITTER = 0.05
_CLOCK_CHANGE_HINT = ' If the clocks changed here, give timezone, such as "Europe/Berlin".'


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


def time_headings(options: TimeOptions) -> list[str]:
    """The headings under which times are looked for."""
    named = options.time_column
    if named is None:
        return [*_STAMP_NAMES, *_CLOCK_NAMES, *_DATE_NAMES, *_OTHER_NAMES, *_PART_NAMES]
    return [named] if isinstance(named, str) else list(named)


def find_time_columns(table: Table, options: TimeOptions) -> list[int]:
    """The columns that together give the time; none if the table has no times."""
    if options.time_column is not None:
        return [table.require(name, "time_column") for name in time_headings(options)]
    if (stamp := table.find(*_STAMP_NAMES)) is not None:
        return [stamp]
    parts = [table.find(name) for name in _PART_NAMES]
    if None not in parts[:4]:
        return [column for column in parts if column is not None]
    day, clock = table.find(*_DATE_NAMES), table.find(*_CLOCK_NAMES)
    if clock is not None:
        is_whole = day is None or _looks_like_date(table, clock)
        return [clock] if is_whole or day is None else [day, clock]
    if day is not None and (hour := parts[3]) is not None and parts[4] is None:
        return [day, hour]
    if (other := table.find(*_DATE_NAMES, *_OTHER_NAMES)) is not None:
        return [other]
    dated = [column for column in range(len(table.header)) if _looks_like_date(table, column)]
    return dated if len(dated) == 1 else []


def require_time_columns(table: Table, options: TimeOptions) -> list[int]:
    """The same, for a table that must have times."""
    if columns := find_time_columns(table, options):
        return columns
    raise InputError(
        f'{table.name}: no column holds the time. Name one "time", or give time_column. '
        + table.listing()
    )


def _looks_like_date(table: Table, column: int) -> bool:
    content = table.columns[column]
    pattern = r" *\d{1,4}[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}"
    return isinstance(content, str) and re.match(pattern, content) is not None


def read_timeline(table: Table, columns: list[int], options: TimeOptions) -> TimedRows:
    """Sort the rows within the date range by time, and refuse a time that occurs twice."""
    stamps = read_stamps(table, _time_cells(table, columns), options)
    if (absurd := (stamps.clock_s < _EARLIEST_S) | (stamps.clock_s >= _LATEST_S)).any():
        row = int(absurd.argmax())
        day = stamps.clock_s[row].astype("datetime64[s]").astype("datetime64[D]")
        raise table.fault(row, f"{day} is not in the years 1900 to 2199. Mend or remove the row.")
    if stamps.offset_s is None and (zone := _ZONE_IN_HEADING.search(table.header[columns[-1]])):
        with suppress(ValueError):
            stamps = Stamps(stamps.clock_s, np.full_like(stamps.clock_s, zone_offset_s(zone[0])))
    if options.timezone is not None:
        from powerflow_adapters.inputs.zones import in_zone

        stamps = in_zone(table, stamps, options.timezone)
    instants = stamps.clock_s - (0 if stamps.offset_s is None else stamps.offset_s)
    timeline = TimedRows(np.arange(len(instants)), stamps.clock_s, stamps.offset_s)
    timeline = _within_range(table, timeline[np.argsort(instants, kind="stable")], options)

    repeats = np.flatnonzero(timeline.intervals_s == 0)
    if repeats.size:
        at = int(repeats[0])
        raise table.fault(
            timeline.rows[at + 1],
            f"{timeline.label(at)} is a duplicate of the time on {table.place(timeline.rows[at])}"
            f"{_and_more(repeats.size)}. Keep one row for each time."
            + _CLOCK_CHANGE_HINT
            * _may_be_clock_change(timeline, at),
        )
    return timeline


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
    )


def duration(seconds: int) -> str:
    """A length of time in the largest unit that divides it."""
    size, unit = next(u for u in ((3600, "h"), (60, "min"), (1, "s")) if seconds % u[0] == 0)
    return f"{seconds // size} {unit}"


def _and_more(count: int) -> str:
    return f" (the first of {count:,})" if count > 1 else ""


def _may_be_clock_change(timeline: TimedRows, index: int) -> bool:
    return timeline.offset_s is None and bool((timeline.clock_s[index] + 3600) % DAY_S <= 5 * 3600)


def _time_cells(table: Table, columns: list[int]) -> list[str]:
    cells = [table.cells(column) for column in columns]
    if len(cells) == 1:
        return cells[0]
    if len(cells) == 2:
        if key(stem(table.header[columns[1]])) == "hour":
            cells[1] = [
                f"{hour.strip()}:00" if hour.strip().isdecimal() else hour for hour in cells[1]
            ]
        return [join_date_and_clock(day, clock) for day, clock in zip(*cells, strict=True)]
    parts = ([cell.strip() for cell in row] + ["0"] * 2 for row in zip(*cells, strict=True))
    return ["{}-{}-{} {}:{:0>2}".format(*row) for row in parts]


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
