"""The days that each region's people lived in each period, by which the Poisson models share the cases out."""

from collections.abc import Mapping, Sequence

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.model.geography import Census, Place, Population, Region
from stream_detect.model.series import SeriesKey


class PersonTime:
    """A population changes linearly between two censuses. It is constant before the first and after the last.

    Args:
        censuses: Each place's population, by the day on which it was counted.
        regions: The regions, whose parents say how places add up.

    >>> person_time = PersonTime({("north",): {10: 100, 20: 200}}, {})
    >>> person_time.of([SeriesKey("flu", "north")], np.array([0, 10, 30])).tolist()
    [[1000.0], [3500.0]]
    """

    def __init__(self, censuses: Mapping[Place, Census], regions: Mapping[str, Region]) -> None:
        days = sorted({day for census in censuses.values() for day in census})
        self._days = np.array(days, dtype=np.int64)
        # Every place gets a figure for every census day, so that totals can be summed day by day.
        on_all_days = {}
        for place, census in censuses.items():
            people = np.interp(days, sorted(census), [census[day] for day in sorted(census)])
            on_all_days[place] = dict(zip(days, people.tolist(), strict=True))
        self._population = Population(on_all_days, regions)

    def of(self, series: Sequence[SeriesKey], edges: Ints) -> Floats:
        """Return the person-days, with a row for each period and a column for each series. NaN means unknown.

        Args:
            edges: The first day of each period, followed by the day after the last period.
        """
        steps = np.union1d(edges, self._days.clip(edges[0], edges[-1]))
        census = np.interp(steps, self._days, np.arange(len(self._days)))
        before, after = (
            self._population.at(self._days[index.astype(np.int64)], self._population.columns(series))
            for index in (np.floor(census), np.ceil(census))
        )
        people = before + (after - before) * (census % 1)[:, None]
        lived = np.diff(steps)[:, None] * (people[:-1] + people[1:]) / 2
        return np.add.reduceat(lived, np.searchsorted(steps, edges[:-1]), axis=0)
