"""Judge from a column's dates what kind of rows a file has."""

import datetime as dt
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise

from stream_detect.ingest.parse.dates import read_day
from stream_detect.model.calendar import FIRST_YEAR, Calendar

_MIN_DATES = 6
_USUAL_DAYS = range(dt.date(FIRST_YEAR, 1, 1).toordinal(), dt.date(9000, 1, 1).toordinal())


def are_scattered(cells: Iterable[str], calendar: Calendar) -> bool:
    """Say whether dates are unevenly spaced, as those of single cases are.

    The dates of a count table are mostly one step apart, or else whole weeks or months apart.
    """
    kinds = set(cells)
    readings = [_days(kinds, calendar, order) for order in ("day_first", "month_first")]
    return all(_scattered(days.values()) for days in readings if len(days) == max(map(len, readings)))


def _scattered(days: Iterable[int]) -> bool:
    steps = Counter(30 if 28 <= b - a <= 31 else b - a for a, b in pairwise(sorted(set(days))))
    enough = steps.total() >= _MIN_DATES - 1
    return enough and 2 * max(steps.values()) < steps.total() and any(step % 7 for step in steps if step != 30)


def are_weekly(cells: Iterable[str], calendar: Calendar) -> bool:
    """Say whether dates all fall on one day of the week."""
    kinds = set(cells)
    readings = (_days(kinds, calendar, order).values() for order in ("day_first", "month_first"))
    return any(len({day % 7 for day in days}) == 1 for days in readings)


def are_weeks_of(weeks: Sequence[str], dates: Sequence[str], calendar: Calendar) -> bool:
    """Say whether each row's week number is just the week of its date."""
    for order in ("day_first", "month_first"):
        days = _days(set(dates), calendar, order)
        periods = {cell: calendar.period_of(day) for cell, day in days.items() if day in _USUAL_DAYS}
        numbers = {cell: str(calendar.week(period).week) for cell, period in periods.items()}
        if all(numbers.get(date) == week.lstrip("0") for week, date in zip(weeks, dates, strict=True)):
            return True
    return False


def _days(cells: Iterable[str], calendar: Calendar, order: str) -> dict[str, int]:
    days = {}
    for cell in cells:
        with suppress(ValueError):
            days[cell] = read_day(cell, calendar, order)
    return days
