"""Index the ledger's entries by condition. They tell what assessments do not: where cases came from, and how late."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.monitor.counts.series_index import SeriesIndex

_INDEXED_ENTRY = np.dtype([*LEDGER_ENTRY.descr, ("bucket", "<i4")])

# Each element is a ledger entry with one more field, `bucket`, which is the period of the bucket that holds it.
IndexedEntries = NDArray[np.void]


class EntryIndex:
    """This holds the entries of the conditions that a series index owns. `size` is their number."""

    def __init__(self, series_index: SeriesIndex, series_sources: Sequence[SeriesSource]) -> None:
        self.size = 0
        self._series_index = series_index
        self._series_sources = series_sources
        self._unsorted: list[IndexedEntries] = []
        self._by_condition: dict[str, IndexedEntries] = defaultdict(lambda: np.empty(0, _INDEXED_ENTRY))

    def add(self, bucket: PeriodBucket) -> None:
        """Add the entries of a bucket. The monitor must have closed it, so that its series are in the index."""
        rows = self._series_index.rows(bucket.entries["series_source"].astype(np.int64), self._series_sources)
        owned = bucket.entries[rows[:, 0] >= 0]
        entries = np.empty(len(owned), _INDEXED_ENTRY)
        entries[list(LEDGER_ENTRY.names or ())], entries["bucket"] = owned, bucket.period
        self._unsorted.append(entries)
        self.size += len(entries)

    def entries_of(self, key: SeriesKey, row: int) -> IndexedEntries:
        """Return the entries that count towards a series, given its row in the series index."""
        if self._unsorted:
            self._sort_by_condition()
        entries = self._by_condition[key.condition]
        source_ids = np.flatnonzero(np.bincount(entries["series_source"]))
        contributes = np.zeros(len(self._series_sources), dtype=bool)
        contributes[source_ids] = (self._series_index.rows(source_ids, self._series_sources) == row).any(axis=1)
        return np.compress(contributes[entries["series_source"]], entries)

    def _sort_by_condition(self) -> None:
        entries, self._unsorted = np.concatenate(self._unsorted), []
        ids: dict[str, int] = {}
        id_by_source = [ids.setdefault(each.series.condition, len(ids)) for each in self._series_sources]
        id_by_entry = np.array(id_by_source, dtype=np.int32)[entries["series_source"]]
        groups = np.split(entries[np.argsort(id_by_entry, kind="stable")], np.bincount(id_by_entry).cumsum()[:-1])
        for condition, group in zip(ids, groups, strict=False):
            earlier = self._by_condition[condition]
            self._by_condition[condition] = np.concatenate([earlier, group]) if earlier.size else group
