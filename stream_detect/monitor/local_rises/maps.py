"""Sort the series into maps. A *map* is the regions of one condition and one combination of strata."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.methods.numerics.compiled import inner_kernel
from stream_detect.methods.pooled.zones import PooledZones, zones_of
from stream_detect.model.geography import Place
from stream_detect.model.series import TOTAL
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.series_index import SeriesIndex

# A region starts as if it had had this many cases, or that in proportion to its population if all regions have one.
_PRIOR_CASES, _PRIOR_CASES_OF_A_PARENT = 0.5, 0.02


@dataclass(frozen=True)
class MapColumns:
    """The regions of a map as arrays, in the order in which their series were created.

    Attributes:
        rows: The row of each region in the count matrix.
        prior: The cases that each region starts with.
        column: The column of each region of the regions file, in the order of their codes, or -1 if it has no series.
        parent: The column of each region's parent, or -1.
    """

    codes: list[str]
    rows: Ints
    prior: Floats
    column: Ints
    parent: Ints

    @cached_property
    def by_code(self) -> dict[str, int]:
        """The column of each region."""
        return {code: column for column, code in enumerate(self.codes)}

    @cached_property
    def is_parent(self) -> Flags:
        return np.isin(np.arange(len(self.codes)), self.parent)

    def own_counts(self, counts: Floats) -> Floats:
        """Pick this map's columns out of the counts of all series.

        Each parent's parts are taken out of it, so that every case stands in one column only.
        """
        own = counts.take(self.rows, axis=1)
        _subtract_parts(counts, self.rows, self.parent, own)
        return np.maximum(own, 0, out=own)

    def with_parts(self, own: Floats) -> Floats:
        """Return the values of one period with each parent's parts added back in."""
        whole, above = own.copy(), self.parent
        while (parts := np.flatnonzero(above >= 0)).size:
            whole += np.bincount(above[parts], own[parts], len(own))
            above = np.where(above >= 0, self.parent[above], -1)
        return whole


@inner_kernel
def _subtract_parts(counts: Floats, rows: Ints, parent: Ints, own: Floats) -> None:
    for column in range(len(rows)):
        for period in range(len(counts) if parent[column] >= 0 else 0):
            own[period, parent[column]] -= counts[period, rows[column]]


@dataclass
class RegionMap:
    """One map, with the row of each of its regions. `columns` is None until it is next needed."""

    condition: str
    strata: Place
    rows: dict[str, int] = field(default_factory=dict)
    columns: MapColumns | None = None


class RegionMaps:
    """The maps of all conditions. Their order depends only on the buckets, so a stored state can follow it.

    Attributes:
        totals: The rows of the totals over all regions.
        series_of: The number of regional series that each condition has.
    """

    def __init__(self, settings: ResolvedSettings, series_index: SeriesIndex) -> None:
        self._settings, self._series_index = settings, series_index
        self._maps: dict[tuple[str, Place], RegionMap] = {}
        self._series_considered = 0
        self.listed = sorted(settings.regions)
        self.totals: list[int] = []
        self.series_of: Counter[str] = Counter()

    @cached_property
    def zones(self) -> PooledZones:
        return zones_of(self._settings.regions, self._settings.positions)

    def take_in_new_series(self) -> None:
        """Add the series that have been created since the last call."""
        index = self._series_index
        new, self._series_considered = index.watched[self._series_considered :], len(index.watched)
        for row in new:
            condition, region, strata = index.keys[row]
            if region == TOTAL:
                self.totals.append(row)
                continue
            if (region_map := self._maps.get((condition, strata))) is None:
                region_map = self._maps[condition, strata] = RegionMap(condition, strata)
            region_map.rows[region], region_map.columns = row, None
            self.series_of[condition] += 1

    def all(self) -> list[tuple[RegionMap, MapColumns]]:
        """Return each map with its columns."""
        for each in self._maps.values():
            each.columns = each.columns or self._columns(each.rows)
        return [(each, each.columns) for each in self._maps.values() if each.columns]

    def _columns(self, rows: dict[str, int]) -> MapColumns:
        regions, codes = self._settings.regions, list(rows)
        column = {code: index for index, code in enumerate(codes)}
        parents = [column.get(regions[code].parent or "", -1) if code in regions else -1 for code in codes]
        return MapColumns(
            codes=codes,
            rows=np.array(list(rows.values())),
            prior=np.array([self._priors.get(code, _PRIOR_CASES) for code in codes]),
            column=np.array([column.get(code, -1) for code in self.listed], dtype=np.int64),
            parent=np.array(parents),
        )

    @cached_property
    def _priors(self) -> dict[str, float]:
        regions = self._settings.regions
        parents = {region.parent for region in regions.values() if region.parent}
        people = {code: region.population or 0.0 for code, region in regions.items() if code not in parents}
        mean = sum(people.values()) / len(people) if people and all(people.values()) else None
        priors = {code: _PRIOR_CASES * size / mean for code, size in people.items()} if mean else {}
        return priors | dict.fromkeys(parents, _PRIOR_CASES_OF_A_PARENT)
