"""Reading the topics `episodes` and `data-quality` for the forwarder."""

import logging
from collections.abc import AsyncGenerator, Mapping
from typing import Any, NamedTuple

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from stream_detect.config.environment import Environment
from stream_detect.kafka.broker import TIMEOUT_MS, Broker, Topic, started
from stream_detect.model.episode import EpisodeEvent
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.topic_names import EPISODES, FEED_EVENTS

log = logging.getLogger(__name__)

_EVENT_TYPES = {EPISODES: EpisodeEvent, FEED_EVENTS: FeedEvent}


class EventBatch(NamedTuple):
    """Events from one partition. Once they are handled, store `next_offset` under `offset_key`."""

    events: list[Any]
    offset_key: str
    next_offset: int


class EventConsumer:
    """Reads events from Kafka, without a consumer group.

    The lease in Redis says which forwarder reads. The offsets are in Redis too, so that they can be stored in one step
    with the messages that the events caused.
    """

    def __init__(self, environment: Environment, broker: Broker) -> None:
        self._options = environment.kafka_options
        self._broker = broker

    async def create_topics(self) -> None:
        """Create the two topics if they do not exist, since the forwarder may start before any worker."""
        await self._broker.create(dict.fromkeys(_EVENT_TYPES, 1))

    async def read_new(self, name: str, offsets: Mapping[str, int]) -> AsyncGenerator[EventBatch, None]:
        """Yield the events from the stored offsets up to at least the present end of the topic.

        Args:
            name: The topic's name, without the prefix.
            offsets: The next offset to read, by `TOPIC_ID:PARTITION`. A topic that was deleted and created again has
                a new id, so it is read from its beginning.
        """
        if (topic := await self._broker.find(name)) is None:
            return
        for partition, end in (await self._broker.end_offsets(topic)).items():
            offset_key = f"{topic.id}:{partition}"
            if (offset := offsets.get(offset_key, 0)) == end:
                continue
            first = (await self._broker.first_offsets(topic))[partition]
            if not first <= offset <= end and offset_key in offsets:
                log.warning("Kafka has lost events of %s. Reading on from offset %d.", topic.name, first)
            if first == end:
                yield EventBatch([], offset_key, end)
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
                    yield EventBatch(_decode_events(messages, _EVENT_TYPES[name], topic), offset_key, offset)


def _decode_events(messages: list[Any], event_type: type, topic: Topic) -> list[Any]:
    events: list[Any] = []
    for message in messages:
        try:
            events.append(msgspec.json.decode(message.value or b"", type=event_type))
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            log.warning("Offset %d of %s holds no event; it is skipped.", message.offset, topic.name)
    return events
