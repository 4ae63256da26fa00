"""Keep one mistyped date from stretching the history over years of zeros.

Every function here takes its periods in rising order.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import pairwise

from stream_detect.model.calendar import Calendar

_YEAR_DAYS = 371  # This is 53 weeks.
_FAR_YEARS = 8
_BUSY_PERIODS = 8
_ADJOINING_DAYS = 56


def opening_bucket(buckets: Sequence[int], calendar: Calendar, complete_through: int | None = None) -> int | None:
    """Return the first bucket to close, so that `worker` and `detect` start their history in the same period.

    A bucket is passed over if it stands alone: it lies more than a year before a busy year (8 periods with reports), or
    more than 8 years before any other bucket.

    Args:
        buckets: The periods of the buckets that have entries.
        calendar: The monitor's calendar.
        complete_through: In a stream, the last bucket that can gain no more entries. The answer is None for as long as
            later buckets could still change it.
    """
    year = _YEAR_DAYS // calendar.period_days

    def complete(bucket: int) -> bool:
        return complete_through is None or bucket <= complete_through

    for index, bucket in enumerate(buckets):
        if not complete(bucket):
            return None
        if index + 1 == len(buckets):
            return bucket if complete_through is None else None
        following = buckets[index + 1]
        if following - bucket <= year:
            return bucket
        if not complete(following):
            return None
        busy = bisect_right(buckets, following + year) - (index + 1) >= _BUSY_PERIODS
        if not busy and following - bucket <= _FAR_YEARS * year:
            return bucket if complete(following + year) else None
    return None


def last_period(periods: Sequence[int], calendar: Calendar) -> int:
    """Return the last of the periods that does not stand alone, by the rule of `opening_bucket` run backwards."""
    mirrored = opening_bucket([-period for period in reversed(periods)], calendar)
    assert mirrored is not None
    return -mirrored


def end_of_history(reports: Mapping[int, int], calendar: Calendar) -> int:
    """Return the last period of a loaded history, given the number of reports in each period.

    Alarms are silenced up to that period, so a single report that comes over 8 weeks after all others is ignored.
    """
    periods = sorted(reports)
    del periods[periods.index(last_period(periods, calendar)) + 1 :]
    adjoining = _ADJOINING_DAYS // calendar.period_days
    while len(periods) > 1 and reports[periods[-1]] == 1 and periods[-1] - periods[-2] > adjoining:
        periods.pop()
    return periods[-1]


def ends_alone(periods: Sequence[int], calendar: Calendar) -> bool:
    """Return whether the last period comes after a far longer silence than any before it."""
    if len(periods) <= _BUSY_PERIODS:
        return False
    *earlier, last = (after - before for before, after in pairwise(periods))
    return last * calendar.period_days > _ADJOINING_DAYS and last > 4 * max(earlier)


def reach_back(start: int, earlier: Sequence[int], calendar: Calendar) -> int:
    """Return where history starts, now that reports have come for these periods before the old `start`.

    The start moves back to the first of them that is followed within 8 weeks by another, or by the old start.
    """
    for period, following in pairwise([*earlier, start]):
        if (following - period) * calendar.period_days <= _ADJOINING_DAYS:
            return period
    return start
