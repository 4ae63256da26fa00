"""Handing reports to Kafka while their sender waits."""

import asyncio
import datetime as dt
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import msgspec

from stream_detect.ingest.hl7.syndromes import Syndromes
from stream_detect.ingest.hl7.visits import Visit, visit_reports
from stream_detect.kafka.producer import KafkaProducer
from stream_detect.listen.visit_state import remember
from stream_detect.model.report import Report
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import REPORTS
from stream_detect.runtime.outages import Retrier
from stream_detect.store.database import Database

Result = TypeVar("Result")

WAIT_SECONDS = 8  # less than senders usually wait for an answer


class UnavailableError(Exception):
    """The reports may or may not be on Kafka. Sending them again is safe."""


class Publisher:
    """Each method returns once the broker has acknowledged, or raises UnavailableError."""

    def __init__(
        self, settings: ResolvedSettings, producer: KafkaProducer, database: Database | None, retrier: Retrier
    ) -> None:
        self._settings = settings
        self._producer = producer
        self._database = database
        self._retrier = retrier

    async def publish(self, reports: Sequence[Report]) -> None:
        messages = [(report.id.encode(), msgspec.json.encode(report)) for report in reports]
        await self._in_time("Kafka", lambda: self._producer.publish(REPORTS, messages))

    async def publish_visits(self, visits: Sequence[Visit], syndromes: Syndromes, today: dt.date) -> None:
        known, days = visits, self._settings.hl7.remember_days
        if visits and (database := self._database):
            known = await self._in_time("Redis", lambda: remember(database, visits, days))
        await self.publish([each for visit in known for each in visit_reports(visit, syndromes, self._settings, today)])

    async def _in_time(self, service: str, attempt: Callable[[], Awaitable[Result]]) -> Result:
        # Not `wait_for`, which would wait on if aiokafka swallowed the cancellation.
        task = asyncio.create_task(self._retrier.call(attempt))
        try:
            if not (await asyncio.wait([task], timeout=WAIT_SECONDS))[0]:
                raise UnavailableError(f"{service} did not answer within {WAIT_SECONDS} s")
            return task.result()
        finally:
            task.cancel()
