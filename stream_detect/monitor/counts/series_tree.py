"""Arrange the series in a tree, in which each is a part of one total."""

from collections.abc import Mapping

import numpy as np

from stream_detect.methods.base import Ints
from stream_detect.model.geography import Region, ancestors
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.counts.series_index import SeriesIndex


class SeriesTree:
    """A stratum is a part of its region's total, and that is a part of the parent region's, or else of `*`.

    Attributes:
        totals: For each row, the row of its total, or −1 for the total of a whole condition.
        by_depth: The watched rows in groups, so that each total is in an earlier group than its parts.
    """

    def __init__(self, series_index: SeriesIndex, regions: Mapping[str, Region]) -> None:
        self._series_index = series_index
        self._ancestors = {code: ancestors(code, regions) for code in regions}
        self.totals = self._depths = np.empty(0, dtype=np.int64)
        self.by_depth: list[Ints] = []

    def update(self) -> None:
        """Take in the series that have been created since the last call."""
        known, index = len(self.totals), self._series_index
        if new := index.keys[known:]:
            totals, depths = zip(*map(self._place, new), strict=True)
            self.totals, self._depths = np.concatenate([self.totals, totals]), np.concatenate([self._depths, depths])
        if sum(map(len, self.by_depth)) < len(index.watched):
            depths = self._depths[watched := np.sort(index.watched)]
            self.by_depth = [watched[depths == depth] for depth in np.bincount(depths).nonzero()[0]]

    def _place(self, key: SeriesKey) -> tuple[int, int]:
        """Return the row of the series' total, and the number of totals above the series."""
        (condition, own, strata), row_of = key, self._series_index.row_of
        whole = (TOTAL,) * len(strata)
        above = () if own == TOTAL else (*self._ancestors.get(own, ()), TOTAL)
        regions = above if strata == whole else (own, *above)
        rows = [row for region in regions if (row := row_of.get((condition, region, whole))) is not None]
        return rows[0] if rows else -1, len(rows)
