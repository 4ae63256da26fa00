"""The counts of every series and period, as the pages so far add up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.date_outliers import reach_back
from stream_detect.monitor.counts.reporting_triangle import ReportingTriangle
from stream_detect.monitor.counts.series_index import SeriesIndex


@dataclass(frozen=True)
class SpreadEntries:
    """A page's entries, spread over the rows that they add to."""

    bucket: PeriodBucket
    periods: list[int]  # of all entries, those of other shards too
    period: Ints
    rows: Ints  # one row an entry: its finest series, then the totals
    count: Ints
    missing: Ints


@dataclass(frozen=True)
class PeriodCounts:
    """A period's own entries on its own page, by row."""

    count: Floats
    missing: Flags  # no part of the count is known
    incomplete: Flags  # some part is missing
    silent: bool  # the clock closed the period, and no report at all had come for it
    spread: SpreadEntries | None = None  # the whole page, with its entries for earlier periods


class CountMatrix:
    def __init__(self, settings: ResolvedSettings, opening: int, owns: Callable[[str], bool]) -> None:
        self._calendar = calendar = settings.calendar
        self.series_index = SeriesIndex(settings.regions, len(settings.strata), owns)
        self.start = opening if calendar.start is None else calendar.period_holding(calendar.start)
        # By period, then by row. An array ends at the last row that existed when it was last changed.
        self._counts: dict[int, Floats] = {}
        self._missing: dict[int, Floats] = {}
        self._silent: set[int] = set()
        self._reported: set[int] = set()
        self._forgotten = 0
        self.reporting_triangle: ReportingTriangle | None = None

    def keep_reporting_triangle(self, span: int, lags: int) -> None:
        """Also keep when each week's cases came, up to this lag. Call it before the first page."""
        if self.reporting_triangle is None or self.reporting_triangle.lags < lags:
            self.reporting_triangle = ReportingTriangle(span, lags)

    def read(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> SpreadEntries:
        """Bring the page's series into existence, without adding its counts."""
        rows = self.series_index.rows(bucket.entries["series_source"].astype(np.int64), series_sources)
        owned = rows[:, 0] >= 0
        period, count, missing = (
            bucket.entries[name][owned].astype(np.int64) for name in ("period", "count", "missing")
        )
        return SpreadEntries(bucket, np.unique(bucket.entries["period"]).tolist(), period, rows[owned], count, missing)

    def current(self, spread: SpreadEntries) -> PeriodCounts:
        own = np.flatnonzero(spread.period == spread.bucket.period)
        count = self._sum(spread.rows[own], spread.count[own])
        incomplete = missing = np.zeros(len(count), dtype=bool)
        if spread.missing[own].any():
            incomplete = self._sum(spread.rows[own], spread.missing[own]) > 0
            finest = np.unique(spread.rows[own, 0])
            if (blank := finest[incomplete[finest] & (count[finest] == 0)]).size:
                missing = incomplete & (self.series_index.parts(blank.tolist()) == self.series_index.parts())
        return PeriodCounts(count, missing, incomplete, self._is_silent(spread), spread)

    def so_far(self, periods: range, rows: Ints, current: PeriodCounts) -> tuple[Floats, Flags]:
        """Earlier periods' total with what the current page adds to them, and whether a part of it is missing."""
        count, missing = np.zeros(len(rows)), np.zeros(len(rows))
        periods = range(max(periods.start, self.start), periods.stop)
        for table, total in ((self._counts, count), (self._missing, missing)):
            for period in periods:
                if period in table:
                    total += self._padded(table, period)[rows]
        if (spread := current.spread) is not None:
            late = np.flatnonzero((periods.start <= spread.period) & (spread.period < periods.stop))
            for values, total in ((spread.count[late], count), (spread.missing[late], missing)):
                if values.any():
                    total += self._sum(spread.rows[late], values)[rows]
        return count, missing > 0

    def add(self, spread: SpreadEntries) -> None:
        order = np.argsort(spread.period, kind="stable")
        periods, begins = np.unique(spread.period[order], return_index=True)
        for period, index in zip(periods.tolist(), np.split(order, begins[1:]), strict=False):
            for table, values in ((self._counts, spread.count[index]), (self._missing, spread.missing[index])):
                if period > self._forgotten and values.any():
                    total = self._sum(spread.rows[index], values)
                    if self.reporting_triangle and table is self._counts:
                        self.reporting_triangle.add(spread.bucket.period, period, total)
                    earlier = table.get(period, total[:0])
                    total[: len(earlier)] += earlier
                    table[period] = total
        if self.reporting_triangle:
            self.reporting_triangle.forget_before(spread.bucket.period + 1)
        self._silent.difference_update(spread.periods)
        if self._is_silent(spread):
            self._silent.add(spread.bucket.period)
        self._reported.update(spread.periods)
        if self._calendar.start is None and spread.periods and spread.periods[0] < self.start:
            earlier_periods = sorted(period for period in self._reported if self._forgotten < period < self.start)
            self.start = reach_back(self.start, earlier_periods, self._calendar)

    def forget_through(self, period: int) -> None:
        """Give up the history of this period and all before it."""
        self._forgotten = max(self._forgotten, period)
        self.start = max(self.start, period + 1)
        for table in (self._counts, self._missing):
            for old in [old for old in table if old <= period]:
                del table[old]

    def known_counts(self, periods: Ints, rows: Ints) -> Floats:
        """One row a period. A missing part counts as zero."""
        result = np.zeros((len(periods), len(rows)))
        for index, period in enumerate(periods.tolist()):
            if period in self._counts:
                self._padded(self._counts, period).take(rows, out=result[index], mode="clip")
        return result

    def complete_counts(self, periods: Ints, rows: Ints, span: int = 1) -> Floats:
        """One row a period: the total of the `span` that end with it. NaN if a part is missing, or all are silent."""
        result = self.known_counts(periods, rows)
        for back in range(1, span):
            result += self.known_counts(periods - back, rows)
        for index, last in enumerate(periods.tolist() if self._silent or self._missing else ()):
            covered = range(last + 1 - span, last + 1)
            if self._silent.issuperset(covered):
                result[index] = np.nan
            for period in self._missing.keys() & covered:
                result[index, self._padded(self._missing, period)[rows] > 0] = np.nan
        return result

    def _padded(self, table: dict[int, Floats], period: int) -> Floats:
        if short := len(self.series_index.keys) - len(table[period]):
            table[period] = np.concatenate([table[period], np.zeros(short)])
        return table[period]

    def _sum(self, rows: Ints, values: Ints) -> Floats:
        weights = np.repeat(values, rows.shape[1])
        return np.bincount(rows.ravel(), weights, minlength=len(self.series_index.keys)).astype(np.float64)

    @staticmethod
    def _is_silent(spread: SpreadEntries) -> bool:
        return spread.bucket.closed_by_clock and spread.bucket.period not in spread.periods
