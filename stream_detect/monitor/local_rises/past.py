"""Remember how strong each condition's earlier rises were, in order to say how seldom a new one happens."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from functools import cached_property
from operator import attrgetter

import msgspec
import numpy as np
from msgspec import Struct

from stream_detect.methods.base import Floats, State
from stream_detect.methods.pooled.options import STANDS_OUT
from stream_detect.model.calendar import Calendar
from stream_detect.model.findings.local_rise import Rarity

YEARS_REMEMBERED = 5

_RECENT_YEARS, _FEWEST_RECENT = 1 / 6, 3  # The pace of rises is taken over two months, from more than a few of them.
_USUAL_SWING = 1.25  # A pace up to this many times the usual one is no burst.
_DAYS_APART = 21  # A rise in the same place within this many days is the same rise.
_FEWEST_YEARS = 0.25  # The first few rises on record are not taken as a rate for the whole year.
_LAST = attrgetter("last")


class _PastRise(Struct, array_like=True, gc=False):
    """A rise from its first period to its last, with its highest statistic. Only a recent one keeps its regions."""

    last: int
    statistic: float
    regions: frozenset[str]


class _Record(Struct, array_like=True, dict=True):
    """The rises since some period, in the order of their last periods."""

    since: int
    rises: list[_PastRise] = []

    @cached_property
    def statistics(self) -> Floats:
        """The statistic of each rise. Whoever changes `rises` must keep this in step."""
        return np.array([each.statistic for each in self.rises])

    def first_from(self, period: int) -> int:
        """Return the index of the first rise that lasted until this period or longer."""
        return bisect_left(self.rises, period, key=_LAST)


class PastRises:
    """The rises of the last few years. Each record has a name, which stands for a condition's regions or its totals."""

    def __init__(self, calendar: Calendar) -> None:
        self._periods_a_year = 365.25 / calendar.period_days
        self._periods_apart = _DAYS_APART // calendar.period_days
        self._records: dict[str, _Record] = {}

    @property
    def state(self) -> State:
        return {
            "past rises": np.frombuffer(msgspec.msgpack.encode(self._records, order="deterministic"), dtype=np.uint8)
        }

    @state.setter
    def state(self, state: State) -> None:
        self._records = msgspec.msgpack.decode(state["past rises"].tobytes(), type=dict[str, _Record])

    def begin(self, name: str, period: int) -> None:
        """Note that the record covers this period, if it has not begun earlier."""
        if name not in self._records:
            self._records[name] = _Record(period)

    def rarity(self, name: str, period: int, statistic: float, excess: Mapping[str, float]) -> Rarity:
        """Return how often the record has had as high a statistic, leaving out the rise that this one continues.

        Rises of all strengths come in bursts, as in a season of influenza. If weak ones have lately come faster than
        usual, the rate is raised by the cube of that factor, because strong ones increase far faster than weak ones.
        Strong rises are not counted in this, so a run of real outbreaks does not hold back the next.
        """
        record = self._records.get(name) or _Record(period)
        own, since = self._continued(record, period, excess), max(record.since, self._oldest(period))
        is_as_strong, is_weak = record.statistics >= statistic, record.statistics < STANDS_OUT
        is_as_strong[: record.first_from(since)] = False
        if own is not None:
            is_as_strong[own] = False
        as_strong, years = is_as_strong.nonzero()[0], max((period - since) / self._periods_a_year, _FEWEST_YEARS)
        first_recent = bisect_right(record.rises, period - _RECENT_YEARS * self._periods_a_year, key=_LAST)
        weak, recent = int(np.count_nonzero(is_weak)), int(np.count_nonzero(is_weak[first_recent:]))
        burst = max(1.0, recent / (_USUAL_SWING * max(weak / years * _RECENT_YEARS, _FEWEST_RECENT))) ** 3
        strongest_for = (
            period - (record.rises[as_strong[-1]].last if as_strong.size else since)
        ) / self._periods_a_year
        return Rarity(len(as_strong) / years * burst, 0.0, strongest_for)

    def add(self, name: str, period: int, statistic: float, excess: Mapping[str, float]) -> None:
        """Put a rise on record, or let it continue a recent one in the same place."""
        record, regions = self._records[name], frozenset(excess)
        rises, statistics, too_old = record.rises, record.statistics, record.first_from(self._oldest(period))
        kept = [statistics[too_old:]]
        if (own := self._continued(record, period, excess)) is not None:
            kept = [statistics[too_old:own], statistics[own + 1 :]]
            if (earlier := rises.pop(own)).statistic > statistic:
                statistic, regions = earlier.statistic, earlier.regions
        del rises[:too_old]
        at = record.first_from(period - self._periods_apart)
        while at and rises[at := at - 1].regions:
            rises[at].regions = frozenset()
        rises.append(_PastRise(period, statistic, regions))
        record.statistics = np.concatenate([*kept, [statistic]])

    def _oldest(self, period: int) -> int:
        return period - int(YEARS_REMEMBERED * self._periods_a_year + 1)

    def _continued(self, record: _Record, period: int, excess: Mapping[str, float]) -> int | None:
        """Return the index of the strongest recent rise whose regions hold at least half of this excess."""
        rises, own, whole = record.rises, set(excess), sum(excess.values())
        found = [
            at
            for at in reversed(range(record.first_from(period - self._periods_apart), len(rises)))
            if (shared := own & rises[at].regions) and 2 * sum(map(excess.__getitem__, sorted(shared))) >= whole
        ]
        return max(found, key=lambda at: rises[at].statistic, default=None)
