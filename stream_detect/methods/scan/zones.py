"""The groups of nearby regions in which a cluster may lie.

Every region is a centre. Its *zones* are the centre alone, the centre with its nearest region, with its two nearest,
and so on.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from stream_detect.methods.base import Flags, Floats, Ints

EARTH_RADIUS_KM = 6367.0  # This is the radius that SaTScan uses.
MAX_REGIONS = 10_000  # The zones of so many regions take 300 MB.

_CENTRES_AT_ONCE = 128


class Zones(NamedTuple):
    """The zones of every centre. Regions are numbered from 0, and each array has one row for each centre.

    Attributes:
        nearest: The regions in the order in which they join the centre's zones.
        complete: Whether the regions up to this one form a zone. They do not if the next one lies at the same point,
            because regions at one point join together.
        reach: How many of the nearest regions are within the greatest distance.
    """

    nearest: NDArray[np.uint16]
    complete: Flags
    reach: Ints


def points_in_space(latitude: Floats, longitude: Floats) -> Floats:
    """Return one row of x, y and z in kilometres for each position. Distances are straight lines between these."""
    north, east = np.radians(latitude), np.radians(longitude)
    directions = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return np.column_stack(directions).astype(np.float64) * EARTH_RADIUS_KM


def circular_zones(points: Floats, max_km: float | None = None) -> Zones:
    """Return the zones that grow as circles. Regions at the same distance join in the order of their coordinates."""
    order = np.lexsort(points.T[::-1])
    point_number = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    return _by_distance(
        lambda centres: scipy.spatial.distance.cdist(points[centres], points[order]), order, point_number, max_km
    )


def neighbour_zones(neighbours: Sequence[Sequence[int]]) -> Zones:
    """Return the zones that grow along borders: first the centre's neighbours, then their neighbours, and so on.

    Regions that are equally many borders away join in the order of their numbers. A border counts for both regions,
    even if only one of them lists it.
    """
    size, regions = len(neighbours), np.arange(len(neighbours))
    own = np.repeat(regions, [len(listed) for listed in neighbours])
    other = np.array([region for listed in neighbours for region in listed], dtype=np.int64)
    borders = scipy.sparse.csr_array((np.ones(len(own)), (own, other)), shape=(size, size))

    def borders_crossed(centres: Ints) -> Floats:
        return scipy.sparse.csgraph.shortest_path(borders, directed=False, unweighted=True, indices=centres)

    return _by_distance(borders_crossed, regions, regions, size)


def _by_distance(distances: Callable[[Ints], Floats], order: Ints, point_number: Ints, limit: float | None) -> Zones:
    """Sort the regions around each centre. `distances` gives a row for each centre, with its columns in `order`."""
    size = len(order)
    zones = Zones(np.empty((size, size), np.uint16), np.ones((size, size), np.bool_), np.empty(size, np.int64))
    for centres in np.array_split(np.arange(size), -(-size // _CENTRES_AT_ONCE)):
        away = distances(centres)
        zones.nearest[centres] = nearest = order[np.argsort(away, axis=1, kind="stable")]
        zones.complete[centres, :-1] = np.diff(point_number[nearest], axis=1) != 0
        zones.reach[centres] = size if limit is None else (away <= limit).sum(axis=1)
    return zones
