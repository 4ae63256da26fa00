"""The ledger's entries by condition, for what the assessments do not say: where cases came from, and how late."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import SeriesKey, SeriesSource
from stream_detect.monitor.counts.series_index import SeriesIndex

_LINE = np.dtype([*LEDGER_ENTRY.descr, ("bucket", "<i4")])

Lines = NDArray[np.void]  # entries, each with its `bucket`


class Journal:
    """It holds the entries of the conditions that the catalogue owns."""

    def __init__(self, series_index: SeriesIndex, series_sources: Sequence[SeriesSource]) -> None:
        self.size = 0
        self._series_index = series_index
        self._series_sources = series_sources
        self._buckets: list[Lines] = []
        self._by_condition: dict[str, Lines] = {}

    def add(self, bucket: PeriodBucket) -> None:
        """A page that the catalogue's monitor has closed."""
        own = bucket.entries[
            self._series_index.rows(bucket.entries["series_source"].astype(np.int64), self._series_sources)[:, 0] >= 0
        ]
        lines = np.empty(len(own), _LINE)
        lines[list(LEDGER_ENTRY.names or ())], lines["bucket"] = own, bucket.period
        self._buckets.append(lines)
        self.size += len(lines)

    def lines(self, key: SeriesKey, row: int) -> Lines:
        """Those that add to the series, which has this row of the catalogue."""
        self._sort()
        lines = self._by_condition.get(key.condition, np.empty(0, _LINE))
        numbers = np.flatnonzero(np.bincount(lines["series_source"]))
        adds = np.zeros(len(self._series_sources), dtype=bool)
        adds[numbers] = (self._series_index.rows(numbers, self._series_sources) == row).any(axis=1)
        return np.compress(adds[lines["series_source"]], lines)

    def _sort(self) -> None:
        if not self._buckets:
            return
        lines, self._buckets = np.concatenate(self._buckets), []
        names: dict[str, int] = {}
        numbered = [
            names.setdefault(series_source.series.condition, len(names)) for series_source in self._series_sources
        ]
        condition = np.array(numbered, dtype=np.int32)[lines["series_source"]]
        parts = np.split(lines[np.argsort(condition, kind="stable")], np.bincount(condition).cumsum()[:-1])
        for name, part in zip(names, parts, strict=False):
            earlier = self._by_condition.get(name)
            self._by_condition[name] = part if earlier is None else np.concatenate([earlier, part])
