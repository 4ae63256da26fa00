"""The documents that need no history: episodes and codes."""

from collections.abc import Iterable

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import SEVERITIES, Episode
from stream_detect.model.series import SeriesKey
from stream_detect.model.setup import Setup
from stream_detect.monitor.episodes.dossier import Dossier
from stream_detect.web.documents import Alarmed, Codes, EpisodeView

EPISODES_SHOWN = 200
_SERIES_SHOWN = 50
_CONDITIONS_NAMED = 5
_ATTENTION = {"open": 0, "acknowledged": 1, "closed": 2, "resolved": 3}


def by_urgency(dossiers: Iterable[Dossier], calendar: Calendar) -> list[Episode]:
    """Those that nobody has seen come first, and among those the most severe."""
    return sorted((dossier.episode(calendar) for dossier in dossiers), key=urgency)


def urgency(episode: Episode) -> tuple[int, int, float, str]:
    return _ATTENTION[episode.status], -SEVERITIES.index(episode.severity), -episode.evidence, episode.id


def episode_view(dossier: Dossier, setup: Setup) -> EpisodeView:
    course, label = dossier.course, setup.calendar.label
    members = sorted(course.members, key=lambda member: (-member.evidence, member.region, member.strata))
    series = [
        Alarmed(
            each.region, dict(zip(setup.strata, each.strata, strict=True)), [*map(label, each.periods)], each.evidence
        )
        for each in members[:_SERIES_SHOWN]
    ]
    periods = list(map(label, range(course.first, course.last + 1)))
    return EpisodeView(dossier.episode(setup.calendar), periods, series, len(members))


def codes(series: Iterable[SeriesKey], setup: Setup) -> Codes:
    """Given the series that have had a report."""
    distinct = set(series)
    regions = sorted({*setup.regions, *(key.region for key in distinct)})
    return Codes(
        unit=setup.calendar.period,
        conditions=sorted({key.condition for key in distinct}),
        regions={code: setup.regions[code].name if code in setup.regions else None for code in regions},
        strata={name: sorted({key.strata[place] for key in distinct}) for place, name in enumerate(setup.strata)},
    )


def unwatched(conditions: Iterable[str], setup: Setup) -> list[str]:
    """A sentence about the conditions that no detector watches, if there are any."""
    detectors = setup.settings.detector
    left = [name for name in conditions if not any(name in (each.conditions or [name]) for each in detectors)]
    more = f" and {len(left) - _CONDITIONS_NAMED:,} more conditions" if left[_CONDITIONS_NAMED:] else ""
    return [f"No detector watches {', '.join(left[:_CONDITIONS_NAMED])}{more}."] if left else []
