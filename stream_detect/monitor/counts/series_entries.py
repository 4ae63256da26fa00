"""Pick the entries of one series out of the ledger, as a nowcast needs them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Ints
from stream_detect.model.geography import Region, series_holds
from stream_detect.model.period_bucket import PeriodBucket, no_entries
from stream_detect.model.series import SeriesKey, SeriesSource


class SeriesEntries(NamedTuple):
    """The ledger entries of one series, in any order. `cases` and `missing` are signed, as in `LEDGER_ENTRY`."""

    bucket: Ints
    period: Ints
    cases: Ints
    missing: Ints | None = None


def entries_of(
    key: SeriesKey,
    buckets: Iterable[PeriodBucket],
    series_sources: Sequence[SeriesSource],
    regions: Mapping[str, Region],
) -> SeriesEntries:
    """Return all entries that add to the series, which may be a total or a parent region."""
    chosen = np.array([series_holds(key, each.series, regions) for each in series_sources], dtype=bool)
    parts = {bucket.period: bucket.entries[chosen[bucket.entries["series_source"]]] for bucket in buckets}
    entries = np.concatenate([no_entries(), *parts.values()])
    numbers = np.repeat(np.array(list(parts), dtype=np.int64), [len(part) for part in parts.values()])
    return SeriesEntries(numbers, *(entries[name].astype(np.int64) for name in ("period", "count", "missing")))
