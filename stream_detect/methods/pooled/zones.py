"""List the zones of a map: each region with its nearest 1, 3, 7, 15 and 31 others, and the parts of each parent."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from stream_detect.methods.base import Ints
from stream_detect.methods.scan.zones import points_in_space
from stream_detect.model.geography import Position, Region, ancestors

SIZES = (1, 2, 4, 8, 16, 32)


class PooledZones(NamedTuple):
    """The zones of several regions. Regions are numbered in the order of their sorted codes.

    Attributes:
        regions: Lists of regions, one after another. The zones of one centre share a list, with the nearest first.
        begin: For each zone, where its regions begin in `regions`.
        end: For each zone, where they end.
        size_class: For each zone, the position of the nearest size in `SIZES`.
        parent: For each zone, the region that it makes up, or -1 if it lies around a centre.
    """

    regions: Ints
    begin: Ints
    end: Ints
    size_class: Ints
    parent: Ints


def zones_of(regions: Mapping[str, Region], positions: Mapping[str, Position]) -> PooledZones:
    """Return the zones of a map. A zone leaves most of the map outside, because it is compared with the rest.

    >>> row = {code: Region(neighbours=(next_,)) for code, next_ in zip("abcde", "bcdef")} | {"f": Region()}
    >>> zones = zones_of(row, {})
    >>> [zones.regions[begin:end].tolist() for begin, end in zip(zones.begin, zones.end)]
    [[0, 1], [1, 0], [2, 1], [3, 2], [4, 3], [5, 4]]
    """
    number = {code: index for index, code in enumerate(sorted(regions))}
    parts: dict[str, list[str]] = {}
    for code in number:
        for parent in ancestors(code, regions):
            parts.setdefault(parent, [parent]).append(code)  # Some reports name only the parent.
    smallest = [code for code in number if code not in parts]
    sizes = [size for size in SIZES[1:] if 3 * size <= len(smallest)]
    listed: list[int] = []
    zones = []
    for near in _nearest(smallest, regions, positions, sizes[-1]) if sizes else ():
        lengths = {min(size, len(near)) for size in sizes} - {1}
        zones += [(len(listed), len(listed) + length, _size_class(length), -1) for length in sorted(lengths)]
        listed += map(number.__getitem__, near)
    for parent, inside in sorted(parts.items()):
        if (size := sum(code not in parts for code in inside)) <= len(smallest) * 2 / 3:
            zones.append((len(listed), len(listed) + len(inside), _size_class(size), number[parent]))
            listed += map(number.__getitem__, inside)
    begin, end, size_class, of_parent = np.array(zones, dtype=np.int64).reshape(-1, 4).T.copy()
    return PooledZones(np.array(listed, dtype=np.int64), begin, end, size_class, of_parent)


def _size_class(size: int) -> int:
    return int(np.abs(np.log(np.array(SIZES) / size)).argmin())


def _nearest(
    codes: list[str], regions: Mapping[str, Region], positions: Mapping[str, Position], most: int
) -> list[list[str]]:
    """Return each region with those nearest to it: by distance if it has a position, and else by borders crossed."""
    placed = [code for code in codes if code in positions]
    found = []
    if len(placed) > 1:
        points = points_in_space(*np.array([positions[code] for code in placed]).T)
        nearest = np.asarray(scipy.spatial.KDTree(points).query(points, min(most, len(placed)))[1])
        found = [[placed[index] for index in row] for row in nearest.tolist()]
    borders: dict[str, set[str]] = {code: set() for code in codes}
    for code in codes:
        for other in borders.keys() & regions[code].neighbours:
            borders[code].add(other)
            borders[other].add(code)
    for centre in (code for code in codes if code not in positions):
        near = [centre]
        for code in near:  # The list grows while it is read, which makes this a breadth-first search.
            near += sorted(borders[code].difference(near))[: most - len(near)]
        found.append(near)
    return found
