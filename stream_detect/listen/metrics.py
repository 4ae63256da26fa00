"""Define the listener's Prometheus metrics. A test checks that docs/listening.md lists the same ones."""

from typing import Literal, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, disable_created_metrics

MessageOutcome = Literal["accepted", "ignored", "rejected", "unavailable"]
UncountedReason = Literal["no_complaint", "no_syndrome", "unlisted_test", "unlisted_result"]
RefusalReason = Literal["unauthorized", "too_large", "unreadable", "stalled", "too_many"]


class ListenerMetrics:
    """All metrics of one listener, in a registry of their own."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.messages = Counter(
            "stream_detect_listener_messages_total",
            "HL7 messages and posted reports, by their answer.",
            ("protocol", "outcome"),
            registry=registry,
        )
        self.refusals = Counter(
            "stream_detect_listener_refusals_total",
            "Requests and connections that were refused as a whole.",
            ("protocol", "reason"),
            registry=registry,
        )
        self.uncounted = Counter(
            "stream_detect_listener_uncounted_total",
            "HL7 messages that were accepted but gave nothing to count.",
            ("protocol", "reason"),
            registry=registry,
        )
        self.service_up = Gauge(
            "stream_detect_service_up", "1 while the listener can use the service.", ("service",), registry=registry
        )


class ProtocolMetrics:
    """The counters of the MLLP server or of the HTTP server. Once made, they are shown, starting at zero."""

    def __init__(self, metrics: ListenerMetrics, protocol: str) -> None:
        self._messages = {outcome: metrics.messages.labels(protocol, outcome) for outcome in get_args(MessageOutcome)}
        self._refusals = {reason: metrics.refusals.labels(protocol, reason) for reason in get_args(RefusalReason)}
        self._uncounted = {reason: metrics.uncounted.labels(protocol, reason) for reason in get_args(UncountedReason)}

    def record(self, outcome: MessageOutcome, number: int = 1) -> None:
        self._messages[outcome].inc(number)

    def record_uncounted(self, reason: UncountedReason) -> None:
        self._uncounted[reason].inc()

    def record_refusal(self, reason: RefusalReason) -> None:
        self._refusals[reason].inc()
