"""Publish reports to Kafka while their sender waits for an answer."""

import asyncio
import datetime as dt
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import msgspec

from stream_detect.ingest.hl7.visits import Visit
from stream_detect.kafka.producer import KafkaProducer
from stream_detect.model.laboratory_result import Result
from stream_detect.model.report import Report
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import REPORTS
from stream_detect.runtime.outages import Retrier
from stream_detect.store.database import Database
from stream_detect.store.hl7_feed import note_uncounted, remember_results

Reply = TypeVar("Reply")

WAIT_SECONDS = 8  # This is less than senders usually wait for an answer.
_MESSAGE_COUNT = "#messages"  # In Redis, this member cannot be taken for a fact, because it has no `=`.


class UnavailableError(Exception):
    """Kafka or Redis did not answer in time. The reports may or may not be on Kafka, and it is safe to resend them."""


@dataclass
class ReportPublisher:
    """Publishes reports. Each method returns once Kafka or Redis has answered, or raises `UnavailableError`.

    `database` is where listeners share what they know of visits and patients. With None, each message stands alone.
    """

    settings: ResolvedSettings
    producer: KafkaProducer
    database: Database | None
    retrier: Retrier

    async def publish(self, reports: Sequence[Report]) -> None:
        messages = [(report.id.encode(), msgspec.json.encode(report)) for report in reports]
        await self._call_with_deadline("Kafka", lambda: self.producer.publish(REPORTS, messages))

    async def merge_visits(self, visits: Sequence[Visit]) -> Sequence[Visit]:
        """Return each visit merged with its earlier messages."""
        if not visits or not (database := self.database):
            return visits
        days = self.settings.hl7.remember_days
        return await self._call_with_deadline("Redis", lambda: _merge_with_stored(database, visits, days))

    async def merge_results(self, results: frozenset[Result], seconds: int) -> frozenset[Result]:
        """Keep laboratory results for that many seconds, and return them with the earlier ones of the same patients."""
        if not (database := self.database):
            return results
        return await self._call_with_deadline("Redis", lambda: remember_results(database, results, seconds))

    async def note_uncounted(self, visits: Sequence[Visit], unlisted: Collection[str], now: dt.datetime) -> None:
        """Note for `status` which of the merged visits have nothing to count, and which codes the settings lack."""
        blank = [f"{visit.id} {visit.source}" for visit in visits if visit.is_blank]
        filled = [f"{visit.id} {visit.source}" for visit in visits if visit.message_count > 1 and not visit.is_blank]
        if (blank or filled or unlisted) and (database := self.database):
            note = partial(note_uncounted, database, now, blank=blank, filled=filled, unlisted=unlisted)
            await self._call_with_deadline("Redis", note)

    async def _call_with_deadline(self, service: str, attempt: Callable[[], Awaitable[Reply]]) -> Reply:
        # `asyncio.wait_for` would go on waiting if aiokafka swallowed the cancellation.
        task = asyncio.create_task(self.retrier.call(attempt))
        try:
            if not (await asyncio.wait([task], timeout=WAIT_SECONDS))[0]:
                raise UnavailableError(f"{service} did not answer within {WAIT_SECONDS} s")
            return task.result()
        finally:
            task.cancel()


async def _merge_with_stored(database: Database, visits: Sequence[Visit], days: int) -> list[Visit]:
    """Store the facts of each message in Redis for `days` days, and return all that any listener knows of its visit.

    One transaction both merges and reads. So if two listeners publish the same visit, the one that knows more has the
    higher revision. Storing a message twice changes no fact.
    """
    async with database.client.pipeline(transaction=True) as transaction:
        for visit in visits:
            key = database.key(visit.id)
            transaction.zadd(key, visit.facts, gt=True).zincrby(key, 1, _MESSAGE_COUNT).expire(key, days * 86_400)
            transaction.zrange(key, 0, -1, withscores=True)
        replies = await transaction.execute()
    merged = []
    # Each visit had four commands, of which the last read its facts.
    for visit, members in zip(visits, replies[3::4], strict=True):
        facts = {fact.decode(): int(rank) for fact, rank in members}
        message_count = facts.pop(_MESSAGE_COUNT)
        merged.append(Visit(visit.id, facts, message_count))
    return merged
