"""What an episode's alarms add up to, with no case and no evidence counted twice.

Alarms can share cases in two ways: a total holds the cases of its parts, and windows of several periods overlap. These
records are stored in Redis, so their stored names and the order of their fields must stay.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

from msgspec import Struct, field

from stream_detect.model.episode import Severity, Signal, at_least
from stream_detect.model.findings.cluster import Cluster
from stream_detect.model.findings.local_rise import LocalRise

# A series' alarms are evidence, or it lies inside the episode's place, or it is a total above that place.
Role = Literal["evidence", "inside", "above"]


class MemberSeries(Struct, frozen=True, array_like=True):
    """One series of an episode, with the alarms that it had in one role.

    Attributes:
        periods: The periods in which it was in alarm.
        evidence: The sum of its scores, taken over alarms that share no period.
        alarms: The period, the span and the score of each alarm.
    """

    region: str
    strata: tuple[str, ...]
    periods: tuple[int, ...]
    evidence: float
    alarms: tuple[tuple[int, int, float], ...] = ()
    role: Role = "evidence"


class PartExcess(NamedTuple):
    """The excess cases of one series in an episode's place. `totals` are the regions above it."""

    region: str
    strata: tuple[str, ...]
    excess: float
    totals: tuple[str, ...] = ()


class PeriodCases(Struct, frozen=True, array_like=True):
    """The cases in the episode's place that one close found to be too many.

    Attributes:
        period: The period of that close. The cases lie in the `span` periods that end `lag` periods before it.
        backlog: Every alarm of the period rested on a backlog.
        parts: The series that the cases lie in. Format 1 did not store them.
    """

    period: int
    cases: int
    expected: float
    backlog: bool
    span: int = 1
    lag: int = 0
    parts: tuple[PartExcess, ...] = ()


class LevelNote(Struct, frozen=True):
    """Says that an episode's counts have stayed at another level. The fields are those of `LevelChange`, as labels."""

    since: str
    weeks: int
    factor: float
    learnt: bool
    returns: bool


class AlarmSummary(Struct, frozen=True, omit_defaults=True, dict=True):
    """What some alarms add up to. An episode's severity is rated from this.

    Attributes:
        methods: The detectors that raised an alarm.
        agreeing: The detectors that raised an alarm which is evidence, and rests on no backlog.
        peak: The signal with the largest excess.
        latest: Of the most recent signals, the one with the largest excess.
        cluster: Of the clusters that raised these alarms, the one with the longest recurrence interval.
        rise: The strongest of the local rises behind these alarms.
        ceiling: The highest severity that the rarity of the evidence allows, or None if that rarity is not known.
        rule: The words of the latest fixed rule that was met.
        intensity: If the alarms mark a season, its highest intensity so far, from 1 on.
        returning: All the evidence is no more than a return to a level of recent years.
    """

    members: list[MemberSeries]
    period_cases: list[PeriodCases] = field(name="loads")
    methods: list[str]
    agreeing: list[str]
    peak: Signal
    latest: Signal
    cluster: Cluster | None = None
    rise: LocalRise | None = None
    ceiling: Severity | None = None
    rule: str | None = None
    intensity: int = 0
    returning: bool = False
    level: LevelNote | None = None

    @cached_property
    def first(self) -> int:
        """The first period with an alarm."""
        return min(each.period for each in self.period_cases)

    @cached_property
    def last(self) -> int:
        """The last period with an alarm."""
        return max(each.period for each in self.period_cases)

    @property
    def is_learnt(self) -> bool:
        """Whether the counts have become a new level, which the baselines take as normal."""
        return self.level is not None and self.level.learnt

    @cached_property
    def distinct_cases(self) -> list[PeriodCases]:
        """The `period_cases` that share no case, chosen for the largest excess."""
        if all(each.span == 1 and not each.lag for each in self.period_cases):
            return self.period_cases
        ordered = sorted(self.period_cases, key=lambda each: each.period - each.lag)
        stretches = [
            (each.period - each.lag, each.span, 0.0 if each.backlog else max(each.cases - each.expected, 0.0))
            for each in ordered
        ]
        regions = [{part.region for part in each.parts} for each in ordered]
        return [ordered[index] for index in _heaviest_disjoint(stretches, regions)]

    @cached_property
    def place(self) -> list[str]:
        """The regions that the episode's cases lie in, with the largest excess first. None lies in another."""
        excess: dict[str, float] = {}
        totals: dict[str, tuple[str, ...]] = {}
        for part in (part for each in self.distinct_cases for part in self.parts_of(each)):
            excess[part.region], totals[part.region] = excess.get(part.region, 0.0) + part.excess, part.totals
        within = dict.fromkeys(excess, 0.0)
        for region, cases in excess.items():
            for total in within.keys() & totals[region]:
                within[total] += cases
        # A total gives way to its parts if they have had half as much excess as it has, in other periods.
        kept = {region for region in excess if not within[region] or 2 * within[region] < excess[region]}
        place = (region for region in kept if kept.isdisjoint(totals[region]))
        return sorted(place, key=lambda region: (-excess[region], region))

    def parts_of(self, cases: PeriodCases) -> Sequence[PartExcess]:
        """Return the series that these cases lie in. For those of format 1, that is taken to be the peak's series."""
        return cases.parts or [
            PartExcess(self.peak.region, (*self.peak.strata.values(),), cases.cases - cases.expected)
        ]

    def regions(self) -> list[str]:
        """Return the regions of the place, and then the others with alarms, except for the totals above the place."""
        members = sorted(self.members, key=lambda member: (-member.evidence, member.region))
        place = self.place if any(each.parts for each in self.period_cases) else []
        return list(dict.fromkeys([*place, *(member.region for member in members if member.role != "above")]))


def combine_summaries(first: AlarmSummary | None, second: AlarmSummary) -> AlarmSummary:
    """Return one summary of two successive periods, or of two episodes that are merging."""
    if first is None:
        return second
    members: dict[tuple[str, tuple[str, ...], Role], MemberSeries] = {}
    for member in first.members + second.members:
        if known := members.get(name := (member.region, member.strata, member.role)):
            alarms, evidence = tuple(sorted(known.alarms + member.alarms)), known.evidence + member.evidence
            if any(span > 1 for _, span, _ in alarms):
                evidence = sum(alarms[index][2] for index in _heaviest_disjoint(alarms))
            periods = tuple(sorted({*known.periods, *member.periods}))
            member = MemberSeries(member.region, member.strata, periods, evidence, alarms, member.role)
        members[name] = member
    return AlarmSummary(
        members=list(members.values()),
        period_cases=sorted(first.period_cases + second.period_cases, key=lambda each: each.period),
        methods=sorted({*first.methods, *second.methods}),
        agreeing=sorted({*first.agreeing, *second.agreeing}),
        peak=max(first.peak, second.peak, key=prominence),
        latest=max(first.latest, second.latest, key=lambda signal: (signal.date, prominence(signal))),
        cluster=strongest_cluster(filter(None, (first.cluster, second.cluster))),
        rise=strongest_rise(filter(None, (first.rise, second.rise))),
        ceiling=higher_ceiling(first.ceiling, second.ceiling),
        rule=second.rule or first.rule,
        intensity=max(first.intensity, second.intensity),
        returning=first.returning and second.returning,
        level=second.level or first.level,
    )


def higher_ceiling(first: Severity | None, second: Severity | None) -> Severity | None:
    """Return the ceiling that allows more. None allows any severity."""
    return first and second and (first if at_least(first, second) else second)


def strongest_cluster(clusters: Iterable[Cluster]) -> Cluster | None:
    return max(clusters, key=lambda cluster: (cluster.recurrence_days, cluster.statistic), default=None)


def strongest_rise(rises: Iterable[LocalRise]) -> LocalRise | None:
    return max(rises, key=lambda rise: (rise.statistic, -rise.rarity.times_a_year), default=None)


def prominence(signal: Signal) -> tuple[bool, float, float]:
    """Return a sort key that prefers a signal with no backlog, then a larger excess, and then a higher score."""
    return signal.backlog is None, signal.excess, signal.score


def _heaviest_disjoint(
    stretches: Sequence[tuple[int, int, float]], regions: Sequence[set[str]] | None = None
) -> tuple[int, ...]:
    """Return the indices of the stretches of time that share no period and have the largest total weight.

    Each stretch is (last period, span, weight), and they are sorted by last period. Stretches with the same last period
    are taken or left together, as far as their `regions` differ. This is weighted interval scheduling.
    """
    together: dict[int, list[int]] = {}
    for index in sorted(range(len(stretches)), key=lambda index: (stretches[index][0], -stretches[index][2])):
        others = together.setdefault(stretches[index][0], [])
        if regions is None or all(regions[index].isdisjoint(regions[other]) for other in others):
            others.append(index)
    ends = list(together)
    best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    for last, indices in together.items():
        weight, chosen = best[bisect_right(ends, last - max(stretches[index][1] for index in indices))]
        taken = weight + sum(stretches[index][2] for index in indices), (*chosen, *indices)
        best.append(max(taken, best[-1], key=lambda choice: choice[0]))
    return best[-1][1]
