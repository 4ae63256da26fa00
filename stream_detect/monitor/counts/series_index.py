"""Which series exist, and which of them each account adds to."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy, deepcopy
from functools import cache

import numpy as np

from stream_detect.methods.base import Ints
from stream_detect.model.geography import Place, Region, ancestors, places_holding
from stream_detect.model.series import TOTAL, UNKNOWN, SeriesKey, SeriesSource

_UNSEEN, _FOREIGN = -2, -1
_SPARE = 0  # where regions have parents, the row that stands in for the levels that a region lacks


class SeriesIndex:
    """Numbers the series in an order that depends on the sealed pages alone, not on how accounts were numbered."""

    def __init__(self, regions: Mapping[str, Region], strata: int, owns: Callable[[str], bool]) -> None:
        self.keys: list[SeriesKey] = []  # by row
        self.watched: list[int] = []  # the rows to assess, in the order in which they came to exist
        self._listed = sorted(regions)
        self._above = {code: ancestors(code, regions) for code, region in regions.items() if region.parent is not None}
        most_above = max(map(len, self._above.values()), default=0)
        if most_above:
            self.keys.append(SeriesKey("", "", ("",) * strata))
        self._strata = strata
        self._owns = cache(owns)
        self._row: dict[tuple[str, str, Place], int] = {}
        self._groups: dict[Place, list[Place]] = {}  # the values of the strata, then their totals
        self._regional: set[str] = set()  # conditions that have had a region
        self._hidden: dict[str, list[int]] = {}  # the `unknown` region of the other conditions, which equals `*`
        self._targets = np.empty((0, (most_above + 2) * 2**strata), dtype=np.int64)

    def rows(self, numbers: Ints, series_sources: Sequence[SeriesSource]) -> Ints:
        """For each account number, the row of its own series and then those of its totals; negative if not owned.

        The totals are those of its parents and of `*`. A spare row, which is never watched, may fill up the end.
        """
        if len(self._targets) < len(series_sources):
            unseen = np.full((len(series_sources) - len(self._targets), self._targets.shape[1]), _UNSEEN)
            self._targets = np.vstack([self._targets, unseen])
        new = np.unique(numbers[self._targets[numbers, 0] == _UNSEEN]).tolist()
        self._targets[new] = _FOREIGN
        if own := [number for number in new if self._owns(series_sources[number].series.condition)]:
            own.sort(key=series_sources.__getitem__)
            self._targets[own] = [self._open(series_sources[number].series) for number in own]
        return self._targets[numbers]

    def fork(self) -> "SeriesIndex":
        """A copy in which series can come to exist without changing the order of these."""
        fork = copy(self)
        fork.keys, fork.watched, fork._targets = list(self.keys), list(self.watched), self._targets.copy()
        fork._row, fork._regional, fork._hidden = dict(self._row), set(self._regional), deepcopy(self._hidden)
        return fork

    def parts(self, finest_rows: Sequence[int] | None = None) -> Ints:
        """For each row, how many of the given finest series (by default all) add to it."""
        finest, series_source = np.unique(self._targets[:, 0], return_index=True)
        chosen = finest >= 0 if finest_rows is None else np.isin(finest, finest_rows)
        return np.bincount(self._targets[series_source[chosen]].ravel(), minlength=len(self.keys))

    def _open(self, series: SeriesKey) -> list[int]:
        condition = series.condition
        if series.region != UNKNOWN and condition not in self._regional:
            self._regional.add(condition)
            self.watched += self._hidden.pop(condition, [])
            for region in self._listed:
                self._row_of(condition, region, (TOTAL,) * self._strata)
        if (groups := self._groups.get(series.strata)) is None:
            groups = self._groups[series.strata] = places_holding(series.strata)
        holders = (series.region, *self._above.get(series.region, ()), TOTAL)
        rows = [self._row_of(condition, region, group) for region in holders for group in groups]
        return rows + [_SPARE] * (self._targets.shape[1] - len(rows)) if self._above else rows

    def _row_of(self, condition: str, region: str, strata: Place) -> int:
        if (row := self._row.get((condition, region, strata))) is None:
            self.keys.append(key := SeriesKey(condition, region, strata))
            row = self._row[key] = len(self.keys) - 1
            if region == UNKNOWN and condition not in self._regional:
                self._hidden.setdefault(condition, []).append(row)
            else:
                self.watched.append(row)
        return row
