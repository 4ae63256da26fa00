"""Read the last weeks of every series, as the search for local rises needs them at one close."""

from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.feed_quality.outages import SourceOutages
from stream_detect.monitor.local_rises.maps import MapColumns

_SHARE_THAT_MATTERS = 0.3  # A region's count is not known while sources that send this share of it have dropped.


class MapCounts(NamedTuple):
    """The recent counts of one map, with a row for each period and a column for each region. NaN is not known.

    Attributes:
        cases: The cases up to the period that is assessed.
        baseline: The cases of the longest window that has just been left behind, without confirmed outbreaks.
        visits: The denominators of `cases`, if the share is watched.
        baseline_visits: Those of `baseline`.
        late: For each earlier period that has just gained cases, the latest first, the regions that gained them.
    """

    cases: Floats
    baseline: Floats
    visits: Floats | None
    baseline_visits: Floats | None
    late: dict[int, Ints]


class RecentCounts:
    """The counts of all series, as they are known at the close of the bucket in `current`.

    Args:
        period: The period that is assessed. It is before that of the bucket if empty buckets were skipped.
        longest: The length of the longest window.
        oldest: Late cases are looked at again back to this period.

    Attributes:
        counts: A row for each period up to `period`, and a column for each row of the count matrix.
        denominators: The same for the denominators, if they were asked for.
    """

    def __init__(
        self, count_matrix: CountMatrix, current: PeriodCounts, period: int, longest: int, oldest: int, shares: bool
    ) -> None:
        entries, self._count_matrix = current.entries, count_matrix
        late = [each for each in entries.periods if oldest <= each < period == entries.bucket.period]
        self._periods = periods = np.arange(min([period - longest, *late]) + 1 - longest, period + 1)
        self._rows = rows = np.arange(len(current.count))
        self._window = slice(-2 * longest, -longest)
        self._has_late_cases = {
            each: np.bincount(entries.rows[entries.period == each].ravel(), minlength=len(rows)) > 0
            for each in reversed(late)
        }
        self.counts, unknown = count_matrix.by_period(periods, rows, current)
        self.counts.clip(0, out=self.counts)  # A correction can come before the report that it corrects.
        self.counts[unknown | (periods < count_matrix.start)[:, None]] = np.nan
        self.denominators = None
        if shares:
            self.denominators = np.nan_to_num(count_matrix.denominators.at(periods, rows, with_late=True))

    def of_maps(self, maps: list[tuple[MapColumns, bool]], outages: SourceOutages) -> list[MapCounts]:
        """Return the counts of each map. Each comes with a flag that says whether its share is watched."""
        lacking = outages.share_lacking(self._periods, self._rows) >= _SHARE_THAT_MATTERS
        counts, found = np.where(lacking, np.nan, self.counts), []
        baseline = counts[self._window].copy()
        self._count_matrix.confirmed_excess.remove(baseline, self._periods[self._window], self._rows)
        for columns, watches_share in maps:
            own, own_baseline = (columns.own_counts(each) for each in (counts, baseline))
            visits = baseline_visits = None
            if self.denominators is not None and watches_share:
                visits = columns.own_counts(self.denominators)
                baseline_visits = visits[self._window]
                own[(visits == 0) & (own > 0)] = own_baseline[(baseline_visits == 0) & (own_baseline > 0)] = np.nan
            late = {period: np.flatnonzero(flags[columns.rows]) for period, flags in self._has_late_cases.items()}
            found.append(MapCounts(own, own_baseline, visits, baseline_visits, late))
        return found
