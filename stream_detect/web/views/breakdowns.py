"""Break the cases of a series or of an episode's place down by region, by each stratum and by source."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stream_detect.model.geography import totals_above
from stream_detect.model.series import TOTAL, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.web.schemas import Breakdown, BreakdownPart
from stream_detect.web.views.entry_index import IndexedEntries

_PARTS_SHOWN = 20
USUAL_PERIODS = 26


def breakdowns(
    keys: Sequence[SeriesKey],
    entries: IndexedEntries,
    periods: range,
    usual: range,
    series_sources: Sequence[SeriesSource],
    settings: ResolvedSettings,
    in_alarm: Callable[[SeriesKey], bool],
) -> Iterator[Breakdown]:
    """Yield one breakdown for each way in which the series can be divided further.

    Args:
        keys: The series. Several must differ only in their regions, and share no case.
        entries: The ledger entries that count towards the series.
        periods: The periods that are broken down together.
        usual: The periods just before them, which give each part's usual count. `entries` holds only these two spans.
        series_sources: The series sources, by the ids that the entries use.
        settings: The monitor's settings, which give the strata and the hierarchy of regions.
        in_alarm: Tells whether a series was in alarm in the periods that are broken down.
    """
    source_ids, source_by_entry = np.unique(entries["series_source"], return_inverse=True)
    in_period = entries["period"] >= periods.start
    sums_by_source = [
        np.bincount(source_by_entry, weights, len(source_ids))
        for weights in (entries["count"] * in_period, entries["count"] * ~in_period, entries["missing"] * in_period)
    ]
    for by, groups in _groupings(keys, [series_sources[each] for each in source_ids.tolist()], settings):
        group_ids = {value: index for index, value in enumerate(dict.fromkeys(value for value, _ in groups))}
        id_by_source = np.array([group_ids[value] for value, _ in groups], dtype=np.int64)
        alarms = {value for value, series in set(groups) if series is not None and in_alarm(series)}
        sums = (np.bincount(id_by_source, each, len(group_ids)).tolist() for each in sums_by_source)
        parts = []
        for value, count, earlier, missing in zip(group_ids, *sums, strict=True):
            if count or earlier or missing:
                mean = earlier / len(usual) * len(periods) if usual else None
                parts.append(BreakdownPart(value, int(count), mean, value in alarms, incomplete=missing > 0))
        parts.sort(key=lambda part: (-part.count, not part.incomplete, -(part.usual or 0), part.value))
        rest = parts[_PARTS_SHOWN:]
        yield Breakdown(by, parts[:_PARTS_SHOWN], len(rest), sum(part.count for part in rest))


def _groupings(
    keys: Sequence[SeriesKey], series_sources: Sequence[SeriesSource], settings: ResolvedSettings
) -> Iterator[tuple[str, list[tuple[str, SeriesKey | None]]]]:
    """Yield each way to divide the series, with the group of each series source.

    A group is a value, such as the code of a region, and the series that counts that value alone, if there is one.
    """
    key, own = keys[0], {each.region for each in keys}
    chains = [[each.series.region, *totals_above(each.series.region, settings.regions)] for each in series_sources]
    holders = [next(region for region in chain if region in own) for chain in chains]
    # One region is divided into its children. Several regions are the parts themselves.
    regions = holders if len(keys) > 1 else [chain[max(chain.index(key.region) - 1, 0)] for chain in chains]
    if key.region == TOTAL or any(region != key.region for region in regions):
        yield "region", [(region, key._replace(region=region)) for region in regions]
    for index, name in enumerate(settings.strata):
        if key.strata[index] == TOTAL:
            before, after = key.strata[:index], key.strata[index + 1 :]
            values = [each.series.strata[index] for each in series_sources]
            pairs = zip(holders, values, strict=True)
            yield name, [(value, SeriesKey(key.condition, region, (*before, value, *after))) for region, value in pairs]
    yield "source", [(each.source, None) for each in series_sources]
