"""What a command's files cover between them. Periods with no reports close as zeros, which may not be meant."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import quote, warn
from stream_detect.model.series import SeriesSource

_MONTHS_THAT_TELL = 4
_WEEKS_THAT_TELL = 6
_HOLE_WEEKS = 8
_STEADY_WEEKS = 13
_DAYS_THAT_AGREE = 0.8  # an export's last days are seldom complete
_NUMBERS_AT_THE_END = re.compile(r"([-_. ]+\d\d?|\s*\(\d+\))+$")


class CaseList(NamedTuple):
    name: str
    series_sources: Sequence[SeriesSource]
    days: Mapping[int, int]


class RowsByDay:
    def __init__(self) -> None:
        self._parts: dict[tuple[int, int], NDArray[np.intp]] = {}  # by first day and length, which blocks often share

    def add(self, days: NDArray[np.int32]) -> None:
        rows = np.bincount(days - (first := int(days.min())))
        self._parts[first, len(rows)] = rows + self._parts.get((first, len(rows)), 0)

    def whole(self) -> Counter[int]:
        days: Counter[int] = Counter()
        for (first, _), rows in self._parts.items():
            filled = np.flatnonzero(rows)
            days.update(dict(zip((filled + first).tolist(), rows[filled].tolist(), strict=True)))
        return days


def warn_of_longer_periods(name: str, days: Iterable[int], calendar: Calendar) -> None:
    days = sorted(days)
    dates = [dt.date.fromordinal(day) for day in days]
    month_ends = all(dt.date.fromordinal(day + 1).day == 1 for day in days)
    if len(days) >= _MONTHS_THAT_TELL and (month_ends or len({date.day for date in dates}) == 1):
        warn(
            f"{name}: has one date a month, but months are not a period. The {calendar.period}s between count as "
            "zeros, so alarms mean little. Export it by week or by day."
        )
    elif calendar.period == "day" and len(days) >= _WEEKS_THAT_TELL and len({day % 7 for day in days}) == 1:
        warn(
            f"{name}: has one date a week, and the days between count as zeros. If its counts are weekly, set "
            'calendar.period = "week".'
        )


def warn_of_holes(days: Iterable[int], calendar: Calendar) -> None:
    """A long silence between two stretches with reports in every week. A rare disease has no such stretches."""
    by_week = Calendar(weeks=calendar.weeks)
    start = calendar.start.toordinal() if calendar.start else 0
    weeks = sorted({by_week.period_of(day) for day in days if day >= start})
    filled = set(weeks)
    holes = [
        f"from {by_week.label(before + 1)} to {by_week.label(after - 1)}"
        for before, after in pairwise(weeks)
        if after - before > _HOLE_WEEKS
        and filled.issuperset(range(before - _STEADY_WEEKS + 1, before))
        and after < weeks[-1]
        and filled.issuperset(range(after, min(after + _STEADY_WEEKS, weeks[-1])))
    ]
    if holes:
        more = f", nor in {len(holes) - 3} more such stretches" if len(holes) > 3 else ""
        warn(
            f"no file has a report {' or '.join(holes[:3])}{more}, so those weeks count as zeros. Add any file that "
            "was forgotten. If there are no data, add rows whose count is NA, or set calendar.start."
        )


def warn_of_overlaps(lists: Sequence[CaseList]) -> None:
    """Two laboratories' lists share their days too, but not the number of cases on each."""
    for one, other in combinations(lists, 2):
        first, last = max(min(one.days), min(other.days)), min(max(one.days), max(other.days))
        if first >= last or set(one.series_sources).isdisjoint(other.series_sources):
            continue
        days = [day for day in one.days.keys() | other.days.keys() if first <= day <= last]
        if sum(one.days.get(day) == other.days.get(day) for day in days) >= _DAYS_THAT_AGREE * len(days):
            warn(
                f"{one.name} and {other.name} seem to hold the same cases from {dt.date.fromordinal(first)} to "
                f"{dt.date.fromordinal(last)}, which then count twice. Exports that overlap need a column 'id'."
            )
            return


def warn_of_split_conditions(stems: Mapping[str, str]) -> None:
    """By condition, the file's name that gave it: `flu_2024-03-14` and `flu (1)` are meant to be `flu`."""
    seen: dict[str, str] = {}
    for condition, stem in stems.items():
        other = seen.setdefault(_NUMBERS_AT_THE_END.sub("", condition).casefold(), condition)
        if other.casefold() != condition.casefold() and re.search(r"\d{4}|\(\d+\)", f"{stem} {stems[other]}"):
            warn(
                f"the files' names make {quote(other)} and {quote(condition)} two conditions. If they are one, let "
                "the names differ only in the year or the folder, or add a column 'condition'."
            )
            return
