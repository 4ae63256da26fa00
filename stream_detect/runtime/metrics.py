"""Give a long-running command a registry of Prometheus metrics, whose names all start with `stream_detect_`."""

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, disable_created_metrics


class ProcessMetrics:
    """The metrics that every process has. A subclass adds its own with `counter` and `gauge`.

    Args:
        process: The word for the process in help texts, such as "worker".
    """

    def __init__(self, process: str) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.service_up = self.gauge("service_up", f"1 while the {process} can use the service.", "service")

    def counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"stream_detect_{name}", meaning, labels, registry=self.registry)

    def gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"stream_detect_{name}", meaning, labels, registry=self.registry)
