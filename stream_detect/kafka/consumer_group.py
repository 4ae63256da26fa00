"""Keep a worker in a Kafka consumer group, through rebalances and outages."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import AsyncExitStack
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import TIMEOUT_MS, started
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.runtime.outages import Retrier


class GroupMember(ConsumerRebalanceListener):  # type: ignore[misc]
    """The base of a worker's consumers. A subclass says what to do after a rebalance, and how to poll.

    After an error the consumer is replaced, because its position may be past messages that it never handed out.

    Args:
        topic: The topic to read, without the prefix.
        group: The consumer group, without the prefix.
        options: More arguments for aiokafka's consumer.
    """

    consumer_class = AIOKafkaConsumer

    def __init__(
        self,
        environment: Environment,
        settings: ResolvedSettings,
        retrier: Retrier,
        *,
        topic: str,
        group: str,
        options: Mapping[str, Any],
    ) -> None:
        self.topic = environment.name(topic)
        self.partitions: list[int] = []  # These are the partitions that this worker owns now.
        self.rebalancing = True
        self.retrier = retrier
        session_ms = int(settings.stream.takeover_seconds * 1000)
        self._options = {
            **environment.kafka_options,
            **options,
            "group_id": environment.name(group),
            "enable_auto_commit": False,
            "session_timeout_ms": session_ms,
            "heartbeat_interval_ms": min(1000, session_ms // 4),
            "request_timeout_ms": session_ms + TIMEOUT_MS,  # A request must be able to outlast a rebalance.
            "metadata_max_age_ms": 2000,  # A new partition gets an owner within this time.
        }
        self._consumer: Any = None
        self._stack = AsyncExitStack()

    @abstractmethod
    def reassigned(self, consumer: Any) -> None:
        """React to a change of `partitions`, without blocking."""

    @abstractmethod
    async def poll(self, consumer: Any) -> None:
        """Fetch messages once, and pass them on."""

    def on_partitions_revoked(self, revoked: Iterable[Any]) -> None:
        self.on_partitions_assigned([])
        self.rebalancing = True

    def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self.partitions = sorted(each.partition for each in assigned)
        self.rebalancing = False
        self.reassigned(self._consumer)

    async def run(self) -> None:
        """Poll until the task is cancelled."""
        try:
            while True:
                await self.retrier.call(self._poll_once)
        finally:
            await self._stack.aclose()

    async def _poll_once(self) -> None:
        try:
            if self._consumer is None:
                self._consumer = self.consumer_class(**self._options)
                self._consumer.subscribe([self.topic], listener=self)
                self._stack.callback(self.on_partitions_revoked, [])
                await self._stack.enter_async_context(started(self._consumer))
            await self.poll(self._consumer)
        except Exception:
            await self._stack.aclose()
            self._consumer = None
            raise
