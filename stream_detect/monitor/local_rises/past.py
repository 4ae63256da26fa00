"""Remember how strong each condition's earlier rises were, in order to say how seldom a new one happens."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Mapping
from operator import attrgetter

import msgspec
import numpy as np
from msgspec import Struct

from stream_detect.methods.base import State
from stream_detect.methods.pooled.options import STANDS_OUT
from stream_detect.model.calendar import Calendar

YEARS_REMEMBERED = 5

_RECENT_YEARS, _FEWEST_RECENT = 1 / 6, 3  # The pace of rises is taken over two months, from more than a few of them.
_USUAL_SWING = 1.25  # A pace up to this many times the usual one is no burst.
_DAYS_APART = 21  # A rise in the same place within this many days is the same rise.
_FEWEST_YEARS = 0.25  # The first few rises on record are not taken as a rate for the whole year.
_LAST = attrgetter("last")


class _PastRise(Struct, array_like=True, eq=False, gc=False):
    """A rise from its first period to its last, with its highest statistic. Only a recent one keeps its regions."""

    last: int
    statistic: float
    regions: list[str]


class _StoredRecord(Struct, array_like=True):
    since: int
    rises: list[_PastRise]


class _Record:
    """The rises since some period, in the order of their last periods.

    Attributes:
        statistics: Their statistics, in rising order.
        by_region: For each region, the rises that still have it among their regions.
    """

    def __init__(self, since: int, rises: list[_PastRise]) -> None:
        self.since, self.rises, self.statistics = since, rises, sorted(each.statistic for each in rises)
        self.by_region: dict[str, list[_PastRise]] = {}
        for rise in rises:
            self._index(rise)

    def append(self, rise: _PastRise) -> None:
        self.rises.append(rise)
        insort(self.statistics, rise.statistic)
        self._index(rise)

    def remove(self, rise: _PastRise) -> None:
        del self.rises[self.rises.index(rise, self.first_from(rise.last))]
        del self.statistics[bisect_left(self.statistics, rise.statistic)]
        self.forget_regions(rise)

    def forget_regions(self, rise: _PastRise) -> None:
        for region in rise.regions:
            self.by_region[region].remove(rise)
            if not self.by_region[region]:
                del self.by_region[region]
        rise.regions = []

    def first_from(self, period: int) -> int:
        """Return the index of the first rise that lasted until this period or longer."""
        return bisect_left(self.rises, period, key=_LAST)

    def _index(self, rise: _PastRise) -> None:
        for region in rise.regions:
            self.by_region.setdefault(region, []).append(rise)


class Frequencies:
    """Says how often one record has had a rise of some strength, as seen from one period.

    Rises of all strengths come in bursts, as in a season of influenza. If weak ones have lately come faster than usual,
    the rate is raised by the cube of that factor, because strong ones increase far faster than weak ones. Strong rises
    are not counted in this, so a run of real outbreaks does not hold back the next.
    """

    def __init__(self, record: _Record, period: int, oldest: int, recent: int, periods_a_year: float) -> None:
        self._record, self.period, self._recent, self._periods_a_year = record, period, recent, periods_a_year
        self._since = max(record.since, oldest)
        self._too_old = sorted(each.statistic for each in record.rises[: record.first_from(self._since)])
        years = max((period - self._since) / periods_a_year, _FEWEST_YEARS)
        lately = record.rises[bisect_right(record.rises, period - _RECENT_YEARS * periods_a_year, key=_LAST) :]
        usual = max(bisect_left(record.statistics, STANDS_OUT) / years * _RECENT_YEARS, _FEWEST_RECENT)
        weak = len([each for each in lately if each.statistic < STANDS_OUT])
        self._years, self._burst = years, max(1.0, weak / (_USUAL_SWING * usual)) ** 3

    def of(self, statistic: float, excess: Mapping[str, float]) -> tuple[float, float]:
        """Return how many times a year the statistic has been reached, and the years since it last was.

        The rise that this one continues is left out.
        """
        record, own, last = self._record, _continued(self._record, self._recent, excess), self._since
        as_strong = len(record.statistics) - bisect_left(record.statistics, statistic)
        as_strong -= len(self._too_old) - bisect_left(self._too_old, statistic)
        as_strong -= own is not None and own.statistic >= statistic
        for each in reversed(record.rises) if as_strong else ():
            if each.statistic >= statistic and each is not own:
                last = each.last
                break
        return as_strong / self._years * self._burst, (self.period - last) / self._periods_a_year


class PastRises:
    """The rises of the last few years. Each record has a name, which stands for a condition's regions or its totals."""

    def __init__(self, calendar: Calendar) -> None:
        self._periods_a_year = 365.25 / calendar.period_days
        self._periods_kept = int(YEARS_REMEMBERED * self._periods_a_year + 1)
        self._periods_apart = _DAYS_APART // calendar.period_days
        self._records: dict[str, _Record] = {}
        self._frequencies: dict[str, Frequencies] = {}

    @property
    def state(self) -> State:
        stored = {name: _StoredRecord(each.since, each.rises) for name, each in self._records.items()}
        return {"past rises": np.frombuffer(msgspec.msgpack.encode(stored), dtype=np.uint8)}

    @state.setter
    def state(self, state: State) -> None:
        stored = msgspec.msgpack.decode(state["past rises"].tobytes(), type=dict[str, _StoredRecord])
        self._records, self._frequencies = {name: _Record(each.since, each.rises) for name, each in stored.items()}, {}

    def begin(self, name: str, period: int) -> None:
        """Note that the record covers this period, if it has not begun earlier."""
        if name not in self._records:
            self._records[name] = _Record(period, [])
            self._frequencies.pop(name, None)

    def frequencies(self, name: str, period: int) -> Frequencies:
        """Return the record's frequencies. They hold until the next call of `add`."""
        if (known := self._frequencies.get(name)) is None or known.period != period:
            record = self._records.get(name) or _Record(period, [])
            oldest, recent = period - self._periods_kept, period - self._periods_apart
            known = self._frequencies[name] = Frequencies(record, period, oldest, recent, self._periods_a_year)
        return known

    def add(self, name: str, period: int, statistic: float, excess: Mapping[str, float]) -> None:
        """Put a rise on record, or let it continue a recent one in the same place."""
        record, regions, recent = self._records[name], list(excess), period - self._periods_apart
        self._frequencies.pop(name, None)
        if own := _continued(record, recent, excess):
            if own.statistic > statistic:
                statistic, regions = own.statistic, own.regions
            record.remove(own)
        while record.rises and record.rises[0].last < period - self._periods_kept:
            record.remove(record.rises[0])
        at = record.first_from(recent)
        while at and record.rises[at := at - 1].regions:
            record.forget_regions(record.rises[at])
        record.append(_PastRise(period, statistic, regions))


def _continued(record: _Record, recent: int, excess: Mapping[str, float]) -> _PastRise | None:
    """Return the strongest rise from the period `recent` on whose regions hold at least half of this excess."""
    shared: dict[_PastRise, float] = {}
    for region in sorted(record.by_region.keys() & excess.keys()):
        for rise in record.by_region[region]:
            shared[rise] = shared.get(rise, 0.0) + excess[region]
    if not shared:
        return None
    whole = sum(excess.values())
    found = (rise for rise, cases in shared.items() if rise.last >= recent and 2 * cases >= whole)
    return max(found, key=attrgetter("statistic", "last"), default=None)
