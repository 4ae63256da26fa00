"""Where the cases would be expected if there were no cluster, and random data sets that follow that expectation.

A table of cases has one row for each period, the latest last, then one column for each region, then one layer for each
stratum. A count that is missing is NaN. Such a cell is never taken as a zero: it has no cases and no expected count,
both in the data and in the replications.
"""

from __future__ import annotations  # This spares a run without the scan the import of numpy.random.

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from stream_detect.methods.base import Flags, Floats, Ints
from stream_detect.methods.numerics.compiled import kernel
from stream_detect.methods.scan.cylinders import Singles

_LISTED_CASES_IN_A_CELL = 20  # With more, drawing whole counts is quicker than shuffling single cases.
_MOST_LISTED_CASES = 500_000  # Shuffling more single cases than this would take too much memory.
_FITTING_ROUNDS = 30


class NullModel(ABC):
    """What the scan compares the cases with.

    Attributes:
        cases: The known cases by period and region, summed over the strata.
        expected: The expected counts by period and region.
        known: Whether each period's and region's count is known.
    """

    cases: Floats
    expected: Floats
    known: Flags

    def total(self, window: int) -> float:
        """Return the number of cases that a cylinder of so many periods is compared with."""
        return float(self.cases.sum())

    @abstractmethod
    def replicate(self, random: np.random.Generator, replications: int, periods: int) -> Iterator[Singles]:
        """Yield random counts by region and replication for the last so many periods, the latest first."""


class PermutationModel(NullModel):
    """Each case keeps its region, and the periods are shuffled among the cases of a stratum. It needs no population.

    A shuffle needs a full table. So a missing cell is first given a random count near what its period and its region
    lead one to expect. That count enters only the totals of the period and the region, never a cylinder.

    Args:
        cycle: With 7, days are shuffled only among the days of the same weekday. With 1, any two periods may swap.
    """

    def __init__(self, cases: Floats, cycle: int, random: np.random.Generator) -> None:
        self.known = ~np.isnan(cases.sum(axis=2))
        self.cases = np.where(self.known, cases.sum(axis=2), 0.0)
        self.expected = np.zeros(self.cases.shape)
        self._cycle = cycle
        self._by_period = np.zeros((len(cases), cases.shape[2]), dtype=np.int64)
        self._by_region = np.zeros((cycle, cases.shape[2], cases.shape[1]), dtype=np.int64)
        for day in range(cycle):
            table = _filled(cases[day::cycle], self.known[day::cycle], random)
            by_period, by_region = table.sum(axis=1), table.sum(axis=0).T
            self._by_period[day::cycle], self._by_region[day] = by_period, by_region
            self.expected[day::cycle] = np.einsum("ts,si->ti", by_period / by_period.sum(axis=0).clip(1), by_region)
        self.expected *= self.known

    def total(self, window: int) -> float:
        return float(self._by_period.sum())

    def replicate(self, random: np.random.Generator, replications: int, periods: int) -> Iterator[Singles]:
        latest, strata = np.arange(len(self.cases))[::-1][:periods], {}
        for day, stratum in np.ndindex(self._by_region.shape[:2]):
            numbers = self._by_period[latest[latest % self._cycle == day], stratum]
            by_region = self._by_region[day, stratum]
            if needed := int(numbers.sum()):
                most = min(_LISTED_CASES_IN_A_CELL * len(numbers) * len(by_region), _MOST_LISTED_CASES)
                cases = _ListedCases if needed <= most else _CountedCases
                strata[day, stratum] = cases(by_region, needed, random, replications)
        for period in latest.tolist():
            counts = np.zeros((self.cases.shape[1], replications), dtype=np.float32)
            for stratum in np.flatnonzero(self._by_period[period]).tolist():
                strata[period % self._cycle, stratum].draw(int(self._by_period[period, stratum]), counts)
            counts[~self.known[period]] = 0
            yield counts


class PoissonModel(NullModel):
    """Cases fall on regions and periods in proportion to their person-time, at one rate for each stratum.

    Args:
        person_time: A table like that of the cases.
        cycle: With 7, each weekday has rates of its own.
    """

    def __init__(self, cases: Floats, person_time: Floats, cycle: int) -> None:
        self.known = ~np.isnan(cases.sum(axis=2))
        cases, person_time = (np.where(self.known[:, :, None], table, 0.0) for table in (cases, person_time))
        self.cases = cases.sum(axis=2)
        self.expected = np.zeros(self.cases.shape)
        for day in range(cycle):
            exposure = person_time[day::cycle].sum(axis=(0, 1))
            rates = cases[day::cycle].sum(axis=(0, 1)) / np.where(exposure > 0, exposure, 1.0)
            self.expected[day::cycle] = np.einsum("tis,s->ti", person_time[day::cycle], rates)

    def replicate(self, random: np.random.Generator, replications: int, periods: int) -> Iterator[Singles]:
        for expected, totals in zip(
            self.expected[::-1], self._period_totals(random, replications)[:periods], strict=False
        ):
            counts = np.zeros((len(expected), replications), dtype=np.float32)
            if (possible := np.flatnonzero(expected)).size:
                counts[possible] = random.multinomial(totals, expected[possible] / expected.sum()).T
            yield counts

    def _period_totals(self, random: np.random.Generator, replications: int) -> Ints:
        """Return the cases of each period, the latest first, with one column for each replication."""
        shares = self.expected.sum(axis=1)[::-1] / self.expected.sum()
        return random.multinomial(int(self.cases.sum()), shares, size=replications).T


class TimeAdjustedPoissonModel(PoissonModel):
    """Each period keeps its number of cases, so a season or a trend that the whole map shares is no cluster.

    The strata's rates are those of the whole study period, as in SaTScan, and one factor then scales each period.
    """

    def __init__(self, cases: Floats, person_time: Floats) -> None:
        super().__init__(cases, person_time, cycle=1)
        self.expected *= (self.cases.sum(axis=1) / self.expected.sum(axis=1).clip(1e-300))[:, None]

    def total(self, window: int) -> float:
        return float(self.cases[-window:].sum())

    def _period_totals(self, random: np.random.Generator, replications: int) -> Ints:
        return np.repeat(self.cases.sum(axis=1)[::-1, None], replications, axis=1).astype(np.int64)


def _filled(cases: Floats, known: Flags, random: np.random.Generator) -> Floats:
    """Return the table with a whole number in each missing cell.

    The number is a period's factor times a region's factor, fitted to the known cells by iterative proportional
    fitting. It is rounded up or down at random, since ordinary rounding would make a sparse table's gaps all zeros.
    """
    if known.all():
        return cases
    given, weights = np.where(known[:, :, None], cases, 0.0), known.astype(np.float64)
    by_period, by_region = given.sum(axis=1), given.sum(axis=0)
    of_region = np.ones(by_region.shape)
    for _ in range(_FITTING_ROUNDS):
        of_period = by_period / np.einsum("ti,is->ts", weights, of_region).clip(1e-12)
        of_region = by_region / np.einsum("ti,ts->is", weights, of_period).clip(1e-12)
    periods, regions = np.nonzero(~known)
    fitted = of_period[periods] * of_region[regions]
    given[periods, regions] = np.floor(fitted + random.random(fitted.shape))
    return given


class _ListedCases:
    """One stratum's cases as a list of their regions, from which each replication draws without replacement.

    Args:
        needed: The number of cases that all calls of `draw` will take together.
    """

    def __init__(self, by_region: Ints, needed: int, random: np.random.Generator, replications: int) -> None:
        regions = np.repeat(np.arange(len(by_region), dtype=np.uint16), by_region)
        self._drawn = np.empty((needed, replications), dtype=np.uint16)
        _shuffle(regions, random, self._drawn)

    def draw(self, number: int, counts: Singles) -> None:
        """Add so many more cases to the counts, which have a row for each region and a column for each replication."""
        _add_cases(self._drawn[:number], counts)
        self._drawn = self._drawn[number:]


@kernel
def _shuffle(regions: NDArray[np.uint16], random: np.random.Generator, drawn: NDArray[np.uint16]) -> None:
    """Fill each column of `drawn` with the first steps of a Fisher-Yates shuffle. Any order will do to start from."""
    for lane in range(drawn.shape[1]):
        for step in range(len(drawn)):
            chosen = step + int(random.random() * (len(regions) - step))
            regions[step], regions[chosen] = regions[chosen], regions[step]
        drawn[:, lane] = regions[: len(drawn)]


@kernel
def _add_cases(regions: NDArray[np.uint16], counts: Singles) -> None:
    for case in range(len(regions)):
        for lane in range(regions.shape[1]):
            counts[regions[case, lane], lane] += 1


class _CountedCases:
    """One stratum's cases as a count for each region. It draws like `_ListedCases`, at a cost that does not grow."""

    def __init__(self, by_region: Ints, needed: int, random: np.random.Generator, replications: int) -> None:
        self._left, self._random = np.tile(by_region, (replications, 1)), random

    def draw(self, number: int, counts: Singles) -> None:
        for lane, left in enumerate(self._left):
            taken = self._random.multivariate_hypergeometric(left, number)
            left -= taken
            counts[:, lane] += taken
