"""Reading the topics `episodes` and `data-quality`, from offsets that are stored with what the events caused."""

import logging
from collections.abc import AsyncGenerator, Mapping
from typing import Any, NamedTuple

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import TIMEOUT_MS, Broker, Topic, started
from stream_detect.model.episode import EpisodeEvent
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.topic_names import EPISODES, FEED_EVENTS

log = logging.getLogger(__name__)

RECORDS = {EPISODES: EpisodeEvent, FEED_EVENTS: FeedEvent}


class Batch(NamedTuple):
    events: list[Any]
    place: str  # the topic's id and the partition
    offset: int  # the next to read


class Reader:
    """In no consumer group: the lease in Redis says who reads."""

    def __init__(self, environment: Environment, broker: Broker) -> None:
        self._options = environment.kafka_options
        self._broker = broker

    async def create_topics(self) -> None:
        await self._broker.create(dict.fromkeys(RECORDS, 1))

    async def unread(self, name: str, offsets: Mapping[str, int]) -> AsyncGenerator[Batch, None]:
        """At least all that is on the topic now. One that was created again is read from its beginning."""
        if (topic := await self._broker.find(name)) is None:
            return
        for partition, end in (await self._broker.end_offsets(topic)).items():
            place = f"{topic.id}:{partition}"
            if (offset := offsets.get(place, 0)) == end:
                continue
            first = (await self._broker.first_offsets(topic))[partition]
            if not first <= offset <= end and place in offsets:
                log.warning("Kafka has lost events of %s. Reading on from offset %d.", topic.name, first)
            if first == end:
                yield Batch([], place, end)
                continue
            offset = offset if first <= offset < end else first
            consumer = AIOKafkaConsumer(**self._options, auto_offset_reset="earliest", request_timeout_ms=TIMEOUT_MS)
            async with started(consumer):
                consumer.assign([assigned := TopicPartition(topic.name, partition)])
                consumer.seek(assigned, offset)
                while offset < end:
                    messages = (await consumer.getmany(timeout_ms=TIMEOUT_MS)).get(assigned, [])
                    before, offset = offset, await consumer.position(assigned)
                    if offset == before:
                        raise errors.KafkaConnectionError("it stopped answering")
                    yield Batch(_decoded(messages, RECORDS[name], topic), place, offset)


def _decoded(messages: list[Any], record: type, topic: Topic) -> list[Any]:
    events: list[Any] = []
    for message in messages:
        try:
            events.append(msgspec.json.decode(message.value or b"", type=record))
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            log.warning("Offset %d of %s holds no event; it is skipped.", message.offset, topic.name)
    return events
