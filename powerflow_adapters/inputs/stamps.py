"""Dates and times of day, in the common spellings."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from powerflow_adapters.inputs.options import TimeOptions
from powerflow_adapters.inputs.tables import Table
from powerflow_adapters.inputs.text import Need

DAY_S = 86_400
# For data of no particular year.
TYPICAL_YEAR, TYPICAL_LEAP_YEAR = 2001, 2004

_EPOCH = datetime(1970, 1, 1)
_ISO = re.compile(r"(?:[12]\d{3}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?\n)++")
_CLOCK = re.compile(
    r"(?:(?:^|(?<=[\s,_T]))(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m\b))"
    r"|(?<=\d[\sT])(?P<hour2>\d\d?)[.-](?P<minute2>\d\d)(?:[.-](?P<second2>\d\d))?$)"
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?|uhr\b|h\b)?"
    r"\s*\(?(?P<zone>(?:utc|gmt)?\s?[+-]\d\d?(?::?\d\d)?|[a-z]{1,5}\b)?\)?(?:\[[\w/+-]+\])?",
    re.IGNORECASE,
)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[ T:_-]?([0-2]\d)([0-5]\d)?([0-5]\d)?(Z|[+-]\d{4})?)?"
)
# "11:00 - 12:00 (UTC)", with or without dates, or the two ends with a slash as in ISO 8601.
_INTERVAL = re.compile(
    r"(?P<start>.*?(?P<clock>\d\d?:\d\d).*?)(?P<mark>\s+(?:-|to|bis)\s+|\s*\u2013\s*|/|-)"
    r"(?P<end>\d[^()]*?:\d\d[^()]*?)\s*(?:(?P<zone>\([\w+:-]+\))|\(\w+/\w+\))?"
)
_SERIAL = re.compile(r"\d+(?:[.,]\d+)?")
# Only abbreviations with one meaning: CST, IST and BST each have several.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONE_HOURS |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6}
_ZONE_HOURS |= {"pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "jst": 9}
_MONTH_NAMES = (
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun|(?:mo|di|mi|do|fr|sa|so)\b)[a-z]*")
_NOT_A_TIME = "is not a date and time. Write it like 2012-08-01 13:05, or give time_format."


@dataclass(frozen=True)
class Stamps:
    """Clock times in seconds since 1970, and their offsets from UTC if the file gives them."""

    clock_s: NDArray[np.int64]
    offset_s: NDArray[np.int64] | None


def read_stamps(table: Table, cells: Sequence[str], options: TimeOptions) -> Stamps:
    """Read one time from each cell."""
    if options.time_format is not None:
        return _formatted(table, cells, options.time_format)
    if _ISO.fullmatch("\n".join(cells) + "\n"):
        with suppress(ValueError):  # 24:00, or a fault whose line the long way finds
            return Stamps(np.array(cells, dtype="datetime64[s]").astype(np.int64), None)
    cells = [cell.strip().lstrip("'=").strip('"') for cell in cells]
    if len(cells[0]) < 200 and _INTERVAL.fullmatch(cells[0]):
        cells = _starts_of_intervals(cells)
    if _COMPACT.fullmatch(cells[0]):
        cells = [_expand(cell) for cell in cells]
    elif _SERIAL.fullmatch(cells[0]):
        return _serial(table, cells)
    return _spelled(table, cells, options.day_first)


def _starts_of_intervals(cells: list[str]) -> list[str]:
    first, second = (_INTERVAL.fullmatch(cell[:200]) for cell in (cells * 2)[:2])
    # "11:00-12:00" is a time with its offset from UTC, unless the end moves with the start.
    if first and first["mark"] == "-" and len(first["end"]) <= len("12:00"):
        minutes = [_minutes_between(m["clock"], m["end"]) for m in (first, second) if m]
        if len(cells) < 2 or len(set(minutes)) > 1 or (second and second["end"] == first["end"]):
            return cells
    starts = []
    for cell in cells:
        if match := _INTERVAL.fullmatch(cell[:200]):
            has_own_zone = match["start"].endswith(")")
            cell = match["start"] if has_own_zone else f"{match['start']} {match['zone'] or ''}"
        starts.append(cell.strip())
    return starts


def _minutes_between(start: str, end: str) -> int:
    (h0, m0), (h1, m1) = (map(int, re.findall(r"\d+", clock)[-2:]) for clock in (start, end))
    return (60 * (h1 - h0) + m1 - m0) % 1440


def join_date_and_clock(table: Table, day: str, clock: str) -> str:
    """One cell from two, where the date may be a spreadsheet's count of days."""
    # A workbook's dates come with a midnight of their own.
    day, clock = day.strip().removesuffix(" 00:00:00"), clock.strip()
    if day.isdecimal():
        day = _expand(day)
        if len(day) == 5:
            day = _shown((int(day) - table.days_to_1970) * DAY_S)
        day = day[:10]
    return f"{day} {clock}"


def _expand(cell: str) -> str:
    match = _COMPACT.fullmatch(cell)
    if not match:
        return cell
    return "{}-{}-{} {}:{}:{}".format(*match.groups("00")[:6]) + (match[7] or "")


def _formatted(table: Table, cells: Sequence[str], time_format: str) -> Stamps:
    seconds, offsets = [], []
    for row, cell in enumerate(cells):
        try:
            moment = datetime.strptime(cell.strip(), time_format)
        except (ValueError, re.error):
            raise table.fault(
                row, f'"{cell[:40]}" does not match time_format "{time_format}".'
            ) from None
        offset = moment.utcoffset()
        seconds.append((moment.replace(tzinfo=None) - _EPOCH).total_seconds())
        offsets.append(np.nan if offset is None else offset.total_seconds())
    return _stamps(table, np.array(seconds), np.array(offsets))


def _serial(table: Table, cells: Sequence[str]) -> Stamps:
    """Spreadsheet days or Unix time. Their ranges for the years 1980 to 2100 lie far apart."""
    values = np.array(
        [c.replace(",", ".") if _SERIAL.fullmatch(c) else "nan" for c in cells], float
    )
    per_second = next((unit for unit in (1e9, 1e6, 1e3, 1) if values[0] > 3e8 * unit), None)
    seconds = values / per_second if per_second else (values - table.days_to_1970) * DAY_S
    wrong = ~((seconds > 3e8) & (seconds < 4.1e9))
    if wrong.any():
        raise table.fault(int(wrong.argmax()), f'"{cells[wrong.argmax()][:40]}" {_NOT_A_TIME}')
    if not per_second:
        # Five decimals of a day, as spreadsheets show them, are good to half a second.
        minutes = np.round(seconds / 60) * 60
        decimals = max(len(re.split("[.,]", cell + ".")[1]) for cell in cells)
        if np.abs(seconds - minutes).max() <= min(DAY_S * 10.0**-decimals, 5):
            seconds = minutes
    kind = "Unix time" if per_second else "spreadsheet days"
    table.note(f"times were read as {kind}, so {cells[0]} is {_shown(seconds[0])}.")
    return _stamps(table, seconds, np.full(len(cells), 0.0 if per_second else np.nan))


def _shown(seconds: float) -> str:
    return f"{_EPOCH + timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M}"


def _spelled(table: Table, cells: Sequence[str], day_first: bool | None) -> Stamps:
    # A year has only 365 dates and a few hundred times of day: each is worked out once.
    clocks: dict[str, tuple[float, float]] = {"": (0.0, np.nan)}
    first_rows: dict[str, int] = {}
    date_rows, clock_values = [], []
    for row, cell in enumerate(cells):
        day, _, clock = cell.partition(" ")
        if day in first_rows and clock in clocks:
            date_rows.append(first_rows[day])
            clock_values.append(clocks[clock])
            continue
        if not cell or len(cell) > 80:
            raise table.fault(
                row, f'"{cell[:40]}" {_NOT_A_TIME}' if cell else "the time is missing."
            )
        match = _CLOCK.search(cell)
        day, clock = cell, ""
        if match:
            day, clock = f"{cell[: match.start()]} {cell[match.end() :]}".strip(), match[0]
            if clock not in clocks:
                try:
                    clocks[clock] = _clock(match)
                except ValueError as error:
                    raise table.fault(row, f'"{cell}" {error}') from None
        date_rows.append(first_rows.setdefault(day, row))
        clock_values.append(clocks[clock])

    days = np.zeros(len(cells))
    fields = {row: _date_fields(table, row, day, cells[row]) for day, row in first_rows.items()}
    if day_first is None:
        day_first = _day_comes_first(table, fields, cells)
    for row, (year, first, second, is_open) in fields.items():
        month, day_of_month = (second, first) if is_open and day_first else (first, second)
        try:
            days[row] = (date(year, month, day_of_month) - _EPOCH.date()).days
        except ValueError:
            raise table.fault(
                row,
                f'"{cells[row]}" is not a date: {year} has no day {day_of_month} in month {month}.',
            ) from None
    seconds, offsets = np.array(clock_values).T
    return _stamps(table, days[date_rows] * DAY_S + seconds, offsets)


def _clock(match: re.Match[str]) -> tuple[float, float]:
    """Seconds since midnight, and the offset from UTC or NaN."""
    hour, minute, second = (
        float((match[part] or match[part + "2"] or "0").replace(",", "."))
        for part in ("hour", "minute", "second")
    )
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second >= 60 or seconds > DAY_S:
        raise ValueError("has no valid time of day.")
    return seconds, zone_offset_s(match["zone"]) if match["zone"] else np.nan


def zone_offset_s(zone: str) -> float:
    """The offset from UTC of "+02:00", "UTC-7" or "CEST"."""
    if zone.lower() in _ZONE_HOURS:
        return 3600 * _ZONE_HOURS[zone.lower()]
    match = re.fullmatch(r"(?:utc|gmt)?\s?([+-])(\d\d?):?(\d\d)?", zone.lower())
    if not match or int(match[2]) > 14:
        raise ValueError(
            f'ends in "{zone}", which names no single time zone. Write an offset such as '
            "-06:00, or remove it and give timezone."
        )
    seconds = 3600 * int(match[2]) + 60 * int(match[3] or 0)
    return -seconds if match[1] == "-" else seconds


def _date_fields(table: Table, row: int, text: str, cell: str) -> tuple[int, int, int, bool]:
    """Year, month and day, and whether the last two may be the other way round."""
    text = _WEEKDAY.sub("", text.strip().casefold())
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|t)\b|\b(?:of|at|de)\b|[年月日]", " ", text)
    numbers, words = re.findall(r"[0-9]+", text), re.findall(r"[^\W\d_]+", text)
    if not numbers and not words:
        raise table.fault(row, f'"{cell}" has no date. Write it like 2012-08-01 13:05.')
    month = _month(words[0]) if len(words) == 1 else None
    if month and len(numbers) == 2:
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        if len(year) in (2, 4) and len(day) <= 2:
            return _year(year), month, int(day), False
    if not words and len(numbers) == 3 and len(numbers[1]) <= 2:
        if len(numbers[0]) == 4 and len(numbers[2]) <= 2:
            return int(numbers[0]), int(numbers[1]), int(numbers[2]), False
        if len(numbers[2]) in (2, 4) and len(numbers[0]) <= 2:
            return _year(numbers[2]), int(numbers[0]), int(numbers[1]), True
    raise table.fault(row, f'"{cell}" {_NOT_A_TIME}')


def _year(digits: str) -> int:
    """Two digits mean 1969 to 2068, as in POSIX."""
    return int(digits) if len(digits) == 4 else 1969 + (int(digits) - 69) % 100


def _month(word: str) -> int | None:
    found = [
        number
        for number, names in enumerate(_MONTH_NAMES, start=1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def _day_comes_first(
    table: Table, fields: dict[int, tuple[int, int, int, bool]], cells: Sequence[str]
) -> bool:
    pairs = {row: (a, b) for row, (_, a, b, is_open) in fields.items() if is_open and a != b}
    if not pairs:
        return True
    for row in pairs:
        if re.match(r"\d\d-\d\d-\d\d\b", cells[row]):
            raise table.fault(
                row,
                f'"{cells[row]}" is ambiguous: the year could be first or last. Give day_first if '
                'it is last, or else time_format, such as "%y-%m-%d %H:%M".',
                day_first=Need(True, "if the year is last and the day first"),
            )
    day_first = next((row for row, (a, b) in pairs.items() if a > 12 >= b), None)
    month_first = next((row for row, (a, b) in pairs.items() if b > 12 >= a), None)
    if day_first is not None and month_first is not None:
        raise table.fault(
            month_first,
            f'"{cells[month_first]}" has the month first, but "{cells[day_first]}" on '
            f"{table.place(day_first)} has the day first. Write all dates in one way.",
        )
    row, (a, b) = next(iter(pairs.items()))
    if day_first is not None or month_first is not None or min(a, b) > 12 or min(a, b) == 0:
        return month_first is None
    # Wherever dates are written with dots and the year last, the day comes first.
    if all(re.search(r"\d\. ?\d\d?\. ?\d\d", cells[row]) for row in pairs):
        table.note(f'dates with dots, such as "{cells[row]}", were read as day.month.year.')
        return True
    one, other = (_MONTH_NAMES[month - 1].split()[0].title() for month in (b, a))
    raise table.fault(
        row,
        f'"{cells[row]}" is ambiguous: day and month could be {a} {one} or {other} {b}. '
        "Say which with day_first = true or day_first = false.",
        day_first=Need(True, f"{a} {one}; false for {other} {b}"),
    )


def _stamps(table: Table, seconds: NDArray[np.float64], offsets: NDArray[np.float64]) -> Stamps:
    naive = np.isnan(offsets)
    if naive.any() and not naive.all():
        raise table.fault(
            int(naive.argmax()),
            f"the time has no offset from UTC, but that on {table.place(int(naive.argmin()))} "
            "has. Give all times an offset, or none.",
        )
    # Spreadsheets store 12:00 as 11:59:59.997.
    clock_s = np.round(seconds).astype(np.int64)
    return Stamps(clock_s, None if naive.any() else offsets.astype(np.int64))
