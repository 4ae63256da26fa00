"""Decide which open episodes a group of signals belongs with.

Joining an episode that has paged wakes nobody. So a group that stands out joins such an episode only if it is plainly
the same outbreak, and no episode, however wide, hides a new local one.
"""

from collections.abc import Sequence, Set
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from stream_detect.methods.pooled.options import STANDS_OUT
from stream_detect.model.geography import ancestors
from stream_detect.model.series import TOTAL
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.grouping import AlarmGroup
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.signals import PeriodSignals

# Two places are about one outbreak only if neither has over this many times as many regions as the other.
_MOST_TIMES_AS_WIDE = 4
_SCATTERED_PLACES = 3
_PLACES_REMEMBERED = 4096
_WEEKS_BEFORE_A_SEASON = 6  # A total that has been in alarm for longer than this is not the start of the season.


class _Reach(NamedTuple):
    """Where an episode has been lately, and so which groups it can take in.

    Attributes:
        regions: The regions of its place.
        stands_out: Its place has risen far more than the rest of the map.
        is_known: People were paged for it in an earlier period, or have given their verdict.
        is_spreading: Its last alarm is at most a week old.
        parts: If it is an outbreak that has paged, all regions that have lately been in alarm in it.
        paged: The period in which it paged.
        takes_a_season: It is a season, or is new enough to be the start of one.
        may_widen: It paged at most a week ago, and has already put the total of the whole map in alarm.
        is_early: It has only early alarms so far.
    """

    regions: frozenset[str]
    stands_out: bool
    is_known: bool = False
    is_spreading: bool = True
    parts: Set[str] = frozenset()
    paged: int = 0
    takes_a_season: bool = True
    may_widen: bool = False
    is_early: bool = False


@dataclass(eq=False)
class _Draft:
    """An episode as it will be after this close: the open episodes that it is made of, and the groups that it gains.

    `surroundings` holds every region in or next to one of its `reaches`, and the `parts` of its episodes.
    """

    records: list[EpisodeRecord]
    groups: list[AlarmGroup]
    reaches: list[_Reach] = field(default_factory=list)
    surroundings: set[str] = field(default_factory=set)

    @property
    def stands_out(self) -> bool:
        return any(reach.stands_out for reach in self.reaches)

    @property
    def is_whole(self) -> bool:
        return any(TOTAL in reach.regions for reach in self.reaches)

    @property
    def is_known(self) -> bool:
        return any(reach.is_known for reach in self.reaches)


class EpisodeLinks:
    """Assigns groups to episodes by their regions. Two regions are neighbours if either lists the other."""

    def __init__(self, settings: ResolvedSettings, quiet_periods: int) -> None:
        regions, self._quiet_periods = settings.regions, quiet_periods
        self._week = 7 // settings.calendar.period_days
        self._neighbours = {code: set(region.neighbours) for code, region in regions.items()}
        self._parts: dict[str, set[str]] = {}
        for code, region in regions.items():
            for neighbour in region.neighbours:
                self._neighbours.setdefault(neighbour, set()).add(code)
            for total in ancestors(code, regions):
                self._parts.setdefault(total, set()).add(code)
        # Each group is held against each place of each episode, so the same places come up many times.
        self._area, self._widened = map(lru_cache(_PLACES_REMEMBERED), (self._with_parts, self._with_neighbours))

    def assign(
        self, groups: Sequence[AlarmGroup], records: Sequence[EpisodeRecord], period_signals: PeriodSignals
    ) -> list[tuple[list[EpisodeRecord], list[AlarmGroup]]]:
        """Return the groups of one condition that go into each episode, with the open episodes that they join.

        If there is no such episode, the groups open one. If there are several, they merge.
        """
        drafts = [_Draft([record], []) for record in records]
        for draft, record in zip(drafts, records, strict=True):
            self._extend(draft, self._reaches(record, period_signals.period))
        for group in groups:
            near = self._near(group, drafts)
            touched = [draft for draft in near if any(self._belongs(group, reach) for reach in draft.reaches)]
            if TOTAL not in group.excess:  # A local episode stays apart from that of the whole map.
                touched = [draft for draft in touched if not draft.is_whole] or touched
            # A weak alarm is no reason to think that a strong outbreak and another episode are one.
            if not group.stands_out and any(draft.stands_out for draft in touched):
                touched = [max(touched, key=lambda draft: (draft.stands_out, draft.is_known))]
            joined = _join([_Draft([], [group]), *touched])
            drafts = [draft for draft in drafts if draft not in touched]
            if group.stands_out or not joined.stands_out:
                self._extend(joined, [_Reach(group.regions, group.stands_out, joined.is_known)])
            drafts.append(joined)
        drafts = [draft for draft in drafts if draft.groups]
        if any(key.region == TOTAL for group in groups for key in (*group.series, *group.above)):
            drafts = _join_scattered(drafts)
        return [(draft.records, draft.groups) for draft in drafts]

    def _extend(self, draft: _Draft, reaches: list[_Reach]) -> None:
        """Add the reaches of one episode or group to the draft. They all have the same `parts`."""
        draft.reaches += reaches
        draft.surroundings.update(reaches[0].parts, *(self._widened(self._area(each.regions)) for each in reaches))

    def _near(self, group: AlarmGroup, drafts: list[_Draft]) -> list[_Draft]:
        """Return the drafts that the group could belong to. This spares most of them the test of each reach."""
        if TOTAL in group.excess:
            return drafts
        area = self._area(group.regions).union(key.region for key in group.inside)
        return [draft for draft in drafts if not area.isdisjoint(draft.surroundings)]

    def _reaches(self, record: EpisodeRecord, period: int) -> list[_Reach]:
        """Return the reach of the episode as a whole, and that of each place in which it has lately had cases."""
        summary, paged = record.summary, record.paged or period
        last_old = record.confirmed.last - self._quiet_periods + record.quiet if record.confirmed else 0
        recent = [member for member in summary.members if member.periods[-1] > min(last_old, summary.last - 1)]
        zone = summary.rise.regions if summary.rise and summary.rise.reaches(STANDS_OUT) else {}
        whole = _Reach(
            regions=frozenset(zone).union(member.region for member in recent if member.role == "evidence"),
            stands_out=bool(zone or summary.rule or summary.cluster),
            is_known=record.verdict is not None or paged < period,
            is_spreading=period - summary.last <= self._week,
            parts={each.region for each in recent if each.role != "above" and record.paged and not summary.intensity},
            paged=paged,
            is_early=record.confirmed is None,
            may_widen=0 < period - paged <= self._week and any(each.region == TOTAL for each in recent),
            takes_a_season=bool(summary.intensity) or period - summary.first <= _WEEKS_BEFORE_A_SEASON * self._week,
        )
        places = [
            frozenset(part.region for part in each.parts) for each in summary.period_cases if each.period > last_old
        ]
        if not all(places):
            # Format 1 did not store the place. So that nobody is paged again, any of its regions may be the place.
            whole = whole._replace(takes_a_season=True)
            places += [whole.regions - {TOTAL}, *(frozenset([region]) for region in whole.regions)]
        return [whole, *(whole._replace(regions=place) for place in set(places) - {whole.regions} if place)]

    def _belongs(self, group: AlarmGroup, reach: _Reach) -> bool:
        """Return whether the group is about the same outbreak as the episode."""
        if reach.is_early and {key.region for key in group.inside}.issuperset(reach.regions):
            return True  # The early alarm was only the first sight of this wider rise.
        if TOTAL in group.excess:
            return (TOTAL in reach.regions or reach.may_widen) and (reach.takes_a_season or not group.is_season)
        if group.meets_rule and reach.is_known:  # Each region that meets a rule pages.
            return group.regions == reach.regions
        own, area = self._area(group.regions), self._area(reach.regions)
        if TOTAL in reach.regions or (group.stands_out and len(area) > _MOST_TIMES_AS_WIDE * len(own)):
            # A much wider episode takes in only a place that was already a part of it when it paged.
            is_new = group.stands_out and group.began >= reach.paged + self._week
            return not is_new and self._share_within(group, reach.parts) >= 0.5
        if group.stands_out and reach.is_known:
            return self._share_within(group, self._widened(area) if reach.is_spreading else area) >= 0.5
        # Weak alarms next to each other may be one outbreak. Next to a strong one, they would only blur its place.
        near = self._widened(reach.regions) if group.stands_out == reach.stands_out else reach.regions
        alike = max(len(own), len(area)) <= _MOST_TIMES_AS_WIDE * min(len(own), len(area))
        return not group.regions.isdisjoint(near) or (alike and not own.isdisjoint(area))

    def _share_within(self, group: AlarmGroup, area: Set[str]) -> float:
        """Return the share of the group's excess that lies in the area. A total's excess is spread over its parts."""
        if area.isdisjoint(self._area(group.regions)):
            return 0.0
        inside = whole = 0.0
        for code, excess in group.excess.items():
            parts, weight = self._area(frozenset([code])), max(excess, 1e-6)
            inside, whole = inside + weight * (code in area or len(parts & area) / len(parts)), whole + weight
        return inside / whole

    def _with_parts(self, regions: frozenset[str]) -> frozenset[str]:
        return regions.union(*filter(None, map(self._parts.get, regions)))

    def _with_neighbours(self, regions: frozenset[str]) -> frozenset[str]:
        return regions.union(*filter(None, map(self._neighbours.get, regions)))


def _join(drafts: Sequence[_Draft]) -> _Draft:
    return _Draft(
        [record for draft in drafts for record in draft.records],
        [group for draft in drafts for group in draft.groups],
        [reach for draft in drafts for reach in draft.reaches],
        set().union(*(draft.surroundings for draft in drafts)),
    )


def _join_scattered(drafts: list[_Draft]) -> list[_Draft]:
    """Make one episode of the new places that stand out, if there are several while the whole map is in alarm.

    That is how a food that was sold in many places shows. One page then names them all.
    """
    new = [
        draft
        for draft in drafts
        if any(group.stands_out and not group.meets_rule for group in draft.groups)
        and not (draft.is_whole or any(record.paged or record.verdict for record in draft.records))
    ]
    return [_join(new), *(draft for draft in drafts if draft not in new)] if len(new) >= _SCATTERED_PLACES else drafts
