"""Keep a known local outbreak from hiding a new one elsewhere.

An outbreak in one district also raises the totals of its state and of the country. If those totals linked alarms as
other regions do, a second outbreak elsewhere would join the first episode, and nobody would be paged. So once people
know of an episode, nothing joins it by way of the totals that it has raised.
"""

from collections.abc import Collection, Mapping, Sequence

from stream_detect.model.geography import Region, totals_above
from stream_detect.monitor.episodes.grouping import AlarmGroup, RegionLinks, sorted_groups
from stream_detect.monitor.episodes.summary import AlarmSummary

_FOCUS_SHARE = 0.8


def totals_above_focus(summary: AlarmSummary, regions: Mapping[str, Region]) -> list[str]:
    """Return the totals that an episode raises merely because it lies within them.

    They are those above its *focus*, which is the smallest region with at least 0.8 of its strongest evidence.
    """
    least = _FOCUS_SHARE * max(member.evidence for member in summary.members)
    chains = (totals_above(member.region, regions) for member in summary.members if member.evidence >= least)
    return max(sorted(chains), key=len)


def group_around_known_outbreaks(
    links: RegionLinks,
    episodes: Sequence[Collection[str]],
    raised_totals: Mapping[int, Collection[str]],
    excess: Mapping[str, float],
) -> list[AlarmGroup]:
    """Group one condition's alarms as `RegionLinks.groups` does, but link nothing to an episode through its totals.

    An alarm on such a total stays with the known episode. But if other regions make half of its excess, it goes into
    no episode, because it would lend the evidence of the known outbreak to them.

    Args:
        links: Which regions touch.
        episodes: For each open episode, the regions in which it has had alarms lately.
        raised_totals: For the index of each episode that people know of, its `totals_above_focus`.
        excess: The excess cases of each region that is now in alarm.
    """
    if not (totals := {total for each in raised_totals.values() for total in each}):
        return links.groups(episodes, excess)

    # 1. Leave the totals out, and see which alarms join the known episodes all the same.
    local = links.groups([set(regions) - totals for regions in episodes], excess.keys() - totals)
    known = [group for group in local if not raised_totals.keys().isdisjoint(group.episodes)]
    taken = {number for group in known for number in group.episodes}
    known += [AlarmGroup([number], set()) for number in raised_totals if number not in taken]
    rest = excess.keys() - totals.union(*(group.regions for group in known))

    def excess_within(regions: Collection[str], total: str) -> float:
        """Return the excess of those of the regions that lie within the total, with no case counted twice."""
        inside = {region for region in regions if total in totals_above(region, links.regions)} - totals
        parents = (totals_above(region, links.regions) for region in inside)
        return sum(excess[part] for part in inside.difference(*parents))

    # 2. Give each total in alarm to the known episode that explains most of it. If that explains under half, the total
    # can still link the other alarms to each other.
    linking = set()
    for total in sorted(totals & excess.keys()):
        holders = (group for group in known if any(total in raised_totals.get(at, ()) for at in group.episodes))
        owner = max(holders, key=lambda group: excess_within(group.regions, total))
        own, others = excess_within(owner.regions, total), excess_within(excess.keys() - owner.regions, total)
        if own < excess[total] / 2:
            linking.add(total)
        if not others or others < excess[total] / 2:
            owner.regions.add(total)

    # 3. Group the remaining alarms with the remaining episodes.
    free = [() if number in taken or number in raised_totals else regions for number, regions in enumerate(episodes)]
    new = (AlarmGroup(group.episodes, group.regions - linking) for group in links.groups(free, rest | linking))
    return sorted_groups([*known, *new])
