"""Group the alarms that belong together: those in the same, neighbouring or nested regions, whatever their strata."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from stream_detect.model.geography import Region, totals_above


class AlarmGroup(NamedTuple):
    """Some regions that are now in alarm, and the indices of the open episodes that they belong with."""

    episodes: list[int]
    regions: set[str]


class RegionLinks:
    """Knows which regions touch. Two regions are neighbours if either of them lists the other."""

    def __init__(self, regions: Mapping[str, Region]) -> None:
        self.regions = regions
        self._neighbours = {code: set(region.neighbours) for code, region in regions.items()}
        for code, region in regions.items():
            for neighbour in region.neighbours:
                self._neighbours.setdefault(neighbour, set()).add(code)

    def joining(self, zones: Iterable[Sequence[str]]) -> "RegionLinks":
        """Return a copy in which the regions of each of these zones also touch, as those of one cluster do."""
        links = copy(self)
        links._neighbours = dict(self._neighbours)
        for zone in zones:
            for region in zone:
                links._neighbours[region] = links._neighbours.get(region, set()) | {zone[0]}
        return links

    def groups(self, episodes: Sequence[Collection[str]], alarmed: Collection[str]) -> list[AlarmGroup]:
        """Return the groups of one condition's alarms. Two episodes come together only if an alarm touches both.

        Args:
            episodes: For each open episode, the regions in which it has had alarms lately.
            alarmed: The regions that are now in alarm.
        """
        held_by: dict[str, list[int | str]] = {region: [region] for region in alarmed}
        for number, regions in enumerate(episodes):
            for region in regions:
                held_by.setdefault(region, []).append(number)
        numbers = set(range(len(episodes)))
        sets: DisjointSet[Any] = DisjointSet([*sorted(alarmed), *numbers])
        for region in alarmed:
            for near in (region, *self._neighbours.get(region, ()), *totals_above(region, self.regions)):
                for other in held_by.get(near, ()):
                    sets.merge(region, other)
        for number, regions in enumerate(episodes):
            for total in {total for region in regions for total in totals_above(region, self.regions)}:
                if total in alarmed:
                    sets.merge(total, number)
        return sorted_groups(AlarmGroup(sorted(subset & numbers), subset - numbers) for subset in sets.subsets())


def sorted_groups(groups: Iterable[AlarmGroup]) -> list[AlarmGroup]:
    """Return the groups that have a region in alarm, in an order that is the same on every run."""
    return sorted((group for group in groups if group.regions), key=lambda group: min(group.regions))
