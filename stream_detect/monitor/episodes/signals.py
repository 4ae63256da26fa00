"""Turn a period's alarms into signals: one for each series in alarm, however many detectors raised it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from stream_detect.model.assessment import NOT_ASSESSED, Assessments, with_earlier
from stream_detect.model.episode import Signal
from stream_detect.model.findings.cluster import Cluster
from stream_detect.model.findings.level_change import LevelChange
from stream_detect.model.findings.local_rise import LocalRise
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.detectors.rules import RuleAssessments
from stream_detect.monitor.feed_quality.backlogs import ordinary_count

# Some methods put no bound on their scores, and a score above this one says nothing more.
_HIGHEST_SCORE = 10.0


@dataclass(frozen=True)
class PeriodSignals:
    """The signals of one period, and what else its close found.

    Attributes:
        blocks: The assessments that the signals came from.
        clusters: The clusters of a scan that are alarms.
        rises: The local rise behind each signal, where the series has enough history for one.
        pooled: The series whose signals are their part of that rise.
        returning: The series whose counts are still within a level of recent years, from which they had fallen.
            Each has the highest count that a detector expected.
        level_changes: Each lasting change of level, with the name of a detector that follows it.
    """

    period: int
    signals: dict[SeriesKey, Signal]
    blocks: Sequence[Assessments] = field(default=(), repr=False)
    clusters: Sequence[Cluster] = ()
    rises: dict[SeriesKey, LocalRise] = field(default_factory=dict)
    pooled: set[SeriesKey] = field(default_factory=set)
    returning: dict[SeriesKey, float] = field(default_factory=dict)
    level_changes: dict[SeriesKey, tuple[LevelChange, str]] = field(default_factory=dict)

    def over(self, earlier: "PeriodSignals") -> "PeriodSignals":
        """Return the early alarms of this check, and those of an earlier check whose reports were since withdrawn."""
        gone = earlier.signals.keys() - self.signals.keys()
        rises = {key: rise for key, rise in earlier.rises.items() if key in gone} | self.rises
        returning = {key: count for key, count in earlier.returning.items() if key in gone} | self.returning
        return PeriodSignals(self.period, earlier.signals | self.signals, rises=rises, returning=returning)

    def clusters_of(self, condition: str) -> list[Cluster]:
        return [cluster for cluster in self.clusters if cluster.condition == condition]

    def is_assessed(self, key: SeriesKey) -> bool:
        """Return whether at least one detector could assess the series."""
        indices = ((block, block.series_list.index_of(key)) for block in self.blocks)
        return any(index is not None and block.status[index] != NOT_ASSESSED for block, index in indices)


class _Alarm(NamedTuple):
    """One detector's alarm, with the cases that it rests on. They lie in the `span` periods up to `last`."""

    block: Assessments
    column: int
    score: float
    last: int
    span: int
    cases: int
    expected: float | None


def gather_signals(
    blocks: Sequence[Assessments],
    period: int,
    settings: ResolvedSettings,
    *,
    provisional: bool = False,
    silenced: Collection[str] = (),
) -> PeriodSignals:
    """Return one signal for each series in alarm.

    Args:
        blocks: All detectors' assessments at this close, with their alarms for earlier periods.
        period: The period that is being assessed.
        settings: The monitor's settings.
        provisional: The period is still open, so these are early alarms.
        silenced: The conditions for which this period is loaded history. They give no signals.
    """
    raised: dict[SeriesKey, list[_Alarm]] = {}
    for block in with_earlier(blocks):
        for index in block.alarm_indices():
            if (key := block.series[index]).condition not in silenced:
                raised.setdefault(key, []).append(_alarm(block, index))
    clusters = [each for block in blocks for each in block.clusters if each.status == "alarm"]
    result = PeriodSignals(period, {}, blocks, clusters)
    result.level_changes.update(
        (each.series, (each, block.method))
        for block in reversed(blocks)
        for each in block.level_changes
        if each.series.condition not in silenced
    )
    for key in sorted(raised):
        # An alarm that rests on a backlog is used only if the series has no other alarm.
        alarms = [alarm for alarm in raised[key] if alarm.column not in alarm.block.backlogs] or raised[key]
        main = max(alarms, key=_preference)
        result.signals[key] = _signal(key, main, alarms, period, settings, provisional)
        if rise := main.block.rises.get(main.column):
            result.rises[key] = rise
        if main.block.kind == "pooled":
            result.pooled.add(key)
        if main.block.kind == "outbreak" and any(map(_is_within_earlier_level, alarms)):
            result.returning[key] = max(alarm.expected or 0.0 for alarm in alarms)
    _spread_backlogs(result)
    return result


def _alarm(block: Assessments, index: int) -> _Alarm:
    score = float(block.figures["score"][index])
    score = min(score, _HIGHEST_SCORE) if score > 1 else 1.0
    count, expected = int(block.figure("count", index) or 0), block.figure("expected", index)
    if member := block.cluster_members.get(index):
        return _Alarm(block, index, score, member.last, member.span, member.cases, member.expected)
    if isinstance(block, RuleAssessments):
        window = block.windows[index]
        return _Alarm(block, index, 1.0, window.last, window.span, window.cases, None)
    if block.kind == "pooled":
        rise = block.rises[index]
        cases, excess = rise.regions[block.series[index].region]
        return _Alarm(block, index, score, rise.last, rise.span, cases, cases - excess)
    return _Alarm(block, index, score, block.period, block.span, count, expected)


def _preference(alarm: _Alarm) -> tuple[bool, bool, bool, float]:
    """Return a sort key for the alarm whose figures a signal takes: a season's, a zone's, or else the highest score."""
    kind = alarm.block.kind
    is_zone = kind == "pooled" and len(alarm.block.rises[alarm.column].regions) > 1
    return kind == "season", is_zone or (kind == "pooled" and alarm.span > 1), kind != "rule", alarm.score


def _signal(
    key: SeriesKey, main: _Alarm, alarms: Sequence[_Alarm], period: int, settings: ResolvedSettings, provisional: bool
) -> Signal:
    of_kind = {alarm.block.kind: alarm for alarm in alarms}
    rule, season = of_kind.get("rule"), of_kind.get("season")
    return Signal(
        region=key.region,
        strata=dict(zip(settings.strata, key.strata, strict=True)),
        period=settings.calendar.label(main.last),
        date=settings.calendar.first_date(main.last),
        span=main.span,
        count=main.cases,
        expected=main.expected,
        upper=None if main.block.kind == "rule" else main.block.figure("upper", main.column),
        score=max(alarm.score for alarm in alarms),
        methods=sorted({alarm.block.method for alarm in alarms}),
        provisional=provisional,
        backlog=main.block.backlogs.get(main.column),
        late=main.last < period and not main.block.clusters,
        rule=rule.block.reason[rule.column] if rule else None,
        denominator=main.block.rise_denominators.get(main.column, main.block.denominator(main.column)) or None,
        intensity=int(season.block.figures["statistic"][season.column]) if season else 0,
    )


def _is_within_earlier_level(alarm: _Alarm) -> bool:
    """Return whether the count would have been ordinary before the series fell to a lower level in recent years."""
    factor, upper = alarm.block.earlier_levels.get(alarm.column), alarm.block.figure("upper", alarm.column)
    return factor is not None and alarm.cases <= factor * max(upper or 0, ordinary_count(alarm.expected or 0))


def _spread_backlogs(result: PeriodSignals) -> None:
    """Let all signals of a zone rest on a backlog, if the regions with one make half of the zone's excess."""
    marked = {key: signal.backlog for key, signal in result.signals.items() if signal.backlog}
    for key in sorted(result.pooled.difference(marked)) if marked else ():
        excess = result.rises[key].excess
        explained = [code for code in excess if key._replace(region=code) in marked]
        if explained and 2 * sum(map(excess.__getitem__, explained)) >= sum(excess.values()):
            result.signals[key] = replace(result.signals[key], backlog=marked[key._replace(region=explained[0])])
