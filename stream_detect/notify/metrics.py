"""The forwarder's Prometheus metrics. A test checks that docs/forwarding.md lists every one."""

from collections.abc import Iterable
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, disable_created_metrics

from stream_detect.notify.queue import DeliveryOutcome


class ForwarderMetrics:
    """Holds the metrics. Those of each route start at 0, so that Prometheus sees the first failure as an increase."""

    def __init__(self, routes: Iterable[str]) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        disable_created_metrics()  # type: ignore[no-untyped-call]

        def gauge(name: str, meaning: str, label: str) -> Gauge:
            return Gauge(f"stream_detect_{name}", meaning, [label], registry=registry)

        self.deliveries = Counter(
            "stream_detect_deliveries_total", "Attempts to deliver a message.", ["route", "outcome"], registry=registry
        )
        self._waiting = gauge("deliveries_waiting", "Messages that have not been delivered yet.", "route")
        self._age = gauge("oldest_delivery_age_seconds", "How long the oldest of them has waited.", "route")
        self.service_up = gauge("service_up", "1 while the forwarder can use the service.", "service")
        for route in routes:
            self.record_queue(route, 0, 0)
            for outcome in get_args(DeliveryOutcome):
                self.deliveries.labels(route, outcome)

    def record_queue(self, route: str, waiting: int, age: float) -> None:
        """Record how many messages wait for the route, and the age of the oldest in seconds."""
        self._waiting.labels(route).set(waiting)
        self._age.labels(route).set(age)
