"""Compare each region's cases with its expected count, for the map of a condition or of an episode."""

from collections.abc import Sequence

import numpy as np

from stream_detect.model.assessment import ALARM, NOT_ASSESSED, STATUSES
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.web.schemas import MapCluster, RegionMap
from stream_detect.web.views.monitor import MonitorViews, NotFoundError, json_figures


def condition_map(views: MonitorViews, condition: str, regions: Sequence[str], period: int | None) -> RegionMap:
    """Return the map of one period, which may be open. None stands for the last closed period.

    If every detector assesses totals of several days, the map shows those totals too.
    """
    label, period = views.settings.calendar.label, views.last if period is None else period
    if period not in views.known_periods:
        raise NotFoundError(f"{label(period)} is not among the periods that the monitor holds")
    first = max(period + 1 - views.shortest_span(condition), views.periods.start)
    return region_map(views, condition, regions, range(first, period + 1))


def unassessed_regions(views: MonitorViews, conditions: Sequence[str], regions: Sequence[str]) -> set[str]:
    """Return the regions that no detector assessed at the last close, for a condition that is counted by region."""
    whole, last, found = (TOTAL,) * len(views.settings.strata), range(views.last, views.last + 1), set[str]()
    for condition in conditions:
        keys = [SeriesKey(condition, region, whole) for region in regions]
        if any(key in views.rows for key in keys):
            statuses = views.assessment_history.statuses(keys, last)
            found.update(regions[index] for index in np.flatnonzero(statuses == NOT_ASSESSED).tolist())
    return found


def region_map(views: MonitorViews, condition: str, regions: Sequence[str], periods: range) -> RegionMap:
    """Return the totals of some periods, in which a region is in alarm if any of its series was."""
    calendar, history, known = views.settings.calendar, views.assessment_history, views.known_periods
    whole = (TOTAL,) * len(views.settings.strata)
    keys = [SeriesKey(condition, region, whole) for region in regions]
    counts, incomplete = views.totals(keys, periods)
    period = periods[-1]
    everywhere = views.totals([SeriesKey(condition, TOTAL, whole)], periods)[0].item()
    closed = range(periods.start, min(period, views.last) + 1)
    parts = [key for key in views.rows if key.condition == condition and key.strata != whole]
    in_alarm = {parts[index].region for index in np.flatnonzero(history.statuses(parts, closed) == ALARM).tolist()}
    assessed = np.where([region in in_alarm for region in regions], ALARM, history.statuses(keys, closed))
    statuses = ["open" if periods.start > views.last else STATUSES[each] for each in assessed.tolist()]
    clusters = history.clusters.get((condition, period), {})
    return RegionMap(
        condition=condition,
        first=calendar.label(periods.start),
        period=calendar.label(period),
        date=calendar.first_date(period),
        is_open=period > views.last,
        previous=calendar.label(period - 1) if period - 1 in known else None,
        next=calendar.label(period + 1) if period + 1 in known else None,
        count=json_figures(np.where(incomplete & (counts == 0), np.nan, counts)),
        expected=json_figures(views.expected(keys, periods).sum(axis=0).round(3)),
        status=statuses,
        incomplete=[region for region, lacks in zip(regions, incomplete.tolist(), strict=True) if lacks],
        elsewhere=int(everywhere - counts.sum()),
        clusters=[MapCluster(method, list(members), text) for (method, members), text in clusters.items()],
        scans_skipped=period in views.unscanned,
    )
