"""What an episode's alarms add up to. These records are stored, so their fields are part of the stored format."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence

from msgspec import Struct

from stream_detect.model.episode import Signal
from stream_detect.model.series import TOTAL

Above = Callable[[str], Sequence[str]]


class MemberSeries(Struct, frozen=True, array_like=True):
    """A series of the episode."""

    region: str
    strata: tuple[str, ...]
    periods: tuple[int, ...]  # in alarm
    evidence: float  # the sum of its scores, of alarms that share no period
    alarms: tuple[tuple[int, int, float], ...] = ()  # period, span and score of each


class PeriodCases(Struct, frozen=True, array_like=True):
    """The cases of one period in the series that were in alarm."""

    period: int
    cases: int
    expected: float
    backlog: bool  # every alarm rested on one
    span: int = 1


class AlarmSummary(Struct, frozen=True):
    members: list[MemberSeries]
    loads: list[PeriodCases]
    methods: list[str]
    agreeing: list[str]  # those with an alarm that rests on no backlog
    peak: Signal
    latest: Signal

    @property
    def first(self) -> int:
        return min(load.period for load in self.loads)

    @property
    def last(self) -> int:
        return max(load.period for load in self.loads)

    @property
    def distinct_loads(self) -> list[PeriodCases]:
        """Loads that share no case. Rolling totals hold the same cases for a week."""
        if all(load.span == 1 for load in self.loads):
            return self.loads
        weights = [0.0 if load.backlog else max(load.cases - load.expected, 0.0) for load in self.loads]
        stretches = [(load.period, load.span, weight) for load, weight in zip(self.loads, weights, strict=True)]
        return [self.loads[index] for index in _apart(stretches)]

    def regions(self, after: int = 0) -> list[str]:
        """Those with an alarm since the period, the strongest evidence first."""
        members = sorted(self.members, key=lambda member: (-member.evidence, member.region))
        return list(dict.fromkeys(member.region for member in members if member.periods[-1] > after))


def summarize_signals(signals: Sequence[Signal], period: int, above: Above) -> AlarmSummary:
    """Of one period's signals. One that rests on a backlog is kept, but is no evidence."""
    sound = [signal for signal in signals if signal.backlog is None]
    scores = (0.0 if signal.backlog else signal.score for signal in signals)
    members = [
        MemberSeries(signal.region, tuple(signal.strata.values()), (period,), score, ((period, signal.span, score),))
        for signal, score in zip(signals, scores, strict=True)
    ]
    counted = without_overlap(sound or signals, above)
    cases, expected = sum(s.count for s in counted), sum(s.expected or 0.0 for s in counted)
    load = PeriodCases(period, cases, expected, not sound, max(s.span for s in counted))
    peak = max(signals, key=_weight)
    return AlarmSummary(members, [load], _methods(signals), _methods(sound), peak, peak)


def combined(summaries: Sequence[AlarmSummary]) -> AlarmSummary:
    """Of successive periods, or of episodes that grew apart and have met."""
    members: dict[tuple[str, tuple[str, ...]], MemberSeries] = {}
    for member in (member for summary in summaries for member in summary.members):
        if known := members.get(place := (member.region, member.strata)):
            alarms, evidence = tuple(sorted(known.alarms + member.alarms)), known.evidence + member.evidence
            if any(span > 1 for _, span, _ in alarms):
                evidence = sum(alarms[index][2] for index in _apart(alarms))
            member = MemberSeries(*place, tuple(sorted({*known.periods, *member.periods})), evidence, alarms)
        members[place] = member
    return AlarmSummary(
        members=list(members.values()),
        loads=sorted((load for summary in summaries for load in summary.loads), key=lambda load: load.period),
        methods=sorted({method for summary in summaries for method in summary.methods}),
        agreeing=sorted({method for summary in summaries for method in summary.agreeing}),
        peak=max((summary.peak for summary in summaries), key=_weight),
        latest=max((summary.latest for summary in summaries), key=lambda signal: (signal.date, _weight(signal))),
    )


def _apart(stretches: Sequence[tuple[int, int, float]]) -> tuple[int, ...]:
    """The places of the weightiest choice that shares no period, from (last period, span, weight), by last period.

    Those with the same last period come from different series, and are taken or left together.
    """
    together: dict[int, list[int]] = {}
    for index, (last, _, _) in enumerate(stretches):
        together.setdefault(last, []).append(index)
    ends = list(together)
    best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    for last, places in together.items():
        weight, chosen = best[bisect_right(ends, last - max(stretches[index][1] for index in places))]
        taken = weight + sum(stretches[index][2] for index in places), (*chosen, *places)
        best.append(max(taken, best[-1], key=lambda choice: choice[0]))
    return best[-1][1]


def _weight(signal: Signal) -> tuple[bool, float, float]:
    return signal.backlog is None, signal.excess, signal.score


def _methods(signals: Iterable[Signal]) -> list[str]:
    return sorted({method for signal in signals for method in signal.methods})


def without_overlap(signals: Sequence[Signal], above: Above) -> list[Signal]:
    """Series that share no case, with the largest excess: a total, or else those of its parts that are in alarm."""
    by_split: dict[tuple[bool, ...], list[Signal]] = {}
    for signal in signals:
        by_split.setdefault(tuple(value == TOTAL for value in signal.strata.values()), []).append(signal)
    choices: list[list[Signal]] = []
    for alike in by_split.values():
        present = {(signal.region, *signal.strata.values()) for signal in alike}
        by_depth: dict[int, list[Signal]] = {}
        for signal in alike:
            depth = sum((whole, *signal.strata.values()) in present for whole in above(signal.region))
            by_depth.setdefault(depth, []).append(signal)
        choices += by_depth.values()
    return max(choices, key=lambda chosen: sum(signal.excess for signal in chosen))
