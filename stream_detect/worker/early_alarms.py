"""Follow a shard's open bucket to find alarms before the close, without slowing the counting."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from stream_detect.monitor.early_alarms import EarlyAlarmFinder
from stream_detect.monitor.episodes.signals import PeriodSignals, gather_signals
from stream_detect.store.database import Database
from stream_detect.store.history import RebuiltEngine, read_backfills, read_history_ends
from stream_detect.store.ledger.period_buckets import OpenBucketReader
from stream_detect.worker.loaded_history import LoadedHistory
from stream_detect.worker.shard_engine import ShardEngine

# The checks may use this share of the time, and may save up this many seconds.
_SHARE_OF_TIME, _SAVED_SECONDS = 0.1, 3.0
_GROWTH_SECONDS = 1.0  # An alarm that has only grown is assessed again at most this often.

Result = TypeVar("Result")


class OpenPeriodAlarms(NamedTuple):
    """The alarms of the open period as it stands, and the signals that they give to episodes."""

    alarms: list[dict[str, Any]]
    signals: PeriodSignals


class CpuBudget:
    """Limits the processor time of early alarm checks. It is a token bucket whose tokens are seconds."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._seconds, self._at = _SAVED_SECONDS, clock()

    @property
    def left(self) -> float:
        """The share of the full budget that is left. It is negative after work that cost more than there was."""
        now = self._clock()
        self._seconds, self._at = min(_SAVED_SECONDS, self._seconds + _SHARE_OF_TIME * (now - self._at)), now
        return self._seconds / _SAVED_SECONDS

    async def spend(self, work: Callable[[], Result]) -> Result:
        """Run the work in a thread, and charge its processor time to the budget."""

        def timed() -> tuple[Result, float]:
            began = time.thread_time()
            return work(), time.thread_time() - began

        result, seconds = await asyncio.to_thread(timed)
        self._seconds -= seconds
        return result


class EarlyAlarmWatcher:
    """Watches one shard for early alarms in the period after its last close.

    Args:
        loaded: An engine from `LoadedHistory`. If it is given, only its conditions are watched, with its history.
    """

    def __init__(self, engine: ShardEngine, budget: CpuBudget, loaded: RebuiltEngine | None = None) -> None:
        self.bucket = OpenBucketReader(engine.last.period + 1)
        self._engine = engine
        self._budget = budget
        self._loaded = loaded
        self._history = LoadedHistory(engine, self.bucket.period)
        self._history_watcher: EarlyAlarmWatcher | None = None
        # The list is copied, because a restored Redis may renumber the series sources that no close has used yet.
        self._series_sources = list(engine.series_sources)
        self._finder: EarlyAlarmFinder | None = None
        self._assessed_at = 0.0
        self._signals = PeriodSignals(self.bucket.period, {})

    async def check_early_alarms(self, database: Database, chunks: int) -> OpenPeriodAlarms | None:
        """Return the alarms as they now stand, or None if they cannot have changed.

        `chunks` is the number of chunks that the open bucket has by now.
        """
        found = await self._check(database, chunks)
        if (loaded := await self._history.current_engine(database)) is None:
            self._history_watcher = None
            return found
        if (watcher := self._history_watcher) is None or watcher._loaded is not loaded:
            watcher = self._history_watcher = EarlyAlarmWatcher(self._engine, self._budget, loaded)
            watcher._signals = self._signals  # Each answer must hold the standing signals of both.
        more = await watcher._check(database, chunks)
        return more._replace(alarms=found.alarms + more.alarms) if found and more else found or more

    async def _check(self, database: Database, chunks: int) -> OpenPeriodAlarms | None:
        if (finder := self._finder) is None:
            finder = self._finder = await self._budget.spend(self._prepare)
        if chunks != self.bucket.chunks_read:
            added, total = await self.bucket.read_new_entries(database)
            await self._engine.read_new_series_sources(database, self._series_sources, total)
            if self._loaded:  # The entries for earlier periods are already in that engine's history.
                added = replace(added, entries=added.entries[added.entries["period"] == added.period])
            await self._budget.spend(lambda: finder.add_entries(added, self._series_sources))
        # A count that crosses a threshold is always assessed. New series and grown alarms wait for spare budget.
        spare, stale = self._budget.left > 0.5, time.monotonic() - self._assessed_at > _GROWTH_SECONDS
        if admit := spare and finder.has_new_series:
            finder.admit_new_series()
        if not (finder.crossed or admit or (spare and stale and finder.grown)):
            return None
        # These are read after the entries, so that they cover all of them. A condition whose history was loaded late is
        # left to the watcher that has this history.
        period, history = self.bucket.period, await read_history_ends(database)
        backfills = {} if self._loaded else await read_backfills(database, period - 1, period, self._engine.owns)
        silenced = {name for name, through in history.items() if period <= through}.union(*backfills.values())
        return await self._budget.spend(lambda: self._assess(finder, silenced))

    def _prepare(self) -> EarlyAlarmFinder:
        (engine := self._loaded or self._engine).forget_old_history(self.bucket.period)
        finder = EarlyAlarmFinder(engine, engine.settings, self.bucket.period)
        finder.check(self._series_sources)
        return finder

    def _assess(self, finder: EarlyAlarmFinder, silenced: set[str]) -> OpenPeriodAlarms:
        settings, blocks = self._engine.settings, finder.check(self._series_sources)
        # A signal whose reports were withdrawn stands until the close.
        latest = gather_signals(blocks, finder.period, settings, provisional=True, silenced=silenced)
        self._signals = latest.over(self._signals)
        self._assessed_at = time.monotonic()
        return OpenPeriodAlarms(self._engine.alarms(blocks, silenced), self._signals)
