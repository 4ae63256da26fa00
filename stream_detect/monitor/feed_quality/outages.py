"""Remember which series lacked their reports in which periods, because a source had dropped.

A source that goes quiet sends nothing, so its regions seem to have had no cases. A method that compares regions with
each other would then find a cluster everywhere else.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesSource
from stream_detect.monitor.counts.series_index import SeriesIndex
from stream_detect.monitor.feed_quality.source_volume import SourceVolumes


@dataclass
class _Outage:
    """One source's drop in one period. `share` is the part of the usual cases of each of `rows` that it sends."""

    rows: Ints
    share: Floats
    cases_awaited: float


class SourceOutages:
    """An outage is forgotten once delayed reports have brought the source to half of its usual volume for the period.

    Args:
        periods_kept: Outages are remembered for so many periods.
    """

    def __init__(self, series_index: SeriesIndex, volumes: SourceVolumes, periods_kept: int) -> None:
        self._series_index, self._volumes, self._periods_kept = series_index, volumes, periods_kept
        self._outages: dict[int, dict[int, _Outage]] = {}  # These are by period, and then by source.

    def add(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> None:
        """Take in the next bucket, after the volumes have."""
        self._outages = {at: each for at, each in self._outages.items() if at > bucket.period - self._periods_kept}
        for period, outages in self._outages.items():
            late = bucket.entries[bucket.entries["period"] == period]
            sources = self._volumes.sources_of(late["series_source"], series_sources)
            for source in outages.keys() & sources.tolist():
                outages[source].cases_awaited -= late["count"][sources == source].sum()
                if outages[source].cases_awaited <= 0:
                    del outages[source]
        if self._volumes.dropped:
            self._outages[bucket.period] = self._new_outages(series_sources)

    def _new_outages(self, series_sources: Sequence[SeriesSource]) -> dict[int, _Outage]:
        numbers = np.flatnonzero(self._volumes.recent_cases)
        rows = self._series_index.rows(numbers, series_sources)
        numbers, rows = numbers[rows[:, 0] >= 0], rows[rows[:, 0] >= 0]
        cases = np.broadcast_to(self._volumes.recent_cases[numbers, None], rows.shape)
        usual, sources = np.bincount(rows.ravel(), cases.ravel()), self._volumes.sources_of(numbers, series_sources)
        outages = {}
        for event in self._volumes.dropped:
            own = sources == (source := self._volumes.names.index(event.source))
            its_rows, row = np.unique(rows[own].ravel(), return_inverse=True)
            share = np.bincount(row, cases[own].ravel()) / usual[its_rows]
            outages[source] = _Outage(its_rows, share, event.expected / 2 - event.count)
        return outages

    def share_lacking(self, periods: Ints, rows: Ints) -> Floats:
        """Return the share of each row's usual cases that its dropped sources send, with a line for each period."""
        result = np.zeros((len(periods), len(rows)))
        for line, period in zip(result, periods.tolist(), strict=True):
            if outages := self._outages.get(period):
                by_row = np.zeros(len(self._series_index.keys))
                for outage in outages.values():
                    by_row[outage.rows] += outage.share
                line[:] = by_row[rows]
        return result
