"""Remember how strong each condition's earlier rises were, in order to say how seldom a new one happens."""

from collections.abc import Mapping

import msgspec
import numpy as np
from msgspec import Struct

from stream_detect.methods.base import State
from stream_detect.methods.pooled.options import STANDS_OUT
from stream_detect.model.calendar import Calendar
from stream_detect.model.findings.local_rise import Rarity

YEARS_REMEMBERED = 5

_RECENT_YEARS, _FEWEST_RECENT = 1 / 6, 3  # The pace of rises is taken over two months, from more than a few of them.
_USUAL_SWING = 1.25  # A pace up to this many times the usual one is no burst.
_DAYS_APART = 21  # A rise in the same place within this many days is the same rise.
_FEWEST_YEARS = 0.25  # The first few rises on record are not taken as a rate for the whole year.


class _PastRise(Struct, array_like=True):
    """A rise from its first period to its last, with its highest statistic. Only a recent one keeps its regions."""

    last: int
    statistic: float
    regions: list[str]


class _Record(Struct, array_like=True):
    since: int
    rises: list[_PastRise] = []


class PastRises:
    """The rises of the last few years. Each record has a name, which stands for a condition's regions or its totals."""

    def __init__(self, calendar: Calendar) -> None:
        self._periods_a_year = 365.25 / calendar.period_days
        self._periods_apart = _DAYS_APART // calendar.period_days
        self._records: dict[str, _Record] = {}

    @property
    def state(self) -> State:
        return {"past rises": np.frombuffer(msgspec.msgpack.encode(self._records), dtype=np.uint8)}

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
        as_strong = [each.last for each in record.rises if each.statistic >= statistic and each is not own]
        as_strong = [last for last in as_strong if last >= since]
        years = max((period - since) / self._periods_a_year, _FEWEST_YEARS)
        weak = [each.last for each in record.rises if each.statistic < STANDS_OUT]
        recent = sum(last > period - _RECENT_YEARS * self._periods_a_year for last in weak)
        burst = max(1.0, recent / (_USUAL_SWING * max(len(weak) / years * _RECENT_YEARS, _FEWEST_RECENT))) ** 3
        strongest_for = (period - max(as_strong, default=since)) / self._periods_a_year
        return Rarity(len(as_strong) / years * burst, 0.0, strongest_for)

    def add(self, name: str, period: int, statistic: float, excess: Mapping[str, float]) -> None:
        """Put a rise on record, or let it continue a recent one in the same place."""
        record = self._records[name]
        if own := self._continued(record, period, excess):
            record.rises.remove(own)
            if own.statistic > statistic:
                statistic, excess = own.statistic, dict.fromkeys(own.regions, 0.0)
        record.rises = [each for each in record.rises if each.last >= self._oldest(period)]
        for each in record.rises:
            if each.regions and each.last < period - self._periods_apart:
                each.regions = []
        record.rises.append(_PastRise(period, statistic, list(excess)))

    def _oldest(self, period: int) -> int:
        return period - int(YEARS_REMEMBERED * self._periods_a_year + 1)

    def _continued(self, record: _Record, period: int, excess: Mapping[str, float]) -> _PastRise | None:
        """Return the strongest recent rise whose regions hold at least half of this excess."""
        recent = []
        for each in reversed(record.rises):  # They are in the order of their last periods.
            if each.last < period - self._periods_apart:
                break
            if (shared := excess.keys() & each.regions) and 2 * sum(map(excess.__getitem__, sorted(shared))) >= sum(
                excess.values()
            ):
                recent.append(each)
        return max(recent, key=lambda each: each.statistic, default=None)
