"""Which columns give a row's time, and whether they mark the start or the end of its step."""

import re
from contextlib import suppress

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
_YEAR, _MONTH, _DAY = ("year", "jahr"), ("month", "mo", "monat"), ("day", "dy", "tag")
_HOUR = ("hour", "hr", "stunde", "hour ending", "he")
_PART_NAMES = (_YEAR, _MONTH, _DAY, _HOUR, ("minute",))
_HOUR_WORDS = {"hour", "hr", "he", "stunde"}
_END_WORDS = {"end", "ending", "ended", "he", "to", "until", "bis", "ende", "endzeit", "fin"}
_END_IN_ONE_WORD = re.compile(r"(?:period|interval|hour|time)end(?:ing)?|end(?:time|date)")

_DATE = re.compile(
    r" *(?:\d{1,4}[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}|(?:19|20)\d{6}[:T_]\d{4})"
)
# Also a spreadsheet's count of days, or a number that can only be a part of a date.
MERE_DATE = re.compile(r" *(?:\d{1,5}|\d{8}|\d{1,4}[-/.]\w+[-/.]\d{1,4})(?: 00:00:00)? *")
_NUMBERED_DAY = re.compile(r" *(?:\d{5}|(?:19|20)\d{6}) *$", re.MULTILINE)
_HOUR_ENDING = re.compile(r" *he ?\d", re.IGNORECASE)
_WHOLE = re.compile(r"(?:he ?)?(\d+)(?:[.,]0+)?", re.IGNORECASE)
CLOCK = re.compile(r" *\d\d?:\d\d(?::\d\d)? *(?:[ap]\.?m\.?)?", re.IGNORECASE)
_NOT_MIDNIGHT = re.compile(r"[ T](?!0?0:00(?::00)?\s*$)\d\d?:\d\d", re.MULTILINE)


def time_headings(options: TimeOptions) -> list[str]:
    """The headings under which times are looked for."""
    named = options.time_column
    if named is None:
        parts = (names[0] for names in _PART_NAMES)
        return [*_STAMP_NAMES, *_CLOCK_NAMES, *_DATE_NAMES, *_OTHER_NAMES, *parts]
    return [named] if isinstance(named, str) else list(named)


def find_time_columns(table: Table, options: TimeOptions) -> list[int]:
    """The columns that together give the time; none if the table has no times."""
    if options.time_column is not None:
        return [table.require(name, "time_column") for name in time_headings(options)]
    # Beside a local time, a plain "time" is in some other zone than the place's.
    if "/" in (options.timezone or "") and (local := _local_column(table)) is not None:
        if len(_starts(table, _DATE)) > 1:
            table.note(f'the times are those of column "{table.header[local]}".')
        return [local]
    if (stamp := table.find(*_STAMP_NAMES)) is not None:
        return _with_time_of_day(table, stamp)
    dated = _starts(table, _DATE)
    # Beside a column of dates, "MO" or "Tag" may be anything.
    year, month, day, hour, minute = (
        table.find(*(names[:1] if dated else names)) for names in _PART_NAMES
    )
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
        if options.timezone is None and options.time_column is None:
            with suppress(InputError):
                if (local := _local_column(table)) not in (None, *columns):
                    table.note(
                        f'the times are those of column "{table.header[columns[0]]}". For those of '
                        f'"{table.header[local or 0]}", give timezone, such as "Europe/Berlin".'
                    )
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
    cells = [_whole_numbers(column) for column in cells]
    if words(table.header[columns[0]]) in [{name} for name in _MONTH]:
        has_leap_day = ("2", "29") in zip((m.lstrip("0") for m in cells[0]), cells[1], strict=True)
        year = TYPICAL_LEAP_YEAR if has_leap_day else TYPICAL_YEAR
        table.note(f"the times have no year, and were put in {year}.")
        cells.insert(0, [str(year)] * len(cells[0]))
    elif len(cells) == 2 or _holds_dates(table, columns[0]):
        days, clocks, *minutes = cells
        if words(table.header[columns[1]]) & _HOUR_WORDS:
            clocks = [
                f"{hour}:{minute:0>2}" if hour.isdecimal() else hour
                for hour, minute in zip(clocks, [*minutes, ["0"] * len(days)][0], strict=True)
            ]
        return [join_date_and_clock(table, *pair) for pair in zip(days, clocks, strict=True)]
    return ["{}-{}-{} {}:{:0>2}".format(*row, "0", "0") for row in zip(*cells, strict=True)]


def _local_column(table: Table) -> int | None:
    local = table.find(*_LOCAL_NAMES)
    return local if local is not None and _begins_with(table, local, _DATE) else None


def _whole_numbers(cells: list[str]) -> list[str]:
    """Spreadsheets and pandas write the hour 12 as "12.0", and markets as "HE12"."""
    plain = {cell: match[1] for cell in set(cells) if (match := _WHOLE.fullmatch(cell))}
    return [plain[cell] for cell in cells] if plain.keys() == set(cells) else cells


def _holds_dates(table: Table, column: int) -> bool:
    return _begins_with(table, column, _DATE) or _begins_with(table, column, _NUMBERED_DAY)


def _with_time_of_day(table: Table, date: int) -> list[int]:
    """The column, and those of the time of day if it holds mere dates."""
    if not _holds_dates(table, date) or _NOT_MIDNIGHT.search(str(table.columns[date])):
        return [date]
    # A time such as that of sunrise is no part of the stamp, so the dates must repeat.
    days = table.cells(date)
    if _NUMBERED_DAY.match(days[0]) and not all(map(_NUMBERED_DAY.match, days)):
        return [date]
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
    is_end = said & _END_WORDS or any(map(_END_IN_ONE_WORD.fullmatch, said))
    is_end = is_end or _begins_with(table, column, _HOUR_ENDING)
    return bool(is_end) and not said & {"start", "from", "von"}


def _begins_with(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    content = table.columns[column]
    return isinstance(content, str) and pattern.match(content) is not None
