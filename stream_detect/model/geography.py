"""Regions, and the people who live in them."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from stream_detect.model.series import TOTAL, SeriesKey

Place = tuple[str, ...]  # a region, then the values of the strata
Census = dict[int, float]  # a population by the period from which it applies

ALWAYS = 0  # a period before all others


class Region(Struct, frozen=True):
    name: str | None = None
    population: float | None = None
    neighbours: tuple[str, ...] = ()
    neighbour_weights: tuple[float, ...] = ()  # one for each neighbour; with none, each weighs 1
    parent: str | None = None  # the region that this one is a part of


def places_holding(place: Place) -> list[Place]:
    """The place itself, then every total that it is a part of."""
    return list(dict.fromkeys(product(*((value, TOTAL) for value in place))))


class Population:
    """People by place and period. A total that is not given is the sum of its finest given parts."""

    def __init__(self, given: Mapping[Place, Census]) -> None:
        self.given = given
        parts: dict[Place, list[Place]] = {}
        for place in given:
            for total in places_holding(place):
                parts.setdefault(total, []).append(place)
        self._periods = np.array(sorted({ALWAYS}.union(*given.values())), dtype=np.int64)
        self._column = {place: column for column, place in enumerate(parts)}
        # The extra last column stays NaN, for the places of which nothing is known.
        self._people = np.full((len(self._periods), len(parts) + 1), np.nan)
        for place, census in given.items():
            for period, people in sorted(census.items()):
                self._people[np.searchsorted(self._periods, period) :, self._column[place]] = people
        for total in parts.keys() - given.keys():
            finest = min(part.count(TOTAL) for part in parts[total])
            summed = sorted(part for part in parts[total] if part.count(TOTAL) == finest)
            self._people[:, self._column[total]] = self._people[:, [self._column[p] for p in summed]].sum(axis=1)

    def columns(self, series: Sequence[SeriesKey]) -> NDArray[np.int64]:
        """Where `at` finds these series."""
        return np.array([self._column.get((key.region, *key.strata), -1) for key in series], dtype=np.int64)

    def at(self, periods: NDArray[np.int64], columns: NDArray[np.int64]) -> NDArray[np.float64]:
        """One row a period, one column a series; NaN where the population is not known."""
        return self._people[np.ix_(np.searchsorted(self._periods, periods, side="right") - 1, columns)]
