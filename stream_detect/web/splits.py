"""One period's cases of a series, by region, by each stratum and by source."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stream_detect.model.geography import ancestors
from stream_detect.model.series import TOTAL, Account, SeriesKey
from stream_detect.model.setup import Setup
from stream_detect.web.documents import Part, Split
from stream_detect.web.journal import Lines

_PARTS_SHOWN = 20
_USUAL_PERIODS = 26


def splits(
    key: SeriesKey,
    lines: Lines,
    history: range,
    accounts: Sequence[Account],
    setup: Setup,
    in_alarm: Callable[[SeriesKey], bool],
) -> list[Split]:
    """Of the last period of `history`, given the series' lines. What the series already fixes is not split."""
    period, before = history[-1], history[:-1][-_USUAL_PERIODS:]
    lines = lines[(lines["period"] >= period - len(before)) & (lines["period"] <= period)]
    numbers, account = np.unique(lines["account"], return_inverse=True)
    now = lines["period"] == period
    sums = [
        np.bincount(account, weights, len(numbers))
        for weights in (lines["count"] * now, lines["count"] * ~now, lines["missing"] * now)
    ]
    found = []
    for by, homes in _homes(key, [accounts[number] for number in numbers.tolist()], setup):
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
    key: SeriesKey, accounts: Sequence[Account], setup: Setup
) -> Iterator[tuple[str, list[tuple[str, SeriesKey | None]]]]:
    """For each way to split, each account's part, and that part's own series."""
    regions = [_region_below(key.region, account.series.region, setup) for account in accounts]
    if key.region == TOTAL or any(region != key.region for region in regions):
        yield "region", [(region, key._replace(region=region)) for region in regions]
    for place, name in enumerate(setup.strata):
        if key.strata[place] == TOTAL:
            before, after = key.strata[:place], key.strata[place + 1 :]
            values = [account.series.strata[place] for account in accounts]
            yield name, [(value, key._replace(strata=(*before, value, *after))) for value in values]
    yield "source", [(account.source, None) for account in accounts]


def _region_below(whole: str, region: str, setup: Setup) -> str:
    """The part of `whole` that holds the region, or `whole` itself for what was reported with no finer region."""
    chain = [region, *ancestors(region, setup.regions), TOTAL]
    return chain[max(chain.index(whole) - 1, 0)]
