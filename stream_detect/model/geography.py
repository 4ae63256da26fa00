"""Regions, how they nest in each other, and how many people live in them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from stream_detect.model.series import TOTAL, SeriesKey

Place = tuple[str, ...]  # A place is a region, followed by a value for each stratum.
Census = dict[int, float]  # A census gives a population by the period from which it applies.

ALWAYS = 0  # This period comes before all others, so a population with no date applies from it.
MAX_LEVELS = 8


class Position(NamedTuple):
    """A point on the Earth, in degrees north and east."""

    latitude: float
    longitude: float


class Region(Struct, frozen=True):
    """One row of the regions file.

    Attributes:
        neighbour_weights: One weight for each neighbour. If it is empty, each neighbour has the weight 1.
        parent: The code of the region that this one is a part of.
    """

    name: str | None = None
    population: float | None = None
    neighbours: tuple[str, ...] = ()
    neighbour_weights: tuple[float, ...] = ()
    parent: str | None = None


def ancestors(code: str, regions: Mapping[str, Region]) -> list[str]:
    """Return the regions that this one is a part of, the nearest first."""
    found = []
    while (region := regions.get(code)) and region.parent is not None:
        found.append(code := region.parent)
    return found


def totals_above(code: str, regions: Mapping[str, Region]) -> list[str]:
    """Return the totals to which a region's cases add: its ancestors, and then `*`.

    >>> totals_above("King", {"King": Region(parent="WA")}), totals_above("*", {})
    (['WA', '*'], [])
    """
    return [] if code == TOTAL else [*ancestors(code, regions), TOTAL]


def series_holds(whole: SeriesKey, part: SeriesKey, regions: Mapping[str, Region]) -> bool:
    """Return whether every case of the series `part` also counts in the series `whole`. A series holds itself."""
    return (
        whole.condition == part.condition
        and whole.region in (part.region, *totals_above(part.region, regions))
        and all(wide in (TOTAL, narrow) for wide, narrow in zip(whole.strata, part.strata, strict=True))
    )


def places_holding(place: Place) -> list[Place]:
    """Return the place itself, and then every total that is made by putting `*` for some of its values."""
    return list(dict.fromkeys(product(*((value, TOTAL) for value in place))))


class Population:
    """The number of people by place and period, for the methods that watch rates.

    A total that is not given is the sum of its finest given parts, and a parent that is not given is the sum of its
    children. Where regions have parents, `*` is the sum of those at the top.
    """

    def __init__(self, given: Mapping[Place, Census], regions: Mapping[str, Region] | None = None) -> None:
        self.given = given
        parts: dict[Place, list[Place]] = {}
        for place in given:
            for total in places_holding(place):
                parts.setdefault(total, []).append(place)
        self._periods = np.array(sorted({ALWAYS}.union(*given.values())), dtype=np.int64)
        sums = _sums_by_level(parts, regions or {})
        self._column = {place: column for column, place in enumerate(parts | sums)}
        # The extra last column stays NaN, for the places of which nothing is known.
        self._people = np.full((len(self._periods), len(self._column) + 1), np.nan)
        for place, census in given.items():
            for period, people in sorted(census.items()):
                self._people[np.searchsorted(self._periods, period) :, self._column[place]] = people
        for total in parts.keys() - given.keys():
            finest = min(part.count(TOTAL) for part in parts[total])
            summed = sorted(part for part in parts[total] if part.count(TOTAL) == finest)
            self._people[:, self._column[total]] = self._people[:, [self._column[p] for p in summed]].sum(axis=1)
        for total, summed in sums.items():
            own = self._people[:, self._column[total]]
            # The loop above summed a `*` over every level, which counts people twice, so it is replaced here.
            lacking = np.isnan(own) | (total[0] == TOTAL and total not in given)
            own[lacking] = self._people[:, [self._column.get(p, -1) for p in summed]].sum(axis=1)[lacking]

    def columns(self, series: Sequence[SeriesKey]) -> NDArray[np.int64]:
        """Return the column of each series, to pass to `at`. A caller looks these up once and keeps them."""
        if not self._column:
            return np.full(len(series), -1)
        return np.array([self._column.get((key.region, *key.strata), -1) for key in series], dtype=np.int64)

    def at(self, periods: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the populations, with one row a period and one column a series. NaN means that it is not known."""
        return self._people[np.ix_(np.searchsorted(self._periods, periods, side="right") - 1, columns)]


def _sums_by_level(known: Iterable[Place], regions: Mapping[str, Region]) -> dict[Place, list[Place]]:
    """Return the places that make up each place of a parent or of `*`. Children come before their parents."""
    children: dict[str, list[str]] = {}
    for code, region in sorted(regions.items()):
        if region.parent is not None:
            children.setdefault(region.parent, []).append(code)
    if not children:
        return {}
    groups: dict[str, set[Place]] = {}  # For each region, these values of the strata have a population.
    for place in known:
        groups.setdefault(place[0], set()).add(place[1:])
    children[TOTAL] = sorted({[code, *ancestors(code, regions)][-1] for code in groups} - {TOTAL})
    sums = {}
    for parent in sorted(children, key=lambda code: (code == TOTAL, -len(ancestors(code, regions)))):
        for group in sorted({group for child in children[parent] for group in groups.get(child, ())}):
            groups.setdefault(parent, set()).add(group)
            sums[(parent, *group)] = [(child, *group) for child in children[parent]]
    return sums
