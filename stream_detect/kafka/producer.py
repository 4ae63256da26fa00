"""Publish the agents' messages to Kafka."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from typing import Any, Protocol

import msgspec
from aiokafka import AIOKafkaProducer
from aiokafka.errors import MessageSizeTooLargeError

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import TIMEOUT_MS, started
from stream_detect.model.period_bucket import PeriodClosed
from stream_detect.model.report import Rejection
from stream_detect.model.topic_names import CLOSES, REJECTED
from stream_detect.store.commits import OutboxMessage

_TRUNCATED_VALUE_BYTES = 1024


class Producer(Protocol):
    """Where the agents send their messages: to Kafka in a worker, and to memory in `demo`.

    Each call returns once its messages are safe, and may be repeated after a failure.
    """

    async def reject(self, rejections: Sequence[Rejection]) -> None: ...

    async def announce(self, close_notices: Sequence[PeriodClosed]) -> None: ...

    async def deliver(self, messages: Sequence[OutboxMessage]) -> None: ...


class KafkaProducer:
    """The `Producer` that publishes to Kafka, and waits until every replica in sync has each message."""

    def __init__(self, producer: Any, environment: Environment) -> None:
        self._producer = producer
        self._environment = environment

    async def reject(self, rejections: Sequence[Rejection]) -> None:
        """Publish to `case-reports.rejected`, and cut short any record that is too large for the broker."""
        try:
            await self._publish_rejections(rejections)
        except MessageSizeTooLargeError:
            # The broker's limit is lower than usual. That must not stop the partition for good.
            for rejection in rejections:
                try:
                    await self._publish_rejections([rejection])
                except MessageSizeTooLargeError:
                    cut = {"key": None, "value": (rejection.value or b"")[:_TRUNCATED_VALUE_BYTES], "truncated": True}
                    await self._publish_rejections([msgspec.structs.replace(rejection, **cut)])

    async def _publish_rejections(self, rejections: Sequence[Rejection]) -> None:
        keys = (f"{item.partition}-{item.offset}".encode() for item in rejections)
        await self.publish(REJECTED, zip(keys, map(msgspec.json.encode, rejections), strict=True))

    async def announce(self, close_notices: Sequence[PeriodClosed]) -> None:
        """Publish each notice to its shard's partition of `periods-closed`, which wakes the shard's owner."""
        topic = self._environment.name(CLOSES)
        partitions = len(await self._producer.partitions_for(topic))
        sent = [
            await self._producer.send(topic, msgspec.json.encode(notice), partition=notice.shard % partitions)
            for notice in close_notices
        ]
        await asyncio.gather(*sent)

    async def deliver(self, messages: Sequence[OutboxMessage]) -> None:
        """Publish messages from an outbox, each to its own topic."""
        name, send = self._environment.name, self._producer.send
        await asyncio.gather(*[await send(name(item.topic), item.value, item.key) for item in messages])

    async def publish(
        self, topic: str, messages: Iterable[tuple[bytes | None, bytes]], headers: Sequence[tuple[str, bytes]] = ()
    ) -> None:
        """Publish pairs of key and value, and return when the broker has acknowledged them all."""
        name, send, listed = self._environment.name(topic), self._producer.send, list(headers)
        await asyncio.gather(*[await send(name, value, key, headers=listed) for key, value in messages])


@asynccontextmanager
async def open_producer(environment: Environment) -> AsyncIterator[KafkaProducer]:
    # The producer is not idempotent, because such a producer never gives up, and every message here is safe to repeat.
    producer = AIOKafkaProducer(
        **environment.kafka_options,
        acks="all",
        request_timeout_ms=TIMEOUT_MS,
        max_batch_size=2**18,
        metadata_max_age_ms=TIMEOUT_MS,
    )
    async with started(producer):
        yield KafkaProducer(producer, environment)
