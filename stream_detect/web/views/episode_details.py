"""Answer the first questions about an episode: where, who and since when, each against what is usual."""

from collections.abc import Mapping, Sequence

import numpy as np

from stream_detect.model.calendar import Calendar
from stream_detect.model.geography import Region, series_holds, totals_above
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.web import schemas
from stream_detect.web.views.episodes import named_strata
from stream_detect.web.views.maps import region_map
from stream_detect.web.views.monitor import MonitorViews, json_figures

_SERIES_SHOWN = 6
_SERIES_CONSIDERED = 60
# A series gives way to a few of its parts if they hold this share of its excess.
_SHARE_IN_PARTS = 0.5
_EARLIER_YEARS = 3
# The curve shows so many weeks or days before an episode, and at most a third as many after one that has ended.
_PERIODS_BEFORE = {"week": 18, "day": 28}


def episode_details(views: MonitorViews, record: EpisodeRecord, regions: Sequence[str]) -> schemas.EpisodeDetails:
    """Describe the episode's place from its first case to its last alarm, with every case that is known by now.

    Args:
        views: Views that hold the episode's condition.
        record: The episode.
        regions: The regions on the map, if there is one.
    """
    summary, calendar = record.summary, views.settings.calendar
    first = min(each.period - each.lag + 1 - each.span for each in summary.distinct_cases)
    periods = range(max(min(first, summary.first), views.periods.start), summary.last + 1)
    if not periods:
        raise views.too_old(summary.last)
    whole = (TOTAL,) * len(views.settings.strata)
    place = [SeriesKey(record.condition, region, whole) for region in summary.place or [summary.peak.region]]
    in_alarm = set(record.series())
    on_map = region_map(views, record.condition, regions, periods) if regions else None
    if on_map:
        on_map.clusters[:] = [
            schemas.MapCluster(each.method, each.regions, each.description) for each in filter(None, [summary.cluster])
        ]
    return schemas.EpisodeDetails(
        id=record.id,
        place=[key.region for key in place],
        first=calendar.label(periods.start),
        first_date=calendar.first_date(periods.start),
        last=calendar.label(periods[-1]),
        count=int(views.totals(place, periods)[0].sum()),
        expected=json_figures(views.expected(place, periods).sum(keepdims=True)[0])[0],
        curve=_curve(views, place, periods, has_ended=record.resolved is not None),
        splits=views.splits(place, periods, in_alarm.__contains__),
        series=_explaining_series(views, record, place, periods),
        map=on_map,
    )


def _curve(views: MonitorViews, place: Sequence[SeriesKey], episode: range, has_ended: bool) -> schemas.EpisodeCurve:
    calendar = views.settings.calendar
    before, known = _PERIODS_BEFORE[calendar.period], views.known_periods
    stop = max(min(episode.stop + before // 3, known.stop) if has_ended else known.stop, episode.stop)
    periods = range(max(episode.start - before, known.start), stop)
    earlier = []
    for years in range(1, _EARLIER_YEARS + 1):
        back = _periods_back(calendar, episode[-1], years)
        counts = views.counts_over_time(place, range(periods.start - back, periods.stop - back))
        if not np.isnan(counts).all():
            year = int(calendar.label(episode[-1])[:4]) - years
            earlier.append(schemas.EarlierYear(year, json_figures(counts)))
    return schemas.EpisodeCurve(
        **views.time_axis(periods),
        closed=min(views.last + 1, periods.stop) - periods.start,
        count=json_figures(views.counts_over_time(place, periods)),
        expected=json_figures(views.expected(place, periods).sum(axis=1).round(3)),
        earlier=earlier,
    )


def _periods_back(calendar: Calendar, period: int, years: int) -> int:
    """Return how far back the week with the same number lies, or the nearest day on the same day of the week."""
    weeks = round(years * 365.25 / 7)
    if calendar.period == "day":
        return 7 * weeks
    number = calendar.label(period)[4:]
    return next((back for back in (weeks - 1, weeks + 1) if calendar.label(period - back)[4:] == number), weeks)


def _explaining_series(
    views: MonitorViews, record: EpisodeRecord, place: Sequence[SeriesKey], periods: range
) -> list[schemas.ExplainingSeries]:
    """Return a few series that share no case and hold most of the excess. Narrow ones are preferred to totals."""
    settings, summary = views.settings, record.summary
    alarms: dict[SeriesKey, set[int]] = {key: set() for key in place}
    for member in (member for member in summary.members if member.role != "above"):
        alarms.setdefault(SeriesKey(record.condition, member.region, member.strata), set()).update(member.periods)
    keys = list(alarms)
    counts, expected = views.totals(keys, periods)[0], views.expected(keys, periods).sum(axis=0)
    excess = dict(zip(keys, (counts - np.nan_to_num(expected)).tolist(), strict=True))
    ranked = sorted(keys, key=lambda key: (-excess[key], key))[:_SERIES_CONSIDERED]

    def gives_way(whole: SeriesKey) -> bool:
        parts = [key for key in ranked if key != whole and series_holds(whole, key, settings.regions)]
        held = sum(excess[key] for key in _first_disjoint(parts, settings.regions))
        return bool(parts) and held >= _SHARE_IN_PARTS * excess[whole]

    chosen = _first_disjoint([key for key in ranked if excess[key] > 0 and not gives_way(key)], settings.regions)
    figures = dict(zip(keys, zip(counts.tolist(), json_figures(expected), strict=True), strict=True))
    return [
        schemas.ExplainingSeries(
            key.condition,
            key.region,
            named_strata(key.strata, settings),
            count=int(figures[key][0]),
            expected=figures[key][1],
            alarms=list(map(settings.calendar.label, sorted(alarms[key]))),
        )
        for key in chosen or ranked[:1]
    ]


def _first_disjoint(keys: Sequence[SeriesKey], regions: Mapping[str, Region]) -> list[SeriesKey]:
    """Take series in their order, and skip each that could share a case with one that was taken."""

    def overlap(one: SeriesKey, other: SeriesKey) -> bool:
        nested = one.region in (other.region, *totals_above(other.region, regions))
        nested |= other.region in totals_above(one.region, regions)
        return nested and all(
            TOTAL in pair or pair[0] == pair[1] for pair in zip(one.strata, other.strata, strict=True)
        )

    taken: list[SeriesKey] = []
    for key in keys:
        if len(taken) < _SERIES_SHOWN and not any(overlap(key, other) for other in taken):
            taken.append(key)
    return taken
