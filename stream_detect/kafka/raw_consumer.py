"""A Kafka consumer that skips aiokafka's copy of each message.

aiokafka decodes a message in compiled code, and then copies it in Python into a `ConsumerRecord`. The copy takes about
a tenth of a worker's time, and no setting turns it off. This is the only module that touches aiokafka's private
attributes, and it changes no other consumer. tests/kafka/test_aiokafka_internals.py fails if the library changes them.
"""

# mypy: disable-error-code="misc"

from collections import OrderedDict
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.consumer.fetcher import FetchResult


class RawRecordConsumer(AIOKafkaConsumer):
    """A consumer whose records have an offset, a key, a value and headers, but no topic or partition."""

    async def start(self) -> None:
        await super().start()
        self._fetcher._records = _UncopiedFetches(self._fetcher._records)


class _UncopiedFetches(OrderedDict[Any, Any]):
    """One consumer's buffer of fetch results, which turns the copy off in each result that is put into it."""

    def __setitem__(self, partition: Any, result: Any) -> None:
        if isinstance(result, FetchResult):
            result._partition_records._consumer_record = lambda _partition, record: record
        super().__setitem__(partition, result)
