"""Group the series into maps, and pool each region of a map with its neighbours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.errors import quote, warn
from stream_detect.model.geography import Region, ancestors
from stream_detect.model.series import TOTAL, UNKNOWN, SeriesKey


@dataclass(frozen=True)
class RegionMap:
    """The regions of one condition and one level that have the same value in each stratum.

    No region of a map is a part of another. Row i of `weights` holds the weight of each region in the pool of region i.
    """

    condition: str
    columns: Ints  # The columns are in rising order, so a new region comes last.
    weights: "scipy.sparse.csr_array[np.float64, tuple[int, int]]"

    def pooled(self, values: Floats) -> Floats:
        """Return the weighted sum over each region and its neighbours, along the last axis. NaN adds nothing."""
        return np.asarray(self.weights @ np.where(np.isnan(values), 0.0, values).T).T


def region_maps(series: Sequence[SeriesKey], regions: Mapping[str, Region], pool: bool) -> list[RegionMap]:
    """Return the maps that the series form. Totals and the unknown region are on no map.

    If `pool` is false, each region's pool holds only the region itself.
    """
    members: dict[tuple[str, tuple[str, ...], int | None], dict[str, int]] = {}
    levels = _levels(regions)
    for column, key in enumerate(series):
        if key.region not in (TOTAL, UNKNOWN):
            members.setdefault((key.condition, key.strata, levels.get(key.region)), {})[key.region] = column
    if pool and members:
        _check_neighbours(regions, levels)
    return [
        RegionMap(condition, np.array(list(columns.values())), _weights(list(columns), regions if pool else {}))
        for (condition, *_), columns in members.items()
    ]


def _levels(regions: Mapping[str, Region]) -> dict[str, int]:
    """Return how far each parent is from the top.

    Regions without parts are left out, so that they form one level however deep each of them lies.
    """
    parents = {region.parent for region in regions.values() if region.parent is not None}
    return {code: len(ancestors(code, regions)) for code in parents}


def _weights(codes: list[str], regions: Mapping[str, Region]) -> "scipy.sparse.csr_array[np.float64, tuple[int, int]]":
    place = {code: index for index, code in enumerate(codes)}
    entries = {}
    for code in codes:
        region = regions.get(code, Region())
        weights = region.neighbour_weights or (1.0,) * len(region.neighbours)
        for neighbour, weight in [*zip(region.neighbours, weights, strict=True), (code, 1.0)]:
            if neighbour in place:
                entries[place[code], place[neighbour]] = weight
    rows, columns = np.array(list(entries), dtype=np.int64).T
    return scipy.sparse.csr_array((np.array(list(entries.values()), dtype=np.float64), (rows, columns)))


def _check_neighbours(regions: Mapping[str, Region], levels: Mapping[str, int]) -> None:
    """Warn if the regions file gives no neighbours, or gives some that cannot be pooled."""
    named = {neighbour for region in regions.values() for neighbour in region.neighbours}
    if not named:
        warn("spatial_cusum has nothing to pool: give the regions file a column 'neighbours', or set pool = false")
    elif unlisted := sorted(named - regions.keys()):
        warn(f"spatial_cusum leaves out the neighbours that the regions file does not list: {quote(unlisted)}")
    across = [
        f"{neighbour} of {code}"
        for code, region in (regions.items() if levels else ())
        for neighbour in region.neighbours
        if neighbour in regions and levels.get(neighbour) != levels.get(code)
    ]
    if across:
        warn(f"spatial_cusum leaves out the neighbours that are on another level: {quote(sorted(across))}")
