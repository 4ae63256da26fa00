"""History that was loaded after its periods had closed, read as if it had come in time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesSource


class Backfill:
    """Such history lies on one later page. Left there, it would follow years of zeros, which make false alarms."""

    def __init__(self, conditions: Mapping[int, Collection[str]]) -> None:
        self.conditions = conditions  # by page
        self.moved: dict[int, list[NDArray[np.void]]] = {}  # by period

    def take_from(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> None:
        """Call it with each page of `conditions`, before any page is `arranged`."""
        entries = bucket.entries[self._is_history(bucket, series_sources)]
        entries = entries[np.argsort(entries["period"], kind="stable")]
        periods, begins = np.unique(entries["period"], return_index=True)
        for period, part in zip(periods.tolist(), np.split(entries, begins[1:]), strict=False):
            self.moved.setdefault(period, []).append(part)

    def arranged(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> PeriodBucket:
        """The page without the history of earlier periods, and with its own."""
        own = (
            bucket.entries[~self._is_history(bucket, series_sources)]
            if bucket.period in self.conditions
            else bucket.entries
        )
        return replace(bucket, entries=np.concatenate([own, *self.moved.pop(bucket.period, [])]))

    def _is_history(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> NDArray[np.bool_]:
        conditions = set(self.conditions[bucket.period])
        loaded = np.array([series_source.series.condition in conditions for series_source in series_sources])
        return np.asarray(loaded[bucket.entries["series_source"]] & (bucket.entries["period"] < bucket.period))
