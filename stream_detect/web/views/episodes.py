"""The documents that need no history: episodes and codes."""

from collections.abc import Iterable

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import SEVERITIES, Episode
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.web.schemas import Alarmed, Codes, EpisodeView

EPISODES_SHOWN = 200
_SERIES_SHOWN = 50
_CONDITIONS_NAMED = 5
_ATTENTION = {"open": 0, "acknowledged": 1, "closed": 2, "resolved": 3}


def by_urgency(records: Iterable[EpisodeRecord], calendar: Calendar) -> list[Episode]:
    """Those that nobody has seen come first, and among those the most severe."""
    return sorted((record.episode(calendar) for record in records), key=urgency)


def urgency(episode: Episode) -> tuple[int, int, float, str]:
    return _ATTENTION[episode.status], -SEVERITIES.index(episode.severity), -episode.evidence, episode.id


def episode_view(record: EpisodeRecord, settings: ResolvedSettings) -> EpisodeView:
    summary, label = record.summary, settings.calendar.label
    members = sorted(summary.members, key=lambda member: (-member.evidence, member.region, member.strata))
    series = [
        Alarmed(
            each.region,
            dict(zip(settings.strata, each.strata, strict=True)),
            [*map(label, each.periods)],
            each.evidence,
        )
        for each in members[:_SERIES_SHOWN]
    ]
    periods = list(map(label, range(summary.first, summary.last + 1)))
    return EpisodeView(record.episode(settings.calendar), periods, series, len(members))


def codes(series: Iterable[SeriesKey], settings: ResolvedSettings) -> Codes:
    """Given the series that have had a report."""
    distinct = set(series)
    regions = sorted({*settings.regions, *(key.region for key in distinct)})
    return Codes(
        unit=settings.calendar.period,
        conditions=sorted({key.condition for key in distinct}),
        regions={code: settings.regions[code].name if code in settings.regions else None for code in regions},
        strata={name: sorted({key.strata[place] for key in distinct}) for place, name in enumerate(settings.strata)},
    )


def unwatched(conditions: Iterable[str], settings: ResolvedSettings) -> list[str]:
    """A sentence about the conditions that no detector watches, if there are any."""
    detectors = settings.detector
    left = [name for name in conditions if not any(name in (each.conditions or [name]) for each in detectors)]
    more = f" and {len(left) - _CONDITIONS_NAMED:,} more conditions" if left[_CONDITIONS_NAMED:] else ""
    return [f"No detector watches {', '.join(left[:_CONDITIONS_NAMED])}{more}."] if left else []
