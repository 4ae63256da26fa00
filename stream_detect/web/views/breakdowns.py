"""One period's cases of a series, by region, by each stratum and by source."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stream_detect.model.geography import ancestors
from stream_detect.model.series import TOTAL, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.web.schemas import Part, Split
from stream_detect.web.views.entry_index import Lines

_PARTS_SHOWN = 20
_USUAL_PERIODS = 26


def splits(
    key: SeriesKey,
    lines: Lines,
    history: range,
    series_sources: Sequence[SeriesSource],
    settings: ResolvedSettings,
    in_alarm: Callable[[SeriesKey], bool],
) -> list[Split]:
    """Of the last period of `history`, given the series' lines. What the series already fixes is not split."""
    period, before = history[-1], history[:-1][-_USUAL_PERIODS:]
    lines = lines[(lines["period"] >= period - len(before)) & (lines["period"] <= period)]
    numbers, series_source = np.unique(lines["series_source"], return_inverse=True)
    now = lines["period"] == period
    sums = [
        np.bincount(series_source, weights, len(numbers))
        for weights in (lines["count"] * now, lines["count"] * ~now, lines["missing"] * now)
    ]
    found = []
    for by, homes in _homes(key, [series_sources[number] for number in numbers.tolist()], settings):
        distinct = {home: place for place, home in enumerate(dict.fromkeys(homes))}
        places = np.array([distinct[home] for home in homes], dtype=np.int64)
        counts, earlier, missing = (np.bincount(places, each, len(distinct)).tolist() for each in sums)
        parts = [
            Part(
                value,
                int(counts[place]),
                earlier[place] / len(before) if before else None,
                series is not None and in_alarm(series),
                missing[place] > 0,
            )
            for (value, series), place in distinct.items()
            if counts[place] or earlier[place] or missing[place]
        ]
        parts.sort(key=lambda part: (-part.count, not part.incomplete, -(part.usual or 0), part.value))
        rest = parts[_PARTS_SHOWN:]
        found.append(Split(by, parts[:_PARTS_SHOWN], len(rest), sum(part.count for part in rest)))
    return found


def _homes(
    key: SeriesKey, series_sources: Sequence[SeriesSource], settings: ResolvedSettings
) -> Iterator[tuple[str, list[tuple[str, SeriesKey | None]]]]:
    """For each way to split, each account's part, and that part's own series."""
    regions = [_region_below(key.region, series_source.series.region, settings) for series_source in series_sources]
    if key.region == TOTAL or any(region != key.region for region in regions):
        yield "region", [(region, key._replace(region=region)) for region in regions]
    for place, name in enumerate(settings.strata):
        if key.strata[place] == TOTAL:
            before, after = key.strata[:place], key.strata[place + 1 :]
            values = [series_source.series.strata[place] for series_source in series_sources]
            yield name, [(value, key._replace(strata=(*before, value, *after))) for value in values]
    yield "source", [(series_source.source, None) for series_source in series_sources]


def _region_below(whole: str, region: str, settings: ResolvedSettings) -> str:
    """The part of `whole` that holds the region, or `whole` itself for what was reported with no finer region."""
    chain = [region, *ancestors(region, settings.regions), TOTAL]
    return chain[max(chain.index(whole) - 1, 0)]
