"""A Kafka consumer that hands over whole record batches, which saves aiokafka's work for each message.

aiokafka decodes a message in compiled code, but then passes it through three loops in Python and copies it into a
`ConsumerRecord`. That takes about a tenth of a worker's time, and no setting turns it off. Here aiokafka is shown each
batch as a single record, so it still checks the checksums, skips aborted transactions and keeps the position.

This is the only module that touches aiokafka's private attributes, and it changes no other consumer.
tests/kafka/test_aiokafka_internals.py fails if the library changes them.
"""

# mypy: disable-error-code="misc"

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.consumer.fetcher import FetchResult


class RawRecordConsumer(AIOKafkaConsumer):
    """A consumer whose `getmany` returns record batches. Pass those of one partition to `messages_in`."""

    async def start(self) -> None:
        await super().start()
        self._fetcher._records = _Fetches(self._fetcher._records)


def messages_in(batches: Iterable["_WholeBatch"], position: int) -> Iterator[Any]:
    """Return the messages from the offset `position` on. Each has an offset, a key, a value and headers.

    A broker sends whole batches, so the first may begin before the position that was asked for.
    """
    messages = chain.from_iterable(each.batch for each in batches)
    return dropwhile(lambda message: message.offset < position, messages)


class _Fetches(OrderedDict[Any, Any]):
    """One consumer's buffer of fetch results, which makes each result that is put into it give whole batches."""

    def __setitem__(self, partition: Any, result: Any) -> None:
        if isinstance(result, FetchResult):
            unpacker = result._partition_records
            unpacker._records = _WholeBatches(unpacker._records)
            unpacker._consumer_record = lambda _partition, record: record
        super().__setitem__(partition, result)


class _WholeBatches:
    """Stands for the batches of one fetch. The batch of a transaction's marker is left as it is."""

    def __init__(self, batches: Any) -> None:
        self._batches, self.has_next = batches, batches.has_next

    def next_batch(self) -> Any:
        batch = self._batches.next_batch()
        return batch if batch.is_control_batch else _WholeBatch(batch)


class _WholeBatch:
    """Stands for a batch, and is also its only record, which has the batch's last offset."""

    def __init__(self, batch: Any) -> None:
        self.batch, self.offset = batch, batch.next_offset - 1

    def __getattr__(self, name: str) -> Any:
        return getattr(self.batch, name)

    def __iter__(self) -> Iterator["_WholeBatch"]:
        yield self
