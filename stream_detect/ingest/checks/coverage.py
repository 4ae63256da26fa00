"""Warn of gaps and overlaps in the dates that a command's files cover.

A period with no reports counts as zero, and a case that is in two lists counts twice. The user may mean neither.
"""

import datetime as dt
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, pairwise

import numpy as np
from numpy.typing import NDArray

from stream_detect.ingest.report_rows import ReportRows
from stream_detect.model.calendar import Calendar
from stream_detect.model.errors import quote, warn

_MIN_MONTHS = 4
_MIN_WEEKS = 6
_GAP_WEEKS = 8
_STEADY_WEEKS = 13
_MIN_MATCHING_SHARE = 0.8  # An export's last days are seldom complete.
_NUMBERS_AT_THE_END = re.compile(r"([-_. ]+\d\d?|\s*\(\d+\))+$")


class RowsByDay:
    """This counts a file's rows on each day, one block at a time."""

    def __init__(self) -> None:
        self._parts: dict[tuple[int, int], NDArray[np.intp]] = {}  # The key is a first day and a length.

    def add(self, days: NDArray[np.int32]) -> None:
        rows = np.bincount(days - (first := int(days.min())))
        self._parts[first, len(rows)] = rows + self._parts.get((first, len(rows)), 0)

    def totals(self) -> Counter[int]:
        start = min((first for first, _ in self._parts), default=0)
        total = np.zeros(max((first + length for first, length in self._parts), default=0) - start, dtype=np.intp)
        for (first, length), rows in self._parts.items():
            total[first - start : first - start + length] += rows
        filled = np.flatnonzero(total)
        return Counter(dict(zip((filled + start).tolist(), total[filled].tolist(), strict=True)))


def warn_of_longer_periods(name: str, days: Iterable[int], calendar: Calendar) -> None:
    """Warn if a file has one date a month, or one date a week although the monitor counts by day."""
    days = sorted(days)
    dates = [dt.date.fromordinal(day) for day in days]
    month_ends = all(dt.date.fromordinal(day + 1).day == 1 for day in days)
    if len(days) >= _MIN_MONTHS and (month_ends or len({date.day for date in dates}) == 1):
        warn(
            f"{name}: has one date a month, but months are not a period. The {calendar.period}s between count as "
            "zeros, so alarms mean little. Export it by week or by day."
        )
    elif calendar.period == "day" and len(days) >= _MIN_WEEKS and len({day % 7 for day in days}) == 1:
        warn(
            f"{name}: has one date a week, and the days between count as zeros. If its counts are weekly, set "
            'calendar.period = "week".'
        )


def warn_of_gaps(days: Iterable[int], calendar: Calendar) -> None:
    """Warn of a long gap between two stretches with reports in every week. A rare disease has no such stretches."""
    by_week = Calendar(weeks=calendar.weeks)
    start = calendar.start.toordinal() if calendar.start else 0
    weeks = sorted({by_week.period_of(day) for day in days if day >= start})
    filled = set(weeks)
    gaps = [
        f"from {by_week.label(before + 1)} to {by_week.label(after - 1)}"
        for before, after in pairwise(weeks)
        if after - before > _GAP_WEEKS
        and filled.issuperset(range(before - _STEADY_WEEKS + 1, before))
        and after < weeks[-1]
        and filled.issuperset(range(after, min(after + _STEADY_WEEKS, weeks[-1])))
    ]
    if gaps:
        more = f", nor in {len(gaps) - 3} more such stretches" if len(gaps) > 3 else ""
        warn(
            f"no file has a report {' or '.join(gaps[:3])}{more}, so those weeks count as zeros. Add any file that "
            "was forgotten. If there are no data, add rows whose count is NA, or set calendar.start."
        )


def warn_of_overlaps(lists: Sequence[ReportRows]) -> None:
    """Warn if two case lists have the same number of cases on most of the days that they share.

    The lists of two laboratories share their days too, but their numbers differ.
    """
    for one, other in combinations(lists, 2):
        first, last = max(min(one.days), min(other.days)), min(max(one.days), max(other.days))
        if first >= last or set(one.series_sources).isdisjoint(other.series_sources):
            continue
        days = [day for day in one.days.keys() | other.days.keys() if first <= day <= last]
        if sum(one.days.get(day) == other.days.get(day) for day in days) >= _MIN_MATCHING_SHARE * len(days):
            warn(
                f"{one.name} and {other.name} seem to hold the same cases from {dt.date.fromordinal(first)} to "
                f"{dt.date.fromordinal(last)}, which then count twice. Exports that overlap need a column 'id'."
            )
            return


def warn_of_split_conditions(stems: Mapping[str, str]) -> None:
    """Warn if file names such as `flu_2024-03-14` and `flu (1)` make two conditions out of one.

    `stems` maps each condition to the file name that it was taken from.
    """
    seen: dict[str, str] = {}
    for condition, stem in stems.items():
        other = seen.setdefault(_NUMBERS_AT_THE_END.sub("", condition).casefold(), condition)
        if other.casefold() != condition.casefold() and re.search(r"\d{4}|\(\d+\)", f"{stem} {stems[other]}"):
            warn(
                f"the files' names make {quote(other)} and {quote(condition)} two conditions. If they are one, let "
                "the names differ only in the year or the folder, or add a column 'condition'."
            )
            return
