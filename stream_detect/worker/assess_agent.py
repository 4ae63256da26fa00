"""The work of the assess agent. docs/architecture.md gives its steps the same numbers."""

import asyncio
import logging
import math
import random
import time
from collections.abc import AsyncIterator, Collection, Iterable
from functools import partial

from stream_detect.kafka.producer import Producer
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.tracker import EpisodeTracker
from stream_detect.monitor.ranking import rank
from stream_detect.store.commits import Commit, clear_outbox, read_outbox
from stream_detect.store.database import SHARDS, Claim, Database
from stream_detect.store.episodes import StoredEpisodes
from stream_detect.store.overview import Close, Overview, read_overview
from stream_detect.store.period_buckets import (
    StoredBucket,
    buckets_with_entries,
    first_open_bucket,
    read_buckets,
    read_series_sources,
)
from stream_detect.store.shards import (
    Backfills,
    read_backfills,
    read_history_marks,
    read_states,
)
from stream_detect.worker.early_alarms import BucketChangedError, Budget, Watch
from stream_detect.worker.metrics import WorkerMetrics
from stream_detect.worker.shard_commit import Recorded, commit_shard, draft_closes, draft_sighting
from stream_detect.worker.shard_monitor import SOURCES_SHARD, Closed, ShardMonitor

log = logging.getLogger(__name__)

_BUCKETS_AT_ONCE = 16
_COMMIT_SECONDS = 1.0
_PAUSE_SECONDS = 0.5


class AssessAgent:
    """The statistics run in a thread, so counting and Kafka's heartbeats go on meanwhile."""

    def __init__(
        self, database: Database, producer: Producer, settings: ResolvedSettings, metrics: WorkerMetrics
    ) -> None:
        self._database = database
        self._producer = producer
        self._settings = settings
        self._metrics = metrics
        self._monitors: dict[int, ShardMonitor] = {}
        self._watches: dict[int, Watch] = {}
        self._budget = Budget()
        self._closed_at = [-math.inf] * SHARDS
        self._turns = [asyncio.Lock() for _ in range(SHARDS)]  # a shard is either closed or glanced at

    def keep_only(self, shards: Collection[int]) -> None:
        """Free the memory of the shards that have gone to other workers."""
        self._monitors = {shard: monitor for shard, monitor in self._monitors.items() if shard in shards}
        self._watches = {shard: watch for shard, watch in self._watches.items() if shard in shards}

    async def catch_up(self, shard: int) -> None:
        """Close the shard's sealed periods and publish their alarms. Safe to repeat, and to stop at any point."""
        async with self._turns[shard]:
            more = True
            while more:
                # 4. Claim the shard. Whoever held it can no longer commit.
                claim = await self._database.claim(shard)
                more = claim.sealed > 0 and await self._advance(shard, claim)
                await self._publish(shard)

    async def check_early_alarms(self, shards: Iterable[int], pause: float = _PAUSE_SECONDS) -> None:
        """Publish these shards' early alarms. They `pause` after a close, as a replay closes again at once."""
        period, pieces = await first_open_bucket(self._database)
        # Each in turn is the first, in case the budget does not reach them all.
        for shard in sorted(shards, key=lambda _: random.random()):
            if self._turns[shard].locked() or self._budget.left <= 0 or not (held := self._monitors.get(shard)):
                continue
            rested = time.monotonic() - self._closed_at[shard] >= pause
            if rested and held.monitor.first_assessed <= period == held.last.period + 1:
                async with self._turns[shard]:
                    await self._check_early_alarms(shard, held, pieces)

    async def _check_early_alarms(self, shard: int, held: ShardMonitor, pieces: int) -> None:
        # Both are put back only when Redis holds all that they have seen.
        del self._monitors[shard]
        watch = self._watches.pop(shard, None) or Watch(held, shard, self._settings, self._budget)
        recorded = None
        try:
            if sighting := await watch.check_early_alarms(self._database, pieces):
                draft = partial(draft_sighting, sighting, self._settings)
                if not (recorded := await commit_shard(self._database, self._settings, shard, held.token, draft)):
                    return
        except BucketChangedError:
            return
        self._monitors[shard], self._watches[shard] = held, watch
        if recorded:
            self._metrics.record_events(recorded.events, recorded.early_alarms)
            await self._publish(shard)

    def holds(self, shard: int) -> bool:
        """Its history is in memory, or is being worked on."""
        return shard in self._monitors or self._turns[shard].locked()

    async def _publish(self, shard: int) -> None:
        # 7. Publish the outbox, wait for the broker, and only then clear it.
        while waiting := await read_outbox(self._database, shard):
            await self._producer.deliver(waiting)
            await clear_outbox(self._database, shard, waiting)

    async def _advance(self, shard: int, claim: Claim) -> bool:
        """Close for about a second. True if there is more to close."""
        overview = await read_overview(self._database)
        # It is put back only when Redis holds all that it does.
        held, watch = self._monitors.pop(shard, None), self._watches.pop(shard, None)
        backfills = await read_backfills(self._database, shard, range(overview.mark("trimmed") + 1, claim.sealed + 1))
        stored = claim.before, overview.closes[shard], backfills
        if held is None or (held.token, held.last, held.backfill.conditions) != stored:
            held, watch = await self._rebuild(shard, claim, overview, backfills), None
        held.add_series_sources(
            await read_series_sources(self._database, range(len(held.series_sources), claim.series_sources))
        )
        history = await read_history_marks(self._database)

        # 5. Assess each sealed page.
        closes: list[tuple[Close, float]] = []
        told: list[Closed] = []
        began = since = time.monotonic()
        async for bucket in self._buckets(held, held.last.period, claim.sealed):
            told.append(await asyncio.to_thread(held.close, bucket, history))
            closes.append((held.last, time.monotonic() - since))
            if (since := time.monotonic()) - began > _COMMIT_SECONDS:
                break
        else:
            if held.last.period < claim.sealed:  # monitoring has not begun
                held.last = Close(claim.sealed, [], held.last.checksum)

        # 6. One script checks the claim, and stores the progress, the state, the episodes and the messages.
        def draft(commit: Commit, tracker: EpisodeTracker, stored: StoredEpisodes) -> Recorded:
            commit.close(held.last, held.packed_states())
            if told:
                commit.ranking(rank(told[-1].findings.blocks, held.last.period, self._settings.strata))
            if told and shard == SOURCES_SHARD:
                commit.dropped_sources(held.monitor.volumes.dropped)
            return draft_closes(told, self._settings, commit, tracker, stored)

        if not (recorded := await commit_shard(self._database, self._settings, shard, claim.token, draft)):
            return False
        alarms = [alarm for closed in told for alarm in closed.alarms]
        held.token, self._monitors[shard] = claim.token, held
        if closes:
            self._closed_at[shard] = time.monotonic()
        elif watch and watch.bucket.period == held.last.period + 1:
            self._watches[shard] = watch
        self._metrics.record_closes(closes, alarms)
        self._metrics.record_events(recorded.events, recorded.early_alarms)
        if closes and held.last.has_series:
            period = self._settings.calendar.label(held.last.period)
            log.info("Shard %d is closed through %s; new alarms: %d.", shard, period, len(alarms))
        return held.last.period < claim.sealed

    async def _rebuild(self, shard: int, claim: Claim, overview: Overview, backfills: Backfills) -> ShardMonitor:
        stored, states = overview.closes[shard], await read_states(self._database, shard)
        held = ShardMonitor(self._settings, shard, overview.mark("opening"), stored, states, backfills)
        held.add_series_sources(await read_series_sources(self._database, range(claim.series_sources)))
        held.monitor.count_matrix.forget_through(overview.mark("trimmed"))
        for period in backfills:
            (bucket,) = await read_buckets(self._database, [period])
            held.backfill.take_from(bucket.open(), held.series_sources)
        if stored.has_series and held.cold:
            log.info("Shard %d: warming up %s from the stored history.", shard, ", ".join(held.cold))
        async for bucket in self._buckets(held, 0, stored.period):
            await asyncio.to_thread(held.recall, bucket)
        return held

    async def _buckets(self, held: ShardMonitor, after: int, through: int) -> AsyncIterator[StoredBucket]:
        with_entries = sorted({*await buckets_with_entries(self._database, after, through), *held.backfill.moved})
        periods = held.monitor.periods_through(with_entries, after, through)
        for begin in range(0, len(periods), _BUCKETS_AT_ONCE):
            for bucket in await read_buckets(self._database, periods[begin : begin + _BUCKETS_AT_ONCE]):
                yield bucket
