"""Break the cases of one series and period down by region, by each stratum and by source."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stream_detect.model.geography import ancestors
from stream_detect.model.series import TOTAL, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.web.schemas import Breakdown, BreakdownPart
from stream_detect.web.views.entry_index import IndexedEntries

_PARTS_SHOWN = 20
_USUAL_PERIODS = 26


def breakdowns(
    key: SeriesKey,
    entries: IndexedEntries,
    history: range,
    series_sources: Sequence[SeriesSource],
    settings: ResolvedSettings,
    in_alarm: Callable[[SeriesKey], bool],
) -> Iterator[Breakdown]:
    """Yield one breakdown for each way in which the series can be divided further.

    Args:
        key: The series.
        entries: The ledger entries that count towards the series.
        history: The series' periods. The last is broken down, and those before it give each part's usual count.
        series_sources: The series sources, by the ids that the entries use.
        settings: The monitor's settings, which give the strata and the hierarchy of regions.
        in_alarm: Tells whether a series was in alarm in the period that is broken down.
    """
    period, earlier_periods = history[-1], min(len(history) - 1, _USUAL_PERIODS)
    entries = entries[(entries["period"] >= period - earlier_periods) & (entries["period"] <= period)]
    source_ids, source_by_entry = np.unique(entries["series_source"], return_inverse=True)
    in_period = entries["period"] == period
    sums_by_source = [
        np.bincount(source_by_entry, weights, len(source_ids))
        for weights in (entries["count"] * in_period, entries["count"] * ~in_period, entries["missing"] * in_period)
    ]
    for by, groups in _groupings(key, [series_sources[each] for each in source_ids.tolist()], settings):
        group_ids = {group: index for index, group in enumerate(dict.fromkeys(groups))}
        id_by_source = np.array([group_ids[group] for group in groups], dtype=np.int64)
        sums = (np.bincount(id_by_source, each, len(group_ids)).tolist() for each in sums_by_source)
        parts = []
        for (value, series), count, earlier, missing in zip(group_ids, *sums, strict=True):
            if count or earlier or missing:
                usual = earlier / earlier_periods if earlier_periods else None
                alarm = series is not None and in_alarm(series)
                parts.append(BreakdownPart(value, int(count), usual, alarm, incomplete=missing > 0))
        parts.sort(key=lambda part: (-part.count, not part.incomplete, -(part.usual or 0), part.value))
        rest = parts[_PARTS_SHOWN:]
        yield Breakdown(by, parts[:_PARTS_SHOWN], len(rest), sum(part.count for part in rest))


def _groupings(
    key: SeriesKey, series_sources: Sequence[SeriesSource], settings: ResolvedSettings
) -> Iterator[tuple[str, list[tuple[str, SeriesKey | None]]]]:
    """Yield each way to divide the series, with the group of each series source.

    A group is a value, such as the code of a region, and the series that counts that value alone, if there is one.
    """
    regions = [_region_below(key.region, each.series.region, settings) for each in series_sources]
    if key.region == TOTAL or any(region != key.region for region in regions):
        yield "region", [(region, key._replace(region=region)) for region in regions]
    for index, name in enumerate(settings.strata):
        if key.strata[index] == TOTAL:
            before, after = key.strata[:index], key.strata[index + 1 :]
            values = [each.series.strata[index] for each in series_sources]
            yield name, [(value, key._replace(strata=(*before, value, *after))) for value in values]
    yield "source", [(each.source, None) for each in series_sources]


def _region_below(parent: str, region: str, settings: ResolvedSettings) -> str:
    """Return the child of `parent` that holds the region, or `parent` itself if the two are the same."""
    chain = [region, *ancestors(region, settings.regions), TOTAL]
    return chain[max(chain.index(parent) - 1, 0)]
