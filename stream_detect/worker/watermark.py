"""When a period may close. No I/O, and the clock is passed in."""

from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from stream_detect.model.calendar import Calendar
from stream_detect.store.overview import Progress

# The clock closes no period whose deadline is older than this: such a feed is a replay, not a live one gone silent.
RECENT_DAYS = 14
# A sparse feed's watermark trails by a report or two. If the last report is recent, the clock reaches back this far.
RECENT_DAYS_IF_LIVE = 56


@dataclass(frozen=True)
class PartitionSnapshot:
    """The partitions at one moment. `ends` is read after the rest, and names every partition."""

    seconds: float  # on a monotonic clock
    today: int
    offsets: Mapping[int, int]
    progress: Mapping[int, Progress]
    owned: Collection[int]
    ends: Mapping[int, int]


class Reading(NamedTuple):
    watermark: int  # every report of an earlier day is counted; 0 if nothing is known
    silent_on: int | None  # today, if the whole feed is caught up and quiet
    latest: int = 0  # the latest day that any partition's last report has

    def closable(self, calendar: Calendar) -> int:
        """The last period whose deadline the watermark has passed."""
        return calendar.first_open(self.watermark) - 1

    def closable_by_clock(self, first_open: int, calendar: Calendar) -> int | None:
        if self.silent_on is None:
            return None
        live = self.silent_on - self.latest <= RECENT_DAYS + calendar.period_days
        overdue = self.silent_on - calendar.deadline(first_open)
        recent = 0 < overdue <= (RECENT_DAYS_IF_LIVE if live else RECENT_DAYS)
        return calendar.first_open(self.silent_on) - 1 if recent else None


class _Past(NamedTuple):
    seconds: float
    today: int
    pooled: int


class Watermark:
    """The least progress over all partitions.

    A partition is *quiet* once it has had an owner and no new report for the settling time, and is read to its end.
    It is then taken to be as far as the feed as a whole was one settling time ago.
    """

    def __init__(self, settle_seconds: float) -> None:
        self._settle = settle_seconds
        self._unchanged: dict[int, tuple[Progress, float]] = {}
        self._past: deque[_Past] = deque()

    def observe(self, look: PartitionSnapshot) -> Reading:
        progress = {partition: look.progress.get(partition, Progress()) for partition in look.ends}
        settled = self._settled(_Past(look.seconds, look.today, _pooled(progress.values())))
        quiet = {partition for partition in progress if self._is_quiet(partition, progress[partition], look)}
        if settled is None:
            return Reading(min(each.confirmed for each in progress.values()), None)
        days = (max(each.confirmed, settled.pooled * (partition in quiet)) for partition, each in progress.items())
        latest = max(each.latest for each in progress.values())
        return Reading(min(days), settled.today if len(quiet) == len(progress) else None, latest)

    def _settled(self, now: _Past) -> _Past | None:
        """The latest look that is a settling time old."""
        past = self._past
        past.append(now)
        while len(past) > 1 and now.seconds - past[1].seconds >= self._settle:
            past.popleft()
        return past[0] if now.seconds - past[0].seconds >= self._settle else None

    def _is_quiet(self, partition: int, progress: Progress, look: PartitionSnapshot) -> bool:
        if partition not in look.owned:
            self._unchanged.pop(partition, None)
            return False
        if self._unchanged.get(partition, (None,))[0] != progress:
            self._unchanged[partition] = progress, look.seconds
        caught_up = look.offsets.get(partition, 0) >= look.ends[partition]
        return caught_up and look.seconds - self._unchanged[partition][1] >= self._settle


def _pooled(progress: Collection[Progress]) -> int:
    """The latest day that two reports have reached, in a row on one partition or as the last of two partitions."""
    second_latest = sorted([0, *(each.latest for each in progress)])[-2]
    return max(second_latest, *(each.confirmed for each in progress))
