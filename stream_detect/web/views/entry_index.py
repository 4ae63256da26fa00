"""Index the ledger's entries by condition. They tell what assessments do not: where cases came from, and how late."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Floats
from stream_detect.model.geography import Region, places_holding, totals_above
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.monitor.counts.series_index import SeriesIndex

_INDEXED_ENTRY = np.dtype([*LEDGER_ENTRY.descr, ("bucket", "<i4")])

# Each element is a ledger entry with one more field, `bucket`, which is the period of the bucket that holds it.
IndexedEntries = NDArray[np.void]


class EntryIndex:
    """This holds the entries of the conditions that a series index owns.

    Attributes:
        size: The number of entries from sealed buckets.
        silent: The periods that the clock closed with no report at all.
        open_entries: The entries of all conditions in the buckets that are not sealed yet.
    """

    def __init__(
        self, series_index: SeriesIndex, series_sources: Sequence[SeriesSource], regions: Mapping[str, Region]
    ) -> None:
        self.size = 0
        self.silent: set[int] = set()
        self.open_entries: IndexedEntries = np.empty(0, _INDEXED_ENTRY)
        self._regions = regions
        self._series_index = series_index
        self._series_sources = series_sources
        self._unsorted: list[IndexedEntries] = []
        self._by_condition: dict[str, IndexedEntries] = defaultdict(lambda: np.empty(0, _INDEXED_ENTRY))

    def add(self, bucket: PeriodBucket) -> None:
        """Add the entries of a bucket. The monitor must have closed it, so that its series are in the index."""
        rows = self._series_index.rows(bucket.entries["series_source"].astype(np.int64), self._series_sources)
        self._unsorted.append(entries := _indexed(bucket.entries[rows[:, 0] >= 0], bucket.period))
        self.size += len(entries)
        if bucket.closed_by_clock and bucket.period not in bucket.entries["period"]:
            self.silent.add(bucket.period)

    def set_open_buckets(self, buckets: Sequence[PeriodBucket]) -> None:
        """Replace the open entries. One whose series source is too new to be known is left for the next call."""
        entries = np.concatenate([self.open_entries[:0], *(_indexed(each.entries, each.period) for each in buckets)])
        self.open_entries = entries[entries["series_source"] < len(self._series_sources)]

    def known_entries(self, keys: Sequence[SeriesKey], periods: range) -> IndexedEntries:
        """Return the sealed and open entries of some periods that count towards any of a condition's series."""
        entries = self._entries_in(keys[0].condition, periods)
        source_ids, _ = self._holders(keys, entries)
        return entries[np.isin(entries["series_source"], source_ids)]

    def known_counts(self, keys: Sequence[SeriesKey], periods: range, only_open: bool = False) -> Floats:
        """Return two tables, of the cases and of the missing counts, by period and by series of one condition."""
        entries = self._entries_in(keys[0].condition, periods, only_open)
        source_ids, columns = self._holders(keys, entries)
        distinct, source_by_entry = np.unique(entries["series_source"], return_inverse=True)
        cells = source_by_entry * len(periods) + (entries["period"] - periods.start)
        tables = np.zeros((2, len(keys), len(periods)))
        for table, name in zip(tables, ("count", "missing"), strict=True):
            by_source = np.bincount(cells, entries[name], len(distinct) * len(periods))
            np.add.at(table, columns, by_source.reshape(len(distinct), len(periods))[distinct.searchsorted(source_ids)])
        return tables.transpose(0, 2, 1)

    def _entries_in(self, condition: str, periods: range, only_open: bool = False) -> IndexedEntries:
        if self._unsorted:
            self._sort_by_condition()
        parts = [self.open_entries] if only_open else [self._by_condition[condition], self.open_entries]
        return np.concatenate(
            [each[(periods.start <= each["period"]) & (each["period"] < periods.stop)] for each in parts]
        )

    def _holders(self, keys: Sequence[SeriesKey], entries: IndexedEntries) -> NDArray[np.int64]:
        """Pair each series source of the entries with the position of each key that it counts towards.

        The series index cannot tell, because it learns of a series only when a bucket with that series is closed.
        """
        positions = {(key.region, key.strata): position for position, key in enumerate(keys)}
        pairs = []
        for number in np.unique(entries["series_source"]).tolist():
            condition, region, strata = self._series_sources[number].series
            if condition == keys[0].condition:
                holders = product([region, *totals_above(region, self._regions)], places_holding(strata))
                pairs += [(number, positions[holder]) for holder in holders if holder in positions]
        return np.array(pairs, dtype=np.int64).reshape(-1, 2).T

    def entries_of(self, key: SeriesKey, row: int) -> IndexedEntries:
        """Return the sealed entries that count towards a series, given its row in the series index."""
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


def _indexed(entries: NDArray[np.void], bucket: int) -> IndexedEntries:
    indexed = np.empty(len(entries), _INDEXED_ENTRY)
    indexed[list(LEDGER_ENTRY.names or ())], indexed["bucket"] = entries, bucket
    return indexed
