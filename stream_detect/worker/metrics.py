"""Define the Prometheus metrics about a worker's counting and closing. docs/operation.md lists them."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args
from zoneinfo import ZoneInfo

from prometheus_client import Histogram

from stream_detect.model.assessment import STATUSES
from stream_detect.model.episode import Change, EpisodeEvent
from stream_detect.model.report import RejectionReason
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.runtime.metrics import ProcessMetrics
from stream_detect.store.ledger.counts import BatchTotals
from stream_detect.store.overview import DetectorOutcome, LastClose, Overview

MAX_CONDITIONS = 200  # Any further conditions share the label "other".
_OUTCOMES = ("counted", "duplicate", "rejected")
_CHANGES_BY_PEOPLE = ("acknowledged", "closed", "reopened", "noted")
_CLOSE_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)


class WorkerMetrics(ProcessMetrics):
    """One worker's metrics.

    A counter is this worker's share, to be summed over the workers. A gauge describes the whole monitor, except for the
    lag and `service_up`.

    Each series of a counter is shown at 0 as soon as its labels are known, because Prometheus's `increase` does not see
    the value with which a series begins.
    """

    def __init__(self, settings: ResolvedSettings) -> None:
        super().__init__("worker")
        counter, gauge = self.counter, self.gauge
        self._reports = counter("reports_total", "Messages, by what became of them.", "outcome")
        self._late = counter(
            "late_reports_total", "Reports that arrived after the bucket for their report date was sealed."
        )
        self._rejected = counter("rejected_reports_total", "Messages that were rejected.", "reason")
        self._assessments = counter("assessments_total", "Assessments of one series in one period.", "method", "status")
        self._alarms = counter("alarms_total", "Alarms raised.", "method", "condition")
        self._early = counter("early_alarms_total", "Early alarms, and what the close made of them.", "status")
        self._changes = counter("episode_events_total", "Changes that alarms made to episodes.", "change")
        self._pages = counter("pages_total", "Episode events that are to wake somebody.")
        self._close_seconds = Histogram(
            "stream_detect_close_duration_seconds",
            "The time to assess one period of one shard.",
            buckets=_CLOSE_SECONDS,
            registry=self.registry,
        )
        self._lag = gauge("consumer_lag", "Offsets not yet counted, on this worker's partitions.", "partition")
        self._watermark = gauge("watermark_timestamp_seconds", "The start of the watermark's day.")
        self._closed = gauge("last_closed_period_timestamp_seconds", "The start of the last period that is assessed.")
        self._series = gauge("series", "Series in the last closed period.", "method", "status")
        self._outbox = gauge("outbox_depth", "Messages that Kafka has not yet acknowledged.")
        self._differing = gauge("differing_repeats", "Ids whose repeat was dropped although its content differs.")
        self.healthy = gauge("healthy", "1 while the monitor has no problem, as `status` and `/healthz` judge it.")
        self.catching_up = gauge("catching_up", "1 while the workers are working through a backlog.")
        gauge("period_seconds", "The length of a period.").set(settings.calendar.period_days * 86_400)
        gauge("wait_seconds", "How long after its end a period closes.").set(settings.calendar.wait_days * 86_400)

        self._calendar = settings.calendar
        self._detectors = settings.detector
        self._methods = {options.label for options in settings.detector}
        # A detector that chooses its own series may never run, so it joins these with its first result.
        self._running = {options.label for options in settings.detector if not options.runs_where_needed}
        self._conditions: set[str] = set()
        for outcome in _OUTCOMES:
            self._reports.labels(outcome)
        for reason in get_args(RejectionReason):
            self._rejected.labels(reason)
        for status in ("provisional", "confirmed", "withdrawn"):
            self._early.labels(status)
        for change in get_args(Change):
            if change not in _CHANGES_BY_PEOPLE:
                self._changes.labels(change)
        self.add_conditions(condition for options in settings.detector for condition in options.conditions or ())
        self._show_zeros()

    def add_conditions(self, conditions: Iterable[str]) -> None:
        """Show the alarm counters of these conditions at 0, so that their first alarms are an increase."""
        known = len(self._conditions)
        self._conditions.update(sorted(set(conditions) - self._conditions)[: MAX_CONDITIONS - known])
        if len(self._conditions) > known:
            self._show_zeros()

    def _add_running(self, outcomes: Iterable[DetectorOutcome]) -> None:
        if new := {outcome.method for outcome in outcomes} - self._running:
            self._running |= new
            self._show_zeros()

    def _show_zeros(self) -> None:
        """Make the missing series of the counters that have the label `method`."""
        for options in self._detectors:
            if options.label in self._running:
                for status in STATUSES:
                    self._assessments.labels(options.label, status)
                for condition in self._conditions.intersection(options.conditions or self._conditions):
                    self._alarms.labels(options.label, condition)
                if len(self._conditions) == MAX_CONDITIONS:
                    self._alarms.labels(options.label, "other")

    def record_batch(self, counted: BatchTotals, reasons: Mapping[RejectionReason, int]) -> None:
        for outcome in _OUTCOMES:
            self._reports.labels(outcome).inc(getattr(counted, outcome))
        self._late.inc(counted.late)
        for reason, number in reasons.items():
            self._rejected.labels(reason).inc(number)

    def record_closes(self, closes: Iterable[tuple[LastClose, float]], alarms: Sequence[Mapping[str, Any]]) -> None:
        """Count the assessments and alarms of some closes. Each close comes with the seconds that it took."""
        for close, seconds in closes:
            if close.has_series:
                self._close_seconds.observe(seconds)
            self._add_running(close.outcomes)
            for outcome in close.outcomes:
                for status in STATUSES:
                    self._assessments.labels(outcome.method, status).inc(getattr(outcome, status))
        self.add_conditions(alarm["condition"] for alarm in alarms)
        for alarm in alarms:
            condition = alarm["condition"] if alarm["condition"] in self._conditions else "other"
            self._alarms.labels(alarm["method"], condition).inc()

    def record_events(self, events: Iterable[EpisodeEvent], early_alarms: Iterable[Mapping[str, Any]]) -> None:
        for event in events:
            self._changes.labels(event.change).inc()
            self._pages.inc(event.page)
        for alarm in early_alarms:
            self._early.labels(alarm["status"]).inc()

    def record_overview(self, overview: Overview, lag: Mapping[int, int], watermark: int) -> None:
        self._lag.clear()
        for partition, behind in lag.items():
            self._lag.labels(partition).set(behind)
        self._watermark.set(watermark and self._timestamp(watermark))
        self._closed.set(overview.assessed and self._timestamp(self._calendar.first_day(overview.assessed)))
        self._differing.set(overview.differing)
        self._outbox.set(sum(overview.outbox))
        self._add_running(overview.outcomes)
        for outcome in overview.outcomes:
            if outcome.method in self._methods:
                for status in STATUSES:
                    self._series.labels(outcome.method, status).set(getattr(outcome, status))

    def _timestamp(self, day: int) -> float:
        return dt.datetime.combine(dt.date.fromordinal(day), dt.time(), ZoneInfo(self._calendar.timezone)).timestamp()
