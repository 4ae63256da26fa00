"""Learn each region's usual share of a condition's cases, and how much its counts vary, and find the rises on a map."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.methods.pooled.scores import SIZE_WEIGHTS, disjoint_zones, standardize, zone_statistics
from stream_detect.methods.pooled.usual import (
    CASES,
    DENOMINATORS,
    RESIDUALS,
    UNUSUAL_PERIODS,
    Usual,
    factors_of,
    learn_cases,
    learn_variances,
    usual_in,
    window_sums,
)
from stream_detect.methods.pooled.zones import SIZES, PooledZones

WEAKEST_RISE = 3.0  # A lower statistic is not counted as a rise.

# These are numbers of days. A share follows its region within months, and a variance within years.
_SHARE_HALF_LIFE, _VARIANCE_HALF_LIFE, _DAYS_TO_START, _DAYS_UNTIL_LASTING = 120, 730, 56, 91
_WINDOWS = {
    "week": {1: 0.9, 2: 1.0, 3: 1.03},
    "day": {1: 0.85, 3: 0.9, 7: 0.9, 14: 1.0, 21: 1.03},
}  # Each has a weight.
_MOST, _NEARLY_ALL = 0.75, 0.9  # These are shares of a rise's excess.
# When the total falls, as at Christmas, a region that merely goes on as before has not risen. So the expected counts
# stay at this share of their earlier level, up to this many times what the total would give.
_SHARE_OF_EARLIER_LEVEL, _MOST_ABOVE_THE_TOTAL = 0.9, 1.5


class Windows(NamedTuple):
    """The stretches of time that are tested. Each ends with the period that is assessed."""

    lengths: Ints
    weights: Floats
    period_days: int

    @classmethod
    def of(cls, period: str) -> "Windows":
        chosen = _WINDOWS[period]
        return cls(np.array(list(chosen)), np.array(list(chosen.values())), 7 if period == "week" else 1)

    @property
    def longest(self) -> int:
        return int(self.lengths[-1])


class Rise(NamedTuple):
    """A region or zone with more cases than expected in the last `periods` periods.

    Attributes:
        weight: The factor by which the statistic is raised for the size of the zone.
        main_periods: The length of the shortest window that holds most of its excess.
        columns: Its regions, for each of which `cases` and `expected` have an element.
        parent: The number of the region that the zone makes up, or -1.
    """

    statistic: float
    weight: float
    periods: int
    main_periods: int
    columns: list[int]
    cases: list[float]
    expected: list[float]
    parent: int = -1


@dataclass(frozen=True)
class Comparison:
    """The counts of one map against their expected counts, with a row for each window and a column for each region.

    Attributes:
        statistics: The statistic of each region and then of each zone, in its best `window`. It is NaN if the counts
            are not known.
        is_current: Whether the last period of each of these shows an excess.
        spreads: What this comparison adds to the usual spread of the statistics.
    """

    windows: Windows
    zones: PooledZones
    column: Ints
    cases: Floats
    expected: Floats
    statistics: Floats
    is_current: Flags
    window: Ints
    spreads: Floats

    def rise(self, index: int) -> Rise:
        """Return the rise of one region or zone, given its position in `statistics`."""
        window, zone, statistic = self.window.item(index), index - self.cases.shape[1], self.statistics.item(index)
        if zone < 0:
            columns, parent, size_class = [index], -1, 0
            cases, expected = self.cases[:, index, None].tolist(), self.expected[:, index, None].tolist()
        else:
            found = self.column[self.zones.regions[self.zones.begin[zone] : self.zones.end[zone]]]
            found = found[(found >= 0) & (self.cases[window][found] >= 0)]
            columns, parent, size_class = found.tolist(), self.zones.parent.item(zone), self.zones.size_class[zone]
            cases, expected = self.cases.take(found, axis=1).tolist(), self.expected.take(found, axis=1).tolist()
        # Earlier periods that add next to nothing would only dilute the figures.
        shown, main, whole = 0, 0, sum(cases[window]) - sum(expected[window])
        for at in range(window, -1, -1):
            excess = sum(cases[at]) - sum(expected[at])
            shown, main = at if excess >= _NEARLY_ALL * whole else shown, at if excess >= _MOST * whole else main
        lengths, weight = self.windows.lengths, SIZE_WEIGHTS.item(size_class)
        return Rise(
            statistic, weight, lengths.item(shown), lengths.item(main), columns, cases[shown], expected[shown], parent
        )

    def rises(self) -> list[Rise]:
        """Return the strongest rise, then the strongest that shares no region with it, and so on.

        Only rises that go on in the last period are returned. But a region whose own rise is over still keeps weaker
        zones from being built around its cases.
        """
        size = self.cases.shape[1]
        strong = np.flatnonzero(self.statistics >= WEAKEST_RISE)
        strong = strong[self.is_current[strong] | (strong < size)]
        if not strong.size:
            return []
        order = strong[np.argsort(-self.statistics[strong], kind="stable")]
        chosen = disjoint_zones(order, self.zones, self.column, size)
        return [self.rise(index) for index in chosen[self.is_current[chosen]].tolist()]


class Shares:
    """What has been learnt about one map, which is the regions of one condition and one combination of strata.

    It learns from each period only once that has left the longest window, so a rise does not hide itself.

    Attributes:
        by_region: A column for each region. The rows are its recent cases, the number of periods for which it has been
            unusual, its recent denominators if it has any, and for each window the sum of its squared residuals and
            their weight.
        overall: The number of periods learnt since the first case, the latest cases in a period, and the spreads.
    """

    def __init__(self, windows: Windows, by_region: Floats | None = None, overall: Floats | None = None) -> None:
        self._windows, size = windows, len(windows.lengths)
        self.by_region = np.zeros((RESIDUALS + 2 * size, 0), dtype=np.float32) if by_region is None else by_region
        self.overall = np.zeros(2 + size * len(SIZES) * 2) if overall is None else overall

    @property
    def ready(self) -> bool:
        """Whether enough has been learnt to judge the regions."""
        return bool(self.overall[0] * self._windows.period_days >= _DAYS_TO_START)

    def learn(self, counts: Floats, prior: Floats, denominators: Floats | None = None) -> None:
        """Take in one more period, which is the last row of `counts`. A region starts with its `prior` cases.

        If `denominators` are given, in the shape of `counts`, each region's expected count is in proportion to its own.
        """
        windows, table = self._windows, self._table(len(prior))
        usual, y = usual_in(table, prior), window_sums(counts, windows.lengths)
        due, is_new = self._due(usual, table, denominators)
        latest, y = y[0], y if is_new is None else np.where(is_new, np.nan, y)
        factors = factors_of(y, due, usual)
        e = factors[:, None] * due + 1e-9
        learn_variances(table, y, e, usual, windows.longest, self._kept(_VARIANCE_HALF_LIFE), self.ready)
        learn_cases(table, y, e, usual, self._kept(_SHARE_HALF_LIFE), self.ready)
        cases, unusual = table[CASES], table[UNUSUAL_PERIODS]
        if denominators is not None and is_new is not None:
            cases[is_new] = np.nan_to_num(latest[is_new])
            is_known = ~np.isnan(latest) | (~is_new & (factors[0] > 0))
            table[DENOMINATORS] = table[DENOMINATORS] * self._kept(_SHARE_HALF_LIFE) + denominators[-1] * is_known
        if factors[-1] and (lasting := unusual >= _DAYS_UNTIL_LASTING / windows.period_days).any():
            cases[lasting], unusual[lasting] = y[-1, lasting] / factors[-1] * (usual.cases / due[-1])[lasting], 0
        self.by_region = table.astype(np.float32)
        self.overall[:2] = self.overall[0] + cases.any(), factors[-1] * usual.cases.sum() / windows.longest

    def compare(
        self,
        counts: Floats,
        prior: Floats,
        zones: PooledZones,
        column: Ints,
        is_open: bool,
        denominators: Floats | None = None,
    ) -> Comparison:
        """Compare the windows that end with the last row of `counts` with what is usual.

        Args:
            column: The column of each region that `zones` numbers, or -1 if it has none.
            is_open: Whether the last period is still open, so that its total is too low.
            denominators: They mean the same as in `learn`.
        """
        windows, table = self._windows, self._table(len(prior))
        usual, y = usual_in(table, prior), window_sums(counts, windows.lengths)
        due, is_new = self._due(usual, table, denominators)
        y = y if is_new is None else np.where(is_new & (y > 0), np.nan, y)
        factors = factors_of(y, due, usual)
        earlier = _SHARE_OF_EARLIER_LEVEL * self.overall[1] * windows.lengths / usual.cases.sum()
        factors = np.maximum(factors, earlier if is_open else np.minimum(earlier, _MOST_ABOVE_THE_TOTAL * factors))
        e = factors[:, None] * due
        z, is_current = zone_statistics(y, e, usual, zones, column)
        size_class = np.concatenate([np.zeros(len(prior), dtype=np.int64), zones.size_class])
        spreads = self.overall[2:].reshape(len(y), len(SIZES), 2)
        regions = int(np.count_nonzero(table[CASES]))
        statistics, window, added = standardize(z, size_class, regions, spreads, windows.weights, WEAKEST_RISE)
        return Comparison(windows, zones, column, y, e, statistics, is_current, window, added)

    def learn_spreads(self, comparison: Comparison) -> None:
        """Add the statistics of a period that has closed to their usual spread."""
        self.overall[2:] = self.overall[2:] * self._kept(_VARIANCE_HALF_LIFE) + comparison.spreads.ravel()

    def _table(self, size: int) -> Floats:
        """Return a copy of `by_region` in full precision, with zeros for the regions that are new."""
        table = np.zeros((len(self.by_region), size))
        table[:, : self.by_region.shape[1]] = self.by_region
        return table

    def _due(self, usual: Usual, table: Floats, denominators: Floats | None) -> tuple[Floats, Flags | None]:
        """Return each region's usual cases at the denominators of each window, and whether it has had none before."""
        lengths = self._windows.lengths
        if denominators is None:
            return usual.cases[None].repeat(len(lengths), axis=0), None
        earlier, is_new = table[DENOMINATORS] * (1 - self._kept(_SHARE_HALF_LIFE)), table[DENOMINATORS] == 0
        growth = window_sums(denominators, lengths) / lengths[:, None] / np.where(is_new, np.inf, earlier)
        return usual.cases * growth.clip(1e-9), is_new

    def _kept(self, half_life_days: int) -> float:
        return float(0.5 ** (self._windows.period_days / half_life_days))
