"""One scan of one map: find the clusters, and test them against random replications."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.numerics.chunks import threads_for
from stream_detect.methods.scan.cylinders import TIE, best_zones, raise_maxima, zone_sizes
from stream_detect.methods.scan.null_models import NullModel
from stream_detect.methods.scan.p_values import PValueRule, PValues, early_stop, p_values
from stream_detect.methods.scan.zones import Zones

SecondaryRule = Literal["disjoint", "centre_outside"]

MAX_CASES = 2**24  # The replications are added up in single precision, which is exact up to here.

_SIDE_BY_SIDE = 128  # So many replications are searched together, from one seed.
_WORTH_A_THREAD = 20_000  # So many cylinders take about a millisecond.


class Cylinder(NamedTuple):
    """A zone with a window. `regions` starts at the centre, and `window` is the number of periods up to the latest."""

    centre: int
    regions: Ints
    window: int
    statistic: float


@dataclass(frozen=True)
class Search:
    """The cylinders that one scan tries, both on the data and on each replication.

    Attributes:
        windows: The lengths of the windows, in periods.
        max_share: No zone may hold more than this share of the expected cases of the whole study period.
    """

    model: NullModel
    zones: Zones
    windows: range
    max_share: float

    @cached_property
    def _sizes(self) -> Ints:
        expected = self.model.expected.sum(axis=0)
        return zone_sizes(*self.zones, expected, self.max_share * expected.sum() * (1 + 1e-12))

    @cached_property
    def _expected_in_windows(self) -> Floats:
        return self.model.expected[::-1][: self.windows[-1]].cumsum(axis=0)

    def clusters(self, secondary: SecondaryRule) -> Iterator[Cylinder]:
        """Yield the most likely cluster, and then each next one that the rule lets stand beside those before it."""
        covered = np.zeros(len(self._sizes), dtype=bool)
        centres = np.zeros(len(self._sizes), dtype=bool)
        for cylinder in self._best_of_each_centre():
            if secondary == "disjoint":
                overlaps = covered[cylinder.regions].any()
            else:
                overlaps = covered[cylinder.centre] or centres[cylinder.regions].any()
            if not overlaps:
                covered[cylinder.regions] = centres[cylinder.centre] = True
                yield cylinder

    def _best_of_each_centre(self) -> Iterator[Cylinder]:
        """Yield them by their statistic. Of equal ones, the smaller zone comes first, and then the earlier centre."""
        best = np.zeros(len(self._sizes))
        size, window = np.zeros((2, len(best)), dtype=np.int64)
        for length in self.windows:
            cases, expected = self.model.cases[-length:].sum(axis=0), self._expected_in_windows[length - 1]
            value, its_size = best_zones(*self.zones[:2], self._sizes, cases, expected, self.model.total(length))
            better = (value > best + TIE) | ((value > best - TIE) & (its_size < size))
            best[better], size[better], window[better] = value[better], its_size[better], length
        order = np.argsort(-best, kind="stable")[: np.count_nonzero(best)]
        place = np.cumsum(np.diff(best[order], prepend=np.inf) < -TIE)
        for centre in order[np.lexsort((order, size[order], place))].tolist():
            regions = self.zones.nearest[centre, : size[centre]].astype(np.int64)
            yield Cylinder(centre, regions, int(window[centre]), float(best[centre]))

    def null_maxima(self, replications: int, seed: Sequence[int], stop_for: float | None = None) -> tuple[Floats, bool]:
        """Return the largest statistic of each replication, and whether they were stopped early.

        The result depends on the seed alone, and not on the number of threads, which `NUMBA_NUM_THREADS` limits.

        Args:
            stop_for: The most likely cluster's statistic. If it is given, the replications stop once it is ordinary.
        """
        groups = range(-(-replications // _SIDE_BY_SIDE))
        cylinders = int(self._sizes.sum()) * len(self.windows)
        threads = threads_for(min(len(groups), cylinders // _WORTH_A_THREAD))
        at_once, maxima = len(groups) if stop_for is None else threads, np.empty(0)
        with ThreadPoolExecutor(threads, thread_name_prefix="scan") as pool:
            run = pool.map if threads > 1 else map
            for first in groups[::at_once]:
                seeds = [[*seed, group] for group in groups[first : first + at_once]]
                maxima = np.concatenate([maxima, *run(self._maxima_of_group, seeds)])[:replications]
                if stop_for is not None and (needed := early_stop(maxima, stop_for)):
                    return maxima[:needed], True
        return maxima, False

    def _maxima_of_group(self, seed: Sequence[int]) -> Floats:
        maxima = np.zeros(_SIDE_BY_SIDE)
        cases = np.zeros((len(self._sizes), _SIDE_BY_SIDE), dtype=np.float32)
        periods = self.model.replicate(np.random.default_rng(seed), _SIDE_BY_SIDE, self.windows[-1])
        for length, expected in enumerate(self._expected_in_windows, 1):
            cases += next(periods)
            if length in self.windows:
                raise_maxima(*self.zones[:2], self._sizes, cases, expected, self.model.total(length), maxima)
        return maxima


def find_clusters(
    search: Search, secondary: SecondaryRule, replications: int, rule: PValueRule, seed: Sequence[int]
) -> Iterator[tuple[Cylinder, PValues]]:
    """Yield the clusters with their p-values, the most likely first. There is none if no cylinder has an excess.

    Every cluster is tested against the same maxima, so the p-values of the secondary ones err on the high side.
    """
    maxima = None
    for cylinder in search.clusters(secondary):
        if maxima is None:
            maxima, stopped = search.null_maxima(replications, seed, cylinder.statistic if rule == "default" else None)
        yield cylinder, p_values(cylinder.statistic, maxima, rule, stopped)
