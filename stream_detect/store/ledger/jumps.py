"""Find reports whose dates lie so far ahead of the feed that the watermark must not follow them yet.

Two stray reports dated today would otherwise close all the years that a replay has still to send, and a close cannot be
undone. So a long gap between the buckets is crossed only when enough reports lie beyond it.
"""

import datetime as dt
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from stream_detect.model.calendar import Calendar
from stream_detect.model.period_bucket import sum_entries
from stream_detect.monitor.counts.date_outliers import opening_bucket
from stream_detect.store.database import Database
from stream_detect.store.ledger.period_buckets import buckets_with_entries, read_buckets
from stream_detect.store.overview import Overview

LONG_JUMP_DAYS = 56  # count.lua has the same number.
_MOST_NEEDED = 100
_DAYS_A_REPORT = 91  # However sparse the feed is, a jump needs one report for each so many days.


class HeldJump(NamedTuple):
    """A jump from the bucket `after` to the bucket `to`, which has fewer `reports` beyond it than are `needed`."""

    after: int
    to: int
    reports: int
    needed: int

    def describe(self, calendar: Calendar) -> str:
        last = dt.date.fromordinal(calendar.first_day(self.to) - 1)
        return (
            f"the watermark is held back from a jump from {calendar.label(self.after)} to {calendar.label(self.to)}, "
            f"because it needs {self.needed} reports beyond the gap and has {self.reports}. If the {calendar.period}s "
            f"between will get no reports, run `stream-detect close --through {last}`"
        )


async def find_held_jump(
    database: Database, calendar: Calendar, overview: Overview, before: int | None = None
) -> HeldJump | None:
    """Return the first jump that has too little evidence, or None if the watermark may follow every report.

    Args:
        before: If this day is given, gaps that begin later are not looked at.
    """
    buckets = await buckets_with_entries(database, overview.sealed)
    if overview.sealed:
        steps = [overview.sealed, *buckets]
    else:  # A mistyped date long before the history is no part of it.
        first = calendar.period_holding(calendar.start) if calendar.start else opening_bucket(buckets, calendar)
        steps = [bucket for bucket in buckets if bucket >= (first or 0)]
    for index, (after, to) in enumerate(pairwise(steps), 1):
        if before is not None and calendar.deadline(after) >= before:
            break
        if (days := (to - after) * calendar.period_days) > LONG_JUMP_DAYS:
            # A sparse feed has long gaps all the time. So the measure is what it sent in as long a time before.
            earlier = await buckets_with_entries(database, 2 * after - to, after)
            usual = await _count_entries(database, earlier[::-1], 2 * _MOST_NEEDED, summed=True)
            needed = min(_MOST_NEEDED, max(usual // 2, days // _DAYS_A_REPORT))
            if (reports := await _count_entries(database, steps[index:], needed, summed=False)) < needed:
                return HeldJump(after, to, reports, needed)
    return None


async def _count_entries(database: Database, periods: Sequence[int], enough: int, *, summed: bool) -> int:
    """Count the entries of these buckets, and stop when there are `enough`.

    Retention sums the entries of a sealed bucket. With `summed`, the result is the same before and after that.
    """
    total = 0
    for period in periods:
        if total >= enough:
            break
        entries = (await read_buckets(database, [period]))[0].decode().entries
        total += len(sum_entries(entries) if summed else entries)
    return total
