"""The count of every series in every period, as the sealed buckets add up so far. Baselines are read from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel
from stream_detect.model.period_bucket import PeriodBucket, group_by_period
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.confirmed_excess import ConfirmedExcess
from stream_detect.monitor.counts.date_outliers import reach_back
from stream_detect.monitor.counts.denominators import Denominators
from stream_detect.monitor.counts.period_table import PeriodTable
from stream_detect.monitor.counts.reporting_triangle import ReportingTriangle
from stream_detect.monitor.counts.series_index import SeriesIndex


@dataclass(frozen=True)
class RowEntries:
    """A bucket's entries for this shard, each with the rows of the series that it adds to.

    Attributes:
        periods: The periods of all entries in the bucket, including those of other shards.
        rows: For each entry, the row of its own series, and then the rows of its totals.
    """

    bucket: PeriodBucket
    periods: list[int]
    period: Ints
    rows: Ints
    count: Ints
    missing: Ints

    def totals(self, size: int, chosen: Ints | None = None, values: Ints | None = None) -> Floats:
        """Add the value of each chosen entry to all of its rows, and return the total of each of the `size` rows.

        By default, all entries are chosen, and their values are their counts.
        """
        totals, chosen = np.zeros(size), np.arange(len(self.rows)) if chosen is None else chosen
        _add_to_rows(self.rows, self.count if values is None else values, chosen, totals)
        return totals


@inner_kernel
def _add_to_rows(rows: Ints, values: Ints, chosen: Ints, totals: Floats) -> None:
    for entry in chosen:
        for at in range(rows.shape[1]):
            totals[rows[entry, at]] += values[entry]


@dataclass(frozen=True)
class PeriodCounts:
    """The counts of the period that is being assessed, from its own entries in its own bucket, by row.

    Attributes:
        missing: No part of the count is known.
        incomplete: Some part of the count is missing.
        silent: The clock closed the period, and no report at all had come for it.
        entries: The whole bucket, with its entries for earlier periods.
    """

    count: Floats
    missing: Flags
    incomplete: Flags
    silent: bool
    entries: RowEntries


class CountMatrix:
    """Holds the history of one monitor. A *row* is the number that `series_index` gives to a series.

    Each close calls `read`, then `current` for the counts to assess, and last `add`.

    Attributes:
        start: The first period of the history.
        confirmed_excess: What to take out of the baselines at the close of the bucket that was read last.
        denominators: The denominators of the same rows. They are kept only if some detector watches a share.
    """

    def __init__(self, settings: ResolvedSettings, opening: int, owns: Callable[[str], bool]) -> None:
        self._calendar = calendar = settings.calendar
        self.series_index = SeriesIndex(settings.regions, len(settings.strata), owns)
        self.start = opening if calendar.start is None else calendar.period_holding(calendar.start)
        self._counts, self._missing = PeriodTable(), PeriodTable()
        self._silent: set[int] = set()
        self._reported: set[int] = set()
        self._forgotten = 0
        self.confirmed_excess = ConfirmedExcess(self.series_index.keys, settings.regions, self.known_counts)
        self.denominators, self._keeps_denominators = Denominators(), settings.watches_share()
        self.reporting_triangle: ReportingTriangle | None = None

    def keep_reporting_triangle(self, span: int, lags: int) -> None:
        """Also record when each week's cases came, up to this lag. Call it before the first bucket."""
        if self.reporting_triangle is None or self.reporting_triangle.lags < lags:
            self.reporting_triangle = ReportingTriangle(span, lags)

    def read(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> RowEntries:
        """Find the rows of the bucket's entries, creating any new series. The counts are not added yet."""
        self.confirmed_excess.advance(bucket.period)
        entries = bucket.entries
        rows = self.series_index.rows(entries["series_source"].astype(np.int64), series_sources)
        if self._keeps_denominators:
            self.denominators.read(bucket, self.series_index, series_sources)
        owned = np.flatnonzero(rows[:, 0] >= 0)
        period, count, missing = (entries[name][owned].astype(np.int64) for name in ("period", "count", "missing"))
        has_only_own_period = len(entries) and (entries["period"] == bucket.period).all()
        periods = [bucket.period] if has_only_own_period else np.unique(entries["period"]).tolist()
        return RowEntries(bucket, periods, period, rows.take(owned, axis=0), count, missing)

    def current(self, entries: RowEntries) -> PeriodCounts:
        """Return the counts of the bucket's own period."""
        own = np.flatnonzero(entries.period == entries.bucket.period)
        count = self._sum(entries, own, entries.count)
        incomplete = missing = np.zeros(len(count), dtype=bool)
        if entries.missing[own].any():
            incomplete = self._sum(entries, own, entries.missing) > 0
            finest = np.unique(entries.rows[own, 0])
            if (blank := finest[incomplete[finest] & (count[finest] == 0)]).size:
                missing = incomplete & (self.series_index.parts(blank.tolist()) == self.series_index.parts())
        return PeriodCounts(count, missing, incomplete, self._is_silent(entries), entries)

    def so_far(self, periods: range, rows: Ints, current: PeriodCounts) -> tuple[Floats, Flags]:
        """Return each row's total over some earlier periods, and whether a part of that total is missing.

        The total includes the delayed reports in the current bucket, which `add` has not stored yet.
        """
        periods = range(max(periods.start, self.start), periods.stop)
        (count, missing), entries = np.zeros((2, len(rows))), current.entries
        late = None
        if any(period in periods for period in entries.periods):
            late = np.flatnonzero((periods.start <= entries.period) & (entries.period < periods.stop))
        for table, values, total in ((self._counts, entries.count, count), (self._missing, entries.missing, missing)):
            if not table.periods.isdisjoint(periods):
                total += table.read(np.arange(periods.start, periods.stop), rows).sum(axis=0)
            if late is not None and values[late].any():
                total += self._sum(entries, late, values)[rows]
        return count, missing > 0

    def by_period(self, periods: Ints, rows: Ints, current: PeriodCounts) -> tuple[Floats, Flags]:
        """Return the counts with the current bucket's entries added, and whether each is incomplete.

        The periods are consecutive, and each has a line. A period for which no report at all came is incomplete.
        """
        counts, missing = self._counts.read(periods, rows), self._missing.read(periods, rows)
        entries, first = current.entries, int(periods[0])
        for period, index in group_by_period(np.arange(len(entries.period)), entries.period).items():
            if first <= period <= periods[-1]:
                counts[period - first] += self._sum(entries, index, entries.count)[rows]
                if entries.missing[index].any():
                    missing[period - first] += self._sum(entries, index, entries.missing)[rows]
        incomplete = missing > 0
        if silent := self._silent.difference(entries.periods):
            incomplete[np.isin(periods, list(silent))] = True
        return counts, incomplete

    def add(self, entries: RowEntries) -> None:
        """Add a bucket to the history. Reports for periods before `start` can move it back."""
        for period, index in group_by_period(np.arange(len(entries.period)), entries.period).items():
            for table, values in ((self._counts, entries.count), (self._missing, entries.missing)):
                if period > self._forgotten and values[index].any():
                    total = self._sum(entries, index, values)
                    if self.reporting_triangle and table is self._counts:
                        self.reporting_triangle.add(entries.bucket.period, period, total)
                    table.add(period, total)
        if self.reporting_triangle:
            self.reporting_triangle.forget_before(entries.bucket.period + 1)
        self.denominators.add(after=self._forgotten)
        self.confirmed_excess.counts_changed(entries.periods)
        self._silent.difference_update(entries.periods)
        if self._is_silent(entries):
            self._silent.add(entries.bucket.period)
        self._reported.update(entries.periods)
        if self._calendar.start is None and entries.periods and entries.periods[0] < self.start:
            earlier_periods = sorted(period for period in self._reported if self._forgotten < period < self.start)
            self.start = reach_back(self.start, earlier_periods, self._calendar)

    def forget_through(self, period: int) -> None:
        """Drop the history of this period and of all before it."""
        self._forgotten = max(self._forgotten, period)
        self.start = max(self.start, period + 1)
        self.denominators.forget_through(period)
        self._counts.forget_through(period)
        self._missing.forget_through(period)

    def known_counts(self, periods: Ints, rows: Ints) -> Floats:
        """Return the counts, with one line for each period and one column for each row. A missing part counts as 0."""
        return self._counts.read(periods, rows)

    def complete_counts(self, periods: Ints, rows: Ints, span: int = 1) -> Floats:
        """Return the counts for a baseline, with one line for each period and one column for each row.

        Each count is the total of the `span` periods that end with its period. It is NaN if a part of it is missing, or
        if no report at all came for any of those periods.
        """
        result = self.known_counts(periods, rows)
        for back in range(1, span):
            result += self.known_counts(periods - back, rows)
        if self._silent:
            result[np.isin(periods[:, None] - np.arange(span), list(self._silent)).all(axis=1)] = np.nan
        for back in range(span if self._missing.periods else 0):
            lines = np.flatnonzero(np.isin(periods - back, list(self._missing.periods)))
            result[lines] = np.where(self._missing.read(periods[lines] - back, rows) > 0, np.nan, result[lines])
        return result

    def _sum(self, entries: RowEntries, chosen: Ints, values: Ints) -> Floats:
        return entries.totals(len(self.series_index.keys), chosen, values)

    @staticmethod
    def _is_silent(entries: RowEntries) -> bool:
        return entries.bucket.closed_by_clock and entries.bucket.period not in entries.periods
