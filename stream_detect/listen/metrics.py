"""A listener's metrics. docs/listening.md lists the same."""

from typing import Literal, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, disable_created_metrics

Outcome = Literal["accepted", "ignored", "rejected", "unavailable"]
Refusal = Literal["unauthorized", "too_large", "unreadable", "stalled", "too_many"]


class ListenerMetrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._messages = Counter(
            "stream_detect_listener_messages_total",
            "HL7 messages and posted reports, by their answer.",
            ("protocol", "outcome"),
            registry=registry,
        )
        self._refusals = Counter(
            "stream_detect_listener_refusals_total",
            "Requests and connections that were turned away whole.",
            ("protocol", "reason"),
            registry=registry,
        )
        self.service_up = Gauge(
            "stream_detect_service_up", "1 while the listener can use the service.", ("service",), registry=registry
        )

    def of(self, protocol: str) -> "DoorMetrics":
        return DoorMetrics(self._messages, self._refusals, protocol)


class DoorMetrics:
    def __init__(self, messages: Counter, refusals: Counter, protocol: str) -> None:
        self._messages = {outcome: messages.labels(protocol, outcome) for outcome in get_args(Outcome)}
        self._refusals = {reason: refusals.labels(protocol, reason) for reason in get_args(Refusal)}

    def record(self, outcome: Outcome, number: int = 1) -> None:
        self._messages[outcome].inc(number)

    def record_refusal(self, reason: Refusal) -> None:
        self._refusals[reason].inc()
