"""Handing reports to Kafka while their sender waits."""

import asyncio
import datetime as dt
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import msgspec

from stream_detect.feeds.syndromes import Syndromes
from stream_detect.feeds.visits import Visit, visit_reports
from stream_detect.listen.visit_memory import remember
from stream_detect.model.report import Report
from stream_detect.model.setup import Setup
from stream_detect.model.topics import REPORTS
from stream_detect.store.database import Database
from stream_detect.stream.outages import Patience
from stream_detect.stream.outlet import KafkaOutlet

Result = TypeVar("Result")

WAIT_SECONDS = 8  # less than senders usually wait for an answer


class UnavailableError(Exception):
    """The reports may or may not be on Kafka. Sending them again is safe."""


class Publisher:
    """Each method returns once the broker has acknowledged, or raises UnavailableError."""

    def __init__(self, setup: Setup, outlet: KafkaOutlet, database: Database | None, patience: Patience) -> None:
        self._setup = setup
        self._outlet = outlet
        self._database = database
        self._patience = patience

    async def publish(self, reports: Sequence[Report]) -> None:
        messages = [(report.id.encode(), msgspec.json.encode(report)) for report in reports]
        await self._in_time("Kafka", lambda: self._outlet.publish(REPORTS, messages))

    async def publish_visits(self, visits: Sequence[Visit], syndromes: Syndromes, today: dt.date) -> None:
        known, days = visits, self._setup.settings.hl7.remember_days
        if visits and (database := self._database):
            known = await self._in_time("Redis", lambda: remember(database, visits, days))
        await self.publish([each for visit in known for each in visit_reports(visit, syndromes, self._setup, today)])

    async def _in_time(self, service: str, attempt: Callable[[], Awaitable[Result]]) -> Result:
        # Not `wait_for`, which would wait on if aiokafka swallowed the cancellation.
        task = asyncio.create_task(self._patience.insist(attempt))
        try:
            if not (await asyncio.wait([task], timeout=WAIT_SECONDS))[0]:
                raise UnavailableError(f"{service} did not answer within {WAIT_SECONDS} s")
            return task.result()
        finally:
            task.cancel()
