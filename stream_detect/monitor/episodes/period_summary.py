"""Summarize the groups of signals that one close gives to one episode."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from stream_detect.model.episode import Signal
from stream_detect.model.geography import Region, totals_above
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.grouping import AlarmGroup
from stream_detect.monitor.episodes.severity import ceiling_of
from stream_detect.monitor.episodes.signals import PeriodSignals
from stream_detect.monitor.episodes.summary import (
    AlarmSummary,
    MemberSeries,
    PartExcess,
    PeriodCases,
    Role,
    higher_ceiling,
    prominence,
    strongest_cluster,
    strongest_rise,
)
from stream_detect.monitor.feed_quality.backlogs import ordinary_count

_SUDDEN = 1.7  # A count has jumped if it is clearly over this many times both the expected count and the last one.


def summarize_groups(
    groups: Sequence[AlarmGroup], period_signals: PeriodSignals, before: AlarmSummary | None, settings: ResolvedSettings
) -> AlarmSummary:
    """Return the summary of one period's groups, which join an episode that had the summary `before`.

    A signal that rests on a backlog is kept, but is not evidence.
    """
    period, signals = period_signals.period, period_signals.signals
    roles: dict[SeriesKey, Role] = {}
    places = {code for group in groups for code in group.excess}
    for key in (key for group in groups for key in group.series):
        roles[key] = "evidence" if places.isdisjoint(totals_above(key.region, settings.regions)) else "inside"
    series = [key for key, role in roles.items() if role == "evidence"] or list(roles)
    roles |= {key: "inside" for group in groups for key in group.inside}
    roles |= {key: "above" for group in groups for key in group.above}
    trusted = [key for key in series if signals[key].backlog is None]
    rises = [period_signals.rises.get(key) for key in trusted]
    # What lifts the total of the whole map is at least as rare as that total's own rise.
    lifted = [period_signals.rises.get(key) for key in roles if key.region == TOTAL and trusted]
    ceilings = [ceiling_of(rise, settings.episodes.pages_a_year) if rise else None for rise in rises + lifted]
    peak, regions = max((signals[key] for key in series), key=prominence), {key.region for key in series}
    clusters = period_signals.clusters_of(series[0].condition)
    return AlarmSummary(
        members=[_member(key, signals[key], period, role) for key, role in roles.items()],
        period_cases=_period_cases(trusted or series, period_signals, settings),
        methods=_methods(signals[key] for key in roles),
        agreeing=_methods(signals[key] for key in trusted),
        peak=peak,
        latest=peak,
        cluster=strongest_cluster(each for each in clusters if not regions.isdisjoint(each.regions)),
        rise=strongest_rise(filter(None, rises)),
        ceiling=reduce(higher_ceiling, ceilings) if ceilings else "low",
        rule=next(filter(None, (signals[key].rule for key in series)), None),
        intensity=max(signals[key].intensity for key in series),
        returning=all(_is_return(key, period_signals, before) for key in series),
    )


def _is_return(key: SeriesKey, period_signals: PeriodSignals, before: AlarmSummary | None) -> bool:
    """Return whether the count is only creeping back to a level of recent years. A sudden jump may be an outbreak."""
    if (expected := period_signals.returning.get(key)) is None:
        return False
    last = before.latest.count if before and before.latest.region == key.region else 0
    return period_signals.signals[key].count <= ordinary_count(_SUDDEN * max(expected, last))


def _member(key: SeriesKey, signal: Signal, period: int, role: Role) -> MemberSeries:
    score = 0.0 if signal.backlog else signal.score
    return MemberSeries(key.region, key.strata, (period,), score, ((period, signal.span, score),), role)


def _period_cases(
    series: Sequence[SeriesKey], period_signals: PeriodSignals, settings: ResolvedSettings
) -> list[PeriodCases]:
    """Return the cases of the series' signals, or of the zones that their pooled alarms stand for."""
    period, signals = period_signals.period, period_signals.signals
    backlog = signals[series[0]].backlog is not None
    pooled = [period_signals.rises[key] for key in series if key in period_signals.pooled]
    found, covered = [], set[str]()

    def part(region: str, strata: tuple[str, ...], excess: float) -> PartExcess:
        return PartExcess(region, strata, round(excess, 2), tuple(totals_above(region, settings.regions)))

    for rise in sorted(pooled, key=lambda rise: rise.expected - rise.cases):
        if covered.isdisjoint(rise.excess):
            covered.update(rise.excess)
            parts = tuple(part(region, rise.strata, excess) for region, excess in rise.excess.items())
            found.append(PeriodCases(period, rise.cases, rise.expected, backlog, rise.span, period - rise.last, parts))
    if others := [signals[key] for key in series if key.region not in covered]:
        counted = without_overlap(others, settings.regions)
        cases, expected = sum(each.count for each in counted), sum(each.expected or 0.0 for each in counted)
        lag = period - settings.calendar.period_holding(max(each.date for each in counted))
        parts = tuple(part(each.region, tuple(each.strata.values()), each.excess) for each in counted)
        found.append(PeriodCases(period, cases, expected, backlog, max(each.span for each in counted), lag, parts))
    return found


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
