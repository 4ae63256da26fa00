"""Views of a running monitor. Redis holds no assessments, so they are made again from the sealed pages."""

import asyncio
from collections.abc import Callable, Sequence
from typing import TypeVar

from stream_detect.model.errors import quote
from stream_detect.model.series import Account
from stream_detect.model.setup import Setup
from stream_detect.monitor.backfill import Backfill
from stream_detect.monitor.close import Monitor
from stream_detect.store.database import SHARDS, Database
from stream_detect.store.overview import Overview, read_overview
from stream_detect.store.pages import StoredPage, pages_with_entries, read_accounts, read_pages
from stream_detect.store.shards import Backfills, read_backfills
from stream_detect.store.upkeep import history_periods
from stream_detect.web.documents import Codes
from stream_detect.web.summaries import codes
from stream_detect.web.trace import MAX_ASSESSMENTS
from stream_detect.web.views import NotFoundError, Views

Result = TypeVar("Result")

SMALL = 2000  # up to about so many series, all conditions are worked out together; beyond, each when it is asked for
_PAGES_AT_ONCE = 16


class _Rerun:
    """One condition's closes, or with None those of all, as far as they have been made."""

    def __init__(self, setup: Setup, condition: str | None, opening: int, backfills: Backfills) -> None:
        self.basis = opening, backfills
        self._setup = setup
        self._accounts: list[Account] = []
        self._backfill = Backfill(backfills)
        self._monitor = Monitor(setup, opening, lambda name: condition in (None, name))
        self.views = Views(setup, self._monitor, self._accounts)

    @property
    def size(self) -> int:
        """Its memory, in that of one assessment."""
        return self.views.trace.size + self.views.journal.size // 3 + len(self._accounts)

    async def catch_up(self, database: Database, overview: Overview, accounts: Sequence[Account]) -> None:
        self._accounts += accounts[len(self._accounts) :]
        after, through = self.views.last, overview.sealed
        if not after:
            self._monitor.tally.forget_through(overview.mark("trimmed"))
            for period in self._backfill.conditions:
                (page,) = await read_pages(database, [period])
                self._backfill.take_from(page.open(), self._accounts)
        with_entries = sorted({*await pages_with_entries(database, after, through), *self._backfill.moved})
        periods = self._monitor.periods_through(with_entries, after, through)
        for begin in range(0, len(periods), _PAGES_AT_ONCE):
            await asyncio.to_thread(self._close, await read_pages(database, periods[begin : begin + _PAGES_AT_ONCE]))
        self.views.last = through

    def _close(self, pages: Sequence[StoredPage]) -> None:
        for stored in pages:
            self._monitor.tally.forget_through(stored.period - 1 - history_periods(self._setup))
            page = self._backfill.arranged(stored.open(), self._accounts)
            self.views.trace.add(self._monitor.close(page, self._accounts))
            self.views.journal.add(page)


class Recall:
    """Keeps what it has worked out, and later adds only the new pages. The work is done in threads."""

    def __init__(self, database: Database, setup: Setup) -> None:
        self._database = database
        self._setup = setup
        self._accounts: list[Account] = []
        self._numbering: bytes | None = None
        self._codes, self._small = codes((), setup), True
        self._reading_accounts = asyncio.Lock()
        self._reruns: dict[str | None, _Rerun] = {}  # the least recently used first
        self._locks: dict[str | None, asyncio.Lock] = {}

    async def codes(self) -> Codes:
        await self._read_accounts()
        return self._codes

    async def is_small(self) -> bool:
        await self._read_accounts()
        return self._small

    async def look(self, condition: str | None, at: Callable[[Views], Result]) -> Result:
        """Apply `at` to views that hold the condition, up to the last sealed page. None needs a small monitor."""
        await self._read_accounts()
        if condition is not None and condition not in self._codes.conditions:
            raise NotFoundError(f"no report has the condition {quote(condition)}")
        scope = None if self._small else condition
        async with self._locks.setdefault(scope, asyncio.Lock()):
            overview = await self._read_accounts()
            accounts, backfills = self._accounts, await self._backfills(overview, scope)
            # It is put back only when it is whole.
            rerun, opening = self._reruns.pop(scope, None), overview.mark("opening")
            if not overview.sealed:
                raise NotFoundError("no period has closed yet")
            if rerun is None or rerun.basis != (opening, backfills) or rerun.views.last > overview.sealed:
                rerun = _Rerun(self._setup, scope, opening, backfills)
            await rerun.catch_up(self._database, overview, accounts)
            if accounts is self._accounts:
                self._make_room(rerun)
                self._reruns[scope] = rerun
            return await asyncio.to_thread(at, rerun.views)

    async def _backfills(self, overview: Overview, scope: str | None) -> Backfills:
        found: Backfills = {}
        for shard in range(SHARDS):
            pages = range(overview.mark("trimmed") + 1, overview.sealed + 1)
            for page, conditions in (await read_backfills(self._database, shard, pages)).items():
                found.setdefault(page, []).extend(name for name in conditions if scope in (None, name))
        return {page: conditions for page, conditions in sorted(found.items()) if conditions}

    async def _read_accounts(self) -> Overview:
        """The overview whose sealed pages name no other accounts than those held."""
        async with self._reading_accounts:
            database, overview = self._database, await read_overview(self._database)
            # The mark is another if Redis was emptied or restored, and then nothing that is held can be trusted.
            if self._numbering != await self._mark(len(self._accounts)):
                self._accounts, self._reruns, self._numbering = [], {}, None
                self._codes, self._small = codes((), self._setup), True
            if new := await read_accounts(database, range(len(self._accounts), overview.accounts)):
                self._numbering = await self._mark(len(self._accounts) + len(new))
                self._accounts += new
                await asyncio.to_thread(self._survey)
            return overview

    async def _mark(self, accounts: int) -> bytes | None:
        mark: bytes | None = await self._database.client.hget(self._database.key("account_marks"), accounts)
        return mark

    def _survey(self) -> None:
        series = {account.series for account in self._accounts}
        self._codes = codes(series, self._setup)
        listed = len(self._codes.conditions) * len(self._setup.regions)
        self._small = max(listed, len(series) * 2 ** len(self._setup.strata)) <= SMALL

    def _make_room(self, coming: _Rerun) -> None:
        while self._reruns and sum(each.size for each in (coming, *self._reruns.values())) > MAX_ASSESSMENTS:
            del self._reruns[next(iter(self._reruns))]
