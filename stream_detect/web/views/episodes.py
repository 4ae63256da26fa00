"""Build the answers that need no history of counts: episodes, codes, and the sentences about problems."""

from collections.abc import Iterable

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import SEVERITIES, Episode
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.monitor import DetectorSettings
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.web.schemas import Codes, EpisodeSeries, EpisodeView

EPISODES_SHOWN = 200
_SERIES_SHOWN = 50
_STATUS_ORDER = {"open": 0, "acknowledged": 1, "closed": 2, "resolved": 3}


def by_urgency(records: Iterable[EpisodeRecord], calendar: Calendar) -> list[Episode]:
    """Return the episodes of the records, the most urgent first."""
    return sorted((record.episode(calendar) for record in records), key=urgency)


def urgency(episode: Episode) -> tuple[int, int, float, str]:
    """Return a sort key that puts unacknowledged episodes first, and among those the most severe."""
    return _STATUS_ORDER[episode.status], -SEVERITIES.index(episode.severity), -episode.evidence, episode.id


def episode_view(record: EpisodeRecord, settings: ResolvedSettings) -> EpisodeView:
    """Return an episode together with the series that gave the most evidence for it."""
    summary, label = record.summary, settings.calendar.label
    members = sorted(summary.members, key=lambda member: (-member.evidence, member.region, member.strata))
    series = [
        EpisodeSeries(each.region, named_strata(each.strata, settings), list(map(label, each.periods)), each.evidence)
        for each in members[:_SERIES_SHOWN]
    ]
    periods = list(map(label, range(summary.first, summary.last + 1)))
    return EpisodeView(record.episode(settings.calendar), periods, series, len(members))


def codes(series: Iterable[SeriesKey], settings: ResolvedSettings) -> Codes:
    """Return the codes of the given series, together with all regions that the settings list."""
    distinct = set(series)
    regions = sorted({*settings.regions, *(key.region for key in distinct)})
    return Codes(
        unit=settings.calendar.period,
        conditions=sorted({key.condition for key in distinct}),
        regions={code: settings.regions[code].name if code in settings.regions else None for code in regions},
        strata={name: sorted({key.strata[index] for key in distinct}) for index, name in enumerate(settings.strata)},
        parents={code: region.parent for code, region in settings.regions.items() if region.parent},
        timezone=settings.calendar.timezone,
        has_map=bool(settings.positions),
    )


def named_strata(values: Iterable[str], settings: ResolvedSettings) -> dict[str, str]:
    """Pair the values of a series' strata with their names, which is how the API gives them."""
    return dict(zip(settings.strata, values, strict=True))


def detectors_watching(condition: str, settings: ResolvedSettings) -> list[DetectorSettings]:
    """Return the options of the detectors that watch a condition. A detector that lists no conditions watches all."""
    return [each for each in settings.detector if not each.conditions or condition in each.conditions]


def sentences(messages: Iterable[str]) -> list[str]:
    """Give messages that were written for a terminal a capital and a full stop.

    >>> sentences(["no worker is running", "cusum watches no series."])
    ['No worker is running.', 'Cusum watches no series.']
    """
    return [f"{text[:1].upper()}{text[1:].removesuffix('.')}." for text in messages]
