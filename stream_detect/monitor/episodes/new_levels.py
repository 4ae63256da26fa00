"""Find the episode that a lasting change of level belongs to, or make the summary for one of its own."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import Signal
from stream_detect.model.findings.level_change import LevelChange
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.summary import AlarmSummary, LevelNote, MemberSeries, PartExcess, PeriodCases


def match_level_changes(
    changes: Sequence[tuple[LevelChange, str]], records: Sequence[EpisodeRecord]
) -> Iterator[tuple[EpisodeRecord | None, LevelChange, str]]:
    """Yield each change that is to be told, with its detector and the open episode that the rise has caused.

    The episode is None for a new level that caused none. One step shows in a region's strata and totals too, so each
    episode gets only the change that involves the most cases, and a condition gets one new episode at most.
    """
    ordered = sorted(changes, key=lambda pair: (pair[0].series.condition, not pair[0].learnt, -_size(pair[0]), pair[0]))
    for condition, own in groupby(ordered, key=lambda pair: pair[0].series.condition):
        rising = [each for each in records if each.condition == condition and _can_become_a_level(each)]
        told: set[str | None] = set()
        for change, method in own:
            caused = [each for each in rising if change.series.region in each.summary.place[:1]]
            record = caused[0] if caused and change.cases > change.expected else None
            if (name := record.id if record else None) not in told and (record or change.learnt):
                told.update([name, None] if change.learnt else [name])
                yield record, change, method


def _can_become_a_level(record: EpisodeRecord) -> bool:
    summary = record.confirmed
    return summary is not None and not summary.intensity and not summary.is_learnt


def _size(change: LevelChange) -> float:
    return abs(change.cases - change.expected)


def level_note(change: LevelChange, calendar: Calendar) -> LevelNote:
    weeks = (change.through + 1 - change.since) * calendar.period_days // 7
    factor = change.cases / max(change.expected, 1)
    return LevelNote(calendar.label(change.since), weeks, factor, change.learnt, change.returns)


def summarize_level_change(change: LevelChange, method: str, period: int, settings: ResolvedSettings) -> AlarmSummary:
    """Return the summary of an episode that consists of a new level alone. It is no evidence of an outbreak."""
    calendar, (_, region, strata), span = settings.calendar, change.series, change.through + 1 - change.since
    signal = Signal(
        region=region,
        strata=dict(zip(settings.strata, strata, strict=True)),
        period=calendar.label(change.through),
        date=calendar.first_date(change.through),
        span=span,
        count=change.cases,
        expected=change.expected,
        upper=None,
        score=0.0,
        methods=[method],
    )
    parts = (PartExcess(region, strata, signal.excess),)
    cases = PeriodCases(period, change.cases, change.expected, False, span, period - change.through, parts)
    return AlarmSummary([MemberSeries(region, strata, (period,), 0.0)], [cases], [method], [], signal, signal)
