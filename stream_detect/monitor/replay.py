"""Close every period of a finite set of reports, with no server. This is how `detect` runs the engine."""

import copy
import datetime as dt
from collections.abc import Iterator

from stream_detect.model.assessment import Assessments
from stream_detect.model.errors import InputError, nearest, quote, warn
from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.date_outliers import ends_alone, last_period, opening_bucket
from stream_detect.monitor.counts.ledger import Ledger, ReportColumns, write_ledger
from stream_detect.monitor.coverage import coverage_warnings
from stream_detect.monitor.engine import Engine

_LATE_ALARM_WEEKS = 6  # Without `reassess`, no period raises a late alarm longer than this after its close.


class Replay:
    """Closes the periods of a ledger in order. Iterate over it once to get the assessments.

    It warns of dates that look mistyped, of a detector whose conditions have no report, and of a condition that
    is not watched for outbreaks.

    Args:
        reports: The reports, or the ledger that was made from them.
        settings: The monitor's settings.
        through: A date in the last period to close. By default, that is the last period in which a report counts.
            If reports that came after its deadline raise a late alarm, the replay goes on to the close that raises it.

    Raises:
        InputError: Monitoring would start after the last period.
    """

    def __init__(
        self, reports: Ledger | ReportColumns, settings: ResolvedSettings, through: dt.date | None = None
    ) -> None:
        calendar = settings.calendar
        ledger = reports if isinstance(reports, Ledger) else write_ledger([reports], calendar)
        self.series_sources, self._buckets, periods = ledger.series_sources, ledger.buckets, ledger.periods
        opening = opening_bucket(list(self._buckets), calendar) if calendar.start is None else min(self._buckets)
        assert opening is not None
        self.engine = Engine(settings, opening)
        self.last = periods[-1] if through is None else calendar.period_holding(through)
        self._earliest = periods[0]
        self._open_ended = through is None
        self.settings = settings

        if self.last < self.engine.first_assessed:
            raise InputError(
                f"nothing to assess: monitoring would start on {calendar.first_date(self.engine.first_assessed)}, "
                f"after its end in the {calendar.period} of {through or calendar.first_date(self.last)}"
            )
        if through is None and last_period(periods, calendar) != self.last:
            warn(f"the reports of {calendar.label(self.last)} come over a year after all others. Is their date right?")
        elif through is None and ends_alone(periods, calendar):
            warn(
                f"the reports of {calendar.label(self.last)} come {self.last - periods[-2]} {calendar.period}s after "
                f"all others, and the {calendar.period}s between count as zeros. If their date is mistyped, mend it, "
                f"or end with --to {calendar.label(periods[-2])}."
            )
        self._conditions = conditions = sorted({each.series.condition for each in reports.series_sources})
        for options in settings.detector:
            if options.conditions and not options.runs_where_needed and not set(options.conditions) & set(conditions):
                name = options.conditions[0]
                advice = nearest(name, conditions[:20])
                warn(f"detector {options.label} watches {quote(name)}, which has no report; {advice}")

    def __iter__(self) -> Iterator[Assessments]:
        for _, blocks in self.closes():
            yield from blocks

    def closes(self) -> Iterator[tuple[int, list[Assessments]]]:
        """Close each period, and yield it with all detectors' assessments of it."""
        for text in coverage_warnings(self.settings, self._conditions):
            warn(text)
        for bucket in self.buckets():
            yield bucket.period, self.engine.close(bucket, self.series_sources)
        if self._open_ended:
            yield from self._closes_for_late_reports()

    def _closes_for_late_reports(self) -> Iterator[tuple[int, list[Assessments]]]:
        """Close the buckets after the last period, which hold only late reports, and yield them up to the last alarm.

        The reports say nothing about the periods of these buckets, whose counts are zeros. So a close after the last
        late alarm is not yielded, and a source that seems to drop in it is forgotten.
        """
        engine, calendar = self.engine, self.settings.calendar
        weeks = max([_LATE_ALARM_WEEKS, *(detector.reassessments for detector in engine.detectors)])
        reach = self.last + weeks * 7 // calendar.period_days
        end = max((period for period in self._buckets if period <= reach), default=self.last)
        if end <= self.last:
            return
        waiting, volumes = [], copy.deepcopy(engine.volumes)
        for period in range(self.last + 1, end + 1):
            blocks = engine.close(self._buckets.get(period) or PeriodBucket(period), self.series_sources)
            waiting.append((period, blocks, engine.feed_events))
            if any(earlier.alarm_indices() for block in blocks for earlier in block.earlier):
                self.last = period
                for closed, assessments, events in waiting:
                    engine.feed_events = events
                    yield closed, assessments
                waiting, volumes = [], copy.deepcopy(engine.volumes)
        engine.volumes = volumes

    def give_alarms_only(self) -> None:
        """Save time by leaving out figures of series that are not in alarm. Call it before the first close.

        Late cases are held against every series' earlier thresholds, so a ledger that has any saves nothing.
        """
        if all((bucket.entries["period"] == period).all() for period, bucket in self._buckets.items()):
            for detector in self.engine.detectors:
                detector.give_alarms_only()

    def first_period_only(self) -> "Replay":
        """Assess just one period: the one in which the settings start monitoring, or else the last."""
        if self.settings.calendar.monitor_from is None:
            self.engine.first_assessed = self.last
        self.last, self._open_ended = self.engine.first_assessed, False
        return self

    def buckets(self) -> Iterator[PeriodBucket]:
        """Yield the buckets to close, in order. Afterwards, warn if the earliest reports were in no baseline."""
        for period in self.engine.periods_through(list(self._buckets), 0, self.last):
            yield self._buckets.get(period) or PeriodBucket(period)
        calendar, start = self.settings.calendar, self.engine.count_matrix.start
        if calendar.start is None and self._earliest < start:
            warn(
                f"history starts in {calendar.label(start)}: the reports of {calendar.label(self._earliest)} "
                f"({calendar.first_date(self._earliest)}) stand alone, like a mistyped date, and are in no baseline. "
                "If they are right, set calendar.start."
            )
