"""Early alarms: following a shard's open page, and the budget that keeps this from slowing the counting."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from stream_detect.model.episode import Signal
from stream_detect.model.series import SeriesKey
from stream_detect.model.setup import Setup
from stream_detect.monitor.episodes.signals import Findings, gather
from stream_detect.monitor.lookout import Lookout
from stream_detect.store.database import Database
from stream_detect.store.pages import OpenPage, read_accounts
from stream_detect.store.shards import read_backfills, read_history_marks
from stream_detect.stream.shard_monitor import ShardMonitor

_SHARE_OF_TIME, _SAVED_SECONDS = 0.1, 3.0
_GROWTH_SECONDS = 1.0  # between looks at alarms that have only grown

Result = TypeVar("Result")


class PageChangedError(Exception):
    """Redis has gone back to an older snapshot."""


class Sighting(NamedTuple):
    alarms: list[dict[str, Any]]
    findings: Findings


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

    def __init__(self, held: ShardMonitor, shard: int, setup: Setup, budget: Budget) -> None:
        self.page = OpenPage(held.last.period + 1)
        self._held = held
        self._shard = shard
        self._setup = setup
        self._budget = budget
        self._accounts = list(held.accounts)  # a copy: accounts past a close's own may yet be numbered again
        self._lookout: Lookout | None = None
        self._looked = 0.0
        self._signals: dict[SeriesKey, Signal] = {}

    async def glance(self, database: Database, pieces: int) -> Sighting | None:
        """The alarms as they now stand, if they may have changed. The page has so many `pieces` by now."""
        if (lookout := self._lookout) is None:
            lookout = self._lookout = await self._budget.spend(self._prepare)
        if pieces != self.page.pieces:
            if (read := await self.page.read_on(database)) is None:
                raise PageChangedError
            new = await read_accounts(database, range(len(self._accounts), read[1]))
            self._accounts += self._held.shortened(new)
            await self._budget.spend(lambda: lookout.take(read[0], self._accounts))
        # What only refines gives way to a count that crosses.
        spare, stale = self._budget.left > 0.5, time.monotonic() - self._looked > _GROWTH_SECONDS
        if admit := spare and lookout.has_newcomers:
            lookout.admit_newcomers()
        if not (lookout.crossed or admit or (spare and stale and lookout.grown)):
            return None
        # Read after the entries, these cover them all. History that is loaded late changes the thresholds.
        period, history = self.page.period, await read_history_marks(database)
        backfills = await read_backfills(database, self._shard, range(period, period + 1))
        silenced = {name for name, through in history.items() if period <= through}.union(*backfills.values())
        return await self._budget.spend(lambda: self._look(lookout, silenced))

    def _prepare(self) -> Lookout:
        self._held.forget_before(self.page.period)
        lookout = Lookout(self._held.monitor, self._setup, self.page.period)
        lookout.look(self._accounts)
        return lookout

    def _look(self, lookout: Lookout, silenced: set[str]) -> Sighting:
        setup, blocks = self._setup, lookout.look(self._accounts)
        alarms = (alarm for block in blocks for alarm in block.alarms(setup.calendar, setup.strata))
        # A signal whose reports were withdrawn stands until the close.
        self._signals |= gather(blocks, lookout.period, setup, provisional=True, silenced=silenced).signals
        self._looked = time.monotonic()
        heard = [alarm for alarm in alarms if alarm["condition"] not in silenced]
        return Sighting(heard, Findings(lookout.period, dict(self._signals)))
