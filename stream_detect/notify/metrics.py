"""The forwarder's metrics. docs/forwarding.md lists the same."""

from collections.abc import Iterable
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, disable_created_metrics

from stream_detect.notify.queue import Outcome


class ForwarderMetrics:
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
            for outcome in get_args(Outcome):
                self.deliveries.labels(route, outcome)

    def record_queue(self, route: str, waiting: int, age: float) -> None:
        self._waiting.labels(route).set(waiting)
        self._age.labels(route).set(age)
