"""Which alarms belong together: those in the same, neighbouring or nested regions, whatever their strata."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from stream_detect.model.geography import Region
from stream_detect.model.series import TOTAL


class Group(NamedTuple):
    episodes: list[int]  # by their place
    regions: set[str]  # now in alarm


class Links:
    def __init__(self, regions: Mapping[str, Region]) -> None:
        self._regions = regions
        self._neighbours = {code: set(region.neighbours) for code, region in regions.items()}
        for code, region in regions.items():
            for neighbour in region.neighbours:
                self._neighbours.setdefault(neighbour, set()).add(code)

    def above(self, region: str) -> list[str]:
        """The regions that hold this one, from the nearest to `*`."""
        chain = []
        while region != TOTAL:
            known = self._regions.get(region)
            chain.append(region := (known and known.parent) or TOTAL)
        return chain

    def groups(self, episodes: Sequence[Collection[str]], alarmed: Collection[str]) -> list[Group]:
        """Given each episode's recent regions, and the regions now in alarm.

        Two episodes come together only through an alarm that touches both.
        """
        held_by: dict[str, list[int | str]] = {region: [region] for region in alarmed}
        for number, regions in enumerate(episodes):
            for region in regions:
                held_by.setdefault(region, []).append(number)
        sets = DisjointSet([*sorted(alarmed), *range(len(episodes))])
        for region in alarmed:
            for near in (region, *self._neighbours.get(region, ()), *self.above(region)):
                for other in held_by.get(near, ()):
                    sets.merge(region, other)
        for number, regions in enumerate(episodes):
            for whole in {whole for region in regions for whole in self.above(region) if whole in alarmed}:
                sets.merge(whole, number)
        groups = (
            Group(
                sorted(item for item in each if isinstance(item, int)), {item for item in each if isinstance(item, str)}
            )
            for each in sets.subsets()
        )
        return sorted((group for group in groups if group.regions), key=lambda group: min(group.regions))
