"""Say which reports lie behind an episode, and why their cases may not add up to the episode's own figure."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Ints
from stream_detect.model.geography import totals_above
from stream_detect.model.series import TOTAL, SeriesKey, SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.slow_imports import pd
from stream_detect.monitor.detectors.results import plural
from stream_detect.monitor.episodes.record import EpisodeRecord


class Matches(NamedTuple):
    """Pairs of a report and an episode that it lies behind. Each array has one element for each pair.

    Attributes:
        report: The position of the report.
        episode: The position of the episode.
        close: The period at whose close the episode counted the report's series and period.
    """

    report: Ints
    episode: Ints
    close: Ints


class EpisodeCases:
    """Finds the reports that count in the series and periods from which some episodes' `cases` were added up.

    Attributes:
        periods: The periods in which any of these episodes has cases, in order.
    """

    def __init__(self, records: Sequence[EpisodeRecord], settings: ResolvedSettings) -> None:
        self._regions = settings.regions
        self._closes: dict[SeriesKey, dict[int, dict[int, int]]] = {}  # This is by series, period and episode.
        for number, record in enumerate(records):
            summary = record.summary
            # One close may add up alarms of several lengths, such as a scan's and a weekly method's.
            spans = {
                (member.region, member.strata, period): span
                for member in summary.members
                for period, span, _ in member.alarms
            }
            for cases in summary.distinct_cases:
                last = cases.period - cases.lag
                for part in summary.parts_of(cases):
                    by_period = self._closes.setdefault(SeriesKey(record.condition, part.region, part.strata), {})
                    span = min(spans.get((part.region, part.strata, cases.period), cases.span), cases.span)
                    for period in range(last - span + 1, last + 1):
                        by_period.setdefault(period, {})[number] = cases.period
        self.periods = sorted({period for by_period in self._closes.values() for period in by_period})
        self._holding: dict[SeriesKey, list[SeriesKey]] = {}

    def match(self, series_sources: Sequence[SeriesSource], series_source: Ints, period: Ints, count: Ints) -> Matches:
        """Match reports, which are given as arrays. One that has no case lies behind no episode."""
        report = np.flatnonzero((count > 0) & np.isin(period, self.periods))
        keys = series_source[report].astype(np.int64) << 32 | period[report]
        found = [
            (key, episode, close)
            for key in np.unique(keys).tolist()
            for episode, close in self._episodes_of(series_sources[key >> 32].series, key & 0xFFFFFFFF).items()
        ]
        episodes = pd.DataFrame(np.array(found, dtype=np.int64).reshape(-1, 3), columns=["key", "episode", "close"])
        pairs = pd.DataFrame({"key": keys, "report": report}).merge(episodes, on="key")
        return Matches(*(pairs[name].to_numpy() for name in Matches._fields))

    def _episodes_of(self, series: SeriesKey, period: int) -> dict[int, int]:
        if series not in self._holding:
            regions = [series.region, *totals_above(series.region, self._regions)]
            places = product(regions, product(*((value, TOTAL) for value in series.strata)))
            wholes = (SeriesKey(series.condition, region, strata) for region, strata in places)
            self._holding[series] = [whole for whole in wholes if whole in self._closes]
        by_series = (self._closes[whole].get(period, {}) for whole in self._holding[series])
        return {episode: close for closes in by_series for episode, close in closes.items()}


def describe_difference(record: EpisodeRecord, cases: int, late: int) -> str | None:
    """Say why the reports behind an episode have other than its number of cases, or return None if they agree.

    Args:
        cases: The cases that its series and periods have now.
        late: How many of them were counted after the close that put their period in the episode.
    """
    summary = record.summary
    if cases == (stated := sum(each.cases for each in summary.distinct_cases)):
        return None
    if cases - late == stated:
        cause = f"late reports and corrections have changed the count by {late:+,} since its alarms"
    elif record.early:
        cause = "its last period is still open, and has had reports since the early alarm"
    elif not all(each.parts for each in summary.period_cases):
        cause = "an earlier release stored it without its place, so only the series of its peak is listed"
    elif record.kind == "new_level":
        cause = "the figure of a new level leaves out late reports, and periods that are not in its baseline"
    else:
        cause = "reports were corrected after its alarms, or its alarms end in different periods in different regions"
    return f"episode {record.id} has {plural(stated, 'case')}, but its reports have {cases:,}: {cause}"
