"""The counts of every series and period, as the pages so far add up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stream_detect.methods.interface import Flags, Floats, Ints
from stream_detect.model.page import Page
from stream_detect.model.series import Account
from stream_detect.model.setup import Setup
from stream_detect.monitor.arrivals import Arrivals
from stream_detect.monitor.catalogue import Catalogue
from stream_detect.monitor.strays import reach_back


@dataclass(frozen=True)
class Postings:
    """A page's entries, spread over the rows that they add to."""

    page: Page
    periods: list[int]  # of all entries, those of other shards too
    period: Ints
    rows: Ints  # one row an entry: its finest series, then the totals
    count: Ints
    missing: Ints


@dataclass(frozen=True)
class Current:
    """A period's own entries on its own page, by row."""

    count: Floats
    missing: Flags  # no part of the count is known
    incomplete: Flags  # some part is missing
    silent: bool  # the clock closed the period, and no report at all had come for it
    postings: Postings | None = None  # the whole page, with its entries for earlier periods


class Tally:
    def __init__(self, setup: Setup, opening: int, owns: Callable[[str], bool]) -> None:
        self._calendar = calendar = setup.calendar
        self.catalogue = Catalogue(setup.regions, len(setup.strata), owns)
        self.start = opening if calendar.start is None else calendar.period_holding(calendar.start)
        # By period, then by row. An array ends at the last row that existed when it was last changed.
        self._counts: dict[int, Floats] = {}
        self._missing: dict[int, Floats] = {}
        self._silent: set[int] = set()
        self._reported: set[int] = set()
        self._forgotten = 0
        self.arrivals: Arrivals | None = None

    def keep_arrivals(self, span: int, lags: int) -> None:
        """Also keep when each week's cases came, up to this lag. Call it before the first page."""
        if self.arrivals is None or self.arrivals.lags < lags:
            self.arrivals = Arrivals(span, lags)

    def read(self, page: Page, accounts: Sequence[Account]) -> Postings:
        """Bring the page's series into existence, without adding its counts."""
        rows = self.catalogue.rows(page.entries["account"].astype(np.int64), accounts)
        owned = rows[:, 0] >= 0
        period, count, missing = (page.entries[name][owned].astype(np.int64) for name in ("period", "count", "missing"))
        return Postings(page, np.unique(page.entries["period"]).tolist(), period, rows[owned], count, missing)

    def current(self, postings: Postings) -> Current:
        own = np.flatnonzero(postings.period == postings.page.period)
        count = self._sum(postings.rows[own], postings.count[own])
        incomplete = missing = np.zeros(len(count), dtype=bool)
        if postings.missing[own].any():
            incomplete = self._sum(postings.rows[own], postings.missing[own]) > 0
            finest = np.unique(postings.rows[own, 0])
            if (blank := finest[incomplete[finest] & (count[finest] == 0)]).size:
                missing = incomplete & (self.catalogue.parts(blank.tolist()) == self.catalogue.parts())
        return Current(count, missing, incomplete, self._is_silent(postings), postings)

    def so_far(self, periods: range, rows: Ints, current: Current) -> tuple[Floats, Flags]:
        """Earlier periods' total with what the current page adds to them, and whether a part of it is missing."""
        count, missing = np.zeros(len(rows)), np.zeros(len(rows))
        periods = range(max(periods.start, self.start), periods.stop)
        for table, total in ((self._counts, count), (self._missing, missing)):
            for period in periods:
                if period in table:
                    total += self._padded(table, period)[rows]
        if (postings := current.postings) is not None:
            late = np.flatnonzero((periods.start <= postings.period) & (postings.period < periods.stop))
            for values, total in ((postings.count[late], count), (postings.missing[late], missing)):
                if values.any():
                    total += self._sum(postings.rows[late], values)[rows]
        return count, missing > 0

    def add(self, postings: Postings) -> None:
        order = np.argsort(postings.period, kind="stable")
        periods, begins = np.unique(postings.period[order], return_index=True)
        for period, index in zip(periods.tolist(), np.split(order, begins[1:]), strict=False):
            for table, values in ((self._counts, postings.count[index]), (self._missing, postings.missing[index])):
                if period > self._forgotten and values.any():
                    total = self._sum(postings.rows[index], values)
                    if self.arrivals and table is self._counts:
                        self.arrivals.add(postings.page.period, period, total)
                    earlier = table.get(period, total[:0])
                    total[: len(earlier)] += earlier
                    table[period] = total
        if self.arrivals:
            self.arrivals.forget_before(postings.page.period + 1)
        self._silent.difference_update(postings.periods)
        if self._is_silent(postings):
            self._silent.add(postings.page.period)
        self._reported.update(postings.periods)
        if self._calendar.start is None and postings.periods and postings.periods[0] < self.start:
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
        if short := len(self.catalogue.keys) - len(table[period]):
            table[period] = np.concatenate([table[period], np.zeros(short)])
        return table[period]

    def _sum(self, rows: Ints, values: Ints) -> Floats:
        weights = np.repeat(values, rows.shape[1])
        return np.bincount(rows.ravel(), weights, minlength=len(self.catalogue.keys)).astype(np.float64)

    @staticmethod
    def _is_silent(postings: Postings) -> bool:
        return postings.page.closed_by_clock and postings.page.period not in postings.periods
