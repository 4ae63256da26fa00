"""Which alarms rest on one source's backlog: cases that belong to earlier periods, and came together.

Their dates can show it, if the monitor counts on `report_date`. Or a gap in the source's volume just before can.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.assessment import ALARM, Assessments
from stream_detect.model.calendar import Calendar
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import UNKNOWN, SeriesKey, SeriesSource
from stream_detect.monitor.counts.series_index import SeriesIndex
from stream_detect.monitor.feed_quality.source_volume import Arrears, SourceVolumes

_LONGEST_DELAY = 60  # periods; longer ones count as this among the usual delays
_WEEKLY_MEMORY = 0.9  # the weight that the usual delays keep from one week to the next
_PRIOR_CASES = 2.0  # a source starts with so many cases that have its condition's delays
_LEAST_SLOW_SHARE, _SLOW_CHANCE = 0.02, 0.01
_AFTERMATH = {"week": 3, "day": 9}  # the periods in which a chart or a sum may still alarm on a backlog
_ORDINARY = 2.5  # Poisson standard deviations
_MOST_OWED = 2.0  # times a series' usual part of the gap, as its season may be rising


def ordinary_count(expected: float) -> float:
    """The most that would surprise nobody."""
    return float(expected + _ORDINARY * np.sqrt(max(expected, 0)))


class _Backlog(NamedTuple):
    """In one series and period."""

    source: str
    cases: float
    sent: int  # all of the source's cases
    by_date: list[float]  # those, by the period that they belong to, the most first
    delay: str


@dataclass(frozen=True)
class Arrivals:
    """A page's own cases: one element for each entry, and two for each delay, which move it from the delay 0."""

    period: int
    rows: Ints
    source: Ints
    pair: Ints  # of source and condition
    delay: Ints
    count: Ints
    arrears: Arrears | None
    owed: dict[tuple[int, int], float]  # by row and source, the cases that the gap would usually have had
    median: Ints  # by pair, the usual delay
    prompt: Floats  # by pair, the usual share of cases with at most that delay


class Backlogs:
    def __init__(self, calendar: Calendar, series_index: SeriesIndex, volumes: SourceVolumes) -> None:
        self._calendar = calendar
        self._series_index = series_index
        self._volumes = volumes
        self._pairs: dict[tuple[str, str], int] = {}
        self._pair = np.empty(0, dtype=np.int64)  # by account
        self._condition = np.empty(0, dtype=np.int64)  # by pair
        self._delays = np.zeros((0, _LONGEST_DELAY + 1))  # by pair, its recent cases by their delay
        self._earlier: list[Arrivals] = []

    def read(
        self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource], *, is_open: bool = False
    ) -> Arrivals | None:
        """Before `SourceVolumes` has the page. None if it can hold no backlog."""
        arrears = self._volumes.arrears(bucket, series_sources, is_open=is_open)
        if arrears is None and self._calendar.count_on == "date":
            return None
        own, late = bucket.entries[bucket.entries["period"] == bucket.period], bucket.delays
        numbers = np.concatenate([own["series_source"], late["series_source"], late["series_source"]]).astype(np.int64)
        delay = np.concatenate([np.zeros(len(own) + len(late), dtype=np.int64), bucket.period - late["period"]])
        count = np.concatenate([own["count"], -late["count"], late["count"]]).astype(np.int64)
        rows = self._series_index.rows(numbers, series_sources)
        owned = rows[:, 0] >= 0
        sources, pairs = (
            self._volumes.sources_of(numbers[owned], series_sources),
            self._pairs_of(numbers[owned], series_sources),
        )
        owed = self._owed(arrears, series_sources) if arrears else {}
        return Arrivals(
            bucket.period, rows[owned], sources, pairs, delay[owned], count[owned], arrears, owed, *self._usual()
        )

    def _owed(self, arrears: Arrears, series_sources: Sequence[SeriesSource]) -> dict[tuple[int, int], float]:
        numbers = np.flatnonzero(arrears.owed)
        rows, sources = (
            self._series_index.rows(numbers, series_sources),
            self._volumes.sources_of(numbers, series_sources),
        )
        owed: dict[tuple[int, int], float] = defaultdict(float)
        for its_rows, source, cases in zip(
            rows.tolist(), sources.tolist(), arrears.owed[numbers].tolist(), strict=True
        ):
            for row in its_rows:
                owed[row, source] += cases
        return owed

    def add(self, period: int, arrivals: Arrivals | None) -> None:
        self._earlier = [each for each in self._earlier if each.period > period - _AFTERMATH[self._calendar.period]]
        if arrivals is not None:
            self._earlier.append(arrivals)
            self._delays *= _WEEKLY_MEMORY ** (self._calendar.period_days / 7)
            np.add.at(self._delays, (arrivals.pair, arrivals.delay.clip(max=_LONGEST_DELAY)), arrivals.count)
            self._delays.clip(0, out=self._delays)

    def explain(self, block: Assessments, arrivals: Arrivals | None) -> Assessments:
        """The block, with each backlog named in its alarm's reason."""
        span, buckets = block.span, [*self._earlier, *filter(None, [arrivals])]
        if not buckets or not (alarms := np.flatnonzero(block.status == ALARM).tolist()):
            return block
        index_of = {block.series[index]: index for index in alarms}
        rows = {row: key for row, key in enumerate(self._series_index.keys) if key in index_of}
        reason = block.reason.copy()
        resting: dict[int, str] = {}
        for bucket in reversed(buckets):
            for key, backlog in self._backlogs(bucket, rows):
                index, inside = index_of[key], block.period - span < bucket.period <= block.period
                count, expected, upper = (block.figures[name][index] for name in ("count", "expected", "upper"))
                if index in resting or not (finding := self._judge(backlog, count, expected, upper, span * inside)):
                    continue
                text, rests = finding
                text = text if inside else f"follows a backlog in {self._calendar.label(bucket.period)}: {text}"
                reason[index] = f"{block.reason[index]}; {text}" if block.reason[index] else text
                resting |= {index: text} if rests else {}
        return replace(block, reason=reason, backlogs=resting)

    @staticmethod
    def _judge(backlog: _Backlog, count: float, expected: float, upper: float, span: int) -> tuple[str, bool] | None:
        """What to say, and whether the alarm rests on the backlog. `span` is 0 if that is not part of the count."""
        source = "reports that name no source" if backlog.source == UNKNOWN else backlog.source
        # A method with no threshold on the count is taken to have the ordinary one.
        ordinary = ordinary_count(expected)
        upper = ordinary if np.isnan(upper) else max(upper, ordinary)
        if not span:
            explains = count <= ordinary and backlog.cases >= ordinary - expected >= backlog.by_date[0] - expected
            return (f"{backlog.sent:,} cases came from {source}, {backlog.delay}", True) if explains else None
        if not backlog.cases >= max((count - expected) / 2, count - upper):
            return None
        facts = f"{min(1, backlog.sent / count):.0%} of the count came from {source}, {backlog.delay}"
        if count - backlog.sent + sum(backlog.by_date[:span]) > upper:
            return f"includes a backlog that is too large for its own dates too: {facts}", False
        return f"rests on a backlog: {facts}", True

    def _backlogs(self, bucket: Arrivals, rows: dict[int, SeriesKey]) -> Iterator[tuple[SeriesKey, _Backlog]]:
        """The largest in each of these series that has one."""
        suspects = np.isin(bucket.pair, bucket.pair[bucket.delay > bucket.median[bucket.pair]])
        if bucket.arrears:
            suspects |= bucket.arrears.share[bucket.source] > 0
        at = np.flatnonzero(suspects)
        element, place = np.nonzero(np.isin(bucket.rows[at], list(rows)))
        at, row = at[element], bucket.rows[at[element], place]
        parts, group = np.unique(
            [row, bucket.source[at], bucket.pair[at], bucket.delay[at]], axis=1, return_inverse=True
        )
        found: dict[int, dict[tuple[int, int], dict[int, int]]] = defaultdict(lambda: defaultdict(dict))
        for (each, source, pair, delay), cases in zip(
            parts.T.tolist(), np.bincount(group, bucket.count[at]), strict=True
        ):
            if cases > 0:
                found[each][source, pair][delay] = int(cases)
        for each, by_source in found.items():
            candidates = (self._backlog(bucket, each, *ids, cases) for ids, cases in by_source.items())
            if backlogs := list(filter(None, candidates)):
                yield rows[each], max(backlogs, key=lambda backlog: (backlog.cases, backlog.source))

    def _backlog(self, bucket: Arrivals, row: int, source: int, pair: int, by_delay: dict[int, int]) -> _Backlog | None:
        name, sent, prompt = self._volumes.names[source], sum(by_delay.values()), bucket.prompt[pair]
        slow = sum(cases for delay, cases in by_delay.items() if delay > bucket.median[pair])
        if slow and bdtrc(slow - 1, sent, max(1 - prompt, _LEAST_SLOW_SHARE)) < _SLOW_CHANCE:
            delay = f"with a delay of up to {self._periods(max(by_delay))}"
            return _Backlog(name, sent - (sent - slow) / prompt, sent, sorted(by_delay.values(), reverse=True), delay)
        if bucket.arrears and (share := bucket.arrears.share[source]):
            gap = int(bucket.arrears.periods[source])
            delay = f"after a delay of {self._periods(gap)} in which it sent little or nothing"
            cases = min(share * sent, ordinary_count(_MOST_OWED * bucket.owed.get((row, source), 0)))
            return _Backlog(name, cases, sent, [sent - cases, *[cases / gap] * gap], delay)
        return None

    def _periods(self, number: int) -> str:
        return f"{number} {self._calendar.period}{'s' * (number != 1)}"

    def _pairs_of(self, numbers: Ints, series_sources: Sequence[SeriesSource]) -> Ints:
        if new := series_sources[len(self._pair) :]:
            found = [self._pairs.setdefault((each.source, each.series.condition), len(self._pairs)) for each in new]
            self._pair = np.concatenate([self._pair, found])
            self._condition = np.unique([condition for _, condition in self._pairs], return_inverse=True)[1]
            self._delays = np.pad(self._delays, ((0, len(self._pairs) - len(self._delays)), (0, 0)))
        return self._pair[numbers]

    def _usual(self) -> tuple[Ints, Floats]:
        of_condition = np.zeros((self._condition.max(initial=0) + 1, _LONGEST_DELAY + 1))
        of_condition[:, 0] = 1
        np.add.at(of_condition, self._condition, self._delays)
        prior = (of_condition / of_condition.sum(axis=1, keepdims=True))[self._condition]
        within = np.cumsum(self._delays + _PRIOR_CASES * prior, axis=1)
        within /= within[:, -1:]
        median = (within < 0.5 - 1e-9).sum(axis=1)
        # Nothing is slower than a usual delay that is off the scale.
        return np.where(median < _LONGEST_DELAY, median, np.iinfo(np.int64).max), within[np.arange(len(median)), median]
