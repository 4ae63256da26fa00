"""Mark the alarms that rest on a backlog, so that they do not page.

A *backlog* is one source's or region's cases that belong to earlier periods, but were all counted in a later one. There
are two signs of it. If the monitor counts on `report_date`, the cases have unusually long delays. Otherwise, the volume
of the source or of the region shows a gap just before.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.assessment import Assessments
from stream_detect.model.calendar import Calendar
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import TOTAL, UNKNOWN, SeriesKey, SeriesSource
from stream_detect.monitor.counts.count_matrix import RowEntries
from stream_detect.monitor.counts.series_index import SeriesIndex
from stream_detect.monitor.feed_quality.region_gaps import RegionBacklog, RegionGaps
from stream_detect.monitor.feed_quality.source_volume import (
    WEEKLY_MEMORY,
    GapBacklog,
    SourceVolumes,
    most_missed,
    ordinary_count,
)

__all__ = ["Arrivals", "Backlogs", "ordinary_count"]

_LONGEST_DELAY = 60  # Among the usual delays, a longer one counts as this many periods.
_PRIOR_CASES = 2.0  # A source starts with this many cases that have the usual delays of its condition.
_LEAST_SLOW_SHARE, _SLOW_CHANCE = 0.02, 0.01
_LINGERING = {"week": 3, "day": 9}  # A chart or a sum may still alarm on a backlog for this many periods.


class _Backlog(NamedTuple):
    """The backlog of one source or region in one series and period.

    Attributes:
        source: The words that name the source or the region in an alarm's reason.
        cases: The estimated size of the backlog.
        sent: All of the source's cases in the series and period.
        by_date: The cases of `sent`, split by the period that they belong to, with the largest part first.
        delay: The words that describe the delay in an alarm's reason.
    """

    source: str
    cases: float
    sent: int
    by_date: list[float]
    delay: str


@dataclass(frozen=True)
class SourceCases:
    """The cases of a bucket's own period, by source and delay. A *pair* is a source together with a condition.

    `rows`, `source`, `pair`, `delay` and `count` have one element for each entry, with a delay of 0. Each delayed
    report adds two more elements: one takes its cases away from the delay 0, and one adds them to their true delay.

    Attributes:
        after_gap: The cases that may belong to a gap before this period.
        missed: By row and source, the cases that the gap would usually have had.
        median: For each pair, its usual delay.
        prompt: For each pair, the share of its cases that usually have at most that delay.
    """

    period: int
    rows: Ints
    source: Ints
    pair: Ints
    delay: Ints
    count: Ints
    after_gap: GapBacklog | None
    missed: dict[tuple[int, int], float]
    median: Ints
    prompt: Floats


class Arrivals(NamedTuple):
    """What a bucket shows of backlogs.

    Attributes:
        by_source: The cases by source and delay, or None if no source can have a backlog.
        by_region: The backlogs after gaps of regions, by the row of the series that they add to.
        volume: The cases that the bucket adds to each row.
    """

    period: int
    by_source: SourceCases | None
    by_region: dict[int, RegionBacklog]
    volume: Floats


class Backlogs:
    """Learns each source's usual delays, and names the backlog behind an alarm.

    Each close calls `read`, then `explain` for each detector's assessments, and last `add`.
    """

    def __init__(self, calendar: Calendar, series_index: SeriesIndex, volumes: SourceVolumes) -> None:
        self._calendar = calendar
        self._series_index = series_index
        self._volumes = volumes
        self._pairs: dict[tuple[str, str], int] = {}
        self._pair = np.empty(0, dtype=np.int64)  # This is the pair of each series source.
        self._condition = np.empty(0, dtype=np.int64)  # This is the condition of each pair.
        self._delays = np.zeros((0, _LONGEST_DELAY + 1))  # These are each pair's recent cases, by their delay.
        self._region_gaps = RegionGaps(calendar)
        self._earlier: list[Arrivals] = []

    def read(
        self,
        entries: RowEntries,
        series_sources: Sequence[SeriesSource],
        *,
        is_open: bool = False,
        first_needed: int = 0,
    ) -> Arrivals:
        """Return what a bucket shows of backlogs. Call it before the bucket is added to `SourceVolumes`.

        No alarm before the period `first_needed` will be explained, so much older buckets are not searched for gaps.
        """
        bucket, rows, cases, keys = entries.bucket, entries.rows, entries.count, self._series_index.keys
        volume, by_region = np.maximum(entries.totals(len(keys)), 0), {}
        if bucket.period + _LINGERING[self._calendar.period] >= first_needed:
            own = entries.period == bucket.period
            by_region = self._region_gaps.backlogs(keys, rows[own], cases[own], volume, is_open=is_open)
        return Arrivals(bucket.period, self._by_source(bucket, series_sources, is_open), by_region, volume)

    def _by_source(
        self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource], is_open: bool
    ) -> SourceCases | None:
        after_gap = self._volumes.gap_backlog(bucket, series_sources, is_open=is_open)
        if after_gap is None and self._calendar.count_on == "date":
            return None
        own, late = bucket.entries[bucket.entries["period"] == bucket.period], bucket.delays
        numbers = np.concatenate([own["series_source"], late["series_source"], late["series_source"]]).astype(np.int64)
        delay = np.concatenate([np.zeros(len(own) + len(late), dtype=np.int64), bucket.period - late["period"]])
        count = np.concatenate([own["count"], -late["count"], late["count"]]).astype(np.int64)
        rows = self._series_index.rows(numbers, series_sources)
        owned = rows[:, 0] >= 0
        sources = self._volumes.sources_of(numbers[owned], series_sources)
        pairs = self._pairs_of(numbers[owned], series_sources)
        missed = self._missed(after_gap, series_sources) if after_gap else {}
        return SourceCases(
            bucket.period, rows[owned], sources, pairs, delay[owned], count[owned], after_gap, missed, *self._usual()
        )

    def _missed(self, after_gap: GapBacklog, series_sources: Sequence[SeriesSource]) -> dict[tuple[int, int], float]:
        numbers = np.flatnonzero(after_gap.missed)
        rows = self._series_index.rows(numbers, series_sources).tolist()
        sources = self._volumes.sources_of(numbers, series_sources).tolist()
        missed: dict[tuple[int, int], float] = defaultdict(float)
        for its_rows, source, cases in zip(rows, sources, after_gap.missed[numbers].tolist(), strict=True):
            for row in its_rows:
                missed[row, source] += cases
        return missed

    def add(self, period: int, arrivals: Arrivals) -> None:
        """Learn from the delays of a closed period, and remember its cases for as long as they may raise alarms."""
        self._earlier = [each for each in self._earlier if each.period > period - _LINGERING[self._calendar.period]]
        self._region_gaps.add(period, arrivals.volume)
        if arrivals.by_source or arrivals.by_region:
            self._earlier.append(arrivals._replace(volume=np.empty(0)))
        if current := arrivals.by_source:
            self._delays *= WEEKLY_MEMORY ** (self._calendar.period_days / 7)
            np.add.at(self._delays, (current.pair, current.delay.clip(max=_LONGEST_DELAY)), current.count)
            self._delays.clip(0, out=self._delays)

    def explain(self, block: Assessments, current: Arrivals) -> Assessments:
        """Return the block with each backlog named in its alarm's reason, and with `backlogs` filled in."""
        span, recent = block.span, [each for each in (*self._earlier, current) if each.by_source or each.by_region]
        # A backlog adds to the denominator too, so it cannot explain a high share.
        if (
            not recent
            or block.kind == "rule"
            or block.denominators is not None
            or not (alarms := block.alarm_indices())
        ):
            return block
        index_of = {block.series[index]: index for index in alarms}
        rows = dict(sorted((self._series_index.row_of[key], key) for key in index_of))
        reason = block.reason.copy()
        resting: dict[int, str] = {}
        for counted in reversed(recent):
            named: set[SeriesKey] = set()
            for key, backlog in self._candidates(counted, rows):
                index, inside = index_of[key], block.period - span < counted.period <= block.period
                count, expected, upper = (block.figures[name][index] for name in ("count", "expected", "upper"))
                finding = self._explanation(backlog, count, expected, upper, span if inside else 0)
                if index in resting or not finding or key in named:
                    continue
                named.add(key)
                text, rests = finding
                text = text if inside else f"follows a backlog in {self._calendar.label(counted.period)}: {text}"
                reason[index] = f"{block.reason[index]}; {text}" if block.reason[index] else text
                if rests:
                    resting[index] = text
        return replace(block, reason=reason, backlogs=resting)

    @staticmethod
    def _explanation(
        backlog: _Backlog, count: float, expected: float, upper: float, span: int
    ) -> tuple[str, bool] | None:
        """Return the words for the reason and whether the alarm rests on the backlog, or None if it plays no part.

        `span` is the number of periods in the count, or 0 if the backlog came before those periods.
        """
        # A method with no threshold on the count is taken to have the ordinary one.
        ordinary = ordinary_count(expected)
        upper = ordinary if np.isnan(upper) else max(upper, ordinary)
        if not span:
            explains = count <= ordinary and backlog.cases >= ordinary - expected >= backlog.by_date[0] - expected
            return (f"{backlog.sent:,} cases came from {backlog.source}, {backlog.delay}", True) if explains else None
        if not backlog.cases >= max((count - expected) / 2, count - upper):
            return None
        facts = f"{min(1, backlog.sent / count):.0%} of the count came from {backlog.source}, {backlog.delay}"
        if count - backlog.sent + sum(backlog.by_date[:span]) > upper:
            return f"includes a backlog that is too large for its own dates too: {facts}", False
        return f"rests on a backlog: {facts}", True

    def _candidates(self, arrivals: Arrivals, rows: dict[int, SeriesKey]) -> Iterator[tuple[SeriesKey, _Backlog]]:
        """Yield the backlogs of these series. Those of sources come first, as they name whom to ask."""
        if arrivals.by_source:
            yield from self._largest_backlogs(arrivals.by_source, rows)
        for row in arrivals.by_region.keys() & rows.keys():
            (first, *others), cases, sent, gap = arrivals.by_region[row]
            name = "the feed of this condition" if first == TOTAL else f"region {first}"
            backlog = self._after_gap(name, cases, sent, gap)
            if others:
                delay = f"each after a delay in which it sent little or nothing, of {self._duration(gap)} in {first}"
                backlog = backlog._replace(source=f"{name} and {len(others)} more", delay=delay)
            yield rows[row], backlog

    def _largest_backlogs(
        self, counted: SourceCases, rows: dict[int, SeriesKey]
    ) -> Iterator[tuple[SeriesKey, _Backlog]]:
        """Yield each of these series that has a backlog in the bucket, with the largest of its backlogs."""
        suspects = np.isin(counted.pair, counted.pair[counted.delay > counted.median[counted.pair]])
        if counted.after_gap:
            suspects |= counted.after_gap.share[counted.source] > 0
        at = np.flatnonzero(suspects)
        element, place = np.nonzero(np.isin(counted.rows[at], list(rows)))
        at, row = at[element], counted.rows[at[element], place]
        keys = [row, counted.source[at], counted.pair[at], counted.delay[at]]
        parts, group = np.unique(keys, axis=1, return_inverse=True)
        totals = np.bincount(group, counted.count[at])
        found: dict[int, dict[tuple[int, int], dict[int, int]]] = defaultdict(lambda: defaultdict(dict))
        for (each, source, pair, delay), cases in zip(parts.T.tolist(), totals, strict=True):
            if cases > 0:
                found[each][source, pair][delay] = int(cases)
        for each, by_source in found.items():
            candidates = (self._backlog(counted, each, *ids, cases) for ids, cases in by_source.items())
            if backlogs := list(filter(None, candidates)):
                yield rows[each], max(backlogs, key=lambda backlog: (backlog.cases, backlog.source))

    def _backlog(
        self, counted: SourceCases, row: int, source: int, pair: int, by_delay: dict[int, int]
    ) -> _Backlog | None:
        """Return one source's backlog in one series, if it has too many slow cases or has just had a gap."""
        name, sent, prompt = self._volumes.names[source], sum(by_delay.values()), counted.prompt[pair]
        name = "reports that name no source" if name == UNKNOWN else name
        slow = sum(cases for delay, cases in by_delay.items() if delay > counted.median[pair])
        if slow and bdtrc(slow - 1, sent, max(1 - prompt, _LEAST_SLOW_SHARE)) < _SLOW_CHANCE:
            delay = f"with a delay of up to {self._duration(max(by_delay))}"
            return _Backlog(name, sent - (sent - slow) / prompt, sent, sorted(by_delay.values(), reverse=True), delay)
        if counted.after_gap and (share := counted.after_gap.share[source]):
            gap = int(counted.after_gap.periods[source])
            return self._after_gap(
                name, min(share * sent, most_missed(counted.missed.get((row, source), 0))), sent, gap
            )
        return None

    def _after_gap(self, source: str, cases: float, sent: int, gap: int) -> _Backlog:
        delay = f"after a delay of {self._duration(gap)} in which it sent little or nothing"
        return _Backlog(source, cases, sent, [sent - cases, *[cases / gap] * gap], delay)

    def _duration(self, number: int) -> str:
        return f"{number} {self._calendar.period}{'s' * (number != 1)}"

    def _pairs_of(self, numbers: Ints, series_sources: Sequence[SeriesSource]) -> Ints:
        if new := series_sources[len(self._pair) :]:
            found = [self._pairs.setdefault((each.source, each.series.condition), len(self._pairs)) for each in new]
            self._pair = np.concatenate([self._pair, found])
            self._condition = np.unique([condition for _, condition in self._pairs], return_inverse=True)[1]
            self._delays = np.pad(self._delays, ((0, len(self._pairs) - len(self._delays)), (0, 0)))
        return self._pair[numbers]

    def _usual(self) -> tuple[Ints, Floats]:
        """Return each pair's median delay, and the share of its cases that have at most that delay."""
        of_condition = np.zeros((self._condition.max(initial=0) + 1, _LONGEST_DELAY + 1))
        of_condition[:, 0] = 1
        np.add.at(of_condition, self._condition, self._delays)
        prior = (of_condition / of_condition.sum(axis=1, keepdims=True))[self._condition]
        within = np.cumsum(self._delays + _PRIOR_CASES * prior, axis=1)
        within /= within[:, -1:]
        median = (within < 0.5 - 1e-9).sum(axis=1)
        # If the usual delay is longer than the table can hold, no case counts as slow.
        return np.where(median < _LONGEST_DELAY, median, np.iinfo(np.int64).max), within[np.arange(len(median)), median]
