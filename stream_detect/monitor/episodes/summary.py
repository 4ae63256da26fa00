"""Add up an episode's alarms, so that no case and no evidence is counted twice.

Alarms can share cases in two ways: a total holds the cases of its parts, and rolling seven-day totals overlap. These
records are stored in Redis, so their stored names and the order of their fields must stay.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence

from msgspec import Struct, field

from stream_detect.model.cluster import Cluster
from stream_detect.model.episode import Signal
from stream_detect.model.geography import Region, totals_above
from stream_detect.model.series import TOTAL


class MemberSeries(Struct, frozen=True, array_like=True):
    """One series of an episode, with its alarms.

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


class PeriodCases(Struct, frozen=True, array_like=True):
    """The cases of one period in the series that were in alarm."""

    period: int
    cases: int
    expected: float
    backlog: bool  # Every alarm of the period rested on a backlog.
    span: int = 1


class AlarmSummary(Struct, frozen=True, omit_defaults=True):
    """What some alarms add up to. An episode's severity is rated from this.

    Attributes:
        methods: The detectors that raised an alarm.
        agreeing: The detectors that raised an alarm which rests on no backlog.
        peak: The signal with the largest excess.
        latest: Of the most recent signals, the one with the largest excess.
        cluster: Of the clusters that raised these alarms, the one with the longest recurrence interval.
    """

    members: list[MemberSeries]
    period_cases: list[PeriodCases] = field(name="loads")
    methods: list[str]
    agreeing: list[str]
    peak: Signal
    latest: Signal
    cluster: Cluster | None = None

    @property
    def first(self) -> int:
        """The first period with an alarm."""
        return min(each.period for each in self.period_cases)

    @property
    def last(self) -> int:
        """The last period with an alarm."""
        return max(each.period for each in self.period_cases)

    @property
    def distinct_cases(self) -> list[PeriodCases]:
        """The `period_cases` that share no case. Rolling seven-day totals hold the same cases for a week."""
        if all(each.span == 1 for each in self.period_cases):
            return self.period_cases
        stretches = [
            (each.period, each.span, 0.0 if each.backlog else max(each.cases - each.expected, 0.0))
            for each in self.period_cases
        ]
        return [self.period_cases[index] for index in _heaviest_disjoint(stretches)]

    def regions(self, after: int = 0) -> list[str]:
        """Return the regions that have had an alarm after that period, with the strongest evidence first."""
        members = sorted(self.members, key=lambda member: (-member.evidence, member.region))
        return list(dict.fromkeys(member.region for member in members if member.periods[-1] > after))


def summarize_signals(
    signals: Sequence[Signal], period: int, regions: Mapping[str, Region], clusters: Iterable[Cluster] = ()
) -> AlarmSummary:
    """Return the summary of one period's signals. A signal that rests on a backlog is kept, but is not evidence."""
    trusted = [signal for signal in signals if signal.backlog is None]
    scores = (0.0 if signal.backlog else signal.score for signal in signals)
    members = [
        MemberSeries(signal.region, tuple(signal.strata.values()), (period,), score, ((period, signal.span, score),))
        for signal, score in zip(signals, scores, strict=True)
    ]
    counted = without_overlap(trusted or signals, regions)
    cases, expected = sum(s.count for s in counted), sum(s.expected or 0.0 for s in counted)
    period_cases = PeriodCases(period, cases, expected, not trusted, max(s.span for s in counted))
    peak = max(signals, key=_prominence)
    return AlarmSummary(members, [period_cases], _methods(signals), _methods(trusted), peak, peak, _strongest(clusters))


def combine_summaries(first: AlarmSummary | None, second: AlarmSummary) -> AlarmSummary:
    """Return one summary of two successive periods, or of two episodes that are merging."""
    if first is None:
        return second
    members: dict[tuple[str, tuple[str, ...]], MemberSeries] = {}
    for member in first.members + second.members:
        if known := members.get(place := (member.region, member.strata)):
            alarms, evidence = tuple(sorted(known.alarms + member.alarms)), known.evidence + member.evidence
            if any(span > 1 for _, span, _ in alarms):
                evidence = sum(alarms[index][2] for index in _heaviest_disjoint(alarms))
            member = MemberSeries(*place, tuple(sorted({*known.periods, *member.periods})), evidence, alarms)
        members[place] = member
    return AlarmSummary(
        members=list(members.values()),
        period_cases=sorted(first.period_cases + second.period_cases, key=lambda each: each.period),
        methods=sorted({*first.methods, *second.methods}),
        agreeing=sorted({*first.agreeing, *second.agreeing}),
        peak=max(first.peak, second.peak, key=_prominence),
        latest=max(first.latest, second.latest, key=lambda signal: (signal.date, _prominence(signal))),
        cluster=_strongest(filter(None, (first.cluster, second.cluster))),
    )


def _strongest(clusters: Iterable[Cluster]) -> Cluster | None:
    return max(clusters, key=lambda cluster: (cluster.recurrence_days, cluster.statistic), default=None)


def _heaviest_disjoint(stretches: Sequence[tuple[int, int, float]]) -> tuple[int, ...]:
    """Return the indices of the stretches of time that share no period and have the largest total weight.

    Each stretch is (last period, span, weight), and they are sorted by last period. Stretches with the same last period
    come from different series, so they are taken or left together. This is weighted interval scheduling.
    """
    together: dict[int, list[int]] = {}
    for index, (last, _, _) in enumerate(stretches):
        together.setdefault(last, []).append(index)
    ends = list(together)
    best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    for last, indices in together.items():
        weight, chosen = best[bisect_right(ends, last - max(stretches[index][1] for index in indices))]
        taken = weight + sum(stretches[index][2] for index in indices), (*chosen, *indices)
        best.append(max(taken, best[-1], key=lambda choice: choice[0]))
    return best[-1][1]


def _prominence(signal: Signal) -> tuple[bool, float, float]:
    """Return a sort key that prefers a signal with no backlog, then a larger excess, and then a higher score."""
    return signal.backlog is None, signal.excess, signal.score


def _methods(signals: Iterable[Signal]) -> list[str]:
    return sorted({method for signal in signals for method in signal.methods})


def without_overlap(signals: Sequence[Signal], regions: Mapping[str, Region]) -> list[Signal]:
    """Return signals that share no case, chosen for the largest excess: either a total, or its parts in alarm."""
    by_split: dict[tuple[bool, ...], list[Signal]] = {}
    for signal in signals:
        by_split.setdefault(tuple(value == TOTAL for value in signal.strata.values()), []).append(signal)
    choices: list[list[Signal]] = []
    for alike in by_split.values():
        present = {(signal.region, *signal.strata.values()) for signal in alike}
        by_depth: dict[int, list[Signal]] = {}
        for signal in alike:
            depth = sum((total, *signal.strata.values()) in present for total in totals_above(signal.region, regions))
            by_depth.setdefault(depth, []).append(signal)
        choices += by_depth.values()
    return max(choices, key=lambda chosen: sum(signal.excess for signal in chosen))
