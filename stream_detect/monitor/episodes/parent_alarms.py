"""Keeping a known local outbreak from drawing in another elsewhere, through the totals that both lift."""

from collections.abc import Collection, Mapping, Sequence

from stream_detect.monitor.episodes.links import Group, Links
from stream_detect.monitor.episodes.summary import AlarmSummary

_FOCUS = 0.8  # of the strongest evidence


def echoes_of(summary: AlarmSummary, links: Links) -> list[str]:
    """The totals above the episode's *focus*: the smallest region whose evidence is about the strongest."""
    strongest = max(member.evidence for member in summary.members)
    chains = (links.above(member.region) for member in summary.members if member.evidence >= _FOCUS * strongest)
    return max(sorted(chains), key=len)


def groups_apart(
    links: Links,
    episodes: Sequence[Collection[str]],
    echoes: Mapping[int, Collection[str]],
    excess: Mapping[str, float],
) -> list[Group]:
    """As `Links.groups` of the regions in `excess`, but nothing joins an episode by way of its `echoes`.

    An echo's own alarm stays with its episode. If other regions make half of its excess, it is in no episode, as it
    would lend them the known outbreak's evidence.
    """
    if not (totals := {total for each in echoes.values() for total in each}):
        return links.groups(episodes, excess)
    local = links.groups([set(regions) - totals for regions in episodes], excess.keys() - totals)
    known = [group for group in local if not echoes.keys().isdisjoint(group.episodes)]
    taken = {number for group in known for number in group.episodes}
    known += [Group([number], set()) for number in echoes if number not in taken]
    rest = excess.keys() - totals.union(*(group.regions for group in known))

    def within(regions: Collection[str], total: str) -> float:
        inside = {region for region in regions if total in links.above(region)} - totals
        return sum(excess[part] for part in inside.difference(*map(links.above, inside)))

    bridges = set()
    for total in sorted(totals & excess.keys()):
        holders = (group for group in known if any(total in echoes.get(number, ()) for number in group.episodes))
        owner = max(holders, key=lambda group: within(group.regions, total))
        own, others = within(owner.regions, total), within(excess.keys() - owner.regions, total)
        if own < excess[total] / 2:
            bridges.add(total)
        if not others or others < excess[total] / 2:
            owner.regions.add(total)
    free = [() if number in taken or number in echoes else regions for number, regions in enumerate(episodes)]
    found = [*known, *(Group(group.episodes, group.regions - bridges) for group in links.groups(free, rest | bridges))]
    return sorted((group for group in found if group.regions), key=lambda group: min(group.regions))
