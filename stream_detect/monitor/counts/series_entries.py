"""One series' part of the ledger."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Ints
from stream_detect.model.geography import Region, ancestors
from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket
from stream_detect.model.series import TOTAL, SeriesKey, SeriesSource


class SeriesEntries(NamedTuple):
    """One series' ledger entries, in any order. `cases` is signed, and `missing` is as on a page."""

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
    """The entries of every account that adds to the series, which may be a total or a parent."""

    def adds(part: SeriesKey) -> bool:
        return (
            part.condition == key.condition
            and key.region in (TOTAL, part.region, *ancestors(part.region, regions))
            and all(value in (TOTAL, own) for value, own in zip(key.strata, part.strata, strict=True))
        )

    chosen = np.array([adds(series_source.series) for series_source in series_sources], dtype=bool)
    parts = {bucket.period: bucket.entries[chosen[bucket.entries["series_source"]]] for bucket in buckets}
    entries = np.concatenate([np.empty(0, dtype=LEDGER_ENTRY), *parts.values()])
    numbers = np.repeat(np.array(list(parts), dtype=np.int64), [len(part) for part in parts.values()])
    return SeriesEntries(numbers, *(entries[name].astype(np.int64) for name in ("period", "count", "missing")))
