"""Which series exist, and which of them each account adds to."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from stream_detect.methods.interface import Ints
from stream_detect.model.geography import places_holding
from stream_detect.model.series import TOTAL, UNKNOWN, Account, SeriesKey

_UNSEEN, _FOREIGN = -2, -1


class Catalogue:
    """Numbers the series in an order that depends on the sealed pages alone, not on how accounts were numbered."""

    def __init__(self, listed_regions: Iterable[str], strata: int, owns: Callable[[str], bool]) -> None:
        self.keys: list[SeriesKey] = []  # by row
        self.watched: list[int] = []  # the rows to assess, in the order in which they came to exist
        self._listed = sorted(listed_regions)
        self._strata = strata
        self._owns = owns
        self._row: dict[SeriesKey, int] = {}
        self._regional: set[str] = set()  # conditions that have had a region
        self._hidden: dict[str, list[int]] = {}  # the `unknown` region of the other conditions, which equals `*`
        self._targets = np.empty((0, 2 ** (strata + 1)), dtype=np.int64)
        self._finest: dict[int, Ints] = {}

    def rows(self, numbers: Ints, accounts: Sequence[Account]) -> Ints:
        """For each account number, the row of its own series and then those of its totals; negative if not owned."""
        if len(self._targets) < len(accounts):
            unseen = np.full((len(accounts) - len(self._targets), self._targets.shape[1]), _UNSEEN)
            self._targets = np.vstack([self._targets, unseen])
        new = np.unique(numbers[self._targets[numbers, 0] == _UNSEEN]).tolist()
        for number in sorted(new, key=accounts.__getitem__):
            self._targets[number] = self._open(accounts[number].series)
        return self._targets[numbers]

    def parts(self, finest_rows: Iterable[int] | None = None) -> Ints:
        """For each row, how many of the given finest series (by default all) add to it."""
        chosen = self._finest.values() if finest_rows is None else [self._finest[row] for row in finest_rows]
        return np.bincount(np.concatenate(list(chosen)), minlength=len(self.keys))

    def _open(self, series: SeriesKey) -> Ints | int:
        condition = series.condition
        if not self._owns(condition):
            return _FOREIGN
        if series.region != UNKNOWN and condition not in self._regional:
            self._regional.add(condition)
            self.watched += self._hidden.pop(condition, [])
            for region in self._listed:
                self._row_of(SeriesKey(condition, region, (TOTAL,) * self._strata))
        places = places_holding((series.region, *series.strata))
        rows = np.array([self._row_of(SeriesKey(condition, place[0], place[1:])) for place in places])
        self._finest[int(rows[0])] = rows
        return rows

    def _row_of(self, key: SeriesKey) -> int:
        if key not in self._row:
            row = self._row[key] = len(self.keys)
            self.keys.append(key)
            if key.region == UNKNOWN and key.condition not in self._regional:
                self._hidden.setdefault(key.condition, []).append(row)
            else:
                self.watched.append(row)
        return self._row[key]
