"""Which columns give a row's time, and whether they mark the start or the end of its step."""

import re

from powerflow_adapters.inputs.headings import words
from powerflow_adapters.inputs.options import TimeOptions
from powerflow_adapters.inputs.stamps import TYPICAL_LEAP_YEAR, TYPICAL_YEAR, join_date_and_clock
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import InputError, Need

_STAMP_NAMES = ("timestamp", "datetime", "date/time", "date and time", "zeitstempel", "measured on")
_LOCAL_NAMES = ("local time", "time local", "local timestamp", "local datetime", "datetime local")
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
_HOUR_WORDS = {"hour", "hr", "he", "stunde"}
_END_WORDS = {"end", "ending", "ended", "he", "to", "until", "bis", "ende", "endzeit", "fin"}

_DATE = re.compile(
    r" *(?:\d{1,4}[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}|(?:19|20)\d{6}[:T_]\d{4})"
)
CLOCK = re.compile(r" *\d\d?:\d\d(?::\d\d)? *(?:[ap]\.?m\.?)?", re.IGNORECASE)
_NOT_MIDNIGHT = re.compile(r"[ T](?!0?0:00(?::00)?\s*$)\d\d?:\d\d", re.MULTILINE)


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
    # Beside a local time, a plain "time" is in some other zone than the place's.
    if "/" in (options.timezone or ""):
        local = table.find(*_LOCAL_NAMES)
        if local is not None and _begins_with(table, local, _DATE):
            if len(_starts(table, _DATE)) > 1:
                table.note(f'the times are those of column "{table.header[local]}".')
            return [local]
    if (stamp := table.find(*_STAMP_NAMES)) is not None:
        return _with_time_of_day(table, stamp)
    year, month, day, hour, minute = (table.find(name) for name in _PART_NAMES)
    dated = _starts(table, _DATE)
    if None not in (month, day, hour) and (year is not None or not dated):
        return [part for part in (year, month, day, hour, minute) if part is not None]
    date, clock = table.find(*_DATE_NAMES), table.find(*_CLOCK_NAMES)
    if date is not None and clock is not None and not _begins_with(table, clock, _DATE):
        return [date, clock]
    found = [clock, date, table.find(*_OTHER_NAMES), *(dated if len(dated) == 1 else [])]
    columns = [column for column in found if column is not None]
    whole = [column for column in columns if not _begins_with(table, column, CLOCK)]
    return _with_time_of_day(table, whole[0]) if whole else columns[:1]


def require_time_columns(table: Table, options: TimeOptions) -> list[int]:
    """The same, for a table that must have times."""
    if columns := find_time_columns(table, options):
        return columns
    guess = table.header[[*_starts(table, _DATE), 0][0]]
    raise InputError(
        f'{table.name}: no column holds the time. Name one "time", or give time_column. '
        + table.listing(),
        time_column=Need(guess, "a guess"),
    )


def marks_end(table: Table, columns: list[int], options: TimeOptions) -> bool:
    """Whether the times are those at which the steps end."""
    if options.stamped_at is not None:
        return options.stamped_at == "end"
    return any(_says_end(table, column) for column in columns)


def time_cells(table: Table, columns: list[int]) -> list[str]:
    """Each row's time as one text."""
    cells = [table.cells(column) for column in columns]
    if len(cells) == 1:
        return cells[0]
    cells = [[cell.strip() for cell in column] for column in cells]
    if words(table.header[columns[0]]) == {"month"}:
        has_leap_day = ("2", "29") in zip((m.lstrip("0") for m in cells[0]), cells[1], strict=True)
        year = TYPICAL_LEAP_YEAR if has_leap_day else TYPICAL_YEAR
        table.note(f"the times have no year, and were put in {year}.")
        cells.insert(0, [str(year)] * len(cells[0]))
    elif len(cells) == 2 or _begins_with(table, columns[0], _DATE):
        days, clocks, *minutes = cells
        if words(table.header[columns[1]]) & _HOUR_WORDS:
            clocks = [
                f"{hour}:{minute:0>2}" if hour.isdecimal() else hour
                for hour, minute in zip(clocks, [*minutes, ["0"] * len(days)][0], strict=True)
            ]
        return [join_date_and_clock(table, *pair) for pair in zip(days, clocks, strict=True)]
    return ["{}-{}-{} {}:{:0>2}".format(*row, "0", "0") for row in zip(*cells, strict=True)]


def _with_time_of_day(table: Table, date: int) -> list[int]:
    """The column, and those of the time of day if it holds mere dates."""
    if not _begins_with(table, date, _DATE) or _NOT_MIDNIGHT.search(str(table.columns[date])):
        return [date]
    # A time such as that of sunrise is no part of the stamp, so the dates must repeat.
    days = table.cells(date)
    is_daily = len(set(days)) == len(days)
    if (hour := table.find("hour")) is None:
        hours = [i for i, name in enumerate(table.header) if words(name) & _HOUR_WORDS]
        found = _starts(table, CLOCK) or hours
        if len(found) != 1 or (is_daily and len(days) > 1):
            return [date]
        [hour] = found
    minute = table.find("minute")
    return [date, hour] if minute is None else [date, hour, minute]


def _starts(table: Table, pattern: re.Pattern[str]) -> list[int]:
    """The columns of this form, without those of ends if there are others."""
    found = [i for i in range(len(table.header)) if _begins_with(table, i, pattern)]
    return [column for column in found if not _says_end(table, column)] or found


def _says_end(table: Table, column: int) -> bool:
    said = words(table.header[column])
    return bool(said & _END_WORDS) and not said & {"start", "from", "von"}


def _begins_with(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    content = table.columns[column]
    return isinstance(content, str) and pattern.match(content) is not None
