"""Early alarms: following a shard's open page, and the budget that keeps this from slowing the counting."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from stream_detect.model.episode import Signal
from stream_detect.model.series import SeriesKey
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.early_alarms import EarlyAlarmFinder
from stream_detect.monitor.episodes.signals import PeriodSignals, gather_signals
from stream_detect.store.database import Database
from stream_detect.store.period_buckets import OpenBucket, read_series_sources
from stream_detect.store.shards import read_backfills, read_history_marks
from stream_detect.worker.shard_monitor import ShardMonitor

_SHARE_OF_TIME, _SAVED_SECONDS = 0.1, 3.0
_GROWTH_SECONDS = 1.0  # between looks at alarms that have only grown

Result = TypeVar("Result")


class BucketChangedError(Exception):
    """Redis has gone back to an older snapshot."""


class Sighting(NamedTuple):
    alarms: list[dict[str, Any]]
    findings: PeriodSignals


class Budget:
    """A token bucket of processor seconds."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._seconds, self._at = _SAVED_SECONDS, clock()

    @property
    def left(self) -> float:
        """The share of a full bucket, which is negative after an overdraft."""
        now = self._clock()
        self._seconds, self._at = min(_SAVED_SECONDS, self._seconds + _SHARE_OF_TIME * (now - self._at)), now
        return self._seconds / _SAVED_SECONDS

    async def spend(self, work: Callable[[], Result]) -> Result:
        """Run it in a thread."""

        def timed() -> tuple[Result, float]:
            began = time.thread_time()
            return work(), time.thread_time() - began

        result, seconds = await asyncio.to_thread(timed)
        self._seconds -= seconds
        return result


class Watch:
    """One shard's, for the period after its last close."""

    def __init__(self, held: ShardMonitor, shard: int, settings: ResolvedSettings, budget: Budget) -> None:
        self.bucket = OpenBucket(held.last.period + 1)
        self._held = held
        self._shard = shard
        self._settings = settings
        self._budget = budget
        self._series_sources = list(
            held.series_sources
        )  # a copy: accounts past a close's own may yet be numbered again
        self._finder: EarlyAlarmFinder | None = None
        self._looked = 0.0
        self._signals: dict[SeriesKey, Signal] = {}

    async def check_early_alarms(self, database: Database, pieces: int) -> Sighting | None:
        """The alarms as they now stand, if they may have changed. The page has so many `pieces` by now."""
        if (finder := self._finder) is None:
            finder = self._finder = await self._budget.spend(self._prepare)
        if pieces != self.bucket.pieces:
            if (read := await self.bucket.read_on(database)) is None:
                raise BucketChangedError
            new = await read_series_sources(database, range(len(self._series_sources), read[1]))
            self._series_sources += self._held.shortened(new)
            await self._budget.spend(lambda: finder.take(read[0], self._series_sources))
        # What only refines gives way to a count that crosses.
        spare, stale = self._budget.left > 0.5, time.monotonic() - self._looked > _GROWTH_SECONDS
        if admit := spare and finder.has_new_series:
            finder.admit_new_series()
        if not (finder.crossed or admit or (spare and stale and finder.grown)):
            return None
        # Read after the entries, these cover them all. History that is loaded late changes the thresholds.
        period, history = self.bucket.period, await read_history_marks(database)
        backfills = await read_backfills(database, self._shard, range(period, period + 1))
        silenced = {name for name, through in history.items() if period <= through}.union(*backfills.values())
        return await self._budget.spend(lambda: self._look(finder, silenced))

    def _prepare(self) -> EarlyAlarmFinder:
        self._held.forget_before(self.bucket.period)
        finder = EarlyAlarmFinder(self._held.monitor, self._settings, self.bucket.period)
        finder.look(self._series_sources)
        return finder

    def _look(self, finder: EarlyAlarmFinder, silenced: set[str]) -> Sighting:
        settings, blocks = self._settings, finder.look(self._series_sources)
        alarms = (alarm for block in blocks for alarm in block.alarms(settings.calendar, settings.strata))
        # A signal whose reports were withdrawn stands until the close.
        self._signals |= gather_signals(blocks, finder.period, settings, provisional=True, silenced=silenced).signals
        self._looked = time.monotonic()
        heard = [alarm for alarm in alarms if alarm["condition"] not in silenced]
        return Sighting(heard, PeriodSignals(finder.period, dict(self._signals)))
