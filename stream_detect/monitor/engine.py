"""The engine that `worker`, `demo` and `detect` share. `Engine.close` is where a closed period is assessed."""

from collections.abc import Callable, Collection, Sequence

from stream_detect.methods.pooled.options import PooledOptions
from stream_detect.methods.registry import method_of
from stream_detect.methods.scan.options import ScanOptions
from stream_detect.model.assessment import Assessments
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix, PeriodCounts
from stream_detect.monitor.detectors.detector import Detector
from stream_detect.monitor.detectors.seasons import SeasonDetector
from stream_detect.monitor.feed_quality.backlogs import Backlogs
from stream_detect.monitor.feed_quality.outages import SourceOutages
from stream_detect.monitor.feed_quality.source_volume import SourceVolumes
from stream_detect.monitor.level_changes import LevelChanges
from stream_detect.monitor.local_rises.detector import PooledDetector
from stream_detect.monitor.local_rises.finder import FoundRises, LocalRises
from stream_detect.monitor.scan.detector import ScanDetector

_OUTAGE_DAYS = 70  # Local rises read the counts of up to this many days.


class Engine:
    """Turns sealed period buckets into assessments. Its results depend only on the buckets and the settings.

    Args:
        settings: The monitor's settings.
        opening: The period of the first bucket, as `date_outliers.opening_bucket` chooses it.
        owns: Says whether this engine assesses a condition. A worker has one engine for each of its shards.

    Attributes:
        detectors: The detectors that assess each series alone. They may keep state from one close to the next.
        scans: The detectors that scan a whole map. They keep no state.
        pooled: The detectors that raise alarms for strong local rises. They keep no state either.
        levels: Finds lasting changes of level, which the detectors' baselines follow.
        rises: Finds and rates local rises, on which the severity of episodes rests.
        feed_events: The drops and recoveries that the last close found, for the sources of all conditions.
        first_assessed: The first period to assess. Earlier buckets only add to the history.
        first_needed: The caller ignores the assessments of earlier periods, so their alarms need no explanation.
    """

    def __init__(self, settings: ResolvedSettings, opening: int, owns: Callable[[str], bool] = lambda _: True) -> None:
        calendar = settings.calendar
        self.count_matrix = CountMatrix(settings, opening, owns)
        self.levels = LevelChanges(settings, self.count_matrix)
        self.volumes = SourceVolumes(calendar)
        scans = [options for options in settings.detector if isinstance(options, ScanOptions)]
        longest_study = max((options.study_periods + options.lag_periods for options in scans), default=0)
        self._outages = SourceOutages(
            self.count_matrix.series_index, self.volumes, max(longest_study, _OUTAGE_DAYS // calendar.period_days)
        )
        self.rises = LocalRises(settings, self.count_matrix, self._outages)
        pooled = [options for options in settings.detector if isinstance(options, PooledOptions)]
        self.pooled = [PooledDetector(options, settings, self.count_matrix) for options in pooled]
        self.scans = [ScanDetector(options, settings, self.count_matrix, self._outages) for options in scans]
        self.detectors = [
            (SeasonDetector if method_of(each).alarm_kind == "season" else Detector)(
                each, settings, self.count_matrix, self.levels
            )
            for each in settings.detector
            if each not in (*scans, *pooled)
        ]
        self.backlogs = Backlogs(calendar, self.count_matrix.series_index, self.volumes)
        self.feed_events: list[FeedEvent] = []
        self.first_needed = 0
        self.first_assessed = max(self.count_matrix.start, opening)
        if calendar.monitor_from is not None:
            self.first_assessed = max(self.first_assessed, calendar.period_holding(calendar.monitor_from))

    @property
    def all_detectors(self) -> list[Detector | PooledDetector | ScanDetector]:
        return [*self.detectors, *self.pooled, *self.scans]

    def close(
        self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource], skip: Collection[object] = ()
    ) -> list[Assessments]:
        """Assess the bucket's period, add the bucket to the history, and return one block for each detector.

        A period's count is made of its own entries in its own bucket, and its baseline comes from the buckets before.
        So an entry for an earlier period reaches the baselines only at the next close.

        Args:
            bucket: The next bucket, in the order of `periods_through`.
            series_sources: The series source that each number in the entries stands for.
            skip: The detectors that need not run, such as those whose saved state already includes this bucket. It may
                also hold `levels` and `rises`.
        """
        entries = self.count_matrix.read(bucket, series_sources)
        first_needed = max(self.first_assessed, self.first_needed)
        source_cases = self.backlogs.read(entries, series_sources, first_needed=first_needed)
        events = self.volumes.add(bucket, series_sources)
        self._outages.add(bucket, series_sources)
        results = []
        if any(part not in skip for part in (self.rises, *self.all_detectors)):
            current = self.count_matrix.current(entries)
            rises = FoundRises(bucket.period)
            if self.rises not in skip:
                rises = self.rises.advance(current, self.first_assessed, first_needed)
            for block in self._assess(current, rises, skip) if bucket.period >= self.first_assessed else ():
                results.append(
                    self.rises.annotate(self.levels.annotate(self.backlogs.explain(block, source_cases)), rises)
                )
        self.count_matrix.add(entries)
        self.backlogs.add(bucket.period, source_cases)
        self.feed_events = events if bucket.period >= self.first_assessed else []
        return results

    def _assess(self, current: PeriodCounts, rises: FoundRises, skip: Collection[object]) -> list[Assessments]:
        if self.levels not in skip:
            self.levels.advance(rises.period)
        blocks = (
            each.assess(rises, current) if isinstance(each, PooledDetector) else each.assess(rises.period, current)
            for each in self.all_detectors
            if each not in skip
        )
        return list(filter(None, blocks))

    def periods_through(self, buckets_with_entries: Sequence[int], after: int, last: int) -> list[int]:
        """Return the periods after `after`, up to `last`, whose buckets must be passed to `close`.

        Empty buckets can be skipped before `first_assessed`. From then on they are assessed as zeros.
        """
        early = [bucket for bucket in buckets_with_entries if after < bucket < self.first_assessed and bucket <= last]
        return [*early, *range(max(after + 1, self.first_assessed), last + 1)]
