"""Read history that was loaded after its periods had closed as if it had come in time."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from stream_detect.model.period_bucket import DENOMINATOR_MARK, PeriodBucket, group_by_period
from stream_detect.model.series import SeriesSource


class Backfill:
    """Moves loaded history from the one late bucket in which it landed to the buckets of its own periods.

    If it stayed where it landed, the detectors would first see years of zeros, and would then raise false alarms. The
    stored buckets do not change.

    Attributes:
        conditions: For each bucket that holds loaded history, the conditions that were loaded.
        moved: The entries that wait to be put in the bucket of their own period, by that period.
    """

    def __init__(self, conditions: Mapping[int, Collection[str]]) -> None:
        self.conditions = conditions
        self.moved: dict[int, list[NDArray[np.void]]] = {}

    def collect_history(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> None:
        """Collect the bucket's loaded history. Call it for each bucket of `conditions`, before `rearrange`."""
        entries = bucket.stored_entries[self._is_history(bucket, series_sources)]
        for period, part in group_by_period(entries, entries["period"]).items():
            self.moved.setdefault(period, []).append(part)

    def rearrange(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> PeriodBucket:
        """Return the bucket without the loaded history of earlier periods, and with that of its own period."""
        if bucket.period not in self.conditions and bucket.period not in self.moved:
            return bucket
        own = bucket.stored_entries
        if bucket.period in self.conditions:
            own = own[~self._is_history(bucket, series_sources)]
        entries = np.concatenate([own, *self.moved.pop(bucket.period, [])])
        return PeriodBucket.from_stored(bucket.period, entries, bucket.delays, closed_by_clock=bucket.closed_by_clock)

    def without_history(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> PeriodBucket:
        """Return an open bucket without the loaded history, which `rearrange` has put in earlier buckets."""
        if bucket.period not in self.conditions:
            return bucket
        own = bucket.stored_entries[~self._is_history(bucket, series_sources)]
        return PeriodBucket.from_stored(bucket.period, own, bucket.delays, closed_by_clock=False)

    def _is_history(self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource]) -> NDArray[np.bool_]:
        conditions = set(self.conditions[bucket.period])
        loaded = np.array([series_source.series.condition in conditions for series_source in series_sources] + [False])
        # An open bucket may name series sources that are newer than the list. They all take its last element.
        entries = bucket.stored_entries
        numbers = np.minimum(entries["series_source"] % DENOMINATOR_MARK, len(series_sources))
        return np.asarray(loaded[numbers] & (entries["period"] < bucket.period))
