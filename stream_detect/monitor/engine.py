"""The engine that `worker`, `demo` and `detect` share. `Engine.close` is where a closed period is assessed."""

from collections.abc import Callable, Collection, Sequence

from stream_detect.methods.registry import method_of
from stream_detect.methods.scan.options import ScanOptions
from stream_detect.model.assessment import Assessments
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix
from stream_detect.monitor.detector import Detector
from stream_detect.monitor.feed_quality.backlogs import Backlogs
from stream_detect.monitor.feed_quality.outages import SourceOutages
from stream_detect.monitor.feed_quality.source_volume import SourceVolumes
from stream_detect.monitor.level_changes import LevelChanges
from stream_detect.monitor.scan.detector import ScanDetector
from stream_detect.monitor.seasons import SeasonDetector


class Engine:
    """Turns sealed period buckets into assessments. Its results depend only on the buckets and the settings.

    Args:
        settings: The monitor's settings.
        opening: The period of the first bucket, as `date_outliers.opening_bucket` chooses it.
        owns: Says whether this engine assesses a condition. A worker has one engine for each of its shards.

    Attributes:
        detectors: The detectors that assess each series alone. They may keep state from one close to the next.
        scans: The detectors that scan a whole map. They keep no state.
        feed_events: The drops and recoveries that the last close found, for the sources of all conditions.
        first_assessed: The first period to assess. Earlier buckets only add to the history.
    """

    def __init__(self, settings: ResolvedSettings, opening: int, owns: Callable[[str], bool] = lambda _: True) -> None:
        calendar = settings.calendar
        self.count_matrix = CountMatrix(settings, opening, owns)
        self.levels = LevelChanges(settings, self.count_matrix)
        self.volumes = SourceVolumes(calendar)
        scans = [options for options in settings.detector if isinstance(options, ScanOptions)]
        longest_study = max((options.study_periods + options.lag_periods for options in scans), default=0)
        self._outages = SourceOutages(self.count_matrix.series_index, self.volumes, longest_study)
        self.scans = [ScanDetector(options, settings, self.count_matrix, self._outages) for options in scans]
        self.detectors = [
            (SeasonDetector if method_of(each).alarm_kind == "season" else Detector)(
                each, settings, self.count_matrix, self.levels
            )
            for each in settings.detector
            if each not in scans
        ]
        self.backlogs = Backlogs(calendar, self.count_matrix.series_index, self.volumes)
        self.feed_events: list[FeedEvent] = []
        self.first_assessed = max(self.count_matrix.start, opening)
        if calendar.monitor_from is not None:
            self.first_assessed = max(self.first_assessed, calendar.period_holding(calendar.monitor_from))

    @property
    def all_detectors(self) -> list[Detector | ScanDetector]:
        return [*self.detectors, *self.scans]

    def close(
        self,
        bucket: PeriodBucket,
        series_sources: Sequence[SeriesSource],
        skip: Collection[Detector | ScanDetector] = (),
    ) -> list[Assessments]:
        """Assess the bucket's period, add the bucket to the history, and return one block for each detector.

        A period's count is made of its own entries in its own bucket, and its baseline comes from the buckets before.
        So an entry for an earlier period reaches the baselines only at the next close.

        Args:
            bucket: The next bucket, in the order of `periods_through`.
            series_sources: The series source that each number in the entries stands for.
            skip: The detectors that need not run, such as those whose saved state already includes this bucket.
        """
        entries = self.count_matrix.read(bucket, series_sources)
        source_cases = self.backlogs.read(bucket, series_sources)
        events = self.volumes.add(bucket, series_sources)
        if self.scans:
            self._outages.add(bucket, series_sources)
        detectors = [detector for detector in self.all_detectors if detector not in skip]
        results = []
        if bucket.period >= self.first_assessed and detectors:
            self.levels.advance(bucket.period)
            current = self.count_matrix.current(entries)
            results = [result for detector in detectors if (result := detector.assess(bucket.period, current))]
            results = [self.levels.annotate(self.backlogs.explain(block, source_cases)) for block in results]
        self.count_matrix.add(entries)
        self.backlogs.add(bucket.period, source_cases)
        self.feed_events = events if bucket.period >= self.first_assessed else []
        return results

    def periods_through(self, buckets_with_entries: Sequence[int], after: int, last: int) -> list[int]:
        """Return the periods after `after`, up to `last`, whose buckets must be passed to `close`.

        Empty buckets can be skipped before `first_assessed`. From then on they are assessed as zeros.
        """
        early = [bucket for bucket in buckets_with_entries if after < bucket < self.first_assessed and bucket <= last]
        return [*early, *range(max(after + 1, self.first_assessed), last + 1)]
