"""Views of a running monitor. Redis holds no assessments, so they are made again from the sealed pages."""

import asyncio
from collections.abc import Callable, Sequence
from typing import TypeVar

from stream_detect.model.errors import quote
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.backfill import Backfill
from stream_detect.monitor.engine import Monitor
from stream_detect.store.database import SHARDS, Database
from stream_detect.store.overview import Overview, read_overview
from stream_detect.store.period_buckets import StoredBucket, buckets_with_entries, read_buckets, read_series_sources
from stream_detect.store.retention import history_periods
from stream_detect.store.shards import Backfills, read_backfills
from stream_detect.web.schemas import Codes
from stream_detect.web.views.assessment_history import MAX_ASSESSMENTS
from stream_detect.web.views.episodes import codes
from stream_detect.web.views.monitor import NotFoundError, Views

Result = TypeVar("Result")

SMALL = 2000  # up to about so many series, all conditions are worked out together; beyond, each when it is asked for
_BUCKETS_AT_ONCE = 16


class _Rerun:
    """One condition's closes, or with None those of all, as far as they have been made."""

    def __init__(self, settings: ResolvedSettings, condition: str | None, opening: int, backfills: Backfills) -> None:
        self.basis = opening, backfills
        self._settings = settings
        self._series_sources: list[SeriesSource] = []
        self._backfill = Backfill(backfills)
        self._monitor = Monitor(settings, opening, lambda name: condition in (None, name))
        self.views = Views(settings, self._monitor, self._series_sources)

    @property
    def size(self) -> int:
        """Its memory, in that of one assessment."""
        return self.views.trace.size + self.views.journal.size // 3 + len(self._series_sources)

    async def catch_up(self, database: Database, overview: Overview, series_sources: Sequence[SeriesSource]) -> None:
        self._series_sources += series_sources[len(self._series_sources) :]
        after, through = self.views.last, overview.sealed
        if not after:
            self._monitor.count_matrix.forget_through(overview.mark("trimmed"))
            for period in self._backfill.conditions:
                (bucket,) = await read_buckets(database, [period])
                self._backfill.take_from(bucket.open(), self._series_sources)
        with_entries = sorted({*await buckets_with_entries(database, after, through), *self._backfill.moved})
        periods = self._monitor.periods_through(with_entries, after, through)
        for begin in range(0, len(periods), _BUCKETS_AT_ONCE):
            await asyncio.to_thread(
                self._close, await read_buckets(database, periods[begin : begin + _BUCKETS_AT_ONCE])
            )
        self.views.last = through

    def _close(self, buckets: Sequence[StoredBucket]) -> None:
        for stored in buckets:
            self._monitor.count_matrix.forget_through(stored.period - 1 - history_periods(self._settings))
            bucket = self._backfill.arranged(stored.open(), self._series_sources)
            self.views.trace.add(self._monitor.close(bucket, self._series_sources))
            self.views.journal.add(bucket)


class Recall:
    """Keeps what it has worked out, and later adds only the new pages. The work is done in threads."""

    def __init__(self, database: Database, settings: ResolvedSettings) -> None:
        self._database = database
        self._settings = settings
        self._series_sources: list[SeriesSource] = []
        self._series_ids: bytes | None = None
        self._codes, self._small = codes((), settings), True
        self._reading_series_sources = asyncio.Lock()
        self._reruns: dict[str | None, _Rerun] = {}  # the least recently used first
        self._locks: dict[str | None, asyncio.Lock] = {}

    async def codes(self) -> Codes:
        await self._read_series_sources()
        return self._codes

    async def is_small(self) -> bool:
        await self._read_series_sources()
        return self._small

    async def look(self, condition: str | None, at: Callable[[Views], Result]) -> Result:
        """Apply `at` to views that hold the condition, up to the last sealed page. None needs a small monitor."""
        await self._read_series_sources()
        if condition is not None and condition not in self._codes.conditions:
            raise NotFoundError(f"no report has the condition {quote(condition)}")
        scope = None if self._small else condition
        async with self._locks.setdefault(scope, asyncio.Lock()):
            overview = await self._read_series_sources()
            series_sources, backfills = self._series_sources, await self._backfills(overview, scope)
            # It is put back only when it is whole.
            rerun, opening = self._reruns.pop(scope, None), overview.mark("opening")
            if not overview.sealed:
                raise NotFoundError("no period has closed yet")
            if rerun is None or rerun.basis != (opening, backfills) or rerun.views.last > overview.sealed:
                rerun = _Rerun(self._settings, scope, opening, backfills)
            await rerun.catch_up(self._database, overview, series_sources)
            if series_sources is self._series_sources:
                self._make_room(rerun)
                self._reruns[scope] = rerun
            return await asyncio.to_thread(at, rerun.views)

    async def _backfills(self, overview: Overview, scope: str | None) -> Backfills:
        found: Backfills = {}
        for shard in range(SHARDS):
            buckets = range(overview.mark("trimmed") + 1, overview.sealed + 1)
            for bucket, conditions in (await read_backfills(self._database, shard, buckets)).items():
                found.setdefault(bucket, []).extend(name for name in conditions if scope in (None, name))
        return {bucket: conditions for bucket, conditions in sorted(found.items()) if conditions}

    async def _read_series_sources(self) -> Overview:
        """The overview whose sealed pages name no other accounts than those held."""
        async with self._reading_series_sources:
            database, overview = self._database, await read_overview(self._database)
            # The mark is another if Redis was emptied or restored, and then nothing that is held can be trusted.
            if self._series_ids != await self._mark(len(self._series_sources)):
                self._series_sources, self._reruns, self._series_ids = [], {}, None
                self._codes, self._small = codes((), self._settings), True
            if new := await read_series_sources(database, range(len(self._series_sources), overview.series_sources)):
                self._series_ids = await self._mark(len(self._series_sources) + len(new))
                self._series_sources += new
                await asyncio.to_thread(self._survey)
            return overview

    async def _mark(self, series_sources: int) -> bytes | None:
        mark: bytes | None = await self._database.client.hget(self._database.key("account_marks"), series_sources)
        return mark

    def _survey(self) -> None:
        series = {series_source.series for series_source in self._series_sources}
        self._codes = codes(series, self._settings)
        listed = len(self._codes.conditions) * len(self._settings.regions)
        self._small = max(listed, len(series) * 2 ** len(self._settings.strata)) <= SMALL

    def _make_room(self, coming: _Rerun) -> None:
        while self._reruns and sum(each.size for each in (coming, *self._reruns.values())) > MAX_ASSESSMENTS:
            del self._reruns[next(iter(self._reruns))]
