"""Find and rate the local rises of every condition at each close, and learn from the period."""

from dataclasses import dataclass, field, replace
from functools import cache
from math import erfc, isnan, sqrt
from operator import itemgetter, sub

import numpy as np

from stream_detect.methods.base import Floats, State
from stream_detect.methods.pooled.options import PooledOptions
from stream_detect.methods.pooled.shares import WEAKEST_RISE, Comparison, Rise, Shares, Windows
from stream_detect.model.assessment import Assessments
from stream_detect.model.findings.local_rise import LocalRise, Rarity
from stream_detect.model.geography import Place
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.feed_quality.outages import SourceOutages
from stream_detect.monitor.local_rises.maps import MapColumns, RegionMap, RegionMaps
from stream_detect.monitor.local_rises.past import YEARS_REMEMBERED, PastRises
from stream_detect.monitor.local_rises.recent_counts import MapCounts, RecentCounts

LATE_DAYS = 42  # A period is looked at again if cases come for it within this many days.

# On counts that vary only by chance, each series gives about this many separate tries at a high statistic in a year.
_TRIES_A_YEAR = {"week": 130, "day": 400}


@dataclass
class MapRises:
    """What one close found on one map.

    Attributes:
        now: The comparison of the windows that end with the period that closes.
        rises: The rise that each region lies in, by the region's code. Most regions lie in none.
        distinct_rises: Each of those rises once, with the strongest first.
        dominant: The region that usually has most of the cases, if there is one. It has too little to be compared with.
    """

    columns: MapColumns
    now: Comparison
    dominant: str | None
    rises: dict[str, LocalRise] = field(default_factory=dict)
    distinct_rises: list[LocalRise] = field(default_factory=list)


@dataclass
class FoundRises:
    """What one close found on every map that has enough history, and for every total."""

    period: int
    maps: dict[tuple[str, tuple[str, ...]], MapRises] = field(default_factory=dict)
    totals: dict[SeriesKey, float] = field(default_factory=dict)  # Only totals that have risen have a statistic here.
    behind_alarms: dict[SeriesKey, LocalRise | None] = field(default_factory=dict)  # Detectors often share alarms.


class LocalRises:
    """Each close calls `advance`, and then `annotate` for each detector's assessments.

    It also learns from the history before monitoring begins, so that a rise can be rated from the first close on.
    """

    def __init__(self, settings: ResolvedSettings, count_matrix: CountMatrix, outages: SourceOutages) -> None:
        self._calendar, self._count_matrix, self._outages = settings.calendar, count_matrix, outages
        self._windows = Windows.of(settings.calendar.period)
        self._pooled = [options for options in settings.detector if isinstance(options, PooledOptions)]
        self._settings = settings
        self._follows_share = cache(self._watches_share)
        self.maps = RegionMaps(settings, count_matrix.series_index)
        self._first_needed = 0
        self._forget()

    def _forget(self) -> None:
        self._shares: list[Shares] = []
        self._past = PastRises(self._calendar)
        self._first = self._next = 0

    @property
    def state(self) -> State:
        """All that has been learnt. A worker saves and restores it."""
        shares = self._shares or [Shares(self._windows)]
        return self._past.state | {
            "periods": np.array([self._first, self._next]),
            "sizes": np.array([each.by_region.shape[1] for each in shares]),
            "by region": np.hstack([each.by_region for each in shares]),
            "overall": np.array([each.overall for each in shares]),
        }

    @state.setter
    def state(self, state: State) -> None:
        self._past.state, (self._first, self._next) = state, state["periods"].tolist()
        tables = np.hsplit(state["by region"], state["sizes"].cumsum()[:-1])
        self._shares = [Shares(self._windows, *parts) for parts in zip(tables, state["overall"].copy(), strict=True)]

    def advance(self, current: PeriodCounts, first_assessed: int, first_needed: int) -> FoundRises:
        """Return the rises of the period that closes, and learn from it and from any skipped periods before it.

        Before the period `first_needed`, the rises are put on record, but their rarity is not worked out.
        """
        self._first_needed = first_needed
        period, years = current.entries.bucket.period, YEARS_REMEMBERED + 1
        first = max(self._count_matrix.start, first_assessed - years * 366 // self._calendar.period_days)
        if not self._first or first < self._first:  # Older history has arrived, so the learning starts again.
            self._forget()
            self._first = self._next = first
        self.maps.take_in_new_series()
        found = FoundRises(period)
        for each in range(max(self._next, first), period + 1):
            found = self._find(each, self._count_matrix, current, is_open=False)
        self._next = max(self._next, period + 1)
        return found

    def find_early(self, count_matrix: CountMatrix, current: PeriodCounts) -> FoundRises:
        """Return the rises of the open period as it stands, and learn nothing. `count_matrix` has its new series."""
        return self._find(current.entries.bucket.period, count_matrix, current, is_open=True)

    def annotate(self, block: Assessments, found: FoundRises) -> Assessments:
        """Return the block with the rise behind each of its alarms, where the series has enough history for one."""
        if not (block.earlier or block.rises or block.alarm_indices()):
            return block
        # A rise of the share says nothing about an alarm on the count, nor the other way round.
        keys, of_share = block.series, block.denominators is not None
        alarms = [index for index in block.alarm_indices() if self._follows_share(keys[index].condition) == of_share]
        for key in (keys[index] for index in alarms if keys[index] not in found.behind_alarms):
            found.behind_alarms[key] = self._rise_of(key, found)
        rises = {index: found.behind_alarms[keys[index]] for index in alarms}
        earlier = [self.annotate(each, found) for each in block.earlier]
        return replace(block, rises={index: rise for index, rise in rises.items() if rise}, earlier=earlier)

    def _find(self, period: int, count_matrix: CountMatrix, current: PeriodCounts, is_open: bool) -> FoundRises:
        found, longest = FoundRises(period), self._windows.longest
        oldest = max(period - LATE_DAYS // self._calendar.period_days, count_matrix.start)
        recent = RecentCounts(count_matrix, current, period, longest, oldest, self._settings.watches_share())
        self._find_in_totals(recent.counts, recent.denominators, found, is_open)
        if not (maps := self.maps.all()):
            return found
        of_maps = recent.of_maps([(own, self._follows_share(each.condition)) for each, own in maps], self._outages)
        self._shares += [Shares(self._windows) for _ in maps[len(self._shares) :]]
        new = []
        for (region_map, columns), counts, shares in zip(maps, of_maps, self._shares, strict=False):
            if not is_open and not self._is_excluded(region_map.condition, period - longest):
                shares.learn(counts.baseline, columns.prior, counts.baseline_visits)
            if shares.ready and len(columns.rows) > 1:
                result = self._find_on_map(region_map, shares, counts, period, is_open)
                found.maps[region_map.condition, region_map.strata] = result
                if not is_open and not self._is_excluded(region_map.condition, period):
                    shares.learn_spreads(result.now)
                    self._past.begin(region_map.condition, period)
                    new += [(region_map.condition, rise) for rise in result.distinct_rises]
        for condition, rise in sorted(new, key=lambda pair: -pair[1].statistic):
            self._past.add(condition, period, rise.statistic, rise.excess)
        return found

    def _find_on_map(
        self, region_map: RegionMap, shares: Shares, counts: MapCounts, period: int, is_open: bool
    ) -> MapRises:
        """Compare the windows that end with this period, and those that end with a period that got late cases."""
        columns, zones, visits = region_map.columns, self.maps.zones, counts.visits
        assert columns
        now = shares.compare(counts.cases, columns.prior, zones, columns.column, is_open, visits)
        candidates = [(period, rise) for rise in now.rises()]
        for last, gained in counts.late.items():
            if gained.size:
                cases, of = counts.cases[: last - period], None if visits is None else visits[: last - period]
                then = shares.compare(cases, columns.prior, zones, columns.column, False, of)
                candidates += [(last, rise) for rise in then.rises() if np.isin(rise.columns, gained).any()]
        largest = int(now.expected[-1].argmax())
        is_dominant = now.expected[-1, largest] > now.expected[-1].sum() * 2 / 3
        result, taken = MapRises(columns, now, columns.codes[largest] if is_dominant else None), set[int]()
        for last, rise in sorted(candidates, key=lambda pair: -pair[1].statistic):
            if taken.isdisjoint(rise.columns):
                taken.update(rise.columns)
                rated = self._rated(
                    rise, rise.statistic, (region_map.condition, region_map.strata), columns, last, period
                )
                result.rises |= dict.fromkeys(rated.regions, rated)
                result.distinct_rises.append(rated)
        return result

    def _rated(
        self, rise: Rise, statistic: float, of_map: tuple[str, Place], columns: MapColumns, last: int, period: int
    ) -> LocalRise:
        """Return the rise with its regions, and with the rarity of this statistic."""
        (condition, strata), cases, expected = of_map, int(sum(rise.cases)), sum(rise.expected)
        if rise.parent >= 0 or len(rise.columns) == 1:
            code = self.maps.listed[rise.parent] if rise.parent >= 0 else columns.codes[rise.columns[0]]
            regions, excess = {code: (cases, cases - expected)}, {code: cases - expected}
        else:
            parts = zip(rise.columns, rise.cases, map(sub, rise.cases, rise.expected), strict=True)
            ordered = sorted(parts, key=itemgetter(2), reverse=True)
            regions = {columns.codes[at]: (int(own), more) for at, own, more in ordered}
            excess = {code: more for code, (_, more) in regions.items()}
        times, years = 0.0, 0.0
        if period >= self._first_needed:
            times, years = self._past.frequencies(condition, period).of(statistic, excess)
        tries = _TRIES_A_YEAR[self._calendar.period] * self.maps.series_of[condition]
        by_chance = tries * erfc(statistic / rise.weight / sqrt(2)) / 2
        rarity, began = Rarity(times, by_chance, years * (statistic >= WEAKEST_RISE)), last + 1 - rise.main_periods
        return LocalRise(regions, strata, last, rise.periods, cases, expected, statistic, rarity, rise.weight, began)

    def _find_in_totals(self, counts: Floats, denominators: Floats | None, found: FoundRises, is_open: bool) -> None:
        """Compare each total's latest window with the one before it. This only ranks its rises among each other."""
        longest, keys = self._windows.longest, self._count_matrix.series_index.keys
        before, now = counts[-2 * longest :, self.maps.totals].reshape(2, longest, -1).sum(axis=1)
        statistics = (now - before) / np.sqrt(np.maximum(now + before, 1))
        if denominators is not None:
            then, lately = denominators[-2 * longest :, self.maps.totals].reshape(2, longest, -1).sum(axis=1)
            growth = np.where(then * lately > 0, lately / then.clip(1), np.nan)
            of_share = (now - growth * before) / np.sqrt(growth * np.maximum(now + before, 1))
            follows = [self._follows_share(keys[row].condition) for row in self.maps.totals]
            statistics = np.where(follows, of_share, statistics)
        for index in np.flatnonzero(statistics >= WEAKEST_RISE).tolist():
            found.totals[key := keys[self.maps.totals[index]]] = float(statistics[index])
            if not is_open:
                self._past.begin(_name_of_totals(key), self._first)
                self._past.add(_name_of_totals(key), found.period, found.totals[key], {TOTAL: 1.0})

    def _rise_of(self, series: SeriesKey, found: FoundRises) -> LocalRise | None:
        """Return the rise that the series lies in. A series in none gets a weak one of its own, to give its rarity."""
        condition, region, strata = series
        if region == TOTAL:
            frequencies = self._past.frequencies(_name_of_totals(series), found.period)
            times, _ = frequencies.of(found.totals.get(series, 0), {TOTAL: 1.0})
            # Such a rough comparison must not be the ground for calling anything the strongest.
            return LocalRise({TOTAL: (0, 0.0)}, strata, found.period, 1, 0, 0.0, 0.0, Rarity(times, 0.0, 0.0))
        if (on_map := found.maps.get((condition, strata))) is None or region == on_map.dominant:
            return None
        if rise := on_map.rises.get(region):
            return rise
        if (index := self._index_in(on_map, region)) is None or isnan(on_map.now.statistics[index]):
            return None
        own = on_map.now.rise(index)
        # If it were stronger than this, its cases would be those of a stronger rise that overlaps it.
        statistic = min(own.statistic, WEAKEST_RISE)
        return self._rated(own, statistic, (condition, strata), on_map.columns, found.period, found.period)

    def _index_in(self, on_map: MapRises, region: str) -> int | None:
        """Return the position of the region's statistic, which for a parent is that of the zone of its parts."""
        codes = on_map.columns.codes
        if (column := on_map.columns.by_code.get(region)) is None:
            return None
        if not on_map.columns.is_parent[column]:
            return column
        zones = np.flatnonzero(self.maps.zones.parent == self.maps.listed.index(region))
        return len(codes) + int(zones[0]) if zones.size else None

    def _watches_share(self, condition: str) -> bool:
        """Return whether the condition's `pooled` detector watches its share or, if it has none, whether any does."""
        own = (each.share for each in self._pooled if each.conditions is None or condition in each.conditions)
        return next(own, self._settings.watches_share(condition))

    def _is_excluded(self, condition: str, period: int) -> bool:
        """Return whether the option `exclude` of the condition's `pooled` detector names the period."""
        holding = self._calendar.period_holding
        return any(
            holding(first) <= period <= holding(last)
            for options in self._pooled
            if options.conditions is None or condition in options.conditions
            for first, last in options.exclude
        )


def _name_of_totals(series: SeriesKey) -> str:
    return f"{series.condition}\n{TOTAL}"
