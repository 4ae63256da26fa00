"""Dates as files spell them."""

import datetime as dt
import re
from collections.abc import Callable

from stream_detect.feeds.table import MISSING_MARKS, Table
from stream_detect.model.calendar import FIRST_YEAR, Calendar
from stream_detect.model.errors import InputError, quote
from stream_detect.model.report import iso_day

_MONTHS = "january february march april may june july august september october november december"
_TIME = r"(?:(?:T|,? +)(?P<time>\d{1,2}:\d\d.*))?"
_WEEK = re.compile(r"(\d{4})[- ]?W(\d\d?)", re.IGNORECASE | re.ASCII)
_YEAR_LAST = re.compile(rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<year>\d{{4}}){_TIME}", re.ASCII)
_UNAMBIGUOUS = [
    re.compile(pattern + _TIME, re.IGNORECASE | re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?:[a-z]+, )?(?P<day>\d\d?)\.?[- ]?(?P<month>[a-z]{3,9})\.?[- ]?(?P<year>\d{4})",
        r"(?:[a-z]+, )?(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_CLOCK = re.compile(r"(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?) ?(AM|PM)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?", re.IGNORECASE)


def day_reader(table: Table, column: str, calendar: Calendar, order: str | None) -> Callable[[str], int]:
    """A function from a cell of the column to its day. The order of day and month is settled once, for all cells."""
    order = order or _settle_order(table, column)

    def read(cell: str) -> int:
        if match := _WEEK.fullmatch(cell):
            return _week_day(int(match[1]), int(match[2]), calendar)
        if match := _YEAR_LAST.fullmatch(cell):
            day, month = (match["b"], match["a"]) if order == "month_first" else (match["a"], match["b"])
        elif match := next(filter(None, (pattern.fullmatch(cell) for pattern in _UNAMBIGUOUS)), None):
            day, month = match["day"], match["month"]
        elif cell in MISSING_MARKS:
            raise ValueError("is missing")
        else:
            return iso_day(cell, calendar)
        return iso_day(f"{match['year']}-{_month(month):02d}-{int(day):02d}{_iso_time(match['time'])}", calendar)

    return read


def read_date_argument(name: str, value: str | dt.date, calendar: Calendar) -> dt.date:
    """An ISO date, timestamp or week that was given as an argument."""
    text = str(value).strip()
    try:
        week = _WEEK.fullmatch(text)
        day = _week_day(int(week[1]), int(week[2]), calendar) if week else iso_day(text, calendar)
    except ValueError as error:
        raise InputError(f"{name}: {quote(text)} {error}") from None
    if (date := dt.date.fromordinal(day)).year < FIRST_YEAR:
        raise InputError(f"{name}: {quote(text)} is before {FIRST_YEAR}")
    return date


def _settle_order(table: Table, column: str) -> str | None:
    cells = table.columns[column].cells if column in table.columns else []
    dates = [(int(match["a"]), int(match["b"]), match) for match in map(_YEAR_LAST.fullmatch, cells) if match]
    day_first = next((match[0] for a, b, match in dates if a > 12 >= b), None)
    month_first = next((match[0] for a, b, match in dates if b > 12 >= a), None)

    def place(cell: str) -> str:
        row = table.rows[table.columns[column].index.tolist().index(cells.index(cell))]
        return f"row {row}: {column} {quote(cell)}"

    if day_first and month_first:
        raise InputError(f"{table.name}, {place(day_first)} has the day first, but {place(month_first)} the month")
    if day_first or month_first:
        return "day_first" if day_first else "month_first"
    if unclear := next((match[0] for a, b, match in dates if a != b and max(a, b) <= 12), None):
        raise InputError(
            f"{table.name}, {place(unclear)} is ambiguous, as no day in the column is above 12. "
            'In the settings, under [input], set date_order = "day_first" or "month_first".'
        )
    return None


def _week_day(year: int, number: int, calendar: Calendar) -> int:
    if calendar.period != "week":
        raise ValueError("is a week, but the monitor counts by day")
    if not dt.MINYEAR < year < dt.MAXYEAR:
        raise ValueError("is not a week that exists")
    if not 1 <= number <= calendar.weeks_in(year):
        raise ValueError(f"is not a week that exists: {year} has {calendar.weeks_in(year)} weeks")
    return calendar.week_start(year, number).toordinal()


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    for number, name in enumerate(_MONTHS.split(), start=1):
        if name.startswith(text.lower()):
            return number
    raise ValueError("has no English name of a month")


def _iso_time(text: str | None) -> str:
    if text is None:
        return ""
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError("has a time that is not like 14:30 or 14:30:00+01:00")
    hour = int(match[1]) % 12 + 12 * (match[3].upper() == "PM") if match[3] else int(match[1])
    zone = match[4] or ""
    return f"T{hour:02d}{match[2]}{'Z' if zone.isalpha() else zone}"
