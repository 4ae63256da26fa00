"""Ask Kafka about topics and offsets, and create the topics."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.client import AIOKafkaClient
from aiokafka.conn import create_conn
from aiokafka.protocol.admin import CreatePartitionsRequest, CreateTopicsRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.offset import OffsetRequest

from stream_detect.config.environment import Environment
from stream_detect.kafka.metadata_request import TopicRequest
from stream_detect.model.topic_names import (
    ALARMS,
    CLOSES,
    EARLY_ALARMS,
    EPISODES,
    FEED_EVENTS,
    NO_TOPIC_ID,
    REJECTED,
    REPORTS,
)
from stream_detect.store.shards import Sharding

TIMEOUT_MS = 10_000
_REPLICAS = 3
_FIRST, _END = -2, -1  # Kafka's protocol asks for the two ends of a partition by these timestamps.


class Topic(NamedTuple):
    """A topic with its full name, and the broker that leads each partition."""

    name: str
    id: str  # A topic that is deleted and created again gets a new id, unless the id is `NO_TOPIC_ID`.
    leaders: dict[int, int]

    def may_be(self, stored_id: str | None) -> bool:
        """Return whether this can be the topic whose id was stored. Where an id is lacking, it is taken to be."""
        return stored_id is not None and (stored_id == self.id or NO_TOPIC_ID in (stored_id, self.id))


class Broker:
    """A connection for questions about topics. Its methods take a topic's name without `STREAM_DETECT_PREFIX`."""

    def __init__(self, client: Any, environment: Environment) -> None:
        self._client = client
        self._environment = environment

    async def find(self, topic: str) -> Topic | None:
        """Return the topic, or None if it does not exist."""
        name = self._environment.name(topic)
        try:
            code, topic_id, partitions = await self._metadata(name)
        except errors.NodeNotReadyError:
            raise errors.KafkaConnectionError("the broker does not answer") from None
        if code == errors.UnknownTopicOrPartitionError.errno:
            return None
        _raise_for_error(code, name)
        leaders = {partition: leader for _, partition, leader, *_ in partitions}
        return Topic(name, topic_id, dict(sorted(leaders.items())))

    async def _metadata(self, name: str) -> tuple[int, str, list[Any]]:
        """Return the error code, the id and the partitions of a topic, in the newest form that the broker offers."""
        node = self._client.get_random_node()
        with suppress(NotImplementedError):
            ((code, _, high, low, _, partitions, *_),) = (await self._client.send(node, TopicRequest(name))).topics
            return code, f"{high % 2**64:016x}{low % 2**64:016x}", partitions
        # Kafka before 2.8 and Azure Event Hubs do not answer the request that gives an id.
        ((code, *_, partitions),) = (await self._client.send(node, MetadataRequest([name], False))).topics
        return code, NO_TOPIC_ID, partitions

    async def topic(self, topic: str) -> Topic:
        """Return the topic, or raise a Kafka error if it does not exist."""
        if (found := await self.find(topic)) is None:
            raise errors.UnknownTopicOrPartitionError(f"it has no topic {self._environment.name(topic)}")
        return found

    async def first_offsets(self, topic: Topic) -> dict[int, int]:
        """Return the offset of the oldest message that each partition still holds."""
        return await self._offsets(topic, _FIRST)

    async def end_offsets(self, topic: Topic) -> dict[int, int]:
        """Return each partition's offset after its last message, including the messages of open transactions."""
        return await self._offsets(topic, _END)

    async def create_topics(self, report_partitions: int) -> None:
        """Create any of the monitor's topics that are missing."""
        outputs = dict.fromkeys((REJECTED, ALARMS, EARLY_ALARMS, EPISODES, FEED_EVENTS), 1)
        await self.create({REPORTS: report_partitions, CLOSES: Sharding().count, **outputs})

    async def add_partitions(self, topic: str, total: int) -> None:
        """Raise a topic's number of partitions to `total`. If the broker does not permit that, leave it as it is."""
        if len((found := await self.topic(topic)).leaders) >= total:
            return
        request = CreatePartitionsRequest([(found.name, (total, None))], TIMEOUT_MS, False)
        with suppress(NotImplementedError, errors.IncompatibleBrokerVersion):
            ((_, code, _),) = (await self._client.send(self._client.cluster.controller.nodeId, request)).topic_errors
            # The broker that is asked next may hear of the new partitions a moment later.
            for _ in range(0 if code else TIMEOUT_MS // 50):
                if len((await self.topic(topic)).leaders) >= total:
                    break
                await asyncio.sleep(0.05)

    async def advise_on_shards(self, shards: int) -> list[str]:
        """Return advice if `periods-closed` has too few partitions to give each shard a worker of its own."""
        topic = None
        with suppress(errors.TopicAuthorizationFailedError):  # The user of `status` need not be allowed to see it.
            topic = await self.find(CLOSES)
        if topic is None or len(topic.leaders) >= shards:
            return []
        return [
            f"every shard is assessed, but {topic.name} has too few partitions for more than "
            f"{len(topic.leaders)} of the workers to share a close. To use all {shards} shards, have Kafka's "
            f"administrator run `kafka-topics.sh --alter --topic {topic.name} --partitions {shards}`"
        ]

    async def create(self, partitions: Mapping[str, int]) -> None:
        """Create the missing topics with these numbers of partitions, and wait until all of them can be used."""
        if missing := {topic: number for topic, number in partitions.items() if await self.find(topic) is None}:
            await self._request_creation(missing)
        for topic in partitions:  # Another process may have created a topic a moment ago.
            await self._await_leaders(topic)

    async def _request_creation(self, missing: Mapping[str, int]) -> None:
        replicas = min(_REPLICAS, len(self._client.cluster.brokers()))
        wanted: list[Any] = [(self._environment.name(topic), missing[topic], replicas, [], []) for topic in missing]
        request = CreateTopicsRequest(wanted, TIMEOUT_MS, False)
        response = await self._client.send(self._client.cluster.controller.nodeId, request)
        for name, code, *_ in response.topic_errors:
            if code != errors.TopicAlreadyExistsError.errno:
                _raise_for_error(code, name)

    async def _await_leaders(self, topic: str) -> None:
        for _ in range(TIMEOUT_MS // 50):
            with suppress(errors.BrokerResponseError):
                await self.end_offsets(await self.topic(topic))
                return
            await asyncio.sleep(0.05)
        await self.end_offsets(await self.topic(topic))

    async def _offsets(self, topic: Topic, which: int) -> dict[int, int]:
        offsets = {}
        for node in set(topic.leaders.values()):
            if node < 0:
                raise errors.LeaderNotAvailableError(f"a partition of {topic.name} has no leader")
            asked = [(partition, which) for partition, leader in topic.leaders.items() if leader == node]
            response = await self._client.send(node, OffsetRequest(-1, 0, [(topic.name, asked)]))
            for partition, code, _, offset in response.topics[0][1]:
                _raise_for_error(code, topic.name)
                offsets[partition] = offset
        return dict(sorted(offsets.items()))


@asynccontextmanager
async def open_broker(environment: Environment) -> AsyncIterator[Broker]:
    """Connect to Kafka, or raise a Kafka error that says why that failed."""
    client = AIOKafkaClient(**environment.kafka_options, request_timeout_ms=TIMEOUT_MS)
    try:
        try:
            await client.bootstrap()
        except errors.KafkaConnectionError:
            raise errors.KafkaConnectionError(await _why_unreachable(client.hosts[0], environment)) from None
        yield Broker(client, environment)
    finally:
        await client.close()


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    """Start an aiokafka producer or consumer, and stop it afterwards without waiting long for a dead broker."""
    try:
        await client.start()
        yield client
    finally:
        with suppress(errors.KafkaError, TimeoutError):
            await asyncio.wait_for(client.stop(), 3)


async def _why_unreachable(host: tuple[str, int, int], environment: Environment) -> str:
    """Connect once more to learn why Kafka cannot be reached, since aiokafka only logs the cause."""
    try:
        (await create_conn(*host[:2], request_timeout_ms=2000, **environment.kafka_security)).close()
    except ssl.SSLCertVerificationError as error:
        return f"its certificate is not trusted ({error.verify_message}); see STREAM_DETECT_KAFKA_CA"
    except (errors.AuthenticationFailedError, errors.SaslAuthenticationFailed):
        return "it refused the user name or password"
    except errors.UnsupportedSaslMechanismError:
        return "it does not offer this SASL mechanism; see STREAM_DETECT_KAFKA_MECHANISM"
    except ConnectionRefusedError:
        return "the connection was refused"
    except TimeoutError:
        return "it does not answer"
    except (ssl.SSLError, ConnectionError, errors.KafkaError):
        pass
    except OSError as error:
        return error.strerror or "it cannot be reached"
    return "it closed the connection; do the settings for TLS and SASL match the broker's?"


def _raise_for_error(code: int, topic: str) -> None:
    if code:
        kind = errors.for_code(code)
        raise kind(f"{kind.message} for the topic {topic}")
