"""Count reports: add each batch to the ledger in Redis exactly once.

These are steps 1 to 3 in docs/architecture.md. The rules for a single report are in store/lua/count.lua.
"""

import asyncio
import logging
from collections import Counter

from stream_detect.kafka.producer import Producer
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.store.database import Database
from stream_detect.store.ledger.counts import BatchTotals, Rejected, count_rows
from stream_detect.worker.batches import ReportBatch
from stream_detect.worker.metrics import WorkerMetrics

log = logging.getLogger(__name__)


class CountAgent:
    """Counts batches of reports, and publishes the messages that it rejects.

    Attributes:
        reached_a_new_day: This event is set when a partition has a report with a later day than any before it. A close
            may then be due, so the worker reads the watermark at once.
    """

    def __init__(
        self, database: Database, producer: Producer, settings: ResolvedSettings, metrics: WorkerMetrics
    ) -> None:
        self._database = database
        self._producer = producer
        self._max_series = settings.stream.max_series
        self._metrics = metrics
        self._latest_days: dict[int, int] = {}
        self.reached_a_new_day = asyncio.Event()

    async def count(self, batch: ReportBatch) -> None:
        """Count one batch. It is safe to repeat, and to stop at any point."""
        published = 0
        while batch.cursor.valid:
            # 1. Rejections go out first. A crash after this repeats them, but cannot lose them.
            if len(batch.rejections) > published:
                await self._producer.reject(batch.rejections[published:])
                published = len(batch.rejections)
            # 2. One script checks the stored offset, drops duplicates, writes the entries and stores the next offset.
            outcome = await count_rows(
                self._database,
                batch.cursor.partition,
                batch.offsets,
                batch.rows,
                rejected=published,
                max_series=self._max_series,
            )
            if isinstance(outcome, BatchTotals):
                self._record(batch, outcome)
                self._note_latest_day(batch)
                break
            if isinstance(outcome, Rejected):
                batch = batch.without(outcome.reasons)
            else:
                # 3. The batch does not start at the stored offset, so the consumer must seek to that offset.
                batch.cursor.valid = False

    def _note_latest_day(self, batch: ReportBatch) -> None:
        partition, day = batch.cursor.partition, int(batch.reports.report_day.max(initial=0))
        if day > self._latest_days.get(partition, 0):
            self._latest_days[partition] = day
            self.reached_a_new_day.set()

    def _record(self, batch: ReportBatch, outcome: BatchTotals) -> None:
        reasons = Counter(rejection.reason for rejection in batch.rejections)
        self._metrics.record_batch(outcome, reasons)
        if reasons:
            # A rejection's detail may quote the message, so it stays out of the log.
            listed = ", ".join(f"{number:,} {reason}" for reason, number in reasons.items())
            log.warning("Rejected on partition %d: %s. See `stream-detect rejected`.", batch.cursor.partition, listed)
