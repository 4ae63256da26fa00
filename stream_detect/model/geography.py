"""Regions, and the people who live in them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from stream_detect.model.series import TOTAL, SeriesKey

Place = tuple[str, ...]  # a region, then the values of the strata
Census = dict[int, float]  # a population by the period from which it applies

ALWAYS = 0  # a period before all others
MAX_LEVELS = 8


class Region(Struct, frozen=True):
    name: str | None = None
    population: float | None = None
    neighbours: tuple[str, ...] = ()
    neighbour_weights: tuple[float, ...] = ()  # one for each neighbour; with none, each weighs 1
    parent: str | None = None  # the region that this one is a part of


def ancestors(code: str, regions: Mapping[str, Region]) -> list[str]:
    """The regions that this one is a part of, nearest first."""
    found = []
    while (region := regions.get(code)) and region.parent is not None:
        found.append(code := region.parent)
    return found


def places_holding(place: Place) -> list[Place]:
    """The place itself, then every total that it is a part of."""
    return list(dict.fromkeys(product(*((value, TOTAL) for value in place))))


class Population:
    """People by place and period.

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
            # As it stands, a `*` that is not given holds the people of every level.
            lacking = np.isnan(own) | (total[0] == TOTAL and total not in given)
            own[lacking] = self._people[:, [self._column.get(p, -1) for p in summed]].sum(axis=1)[lacking]

    def columns(self, series: Sequence[SeriesKey]) -> NDArray[np.int64]:
        """Where `at` finds these series."""
        return np.array([self._column.get((key.region, *key.strata), -1) for key in series], dtype=np.int64)

    def at(self, periods: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[np.float64]:
        """One row a period, one column a series; NaN where the population is not known."""
        return self._people[np.ix_(np.searchsorted(self._periods, periods, side="right") - 1, columns)]


def _sums_by_level(known: Iterable[Place], regions: Mapping[str, Region]) -> dict[Place, list[Place]]:
    """What each place of a parent, or of `*`, is the sum of. Children come before their parents."""
    children: dict[str, list[str]] = {}
    for code, region in sorted(regions.items()):
        if region.parent is not None:
            children.setdefault(region.parent, []).append(code)
    if not children:
        return {}
    groups: dict[str, set[Place]] = {}  # by region: the values of the strata that it has a figure for
    for place in known:
        groups.setdefault(place[0], set()).add(place[1:])
    children[TOTAL] = sorted({[code, *ancestors(code, regions)][-1] for code in groups} - {TOTAL})
    sums = {}
    for parent in sorted(children, key=lambda code: (code == TOTAL, -len(ancestors(code, regions)))):
        for group in sorted({group for child in children[parent] for group in groups.get(child, ())}):
            groups.setdefault(parent, set()).add(group)
            sums[(parent, *group)] = [(child, *group) for child in children[parent]]
    return sums
