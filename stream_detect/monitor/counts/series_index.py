"""Keep track of which series exist, and of the series to which each series source adds."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy, deepcopy
from functools import cache

import numpy as np

from stream_detect.methods.base import Ints
from stream_detect.model.geography import Place, Region, ancestors, places_holding
from stream_detect.model.series import TOTAL, UNKNOWN, SeriesKey, SeriesSource

_UNSEEN, _OTHER_SHARD = -2, -1
_SPARE_ROW = 0  # A region with fewer ancestors than others adds to this row in their place. It is never watched.


class SeriesIndex:
    """Gives each series a number, which is its *row* in the count matrix.

    The order depends only on the sealed buckets, and not on how the series sources were numbered. So every worker
    arrives at the same rows, and can take over the detectors' saved state from another.

    Attributes:
        keys: The series of each row.
        row_of: The row of each series.
        watched: The rows to assess, in the order in which their series were created.
    """

    def __init__(self, regions: Mapping[str, Region], strata: int, owns: Callable[[str], bool]) -> None:
        self.keys: list[SeriesKey] = []
        self.watched: list[int] = []
        self._listed = sorted(regions)
        self._ancestors = {code: found for code in regions if (found := ancestors(code, regions))}
        most_above = max(map(len, self._ancestors.values()), default=0)
        if most_above:
            self.keys.append(SeriesKey("", "", ("",) * strata))
        self._strata = strata
        self._owns = cache(owns)
        self.row_of: dict[tuple[str, str, Place], int] = {}
        self._groups: dict[Place, list[Place]] = {}  # This caches `places_holding` for the values of the strata.
        self._regional: set[str] = set()  # These conditions have had a report with a region.
        # Until a condition has had a region, its `unknown` region equals `*`, so those rows are not watched.
        self._hidden: dict[str, list[int]] = {}
        self._source_rows = np.empty((0, (most_above + 2) * 2**strata), dtype=np.int64)

    def rows(self, numbers: Ints, series_sources: Sequence[SeriesSource]) -> Ints:
        """Return the rows to which each of these series sources adds, and create the series that are new.

        Each line of the result has the row of the source's own series, and then those of all its totals. The line is
        negative if the condition belongs to another shard.
        """
        if len(self._source_rows) < len(series_sources):
            added = np.full((len(series_sources) - len(self._source_rows), self._source_rows.shape[1]), _UNSEEN)
            self._source_rows = np.vstack([self._source_rows, added])
        rows = self._source_rows.take(numbers, axis=0)
        if not (unseen := rows[:, 0] == _UNSEEN).any():
            return rows
        new = np.flatnonzero(np.bincount(numbers[unseen]))
        self._source_rows[new] = _OTHER_SHARD
        if own := [number for number in new.tolist() if self._owns(series_sources[number].series.condition)]:
            own.sort(key=series_sources.__getitem__)
            self._source_rows[own] = [self._create_rows(series_sources[number].series) for number in own]
        return self._source_rows.take(numbers, axis=0)

    def fork(self) -> "SeriesIndex":
        """Return a copy for early alarms, in which series can be created without changing the order of these."""
        fork = copy(self)
        fork.keys, fork.watched, fork._source_rows = list(self.keys), list(self.watched), self._source_rows.copy()
        fork.row_of, fork._regional, fork._hidden = dict(self.row_of), set(self._regional), deepcopy(self._hidden)
        return fork

    def parts(self, finest_rows: Sequence[int] | None = None) -> Ints:
        """Return, for each row, how many of the given series add to it. By default, count all that are not totals."""
        finest, series_source = np.unique(self._source_rows[:, 0], return_index=True)
        chosen = finest >= 0 if finest_rows is None else np.isin(finest, finest_rows)
        return np.bincount(self._source_rows[series_source[chosen]].ravel(), minlength=len(self.keys))

    def _create_rows(self, series: SeriesKey) -> list[int]:
        """Return the rows of a series and its totals. A condition's first region also creates all listed regions."""
        condition = series.condition
        if series.region != UNKNOWN and condition not in self._regional:
            self._regional.add(condition)
            self.watched += self._hidden.pop(condition, [])
            for region in self._listed:
                self._find_row(condition, region, (TOTAL,) * self._strata)
        if (groups := self._groups.get(series.strata)) is None:
            groups = self._groups[series.strata] = places_holding(series.strata)
        holders = (series.region, *self._ancestors.get(series.region, ()), TOTAL)
        rows = [self._find_row(condition, region, group) for region in holders for group in groups]
        return rows + [_SPARE_ROW] * (self._source_rows.shape[1] - len(rows)) if self._ancestors else rows

    def _find_row(self, condition: str, region: str, strata: Place) -> int:
        if (row := self.row_of.get((condition, region, strata))) is None:
            self.keys.append(key := SeriesKey(condition, region, strata))
            row = self.row_of[key] = len(self.keys) - 1
            if region == UNKNOWN and condition not in self._regional:
                self._hidden.setdefault(condition, []).append(row)
            else:
                self.watched.append(row)
        return row
