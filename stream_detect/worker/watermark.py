"""Decide when a period may close. This module does no I/O, and the caller passes in the time.

The *watermark* is the day up to which every report has been counted. A period may close once the watermark has passed
its deadline.
"""

from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from stream_detect.model.calendar import Calendar
from stream_detect.store.overview import PartitionProgress

# The clock closes no period whose deadline is older than this: such a feed is a replay, not a live one gone silent.
RECENT_DAYS = 14
# A sparse feed's watermark trails by a report or two. If the last report is recent, the clock reaches back this far.
RECENT_DAYS_IF_LIVE = 56


@dataclass(frozen=True)
class PartitionSnapshot:
    """The state of the partitions at one moment. `ends` is read after the rest, and names every partition."""

    seconds: float  # This is the time on a monotonic clock.
    today: int
    offsets: Mapping[int, int]
    progress: Mapping[int, PartitionProgress]
    owned: Collection[int]
    ends: Mapping[int, int]
    credible_through: int | None = None  # Any later day lies beyond a jump that is held back, and moves nothing.


class WatermarkReading(NamedTuple):
    """The watermark at one moment, with what is needed to close periods by the clock."""

    watermark: int  # Every report of an earlier day is counted. It is 0 if nothing is known.
    silent_on: int | None  # If the whole feed is caught up and quiet, this is the day on which it was.
    latest: int = 0  # This is the latest date among the partitions' last reports.

    def closable(self, calendar: Calendar) -> int:
        """Return the last period whose deadline the watermark has passed."""
        return calendar.first_open(self.watermark) - 1

    def closable_by_clock(self, first_open: int, calendar: Calendar) -> int | None:
        """Return the last period that the clock may close, or None unless the feed fell silent recently."""
        if self.silent_on is None:
            return None
        live = self.silent_on - self.latest <= RECENT_DAYS + calendar.period_days
        overdue = self.silent_on - calendar.deadline(first_open)
        recent = 0 < overdue <= (RECENT_DAYS_IF_LIVE if live else RECENT_DAYS)
        return calendar.first_open(self.silent_on) - 1 if recent else None


class _FeedProgress(NamedTuple):
    """How far the feed as a whole had got at one moment."""

    seconds: float
    today: int
    pooled: int


class Watermark:
    """Works out the watermark, which is the least progress over all partitions.

    A partition is *quiet* once it has had an owner and no new report for the settling time, and is read to its end. It
    is then taken to be as far as the feed as a whole was one settling time ago.
    """

    def __init__(self, settle_seconds: float) -> None:
        self._settle = settle_seconds
        self._unchanged: dict[int, tuple[PartitionProgress, float]] = {}
        self._past: deque[_FeedProgress] = deque()

    def observe(self, snapshot: PartitionSnapshot) -> WatermarkReading:
        """Take in the latest snapshot, and return the watermark."""
        progress = {partition: snapshot.progress.get(partition, PartitionProgress()) for partition in snapshot.ends}
        quiet = {partition for partition in progress if self._is_quiet(partition, progress[partition], snapshot)}
        if (limit := snapshot.credible_through) is not None:
            progress = {partition: _credible(each, limit) for partition, each in progress.items()}
        settled = self._settled(_FeedProgress(snapshot.seconds, snapshot.today, _pooled(progress.values())))
        if settled is None:
            return WatermarkReading(min(each.confirmed for each in progress.values()), None)
        # The feed's progress goes back if it came from stray dates, and must then not be taken from the past either.
        pooled = min(settled.pooled, self._past[-1].pooled)
        days = (
            max(each.confirmed, pooled) if partition in quiet else each.confirmed
            for partition, each in progress.items()
        )
        latest = max(each.latest for each in progress.values())
        return WatermarkReading(min(days), settled.today if len(quiet) == len(progress) else None, latest)

    def _settled(self, now: _FeedProgress) -> _FeedProgress | None:
        """Remember this moment, and return the latest one that is at least a settling time old."""
        past = self._past
        past.append(now)
        while len(past) > 1 and now.seconds - past[1].seconds >= self._settle:
            past.popleft()
        return past[0] if now.seconds - past[0].seconds >= self._settle else None

    def _is_quiet(self, partition: int, progress: PartitionProgress, snapshot: PartitionSnapshot) -> bool:
        if partition not in snapshot.owned:
            self._unchanged.pop(partition, None)
            return False
        if self._unchanged.get(partition, (None,))[0] != progress:
            self._unchanged[partition] = progress, snapshot.seconds
        caught_up = snapshot.offsets.get(partition, 0) >= snapshot.ends[partition]
        return caught_up and snapshot.seconds - self._unchanged[partition][1] >= self._settle


def _credible(progress: PartitionProgress, limit: int) -> PartitionProgress:
    """Return the progress with each day after `limit` replaced by 0, which holds the watermark as no report does."""
    confirmed, latest = (day if day <= limit else 0 for day in (progress.confirmed, progress.latest))
    return PartitionProgress(confirmed, latest, progress.reports)


def _pooled(progress: Collection[PartitionProgress]) -> int:
    """Return the latest day that two reports have reached, in a row on one partition or as the last of two."""
    second_latest = sorted([0, *(each.latest for each in progress)])[-2]
    return max(second_latest, *(each.confirmed for each in progress))
