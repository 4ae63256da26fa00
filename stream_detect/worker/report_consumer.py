"""Reading `case-reports` from the offsets in Redis. One task alone seeks and fetches."""

import asyncio
import datetime as dt
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from aiokafka import TopicPartition, errors
from aiokafka.consumer.fetcher import PartitionRecords

from stream_detect.config.environment import Environment
from stream_detect.kafka.consumer_group import GroupMember
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import REPORTS
from stream_detect.runtime.outages import Retrier
from stream_detect.store.counts import stored_offsets
from stream_detect.store.database import Database
from stream_detect.worker.agents import Agents
from stream_detect.worker.batches import BatchReader, Cursor

GROUP = "stream-detect"

# Enough for a whole fetch of several partitions. Batches of one size keep Redis and the decoder in step.
_MESSAGES_A_POLL = 24_000
_CHECK_SECONDS = 1.0


@contextmanager
def _records_as_decoded() -> Iterator[None]:
    """Skip aiokafka's copy of each record into a `ConsumerRecord`, which takes a tenth of a worker's time.

    The record that it copies from has the same offset, key, value and headers. aiokafka has no setting for this.
    """
    copying = PartitionRecords._consumer_record
    PartitionRecords._consumer_record = lambda _self, _place, record: record
    try:
        yield
    finally:
        PartitionRecords._consumer_record = copying


class ReportConsumer(GroupMember):
    def __init__(
        self, environment: Environment, settings: ResolvedSettings, retrier: Retrier, database: Database, agents: Agents
    ) -> None:
        options = {"isolation_level": "read_committed", "auto_offset_reset": "none", "fetch_max_bytes": 2**24}
        super().__init__(environment, settings, retrier, topic=REPORTS, group=GROUP, options=options)
        self._database = database
        self._agents = agents
        self._calendar = settings.calendar
        self._reader = BatchReader(settings)
        self._cursors: dict[int, Cursor] = {}
        self._stored: dict[int, int] = {}  # at the last check
        self._checked = 0.0
        self._committing: asyncio.Task[None] | None = None

    async def run(self) -> None:
        with _records_as_decoded():
            await super().run()

    def reassigned(self, consumer: Any) -> None:
        consumer.pause(*consumer.assignment())
        self._drop_cursors()

    async def poll(self, consumer: Any) -> None:
        if len(self._live_cursors()) < len(self.partitions) or time.monotonic() - self._checked > _CHECK_SECONDS:
            self._follow(consumer, await self.retrier.call(lambda: stored_offsets(self._database)))
        try:
            fetched = await consumer.getmany(timeout_ms=200, max_records=_MESSAGES_A_POLL)
        except (errors.NoOffsetForPartitionError, errors.OffsetOutOfRangeError):
            # The first only means that a seek is due. The worker's next look at the topic explains the second.
            self._drop_cursors()
            await asyncio.sleep(0.05)
            return
        # The position can move with no message to show for it, past a transaction's markers or aborted messages.
        ends = [(cursor, await consumer.position(self._place(cursor.partition))) for cursor in self._live_cursors()]
        for cursor, end in ends:
            if end > cursor.position:
                today = self._calendar.day_of(dt.datetime.now(dt.UTC))
                messages = fetched.get(self._place(cursor.partition), [])
                await self._agents.count(self._reader.read(cursor, messages, end, today))
                # Let the agent hand this batch to Redis, which then counts it while the next is decoded.
                await asyncio.sleep(0.001)

    def _follow(self, consumer: Any, stored: dict[int, int]) -> None:
        """Seek wherever Redis is not where this reader can have brought it."""
        for partition in self.partitions:
            cursor, offset = self._cursors.get(partition), stored.get(partition, 0)
            if cursor and cursor.valid and self._stored[partition] <= offset <= cursor.position:
                continue
            if cursor:
                cursor.valid = False
            consumer.seek(self._place(partition), offset)
            consumer.resume(self._place(partition))
            self._cursors[partition] = Cursor(self.topic, partition, offset)
        owned = {partition: stored.get(partition, 0) for partition in self.partitions}
        if self._committing is None or self._committing.done():
            self._committing = asyncio.create_task(self._commit(consumer, owned))
        self._stored, self._checked = owned, time.monotonic()

    async def _commit(self, consumer: Any, offsets: dict[int, int]) -> None:
        """Only for operators' lag tools. No worker reads these."""
        with suppress(errors.KafkaError):
            if offsets:
                await consumer.commit({self._place(partition): offset for partition, offset in offsets.items()})

    def _live_cursors(self) -> list[Cursor]:
        return [cursor for cursor in self._cursors.values() if cursor.valid]

    def _drop_cursors(self) -> None:
        for cursor in self._cursors.values():
            cursor.valid = False
        self._cursors.clear()

    def _place(self, partition: int) -> Any:
        return TopicPartition(self.topic, partition)
