"""Gather one condition's cases and person-time by period, region and stratum, as the scan takes them."""

from itertools import compress

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.methods.scan.person_time import PersonTime
from stream_detect.model.geography import Place
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.feed_quality.outages import SourceOutages

# A region's count is taken as missing while sources that usually send this share of its cases have dropped.
_SHARE_THAT_MATTERS = 0.3
# A drop in nearly all of a condition's reports, as at Christmas, lowers every region alike, and so it is left alone.
_NEARLY_ALL = 0.9


class ConditionSeries:
    """The series of one condition that the scan reads, each with its row in the count matrix.

    Args:
        codes: The regions of the map.
        adjusted: For each configured stratum, whether the scan adjusts for it.
    """

    def __init__(self, condition: str, codes: list[str], adjusted: tuple[bool, ...]) -> None:
        self.condition = condition
        self.totals: dict[str, int] = {}  # This gives the row of each region's total over the strata.
        self._codes, self._adjusted = codes, adjusted
        self._strata: dict[Place, dict[str, int]] = {}
        self._no_strata = (TOTAL,) * len(adjusted)

    def add(self, key: SeriesKey, row: int) -> None:
        """Take in a new series of the condition."""
        if key.strata == self._no_strata:
            self.totals[key.region] = row
        if tuple(value != TOTAL for value in key.strata) == self._adjusted:
            self._strata.setdefault(key.strata, {})[key.region] = row

    @property
    def has_regions(self) -> bool:
        """Whether any report of the condition has named a region. If one has, all listed regions have series."""
        return self._codes[0] in self.totals

    @property
    def cells_in_a_period(self) -> int:
        return len(self._codes) * len(self._strata)

    def cases(self, periods: Ints, count_matrix: CountMatrix, current: PeriodCounts) -> Floats:
        """Return all cases that are known by now, the delayed reports in the current bucket included."""
        table = np.zeros((len(periods), len(self._codes), len(self._strata)))
        for layer, (_, rows) in enumerate(sorted(self._strata.items())):
            regions = [index for index, code in enumerate(self._codes) if code in rows]
            own = np.array([rows[self._codes[index]] for index in regions], dtype=np.int64)
            counts, incomplete = count_matrix.by_period(periods, own, current)
            table[:, regions, layer] = np.where(incomplete, np.nan, counts)
        return table

    def cases_outside(self, scanned: Flags, periods: Ints, count_matrix: CountMatrix, current: PeriodCounts) -> int:
        """Return the condition's cases in these periods that lie in none of the map's regions that are `scanned`."""
        rows = np.array([self.totals[code] for code in (TOTAL, *compress(self._codes, scanned))])
        cases = count_matrix.by_period(periods, rows, current)[0].sum(axis=0)
        return int(cases[0] - cases[1:].sum())

    def unreported(self, periods: Ints, outages: SourceOutages) -> Flags:
        """Return, by period and region, whether the region's reports are lacking because their source has dropped."""
        share = outages.share_lacking(periods, np.array([self.totals[code] for code in (TOTAL, *self._codes)]))
        return (share[:, 1:] >= _SHARE_THAT_MATTERS) & (share[:, :1] < _NEARLY_ALL)

    def person_time(self, source: PersonTime, edges: Ints) -> Floats:
        """Return the person-days. A stratum with no population of its own, such as `unknown`, takes the region's."""

        def of(strata: Place) -> Floats:
            return source.of([SeriesKey(self.condition, code, strata) for code in self._codes], edges)

        whole, layers = of(self._no_strata), [of(strata) for strata in sorted(self._strata)]
        # Where other regions have a figure for the stratum, a region without one has nobody in it.
        layers = [whole if np.isnan(layer).all() else np.nan_to_num(layer) for layer in layers]
        return np.where(np.isnan(whole)[:, :, None], np.nan, np.stack(layers, axis=2))
