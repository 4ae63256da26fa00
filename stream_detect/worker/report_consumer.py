"""Fetch reports from the topic `case-reports`, and pass them in batches to the count agent.

Reading starts from the offsets in Redis, not from those that Kafka keeps for the group.
"""

import asyncio
import datetime as dt
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from aiokafka import TopicPartition, errors

from stream_detect.config.environment import Environment
from stream_detect.kafka.consumer_group import GroupMember
from stream_detect.kafka.raw_consumer import RawRecordConsumer, messages_in
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import REPORTS
from stream_detect.runtime.outages import Retrier
from stream_detect.store.database import Database
from stream_detect.store.ledger.counts import stored_offsets
from stream_detect.worker.agents import Agents
from stream_detect.worker.batches import BatchReader, Cursor

GROUP = "stream-detect"

# A partition's fetch usually makes one batch. A larger one costs less for each report, but holds up Redis for longer.
_BYTES_OF_A_FETCH, _MESSAGES_OF_A_BATCH = 2**21, 16_000
_CHECK_SECONDS = 1.0


class ReportConsumer(GroupMember):
    """Reads this worker's partitions. One task does all the seeking and fetching, so the two cannot interleave."""

    consumer_class = RawRecordConsumer

    def __init__(
        self, environment: Environment, settings: ResolvedSettings, retrier: Retrier, database: Database, agents: Agents
    ) -> None:
        options = {
            "isolation_level": "read_committed",
            "auto_offset_reset": "none",
            "fetch_max_bytes": 2**24,
            "max_partition_fetch_bytes": _BYTES_OF_A_FETCH,
        }
        super().__init__(environment, settings, retrier, topic=REPORTS, group=GROUP, options=options)
        self._database = database
        self._agents = agents
        self._calendar = settings.calendar
        self._reader = BatchReader(settings)
        self._cursors: dict[int, Cursor] = {}
        self._stored: dict[int, int] = {}  # These are the offsets that Redis had at the last check.
        self._checked = 0.0
        self._committing: asyncio.Task[None] | None = None

    def reassigned(self, consumer: Any) -> None:
        consumer.pause(*consumer.assignment())
        self._drop_cursors()

    async def poll(self, consumer: Any) -> None:
        if len(self._live_cursors()) < len(self.partitions) or time.monotonic() - self._checked > _CHECK_SECONDS:
            self._seek_to_stored(consumer, await self.retrier.call(lambda: stored_offsets(self._database)))
        try:
            fetched = await consumer.getmany(timeout_ms=200)
        except (errors.NoOffsetForPartitionError, errors.OffsetOutOfRangeError):
            # The first error only means that a seek is due. The worker's next `check_offsets` explains the second.
            self._drop_cursors()
            await asyncio.sleep(0.05)
            return
        # The position can move with no message to show for it, past a transaction's markers or aborted messages.
        ends = [
            (cursor, await consumer.position(self._topic_partition(cursor.partition)))
            for cursor in self._live_cursors()
        ]
        for cursor, end in ends:
            batches = fetched.get(self._topic_partition(cursor.partition), [])
            await self._count(cursor, messages_in(batches, cursor.position), end)

    async def _count(self, cursor: Cursor, fetched: Iterator[Any], end: int) -> None:
        """Pass one partition's messages to the count agent in batches, until the cursor is at the offset `end`."""
        while cursor.valid and cursor.position < end:
            today = self._calendar.day_of(dt.datetime.now(dt.UTC))
            await self._agents.count(await self._reader.read(cursor, fetched, end, today, _MESSAGES_OF_A_BATCH))

    def _seek_to_stored(self, consumer: Any, stored: dict[int, int]) -> None:
        """Seek to the stored offset wherever it is not one that this consumer's own batches could have left."""
        for partition in self.partitions:
            cursor, offset = self._cursors.get(partition), stored.get(partition, 0)
            if cursor and cursor.valid and self._stored[partition] <= offset <= cursor.position:
                continue
            if cursor:
                cursor.valid = False
            consumer.seek(self._topic_partition(partition), offset)
            consumer.resume(self._topic_partition(partition))
            self._cursors[partition] = Cursor(self.topic, partition, offset)
        owned = {partition: stored.get(partition, 0) for partition in self.partitions}
        if self._committing is None or self._committing.done():
            self._committing = asyncio.create_task(self._commit(consumer, owned))
        self._stored, self._checked = owned, time.monotonic()

    async def _commit(self, consumer: Any, offsets: dict[int, int]) -> None:
        """Tell Kafka the stored offsets, for operators' tools that show lag. No worker reads them back."""
        if offsets:
            with suppress(errors.KafkaError):
                await consumer.commit({self._topic_partition(each): offset for each, offset in offsets.items()})

    def _live_cursors(self) -> list[Cursor]:
        return [cursor for cursor in self._cursors.values() if cursor.valid]

    def _drop_cursors(self) -> None:
        for cursor in self._cursors.values():
            cursor.valid = False
        self._cursors.clear()

    def _topic_partition(self, partition: int) -> Any:
        return TopicPartition(self.topic, partition)
