"""Test, without a broker, the two modules that depend on parts of aiokafka that it does not document.

If one of these tests fails after aiokafka is upgraded, adapt the module that the test names.
"""

import asyncio
import struct
from types import SimpleNamespace
from unittest.mock import AsyncMock

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.protocol.metadata import MetadataResponse_v1
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from deploy.local_kafka import free_port
from stream_detect.kafka.metadata_request import TopicRequest
from stream_detect.kafka.raw_consumer import RawRecordConsumer, messages_in

MESSAGES = [(0, b"key", b"value", [("header", b"2020-01-06")]), (1, None, None, [])]


async def fetch_messages(consumer_class, position=0):
    """Return what a consumer makes of MESSAGES. Only its connection to the broker is replaced."""
    batch = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, 0, 2**16)
    for offset, key, value, headers in MESSAGES:
        batch.append(offset, 0, key, value, headers)
    answers = asyncio.Queue()
    answers.put_nowait(SimpleNamespace(API_VERSION=4, topics=[("topic", [(0, 0, 2, 2, [], bytes(batch.build()))])]))

    async def send(*_):
        return await answers.get()

    port = free_port()
    consumer = consumer_class(bootstrap_servers=f"127.0.0.1:{port}")
    client = consumer._client
    client.bootstrap, client.send = AsyncMock(), send
    client.cluster.update_metadata(
        MetadataResponse_v1([(0, "127.0.0.1", port, None)], 0, [(0, "topic", False, [(0, 0, 0, [0], [0])])])
    )
    async with consumer:
        consumer.assign([partition := TopicPartition("topic", 0)])
        consumer.seek(partition, position)
        records = (await consumer.getmany(timeout_ms=5000))[partition]
        assert await consumer.position(partition) == len(MESSAGES)
    messages = messages_in(records, position) if consumer_class is RawRecordConsumer else records
    assert [(each.offset, each.key, each.value, list(each.headers)) for each in messages] == MESSAGES[position:]
    return records


def test_raw_consumer_py_hands_over_whole_batches_and_leaves_other_consumers_alone():
    raw, ordinary = (asyncio.run(fetch_messages(each)) for each in (RawRecordConsumer, AIOKafkaConsumer))
    assert len(raw) == 1, "aiokafka unpacks the batches again: adapt stream_detect/kafka/raw_consumer.py"
    assert all(isinstance(each, ConsumerRecord) for each in ordinary)


def test_raw_consumer_py_leaves_out_the_start_of_a_batch_that_lies_before_the_position():
    assert len(asyncio.run(fetch_messages(RawRecordConsumer, position=1))) == 1


def test_metadata_request_py_writes_and_reads_version_10_of_kafkas_protocol():
    request = TopicRequest("t").prepare({3: (0, 12)})
    assert (request.API_KEY, request.API_VERSION) == (3, 10)
    assert request.encode() == b"\x02" + bytes(16) + b"\x02t\x00" + bytes(4)

    partition = struct.pack(">hiii", 0, 5, 7, 0) + b"\x01\x01\x01\x00"
    topic = b"\x00\x00\x02t" + struct.pack(">qq", 1, 2) + b"\x00\x02" + partition + bytes(5)
    response = request.RESPONSE_TYPE.decode(bytes(4) + b"\x01\x00" + bytes(4) + b"\x02" + topic + bytes(5))
    assert response.topics == [(0, "t", 1, 2, False, [(0, 5, 7, 0, [], [], [], {})], 0, {})]
