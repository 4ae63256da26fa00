"""The detector of `method = "scan"`, which scans each condition's map at every close.

Other methods judge each series alone. The scan judges a whole map, so it does not use the base class `Method`. It keeps
no state: each close reads the study period from the count matrix again.
"""

import hashlib
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from stream_detect.methods.base import Floats, Ints
from stream_detect.methods.scan.clusters import MAX_CASES, Search, find_clusters
from stream_detect.methods.scan.null_models import NullModel, PermutationModel, PoissonModel, TimeAdjustedPoissonModel
from stream_detect.methods.scan.options import ScanOptions
from stream_detect.methods.scan.person_time import PersonTime
from stream_detect.methods.scan.region_map import ScanMap
from stream_detect.model.assessment import ALARM, FIGURES, NOT_ASSESSED, OK, Assessments
from stream_detect.model.series import TOTAL, SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.detectors.detector import MISSING, SILENT
from stream_detect.monitor.detectors.method_failure import report_failure
from stream_detect.monitor.feed_quality.outages import SourceOutages
from stream_detect.monitor.scan.results import ClusterLister, ScanResult, score_of
from stream_detect.monitor.scan.tables import ConditionSeries

_MAX_CELLS = 50_000_000  # A table of periods, regions and strata of this size takes 400 MB.
_TOTAL_REASON = "the scan compares regions with each other, and does not assess their total"


class _CannotScanError(Exception):
    """The message is the reason that none of a condition's regions is assessed."""


class ScanDetector:
    """Finds the clusters of each condition, and puts every region of a cluster in alarm if the cluster is rare enough.

    It tries every circle of nearby regions together with every stretch of the last few periods, and takes the one whose
    excess of cases is least likely to be chance. Random data sets then show how often chance gives as strong a cluster
    anywhere on the map. `ScanOptions` describes the options. The method is that of Kulldorff (2001), J. R. Statist.
    Soc. A 164, 61–72, and Kulldorff, Heffernan, Hartman, Assunção and Mostashari (2005), PLoS Med. 2, e59.

    >>> from stream_detect import datasets, detect
    >>> states = datasets.__path__[0] + "/german_states.csv"
    >>> settings = {"series": {"regions": states}, "detector": [{"method": "scan"}]}
    >>> cases = datasets.salmonella_newport()
    >>> cases.loc[cases["region"].isin(["DE-HB", "DE-NI"]) & (cases["date"] == "2010-06-07"), "count"] += 9
    >>> detect(cases, settings, start="2010-W23", end="2010-W23").query("status == 'alarm'")["region"].tolist()
    ['DE-HB', 'DE-NI']
    """

    span, reassessments = 1, 0  # These mean the same as in `Detector`.

    def __init__(
        self, options: ScanOptions, settings: ResolvedSettings, count_matrix: CountMatrix, outages: SourceOutages
    ) -> None:
        self.options = options
        self._settings, self._count_matrix, self._outages = settings, count_matrix, outages
        self._map = ScanMap(options, settings)
        self._conditions: dict[str, ConditionSeries] = {}
        self._series: list[SeriesKey] = []
        self._series_considered = 0

    def assess(self, period: int, current: PeriodCounts) -> Assessments | None:
        """Scan each condition, and return an assessment of each of its smallest regions, or None if there is none."""
        self._take_in_new_series()
        if not self._series:
            return None
        results = {name: self._scan_or_explain(series, period, current) for name, series in self._conditions.items()}
        size = len(self._series)
        figures = {name: np.full(size, np.nan) for name in FIGURES}
        status, reason, members = np.full(size, NOT_ASSESSED, dtype=np.int8), np.full(size, None, dtype=object), {}
        for index, key in enumerate(self._series):
            result, row = results[key.condition], self._conditions[key.condition].totals[key.region]
            figures["count"][index] = np.nan if current.missing[row] else current.count[row]
            if key.region in result.expected:
                status[index], figures["expected"][index] = OK, result.expected[key.region]
            else:
                reason[index] = result.reasons.get(key.region, self._map.why_left_out)
            if member := result.members.get(key.region):
                cluster = member.cluster
                figures["statistic"][index], figures["p_value"][index] = cluster.statistic, cluster.p_value
                figures["score"][index] = score_of(cluster, self.options)
                if cluster.status == "alarm":
                    status[index], members[index] = ALARM, member
                    reason[index] = f"in cluster {cluster.rank}: {cluster.description}"
        figures["excess"] = figures["count"] - figures["expected"]
        clusters = [cluster for _, result in sorted(results.items()) for cluster in result.clusters]
        left_out = {name: result.cases_left_out for name, result in sorted(results.items()) if result.cases_left_out}
        block = Assessments(self.options.label, period, self._series, figures, status, reason)
        return replace(block, clusters=clusters, cluster_members=members, cases_left_out=left_out)

    def _take_in_new_series(self) -> None:
        index, options, strata = self._count_matrix.series_index, self.options, self._settings.strata
        adjusted = tuple(options.adjust_for is None or name in options.adjust_for for name in strata)
        new, self._series_considered = index.watched[self._series_considered :], len(index.watched)
        assessed = []
        for row in new:
            key = index.keys[row]
            if options.conditions is None or key.condition in options.conditions:
                if key.condition not in self._conditions:
                    self._conditions[key.condition] = ConditionSeries(key.condition, self._map.codes, adjusted)
                self._conditions[key.condition].add(key, row)
                if key.region not in self._map.parents and set(key.strata) <= {TOTAL}:
                    assessed.append(key)
        if assessed:
            self._series = [*self._series, *assessed]  # This is a new list, because earlier assessments keep the old.

    def _scan_or_explain(self, series: ConditionSeries, period: int, current: PeriodCounts) -> ScanResult:
        try:
            return self._scan(series, period, current)
        except _CannotScanError as error:
            reason = str(error)
        except Exception as error:
            reason = report_failure(self.options.label, self._settings.calendar.label(period), error)
        return ScanResult(reasons=dict.fromkeys(series.totals, reason))

    def _scan(self, series: ConditionSeries, period: int, current: PeriodCounts) -> ScanResult:
        options, codes = self.options, self._map.codes
        periods = self._study_periods(series, period, current)
        # The seed depends on nothing else, so `worker`, `demo` and `detect` draw the same replications.
        seed = [int.from_bytes(hashlib.blake2b(series.condition.encode(), digest_size=8).digest()), period]
        cases = series.cases(periods, self._count_matrix, current)
        model, reasons = self._null_model(series, periods, cases, np.random.default_rng(seed))
        if not model.known[-1].any():
            raise _CannotScanError(reasons[0])
        left_out = series.cases_outside(model.known.sum(axis=0) > 0, periods, self._count_matrix, current)
        result = ScanResult(reasons={TOTAL: _TOTAL_REASON}, cases_left_out=left_out)
        for code, known, expected, reason in zip(codes, model.known[-1], model.expected[-1], reasons, strict=True):
            if known:
                result.expected[code] = math.nan if options.lag_periods else expected
            else:
                result.reasons[code] = reason
        search = Search(model, self._map.zones, range(options.min_periods, options.max_periods + 1), options.max_share)
        found = find_clusters(search, options.secondary, options.replications, options.p_value, seed)
        ClusterLister(options, self._settings.calendar, self._map, series.condition, period).add(found, model, result)
        return result

    def _study_periods(self, series: ConditionSeries, period: int, current: PeriodCounts) -> Ints:
        """Return the periods to scan, or raise `_CannotScanError`."""
        options, calendar = self.options, self._settings.calendar
        if not series.has_regions:
            raise _CannotScanError("no report of this condition has named a region")
        since = self._settings.series.since.get(series.condition)
        first = max(self._count_matrix.start, calendar.period_holding(since) if since else 0)
        if (held := max(period - first, 0)) < (needed := options.study_periods - 1 + options.lag_periods):
            raise _CannotScanError(f"needs {needed} {calendar.period}s of history, holds {held}")
        if current.silent and not options.lag_periods:
            raise _CannotScanError(SILENT)
        if series.cells_in_a_period * options.study_periods > _MAX_CELLS:
            raise _CannotScanError(f"periods, regions and strata make over {_MAX_CELLS:,} cells; see adjust_for")
        return np.arange(period - needed, period - options.lag_periods + 1)

    def _null_model(
        self, series: ConditionSeries, periods: Ints, cases: Floats, random: "np.random.Generator"
    ) -> tuple[NullModel, list[str]]:
        """Return the model of the cases that can be used, and the reason to give if a region's latest cannot."""
        options, calendar = self.options, self._settings.calendar
        if np.nansum(cases) > MAX_CASES:
            raise _CannotScanError(f"the study period has more than the limit of {MAX_CASES:,} cases")
        baseline = np.arange(len(periods)) < len(periods) - options.max_periods
        for first, last in options.exclude:
            excluded = (calendar.period_holding(first) <= periods) & (periods <= calendar.period_holding(last))
            cases[baseline & excluded] = np.nan
        cases[unreported := series.unreported(periods, self._outages)] = np.nan
        if options.model == "permutation" and np.isnan(cases[baseline]).any(axis=2).all():
            raise _CannotScanError("every earlier period of the study period is missing or excluded")
        reasons = ["a source of the region's reports has dropped" if lacks else MISSING for lacks in unreported[-1]]
        cycle = 7 if options.by_weekday else 1
        if options.model == "permutation":
            return PermutationModel(cases, cycle, random), reasons
        person_time = series.person_time(self._person_time, calendar.first_day(np.append(periods, periods[-1] + 1)))
        # Cases among nobody would be infinitely unlikely, so such a region is left out.
        for region in np.flatnonzero(~(person_time.sum(axis=2) > 0).all(axis=0)).tolist():
            cases[:, region], reasons[region] = np.nan, "the region has no population"
        if options.model == "poisson":
            return PoissonModel(cases, person_time, cycle), reasons
        return TimeAdjustedPoissonModel(cases, person_time), reasons

    @cached_property
    def _person_time(self) -> PersonTime:
        return PersonTime(self._settings.censuses or self._settings.population.given, self._settings.regions)
