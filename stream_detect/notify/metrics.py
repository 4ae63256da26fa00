"""The forwarder's Prometheus metrics. A test checks that docs/forwarding.md lists every one."""

from collections.abc import Iterable
from typing import get_args

from stream_detect.notify.queue import DeliveryOutcome
from stream_detect.runtime.metrics import ProcessMetrics


class ForwarderMetrics(ProcessMetrics):
    """Holds the metrics. Those of each route start at 0, so that Prometheus sees the first failure as an increase."""

    def __init__(self, routes: Iterable[str]) -> None:
        super().__init__("forwarder")
        self.deliveries = self.counter("deliveries_total", "Attempts to deliver a message.", "route", "outcome")
        self._waiting = self.gauge("deliveries_waiting", "Messages that have not been delivered yet.", "route")
        self._age = self.gauge("oldest_delivery_age_seconds", "How long the oldest of them has waited.", "route")
        for route in routes:
            self.record_queue(route, 0, 0)
            for outcome in get_args(DeliveryOutcome):
                self.deliveries.labels(route, outcome)

    def record_queue(self, route: str, waiting: int, age: float) -> None:
        """Record how many messages wait for the route, and the age of the oldest in seconds."""
        self._waiting.labels(route).set(waiting)
        self._age.labels(route).set(age)
