"""The detector of `method = "pooled"`, which turns the strong local rises of a close into alarms."""

from dataclasses import replace

import numpy as np

from stream_detect.methods.pooled.options import PooledOptions
from stream_detect.model.assessment import ALARM, FIGURES, NOT_ASSESSED, OK, Assessments
from stream_detect.model.findings.local_rise import LocalRise
from stream_detect.model.series import TOTAL, SeriesKey, SeriesList
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.detectors.results import SILENT, plural
from stream_detect.monitor.detectors.shares import with_denominators
from stream_detect.monitor.local_rises.finder import FoundRises

_TOO_SHORT = "needs 11 weeks of history with cases, in at least two regions"
_NOT_KNOWN = "a count of the period is missing, or a source of the region's reports has dropped"


class PooledDetector:
    """Alarms where a region, or a zone of nearby regions, has far more than its usual share of a condition's cases.

    An outbreak that puts two extra cases into each of 25 districts shows in none of them alone. So the last weeks are
    summed over each region's nearest 2 to 32. Comparing with the rest of the map takes out the season, the holidays and
    all else that the regions have in common. It also hides a rise that is equal everywhere, which is left to the
    detectors that watch the total. The method is this project's own, and docs/methods/pooled.md gives its formulas.

    Options:
        threshold: The statistic from which a rise is an alarm.
        share: Whether to watch the cases as a share of their denominator.

    Two neighbours have 17 cases a week where 10 are usual. Together they stand out:

    >>> import pandas as pd
    >>> from stream_detect import datasets, detect
    >>> states = datasets.__path__[0] + "/german_states.csv"
    >>> weeks, codes = pd.date_range("2023-01-02", periods=60, freq="7D"), pd.read_csv(states)["region"]
    >>> cases = pd.Series(10, pd.MultiIndex.from_product([weeks, codes], names=["date", "region"]))
    >>> cases.loc[weeks[-3:], ["DE-BE", "DE-BB"]] = 17
    >>> result = detect(cases, {"series": {"regions": states}, "detector": [{"method": "pooled"}]})
    >>> result.query("status == 'alarm'")["region"].unique().tolist()
    ['DE-BB', 'DE-BE']
    """

    span, reassessments = 1, 0  # These mean the same as in `Detector`.

    def __init__(self, options: PooledOptions, settings: ResolvedSettings, count_matrix: CountMatrix) -> None:
        self.options = options
        self._calendar, self._series_index = settings.calendar, count_matrix.series_index
        self._denominators = count_matrix.denominators
        has_map = bool(settings.positions) or any(region.neighbours for region in settings.regions.values())
        self._runs = has_map or not options.runs_where_needed
        self._series = SeriesList()
        self._rows = np.empty(0, dtype=np.int64)
        self._series_considered = 0

    def assess(self, found: FoundRises, current: PeriodCounts) -> Assessments | None:
        """Return an assessment of each region, or None if there is no map to assess."""
        self._take_in_new_series()
        if not self._series:
            return None
        expected, statistic = np.full((2, len(current.count)), np.nan)
        judged = np.zeros(len(current.count), dtype=bool)
        for on_map in found.maps.values():
            rows = on_map.columns.rows
            expected[rows], judged[rows] = on_map.columns.with_parts(on_map.now.expected[0]), True
            statistic[rows] = on_map.now.statistics[: len(rows)]
        size, known = len(self._rows), ~np.isnan(statistic[self._rows])
        figures = {name: np.full(size, np.nan) for name in FIGURES}
        figures["count"] = np.where(current.missing, np.nan, current.count)[self._rows]
        figures["expected"], figures["statistic"] = np.where(known, expected[self._rows], np.nan), statistic[self._rows]
        figures["excess"] = figures["count"] - figures["expected"]
        figures["score"] = (figures["statistic"] / self.options.threshold).clip(0, 1)
        status, reason = np.where(known, OK, NOT_ASSESSED).astype(np.int8), np.full(size, None, dtype=object)
        reason[~known] = SILENT if current.silent else _NOT_KNOWN
        reason[~judged[self._rows]] = _TOO_SHORT
        for (condition, strata), on_map in found.maps.items():
            for rise in filter(self._is_alarm, on_map.distinct_rises):
                for region, (_, excess) in rise.regions.items():
                    index = self._series.index_of(SeriesKey(condition, region, strata))
                    if index is None or excess <= 0 or on_map.rises[region] is not rise:
                        continue
                    status[index], reason[index] = ALARM, self._describe(rise, found.period)
                    figures["statistic"][index] = rise.statistic
                    figures["score"][index] = rise.statistic / self.options.threshold
        block = Assessments(self.options.label, found.period, self._series, figures, status, reason, kind="pooled")
        return self._with_denominators(block, found) if self.options.share else block

    def _with_denominators(self, block: Assessments, found: FoundRises) -> Assessments:
        """Return the block with the denominators of its period, and with those of the periods of each alarm's rise."""
        rows, of_rises = self._rows, {}
        denominators = self._denominators.at(np.array([block.period]), rows)[0]
        lacking = np.isnan(denominators)
        status = np.where(lacking, NOT_ASSESSED, block.status).astype(np.int8)
        figures = {name: np.where(lacking & (name != "count"), np.nan, each) for name, each in block.figures.items()}
        for index in np.flatnonzero(status == ALARM).tolist():
            condition, region, strata = block.series[index]
            rise = found.maps[condition, strata].rises[region]
            total = self._denominators.at(np.array([rise.last]), rows[[index]], rise.span, with_late=True)
            of_rises[index] = int(np.nan_to_num(total.item()))
        return with_denominators(
            replace(block, status=status, figures=figures, rise_denominators=of_rises), denominators
        )

    def _is_alarm(self, rise: LocalRise) -> bool:
        return rise.reaches(self.options.threshold) and rise.cases >= self.options.min_cases[0]

    def _describe(self, rise: LocalRise, period: int) -> str:
        calendar, others = self._calendar, len(rise.regions) - 1
        where = f"together with {plural(others, 'nearby region')}, " if others else ""
        first, last = calendar.label(rise.last + 1 - rise.span), calendar.label(rise.last)
        when = f"in {last}" if rise.span == 1 else f"from {first} to {last}"
        late = ", and some of them came late" if rise.last < period else ""
        return f"{where}it had {plural(rise.cases, 'case')} against {rise.expected:,.1f} expected {when}{late}"

    def _take_in_new_series(self) -> None:
        index, conditions = self._series_index, self.options.conditions
        new, self._series_considered = index.watched[self._series_considered :], len(index.watched)
        rows = [
            row
            for row in (new if self._runs else ())
            if (key := index.keys[row]).region != TOTAL and (conditions is None or key.condition in conditions)
        ]
        if rows:
            self._series = self._series.with_more(index.keys[row] for row in rows)
            self._rows = np.concatenate([self._rows, rows])
