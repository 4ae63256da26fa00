"""Finish closing periods: assess each sealed bucket of a shard, store the results, and publish the alarms.

These are steps 4 to 7 in docs/architecture.md. Start at `AssessAgent.close_sealed_periods`.
"""

import asyncio
import logging
import math
import random
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence

from stream_detect.kafka.producer import Producer
from stream_detect.model.responses.verdicts import ExcessCases, all_excess
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.ranking import rank
from stream_detect.store.commits import clear_outbox, read_outbox
from stream_detect.store.database import Claim, Database
from stream_detect.store.episodes import (
    read_episode_versions,
    read_episodes_resolved_in,
    read_open_episode_ids,
    read_verdicts,
)
from stream_detect.store.history import Backfills, read_backfills, read_history_ends
from stream_detect.store.ledger.period_buckets import BucketChangedError, first_open_bucket
from stream_detect.store.overview import LastClose, Overview, read_overview
from stream_detect.store.server.replication import read_replicated
from stream_detect.store.shards import Sharding, read_states
from stream_detect.worker.early_alarms import CpuBudget, EarlyAlarmWatcher
from stream_detect.worker.metrics import WorkerMetrics
from stream_detect.worker.shard_commit import ShardUpdate, commit_shard
from stream_detect.worker.shard_engine import CloseResult, ShardEngine

log = logging.getLogger(__name__)

_COMMIT_SECONDS = 1.0
_PAUSE_SECONDS = 0.5


class _ExcessChangedError(Exception):
    """Periods were assessed with other confirmed excess than applies to them, so they must be assessed again."""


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
        self._engines: dict[int, ShardEngine] = {}
        self._watchers: dict[int, EarlyAlarmWatcher] = {}
        self._budget = CpuBudget()
        self._episode_versions: dict[int, str] = {}  # The early alarm checks last read the verdicts at these versions.
        self._closed_at = -math.inf
        # A close and an early alarm check must not work on the same shard at once.
        self._locks: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)

    def keep_only(self, shards: Collection[int]) -> None:
        """Free the memory of the shards that have gone to other workers."""
        self._engines = {shard: engine for shard, engine in self._engines.items() if shard in shards}
        self._watchers = {shard: watcher for shard, watcher in self._watchers.items() if shard in shards}

    async def close_sealed_periods(self, shard: int) -> None:
        """Close the shard's sealed periods and publish their alarms. It is safe to repeat, and to stop at any point."""
        async with self._locks[shard]:
            more, repeating = True, False
            while more:
                # 4. Claim the shard. Whoever held it can no longer commit.
                claim = await self._database.claim(shard)
                if not await self._is_replicated(shard, claim):
                    return
                try:
                    more = claim.sealed > 0 and await self._close_and_commit(shard, claim, one_period=repeating)
                    repeating = False
                except _ExcessChangedError:
                    log.info("Shard %d: a verdict came during a close, so the close is repeated.", shard)
                    repeating = True
                await self._publish(shard)

    async def _is_replicated(self, shard: int, claim: Claim) -> bool:
        """Wait until Redis's replicas have the claim, and so the sealed buckets. Return whether the claim holds."""
        token = await read_replicated(self._database, lambda server: server.client.hget(server.key("claims"), shard))
        return bool(token == claim.token.encode())

    async def check_early_alarms(self, shards: Iterable[int], pause: float = _PAUSE_SECONDS) -> None:
        """Assess the open period of these shards as it stands, and publish any early alarms.

        A shard's first check in a period works out its thresholds, which takes about as long as a close. So that check
        waits while any shard is closing. It also waits for `pause` seconds after the last close, because a replay is
        about to close its next period.
        """
        period, chunks = await first_open_bucket(self._database)
        # The order is random, so that no shard is always left out when the budget runs short.
        for shard in sorted(shards, key=lambda _: random.random()):
            if self._locks[shard].locked() or self._budget.left <= 0 or not (engine := self._engines.get(shard)):
                continue
            is_closing = any(lock.locked() for lock in self._locks.values())
            may_begin = not is_closing and time.monotonic() - self._closed_at >= pause
            if (shard in self._watchers or may_begin) and engine.first_assessed <= period == engine.last.period + 1:
                async with self._locks[shard]:
                    await self._check_early_alarms(shard, engine, chunks)

    async def _check_early_alarms(self, shard: int, engine: ShardEngine, chunks: int) -> None:
        # The monitor and the watcher are put back only once Redis holds all that they have seen.
        del self._engines[shard]
        watcher = self._watchers.pop(shard, None)
        if (version := (await read_episode_versions(self._database))[shard]) != self._episode_versions.get(shard, ""):
            if _update_excess(engine, all_excess(await read_verdicts(self._database, [shard]))):
                watcher = None
            self._episode_versions[shard] = version
        watcher = watcher or EarlyAlarmWatcher(engine, self._budget)
        try:
            found = await watcher.check_early_alarms(self._database, chunks)
        except BucketChangedError:
            return
        if found:
            closed = engine.last.period
            if not await self._commit(shard, engine.token, lambda update: update.add_early_alarms(found), closed):
                return
            await self._publish(shard)
        self._engines[shard], self._watchers[shard] = engine, watcher

    def holds(self, shard: int, sharding: Sharding) -> bool:
        """Return whether the shard's history is in memory under this sharding, or is being worked on."""
        return (shard in self._engines and self._engines[shard].sharding == sharding) or self._locks[shard].locked()

    async def _commit(
        self,
        shard: int,
        token: str,
        draft: Callable[[ShardUpdate], None],
        closed: int | None = None,
        resolved: Sequence[EpisodeRecord] = (),
    ) -> bool:
        if update := await commit_shard(self._database, self._settings, shard, token, draft, closed, resolved):
            self._metrics.record_events(update.events, update.early_alarms)
        return update is not None

    async def _publish(self, shard: int) -> None:
        # 7. Publish the outbox once Redis's replicas have it, wait for the broker, and only then clear it.
        while waiting := await read_replicated(self._database, lambda server: read_outbox(server, shard)):
            await self._producer.deliver(waiting)
            await clear_outbox(self._database, shard, waiting)

    async def _close_and_commit(self, shard: int, claim: Claim, *, one_period: bool) -> bool:
        """Close one sealed period, or as many as take a second. Store the results, and return whether more wait."""
        overview = await read_overview(self._database)
        # The monitor is put back only once Redis holds all that it has closed. After a failure, it is rebuilt.
        engine, watcher = self._engines.pop(shard, None), self._watchers.pop(shard, None)
        if shard not in overview.sharding.shards:
            return False
        backfills = await read_backfills(
            self._database,
            overview.meta_number("trimmed"),
            claim.sealed,
            lambda condition: overview.sharding.shard_of(condition) == shard,
        )
        verdicts = await read_verdicts(self._database, [shard])
        excess = all_excess(verdicts)
        stored = claim.previous_token, overview.closes[shard], backfills
        if engine is None or (engine.token, engine.last, engine.backfills) != stored:
            engine, watcher = await self._rebuild(shard, claim, overview, backfills, excess), None
            if engine is None:
                return False
        elif _update_excess(engine, excess):
            watcher = None
        # What a confirmed episode gains at one close stays out of the next, and is known only from the commit.
        if confirmed := {each.episode for each in verdicts if each.excess or each.confirmed_at(claim.sealed)}:
            one_period |= not confirmed.isdisjoint(await read_open_episode_ids(self._database, shard))
        await engine.read_new_series_sources(self._database, engine.series_sources, claim.series_sources)
        history = await read_history_ends(self._database)

        # 5. Assess each sealed bucket.
        closes: list[tuple[LastClose, float]] = []
        results: list[CloseResult] = []
        began = since = time.monotonic()
        async for bucket in engine.each_bucket(self._database, engine.last.period, claim.sealed):
            results.append(await asyncio.to_thread(engine.close_period, bucket, history))
            closes.append((engine.last, time.monotonic() - since))
            if (since := time.monotonic()) - began > _COMMIT_SECONDS or one_period:
                break
        else:
            if engine.last.period < claim.sealed:  # The sealed periods all lie before the monitoring begins.
                engine.last = LastClose(claim.sealed, [], engine.last.checksum)

        # 6. One script checks the claim, and stores the progress, the state, the episodes and the messages.
        def draft(update: ShardUpdate) -> None:
            update.commit.store_close(engine.last, engine.packed_states())
            if results:
                ranking = rank(results[-1].signals.blocks, engine.last.period, self._settings.strata)
                update.commit.store_ranking(ranking)
                if engine.publishes_feed_events:
                    update.commit.store_dropped_sources(engine.volumes.dropped)
            for result in results:
                update.add_close(result)
            due = all_excess(update.verdicts.histories.values())
            if engine.count_matrix.confirmed_excess.first_difference(due) <= engine.last.period:
                raise _ExcessChangedError

        dates = [signal.date for result in results for signal in result.signals.signals.values() if signal.late]
        resolved = []
        if dates:
            periods = range(self._settings.calendar.period_holding(min(dates)), engine.last.period)
            resolved = await read_episodes_resolved_in(self._database, periods)
        if not await self._commit(shard, claim.token, draft, resolved=resolved):
            return False
        alarms = [alarm for closed in results for alarm in closed.alarms]
        engine.token, self._engines[shard] = claim.token, engine
        if closes:
            self._closed_at = time.monotonic()
        elif watcher and watcher.bucket.period == engine.last.period + 1:
            self._watchers[shard] = watcher
        self._metrics.add_conditions(engine.conditions)
        self._metrics.record_closes(closes, alarms)
        if closes and engine.last.has_series:
            period = self._settings.calendar.label(engine.last.period)
            log.info("Shard %d is closed through %s; new alarms: %d.", shard, period, len(alarms))
        return engine.last.period < claim.sealed

    async def _rebuild(
        self, shard: int, claim: Claim, overview: Overview, backfills: Backfills, excess: list[ExcessCases]
    ) -> ShardEngine | None:
        """Rebuild the shard's history up to its last stored close, and load its detectors' state.

        Return None if the claim is lost, because the stored state may then be that of other conditions.
        """
        states = await read_states(self._database, shard)
        if not await self._is_replicated(shard, claim):
            return None
        engine = ShardEngine(self._settings, shard, overview, backfills, states)
        engine.count_matrix.confirmed_excess.replace(excess)
        await engine.read_new_series_sources(self._database, engine.series_sources, claim.series_sources)
        if engine.last.period >= engine.first_assessed and engine.cold_detectors and engine.conditions:
            log.info("Shard %d: warming up %s from the stored history.", shard, ", ".join(engine.cold_detectors))
        async for bucket in engine.each_bucket(self._database, 0, engine.last.period):
            await asyncio.to_thread(engine.add_past_period, bucket)
        return engine


def _update_excess(engine: ShardEngine, excess: list[ExcessCases]) -> bool:
    """Give the engine the stored excess, and return whether that changes the thresholds of the open period."""
    confirmed_excess = engine.count_matrix.confirmed_excess
    changed = confirmed_excess.first_difference(excess) <= engine.last.period + 1
    confirmed_excess.replace(excess)
    return changed
