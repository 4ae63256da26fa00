"""Finish closing periods: assess each sealed bucket of a shard, store the results, and publish the alarms.

These are steps 4 to 7 in docs/architecture.md. Start at `AssessAgent.close_sealed_periods`.
"""

import asyncio
import logging
import math
import random
import time
from collections.abc import Callable, Collection, Iterable

from stream_detect.kafka.producer import Producer
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.ranking import rank
from stream_detect.store.commits import clear_outbox, read_outbox
from stream_detect.store.database import SHARDS, Claim, Database
from stream_detect.store.history import Backfills, read_backfills, read_history_ends
from stream_detect.store.overview import LastClose, Overview, read_overview
from stream_detect.store.period_buckets import BucketChangedError, first_open_bucket
from stream_detect.store.shards import read_states, shard_of
from stream_detect.worker.early_alarms import CpuBudget, EarlyAlarmWatcher
from stream_detect.worker.metrics import WorkerMetrics
from stream_detect.worker.shard_commit import ShardUpdate, commit_shard
from stream_detect.worker.shard_monitor import CloseResult, ShardMonitor

log = logging.getLogger(__name__)

_COMMIT_SECONDS = 1.0
_PAUSE_SECONDS = 0.5


class AssessAgent:
    """Closes the periods of the shards that this worker owns, and checks their open period for early alarms.

    It keeps each shard's history in memory. The statistics run in a thread, so that counting and Kafka's heartbeats go
    on meanwhile.
    """

    def __init__(
        self, database: Database, producer: Producer, settings: ResolvedSettings, metrics: WorkerMetrics
    ) -> None:
        self._database = database
        self._producer = producer
        self._settings = settings
        self._metrics = metrics
        self._monitors: dict[int, ShardMonitor] = {}
        self._watchers: dict[int, EarlyAlarmWatcher] = {}
        self._budget = CpuBudget()
        self._closed_at = [-math.inf] * SHARDS
        # A close and an early alarm check must not work on the same shard at once.
        self._locks = [asyncio.Lock() for _ in range(SHARDS)]

    def keep_only(self, shards: Collection[int]) -> None:
        """Free the memory of the shards that have gone to other workers."""
        self._monitors = {shard: monitor for shard, monitor in self._monitors.items() if shard in shards}
        self._watchers = {shard: watcher for shard, watcher in self._watchers.items() if shard in shards}

    async def close_sealed_periods(self, shard: int) -> None:
        """Close the shard's sealed periods and publish their alarms. It is safe to repeat, and to stop at any point."""
        async with self._locks[shard]:
            more = True
            while more:
                # 4. Claim the shard. Whoever held it can no longer commit.
                claim = await self._database.claim(shard)
                more = claim.sealed > 0 and await self._close_and_commit(shard, claim)
                await self._publish(shard)

    async def check_early_alarms(self, shards: Iterable[int], pause: float = _PAUSE_SECONDS) -> None:
        """Assess the open period of these shards as it stands, and publish any early alarms.

        A shard is skipped for `pause` seconds after a close, because a replay is about to close its next period.
        """
        period, chunks = await first_open_bucket(self._database)
        # The order is random, so that no shard is always left out when the budget runs short.
        for shard in sorted(shards, key=lambda _: random.random()):
            if self._locks[shard].locked() or self._budget.left <= 0 or not (monitor := self._monitors.get(shard)):
                continue
            rested = time.monotonic() - self._closed_at[shard] >= pause
            if rested and monitor.first_assessed <= period == monitor.last.period + 1:
                async with self._locks[shard]:
                    await self._check_early_alarms(shard, monitor, chunks)

    async def _check_early_alarms(self, shard: int, monitor: ShardMonitor, chunks: int) -> None:
        # The monitor and the watcher are put back only once Redis holds all that they have seen.
        del self._monitors[shard]
        watcher = self._watchers.pop(shard, None) or EarlyAlarmWatcher(monitor, self._budget)
        try:
            found = await watcher.check_early_alarms(self._database, chunks)
        except BucketChangedError:
            return
        if found and not await self._commit(shard, monitor.token, lambda update: update.add_early_alarms(found)):
            return
        self._monitors[shard], self._watchers[shard] = monitor, watcher
        if found:
            await self._publish(shard)

    def holds(self, shard: int) -> bool:
        """Return whether the shard's history is in memory, or is being worked on."""
        return shard in self._monitors or self._locks[shard].locked()

    async def _commit(self, shard: int, token: str, draft: Callable[[ShardUpdate], None]) -> bool:
        if update := await commit_shard(self._database, self._settings, shard, token, draft):
            self._metrics.record_events(update.events, update.early_alarms)
        return update is not None

    async def _publish(self, shard: int) -> None:
        # 7. Publish the outbox, wait for the broker, and only then clear it.
        while waiting := await read_outbox(self._database, shard):
            await self._producer.deliver(waiting)
            await clear_outbox(self._database, shard, waiting)

    async def _close_and_commit(self, shard: int, claim: Claim) -> bool:
        """Close sealed periods for about a second, store the results, and return whether more are waiting."""
        overview = await read_overview(self._database)
        # The monitor is put back only once Redis holds all that it has closed. After a failure, it is rebuilt.
        monitor, watcher = self._monitors.pop(shard, None), self._watchers.pop(shard, None)
        backfills = await read_backfills(
            self._database,
            overview.meta_number("trimmed"),
            claim.sealed,
            lambda condition: shard_of(condition) == shard,
        )
        stored = claim.previous_token, overview.closes[shard], backfills
        if monitor is None or (monitor.token, monitor.last, monitor.backfills) != stored:
            monitor, watcher = await self._rebuild(shard, claim, overview, backfills), None
        await monitor.read_new_series_sources(self._database, monitor.series_sources, claim.series_sources)
        history = await read_history_ends(self._database)

        # 5. Assess each sealed bucket.
        closes: list[tuple[LastClose, float]] = []
        results: list[CloseResult] = []
        began = since = time.monotonic()
        async for bucket in monitor.each_bucket(self._database, monitor.last.period, claim.sealed):
            results.append(await asyncio.to_thread(monitor.close_period, bucket, history))
            closes.append((monitor.last, time.monotonic() - since))
            if (since := time.monotonic()) - began > _COMMIT_SECONDS:
                break
        else:
            if monitor.last.period < claim.sealed:  # The sealed periods all lie before the monitoring begins.
                monitor.last = LastClose(claim.sealed, [], monitor.last.checksum)

        # 6. One script checks the claim, and stores the progress, the state, the episodes and the messages.
        def draft(update: ShardUpdate) -> None:
            update.commit.store_close(monitor.last, monitor.packed_states())
            if results:
                ranking = rank(results[-1].signals.blocks, monitor.last.period, self._settings.strata)
                update.commit.store_ranking(ranking)
                if monitor.publishes_feed_events:
                    update.commit.store_dropped_sources(monitor.volumes.dropped)
            for result in results:
                update.add_close(result)

        if not await self._commit(shard, claim.token, draft):
            return False
        alarms = [alarm for closed in results for alarm in closed.alarms]
        monitor.token, self._monitors[shard] = claim.token, monitor
        if closes:
            self._closed_at[shard] = time.monotonic()
        elif watcher and watcher.bucket.period == monitor.last.period + 1:
            self._watchers[shard] = watcher
        self._metrics.record_closes(closes, alarms)
        if closes and monitor.last.has_series:
            period = self._settings.calendar.label(monitor.last.period)
            log.info("Shard %d is closed through %s; new alarms: %d.", shard, period, len(alarms))
        return monitor.last.period < claim.sealed

    async def _rebuild(self, shard: int, claim: Claim, overview: Overview, backfills: Backfills) -> ShardMonitor:
        """Rebuild the shard's history up to its last stored close, and load its detectors' state."""
        monitor = ShardMonitor(self._settings, shard, overview, backfills, await read_states(self._database, shard))
        await monitor.read_new_series_sources(self._database, monitor.series_sources, claim.series_sources)
        if monitor.last.has_series and monitor.cold_detectors:
            log.info("Shard %d: warming up %s from the stored history.", shard, ", ".join(monitor.cold_detectors))
        async for bucket in monitor.each_bucket(self._database, 0, monitor.last.period):
            await asyncio.to_thread(monitor.add_past_period, bucket)
        return monitor
