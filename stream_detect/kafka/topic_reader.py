"""Read a stretch of a topic once, without joining a consumer group."""

from collections.abc import AsyncIterator, Mapping
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import TIMEOUT_MS, started

_POLL_MS = 500


async def read_between(
    environment: Environment, topic: str, firsts: Mapping[int, int], ends: Mapping[int, int]
) -> AsyncIterator[list[Any]]:
    """Yield batches of each partition's committed messages, from its first offset up to its end offset."""
    options = {"auto_offset_reset": "earliest", "isolation_level": "read_committed"}
    async with started(AIOKafkaConsumer(**environment.kafka_options, **options)) as consumer:
        for partition, end in ends.items():
            consumer.assign([topic_partition := TopicPartition(topic, partition)])
            consumer.seek(topic_partition, position := firsts[partition])
            waited = 0
            while position < end:
                fetched = await consumer.getmany(timeout_ms=_POLL_MS, max_records=5000)
                # The marker of a transaction moves the position, but gives no message.
                before, position = position, await consumer.position(topic_partition)
                if (waited := waited + _POLL_MS if position == before else 0) > TIMEOUT_MS:
                    raise errors.KafkaConnectionError("it stopped answering")
                if messages := [message for message in fetched.get(topic_partition, ()) if message.offset < end]:
                    yield messages
