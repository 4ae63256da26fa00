"""Warn if a file's dates or week numbers belong to the other system of weeks than the one in the settings."""

import datetime as dt
import re
from collections.abc import Collection

from stream_detect.ingest.checks.date_patterns import are_weeks_of
from stream_detect.ingest.formats.grid import Block, CellGrid
from stream_detect.ingest.layout import column_names as usual
from stream_detect.ingest.layout.column_names import normalize_name
from stream_detect.ingest.layout.column_picker import Layout
from stream_detect.ingest.parse.dates import other_weeks
from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import quote, warn

_MIN_WEEKS = 4
_STEADY_WEEKS = 6
_SUNDAY, _MONDAY, _SATURDAY = 0, 1, 6  # These are the remainders of a day's number when it is divided by 7.
_FIRST_DAY = {"iso": _MONDAY, "cdc": _SUNDAY}
_LAST_DAY = {"iso": _SUNDAY, "cdc": _SATURDAY}


def warn_of_other_weeks(grid: CellGrid, layout: Layout, head: Block, days: Collection[int], calendar: Calendar) -> None:
    """Give at most one warning. `head` holds the file's first rows, and `days` all the days on which it has rows."""
    if calendar.period != "week":
        return
    other = other_weeks(calendar)
    if "week" in layout.columns:
        sign = _name_of_weeks(grid, layout, other) or _lacking_week(days, calendar, other)
    else:
        sign = _week_numbers(grid, layout, head, calendar, other) or _weekday(grid, layout, days, calendar, other)
    if sign:
        warn(
            f"{grid.name}: {sign}, but the settings have {calendar.weeks.upper()} weeks. If the file has "
            f'{other.weeks.upper()} weeks, set calendar.weeks = "{other.weeks}".'
        )


def _name_of_weeks(grid: CellGrid, layout: Layout, other: Calendar) -> str:
    names = usual.CDC_WEEK if other.weeks == "cdc" else usual.ISO_WEEK
    name = grid.names[layout.columns["week"]]
    return f"{quote(name)} is a name for {other.weeks.upper()} weeks" if normalize_name(name) in names else ""


def _lacking_week(days: Collection[int], calendar: Calendar, other: Calendar) -> str:
    """Describe a week 53 that the other system lacks, if it is the only week around it with no row."""
    weeks = {calendar.period_of(day) for day in days}
    for gap in sorted({week + 1 for week in weeks} - weeks):
        around = range(gap - _STEADY_WEEKS, gap + _STEADY_WEEKS + 1)
        if len(weeks.intersection(around)) == len(around) - 1:
            week = calendar.week(gap)
            if week.week > other.weeks_in(week.year):
                return f"it has no week 53 of {week.year}, which does not exist in {other.weeks.upper()} weeks"
    return ""


def _week_numbers(grid: CellGrid, layout: Layout, head: Block, calendar: Calendar, other: Calendar) -> str:
    """Describe a column of week numbers that fits the dates only in the other system."""
    for pos, name in enumerate(grid.names):
        if "date" in layout.columns and normalize_name(name) in usual.WEEK and pos not in layout.columns.values():
            weeks = [re.sub(r"^\d{4}\D*", "", cell) for cell in head.text(pos).to_pylist()]
            dates = head.text(layout.date_pos).to_pylist()
            if are_weeks_of(weeks, dates, other) and not are_weeks_of(weeks, dates, calendar):
                return f"{quote(name)} holds the {other.weeks.upper()} week of each date"
    return ""


def _weekday(grid: CellGrid, layout: Layout, days: Collection[int], calendar: Calendar, other: Calendar) -> str:
    """Describe the one weekday of all dates, if weeks start or end on it in the other system.

    A Sunday starts a CDC week and ends an ISO week, so the column's name decides. By default a date starts its week.
    """
    if len(days) < _MIN_WEEKS or len({day % 7 for day in days}) > 1:
        return ""
    name, day = normalize_name(grid.names[layout.date_pos]), min(days)
    ends = bool(re.search("(?<!cal)end|fin$", name)) or (day % 7 == _SATURDAY and not re.search("start|begin", name))
    if day % 7 != (_LAST_DAY if ends else _FIRST_DAY)[other.weeks]:
        return ""
    weekday = dt.date.fromordinal(day).strftime("%A")
    return f"every date is a {weekday}, on which {other.weeks.upper()} weeks {'end' if ends else 'start'}"
