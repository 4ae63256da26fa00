"""A worker's membership of a Kafka consumer group."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import AsyncExitStack
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import TIMEOUT_MS, started
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.runtime.outages import Retrier


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, member: "GroupMember", consumer: Any) -> None:
        self._member = member
        self._consumer = consumer

    def on_partitions_revoked(self, revoked: Iterable[Any]) -> None:
        self.on_partitions_assigned([])
        self._member.rebalancing = True

    def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self._member.partitions = sorted(place.partition for place in assigned)
        self._member.rebalancing = False
        self._member.reassigned(self._consumer)


class GroupMember(ABC):
    """After an error from Kafka, the consumer is replaced: its position may be past messages that it never gave out."""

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
        self.partitions: list[int] = []  # those that it owns now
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
            "request_timeout_ms": session_ms + TIMEOUT_MS,  # longer than a rebalance
            "metadata_max_age_ms": 2000,  # how soon a new partition gets an owner
        }
        self._consumer: Any = None
        self._stack = AsyncExitStack()

    @abstractmethod
    def reassigned(self, consumer: Any) -> None:
        """`partitions` has changed. Must not block."""

    @abstractmethod
    async def poll(self, consumer: Any) -> None:
        """Fetch once, and hand on what came."""

    async def run(self) -> None:
        """Until it is cancelled."""
        try:
            while True:
                await self.retrier.call(self._poll_once)
        finally:
            await self._stack.aclose()

    async def _poll_once(self) -> None:
        try:
            if self._consumer is None:
                self._consumer = AIOKafkaConsumer(**self._options)
                listener = _Listener(self, self._consumer)
                self._consumer.subscribe([self.topic], listener=listener)
                self._stack.callback(listener.on_partitions_revoked, [])
                await self._stack.enter_async_context(started(self._consumer))
            await self.poll(self._consumer)
        except Exception:
            self._consumer = None
            await self._stack.aclose()
            raise
