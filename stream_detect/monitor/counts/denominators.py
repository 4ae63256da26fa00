"""The denominator of every series in every period, for the detectors that watch a share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.model.period_bucket import PeriodBucket, group_by_period
from stream_detect.model.series import SeriesSource
from stream_detect.monitor.counts.series_index import SeriesIndex

# If more of a series' cases than this come without a denominator, its share would be too high, and so is not known.
_MOST_CASES_WITHOUT = 0.1


class _Period(NamedTuple):
    """One period's denominators by row. `lacking` marks the rows in which too many cases have none."""

    total: Floats
    lacking: Flags

    def padded(self, size: int) -> "_Period":
        short = size - len(self.total)
        return _Period(np.pad(self.total, (0, short)), np.pad(self.lacking, (0, short))) if short > 0 else self


class Denominators:
    """Holds the denominators in the rows of the count matrix, which calls `read` and then `add` at each close."""

    def __init__(self) -> None:
        self._periods: dict[int, _Period] = {}
        self._changed: dict[int, _Period] = {}  # These are the periods as the bucket that was read last leaves them.
        self._closing = self._size = 0

    def read(self, bucket: PeriodBucket, series_index: SeriesIndex, series_sources: Sequence[SeriesSource]) -> None:
        """Work out what the bucket changes. Its series must already exist."""
        size = self._size = len(series_index.keys)

        def by_row(entries: NDArray[np.void]) -> Floats:
            rows = series_index.rows(entries["series_source"].astype(np.int64), series_sources)
            owned = rows[:, 0] >= 0
            return np.bincount(rows[owned].ravel(), entries["count"][owned].repeat(rows.shape[1]), size).astype(float)

        nothing = _Period(np.zeros(size), np.zeros(size, dtype=bool))
        parts = group_by_period(bucket.denominators, bucket.denominators["period"])
        self._closing, self._changed = bucket.period, {}
        for period, entries in parts.items():
            before, more = self._periods.get(period, nothing).padded(size), by_row(entries)
            self._changed[period] = _Period(before.total + more, before.lacking & (more <= 0))
        own, cases = parts.get(bucket.period, bucket.denominators[:0]), bucket.entries
        cases = cases[cases["period"] == bucket.period]
        without = cases[~np.isin(cases["series_source"], own["series_source"])]
        lacking = by_row(without) > _MOST_CASES_WITHOUT * by_row(cases).clip(0)
        self._changed[bucket.period] = _Period(self._changed.get(bucket.period, nothing).total, lacking)

    def add(self, after: int) -> None:
        """Add the bucket that was read last to the history, without the periods up to `after`."""
        self._periods.update((period, each) for period, each in self._changed.items() if period > after)
        self._changed = {}

    def forget_through(self, period: int) -> None:
        for old in [old for old in self._periods if old <= period]:
            del self._periods[old]

    def at(self, lasts: Ints, rows: Ints, span: int = 1, *, with_late: bool = False) -> Floats:
        """Return the denominators of the `span` periods that end with each of `lasts`, with one column for each row.

        They are NaN where there is none, and where too many cases lack one. Like the counts, they include the bucket
        that was read last only if they end with its period, or `with_late`.
        """
        result = np.zeros((len(lasts), len(rows)))
        for line, last in zip(result, lasts.tolist(), strict=True):
            changed = self._changed if with_late or last == self._closing else {}
            for period in range(last + 1 - span, last + 1):
                if known := changed.get(period) or self._periods.get(period):
                    total, lacking = known.padded(self._size)
                    line += np.where(lacking[rows], np.nan, total[rows])
        return np.where(result > 0, result, np.nan)
