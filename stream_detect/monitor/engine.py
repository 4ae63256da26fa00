"""The engine that every route feeds: sealed pages in, assessments out."""

from collections.abc import Callable, Collection, Sequence

from stream_detect.model.assessment import Assessments
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.count_matrix import CountMatrix
from stream_detect.monitor.detector import Detector
from stream_detect.monitor.feed_quality.backlogs import Backlogs
from stream_detect.monitor.feed_quality.source_volume import SourceVolumes


class Monitor:
    """Watches the conditions that it `owns`. Its results depend on the sealed pages and the settings alone."""

    def __init__(self, settings: ResolvedSettings, opening: int, owns: Callable[[str], bool] = lambda _: True) -> None:
        calendar = settings.calendar
        self.count_matrix = CountMatrix(settings, opening, owns)
        self.detectors = [Detector(options, settings, self.count_matrix) for options in settings.detector]
        self.volumes = SourceVolumes(calendar)
        self.backlogs = Backlogs(calendar, self.count_matrix.series_index, self.volumes)
        self.feed_events: list[FeedEvent] = []  # of the last close, about the sources of all conditions
        self.first_assessed = max(self.count_matrix.start, opening)
        if calendar.monitor_from is not None:
            self.first_assessed = max(self.first_assessed, calendar.period_holding(calendar.monitor_from))

    def close(
        self, bucket: PeriodBucket, series_sources: Sequence[SeriesSource], skip: Collection[Detector] = ()
    ) -> list[Assessments]:
        """Assess the page's period, then add the page to the history.

        Pages come in order. From `first_assessed` on, empty ones must come too. A period's count is its own entries
        on its own page, and its baseline is the pages before, so entries for earlier periods wait one close.
        `skip` names the detectors whose saved state already holds this page.
        """
        spread = self.count_matrix.read(bucket, series_sources)
        arrivals = self.backlogs.read(bucket, series_sources)
        detectors = [detector for detector in self.detectors if detector not in skip]
        results = []
        if bucket.period >= self.first_assessed and detectors:
            current = self.count_matrix.current(spread)
            results = [result for detector in detectors if (result := detector.assess(bucket.period, current))]
            results = [self.backlogs.explain(block, arrivals) for block in results]
        self.count_matrix.add(spread)
        self.backlogs.add(bucket.period, arrivals)
        events = self.volumes.add(bucket, series_sources)
        self.feed_events = events if bucket.period >= self.first_assessed else []
        return results

    def periods_through(self, buckets_with_entries: Sequence[int], after: int, last: int) -> list[int]:
        """The pages that `close` must be given, from the one after `after` to `last`."""
        early = [bucket for bucket in buckets_with_entries if after < bucket < self.first_assessed and bucket <= last]
        return [*early, *range(max(after + 1, self.first_assessed), last + 1)]
