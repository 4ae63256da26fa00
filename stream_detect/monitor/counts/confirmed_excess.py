"""The excess cases of confirmed outbreaks, which stay out of later baselines."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.geography import Region, places_holding, totals_above
from stream_detect.model.responses.verdicts import ExcessCases
from stream_detect.model.series import SeriesKey


class ConfirmedExcess:
    """Knows how many cases of each series and period stay out of the baselines at the current close.

    The amounts depend only on the excess, the close and the counts, so a rebuilt engine arrives at the same ones.

    Args:
        keys: The series of each row. The caller appends to this list.
        regions: The regions, whose parents say which totals lie above a series.
        known_counts: `CountMatrix.known_counts`.
    """

    def __init__(
        self, keys: list[SeriesKey], regions: Mapping[str, Region], known_counts: Callable[[Ints, Ints], Floats]
    ) -> None:
        self._keys, self._regions, self._known_counts = keys, regions, known_counts
        self._excess: set[ExcessCases] = set()
        self._by_period: dict[int, set[ExcessCases]] = defaultdict(set)
        self._changes: dict[int, set[int]] = defaultdict(set)  # By close, these are the periods whose excess changes.
        self._outdated: set[int] = set()  # The amounts of these periods must be worked out again.
        self._amounts: dict[int, tuple[Ints, Floats]] = {}  # By period, these are the sorted rows and their cases.
        self._rows: dict[SeriesKey, int] = {}
        self._close = 0

    def first_difference(self, excess: Iterable[ExcessCases]) -> float:
        """Return the first close at which this excess differs from the present one, or infinity if there is none."""
        changes: Counter[object] = Counter()
        closes = {}
        for each in self._excess.symmetric_difference(excess):
            for begins, close in enumerate(_closes_of_change(each)):
                changes[change := (each.episode, each.series, each.period, each.cases, begins, close)] += 1
                closes[change] = close
        # A piece that has only got an end begins at the same close on both sides.
        return min((close for change, close in closes.items() if changes[change] == 1), default=math.inf)

    def replace(self, excess: Iterable[ExcessCases]) -> None:
        """Use this excess from the next close on."""
        new = set(excess)
        for each in new ^ self._excess:
            self._by_period[each.period] ^= {each}
            self._outdated.add(each.period)
            for close in _closes_of_change(each):
                self._changes[close].add(each.period)
        self._excess = new

    def counts_changed(self, periods: Iterable[int]) -> None:
        """Note that the counts of these periods have changed. A correction may leave fewer cases than the excess."""
        self._outdated.update(self._by_period.keys() & periods)

    def advance(self, close: int) -> None:
        """Work out the amounts for a close. Closes must come in order, and one may be repeated."""
        for due in [due for due in self._changes if due <= close]:
            self._outdated |= self._changes.pop(due)
        self._close = close
        if self._outdated:
            self._rows.update((key, row) for row, key in enumerate(self._keys[len(self._rows) :], len(self._rows)))
        for period in self._outdated:
            self._amounts.pop(period, None)
            if amounts := self._amounts_by_row(period):
                rows = sorted(amounts)
                self._amounts[period] = np.array(rows), np.array([amounts[row] for row in rows], dtype=np.float64)
        self._outdated.clear()

    def remove(self, counts: Floats, periods: Ints, rows: Ints, span: int = 1) -> Floats:
        """Take the excess out of `counts` in place, and return them. The arguments are those of `complete_counts`."""
        for index, last in enumerate(periods.tolist() if self._amounts else ()):
            for period in self._amounts.keys() & range(last + 1 - span, last + 1):
                own_rows, cases = self._amounts[period]
                at = own_rows.searchsorted(rows).clip(max=len(own_rows) - 1)
                columns = np.flatnonzero(own_rows[at] == rows)
                counts[index, columns] = np.maximum(counts[index, columns] - cases[at[columns]], 0)
        return counts

    def _amounts_by_row(self, period: int) -> dict[int, float]:
        """Return the cases that each row loses in a period, as a series of an episode or as a total above one."""
        excess = [each for each in self._by_period[period] if each.applies(self._close) and each.series in self._rows]
        own_rows = [self._rows[each.series] for each in excess]
        counts = self._known_counts(np.array([period]), np.array(own_rows, dtype=np.int64))[0].clip(0).tolist()
        by_episode: dict[tuple[int, str], float] = defaultdict(float)
        for each, count in zip(excess, counts, strict=True):
            for row in self._rows_holding(each.series):
                by_episode[row, each.episode] += min(each.cases, count)
        # The excess that an episode has in a total may hold the cases of other episodes in its parts. So it is not
        # added to theirs, and the larger of the two is taken.
        in_own_series = {(row, each.episode) for row, each in zip(own_rows, excess, strict=True)}
        amounts: dict[int, float] = defaultdict(float)
        for row, episode in by_episode.keys() - in_own_series:
            amounts[row] += by_episode[row, episode]
        for row, episode in in_own_series:
            amounts[row] = max(amounts[row], by_episode[row, episode])
        return amounts

    def _rows_holding(self, series: SeriesKey) -> Iterator[int]:
        for region in (series.region, *totals_above(series.region, self._regions)):
            for strata in places_holding(series.strata):
                if (row := self._rows.get(SeriesKey(series.condition, region, strata))) is not None:
                    yield row


def _closes_of_change(excess: ExcessCases) -> list[int]:
    """Return the first close at which the excess applies, and the first at which it no longer does."""
    return [excess.first_close] + ([] if excess.last_close is None else [excess.last_close + 1])
