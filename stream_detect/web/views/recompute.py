"""Recompute a running monitor's assessments for the review app, since Redis holds only the counts."""

import asyncio
from collections.abc import Callable, Sequence
from typing import TypeVar

from stream_detect.model.errors import quote
from stream_detect.model.responses.verdicts import ExcessCases, all_excess
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.store.database import Database
from stream_detect.store.episodes import read_verdicts_of
from stream_detect.store.history import Backfills, RebuiltEngine, open_history, read_backfills
from stream_detect.store.ledger.period_buckets import (
    StoredBucket,
    buckets_with_entries,
    read_buckets,
    read_series_sources,
)
from stream_detect.store.overview import Overview, read_overview
from stream_detect.web.schemas import Codes
from stream_detect.web.views.assessment_history import MAX_ASSESSMENTS
from stream_detect.web.views.episodes import codes
from stream_detect.web.views.monitor import MonitorViews, NotFoundError

Result = TypeVar("Result")

# Up to about this many series, all conditions are recomputed together. Beyond it, each is recomputed when asked for.
MAX_SERIES_TOGETHER = 2000
# A scan can take seconds for each period, so it is repeated only for so many of the latest.
PERIODS_SCANNED = 8
# To make room for another condition, the figures of assessments that are older than this many days go first.
_DAYS_WITH_FIGURES = 2 * 366
# The reports of at most so many open periods are shown. More are open only while workers catch up with old data.
_MAX_OPEN_PERIODS = 60


class _RecomputedViews:
    """A rebuilt engine, with the views of the periods that it has closed so far."""

    def __init__(self, engine: RebuiltEngine) -> None:
        self.engine = engine
        self.views = MonitorViews(engine.settings, engine, engine.series_sources)

    @property
    def size(self) -> int:
        """The memory that the views take, as a number of assessments."""
        return self.views.assessment_history.size + self.views.entry_index.size // 3 + len(self.engine.series_sources)

    @property
    def least_size(self) -> int:
        """The size after `drop_old_figures` has dropped all that it may."""
        return self.size - self.views.assessment_history.figures_before(self._first_with_figures)

    @property
    def _first_with_figures(self) -> int:
        return self.views.last - _DAYS_WITH_FIGURES // self.engine.settings.calendar.period_days

    def fits(self, overview: Overview, backfills: Backfills, excess: list[ExcessCases]) -> bool:
        """Return whether the periods closed so far are still the ones that Redis holds."""
        same_history = self.engine.opening == overview.meta_number("opening") and self.engine.backfills == backfills
        same_history &= self.engine.open_history == open_history(overview, backfills)
        same_excess = self.engine.count_matrix.confirmed_excess.first_difference(excess) > self.views.last
        return same_history and same_excess and self.views.last <= overview.sealed

    async def catch_up(self, database: Database, through: int, series_sources: Sequence[SeriesSource]) -> None:
        """Add the periods that were sealed since the last call."""
        self.engine.series_sources += series_sources[len(self.engine.series_sources) :]
        async for buckets in self.engine.sealed_buckets(database, self.views.last, through):
            await asyncio.to_thread(self._close, buckets, through)
        self.views.last = through
        periods = await buckets_with_entries(database, through, through + _MAX_OPEN_PERIODS)
        await asyncio.to_thread(self._open, await read_buckets(database, periods) if periods else [])

    def drop_old_figures(self, assessments: int) -> None:
        self.views.assessment_history.drop_figures(assessments, self._first_with_figures)

    def _open(self, buckets: Sequence[StoredBucket]) -> None:
        self.views.entry_index.set_open_buckets(list(map(self.engine.without_history, buckets)))

    def _close(self, buckets: Sequence[StoredBucket], through: int) -> None:
        for bucket in map(self.engine.prepare, buckets):
            skip = self.engine.scans if bucket.period <= through - PERIODS_SCANNED else ()
            if skip:
                self.views.unscanned.add(bucket.period)
            self.views.assessment_history.add(self.engine.close(bucket, self.engine.series_sources, skip))
            self.views.entry_index.add(bucket)


class ViewRecomputer:
    """Recomputes views on demand, in threads. It keeps the results, and later adds only the newly sealed periods."""

    def __init__(self, database: Database, settings: ResolvedSettings) -> None:
        self._database = database
        self._settings = settings
        self._reading_series_sources = asyncio.Lock()
        self._locks: dict[str | None, asyncio.Lock] = {}
        self._forget()

    def _forget(self) -> None:
        self._series_sources: list[SeriesSource] = []
        self._numbering_tag: bytes | None = None
        # The key is a condition, or None for all conditions. The least recently used comes first.
        self._cache: dict[str | None, _RecomputedViews] = {}
        self._update_codes()

    async def codes(self) -> Codes:
        """Return the conditions, regions and strata that the monitor has seen."""
        await self._read_series_sources()
        return self._codes

    async def is_small(self) -> bool:
        """Return whether the monitor is small enough for all its conditions to be recomputed together."""
        await self._read_series_sources()
        return self._small

    async def prepare(self, conditions: Sequence[str]) -> None:
        """Recompute the conditions in their order, until one would push another out of memory."""
        for condition in conditions:
            held = set(self._cache)
            if not self._small and condition not in held and self._is_full():
                return
            await self.query_views(condition, lambda _: None)
            if not held <= self._cache.keys():
                return

    def _is_full(self) -> bool:
        """Return whether another condition of the mean size would not fit, even with all old figures dropped."""
        sizes = [each.least_size for each in self._cache.values()]
        return bool(sizes) and sum(sizes) * (1 + 1 / len(sizes)) > MAX_ASSESSMENTS

    def holds(self, condition: str) -> bool:
        """Return whether the condition's views can be had without a long wait."""
        return self._small or condition in self._cache

    async def query_views(self, condition: str | None, query: Callable[[MonitorViews], Result]) -> Result:
        """Call `query` with views that hold the condition up to the last sealed period, and return its result.

        The condition None stands for all conditions, which needs a monitor that `is_small`.
        """
        await self._read_series_sources()
        if condition is not None and condition not in self._codes.conditions:
            raise NotFoundError(f"no report has the condition {quote(condition)}")
        scope = None if self._small else condition

        def owns(name: str) -> bool:
            return scope in (None, name)

        async with self._locks.setdefault(scope, asyncio.Lock()):
            overview = await self._read_series_sources()
            series_sources = self._series_sources
            # The open bucket is included, so that history shows as soon as it is loaded.
            backfills = await read_backfills(self._database, overview.meta_number("trimmed"), overview.sealed + 1, owns)
            excess = all_excess(await read_verdicts_of(self._database, None if scope is None else [scope]))
            # The views are put back into the cache only once they have caught up.
            recomputed = self._cache.pop(scope, None)
            if not overview.sealed:
                raise NotFoundError("no period has closed yet")
            if not recomputed or not recomputed.fits(overview, backfills, excess):
                recomputed = _RecomputedViews(RebuiltEngine(self._settings, overview, backfills, owns))
            recomputed.engine.count_matrix.confirmed_excess.replace(excess)
            await recomputed.catch_up(self._database, overview.sealed, series_sources)
            if series_sources is self._series_sources:
                self._make_room(recomputed)
                self._cache[scope] = recomputed
            return await asyncio.to_thread(query, recomputed.views)

    async def _read_series_sources(self) -> Overview:
        """Read any new series sources, and return an overview whose sealed buckets refer to no others."""
        async with self._reading_series_sources:
            database, overview = self._database, await read_overview(self._database)
            # The tag differs if Redis was emptied or restored, and then nothing in the cache can be trusted.
            if self._numbering_tag != await self._read_numbering_tag(len(self._series_sources)):
                self._forget()
            if new := await read_series_sources(database, range(len(self._series_sources), overview.series_sources)):
                self._numbering_tag = await self._read_numbering_tag(len(self._series_sources) + len(new))
                self._series_sources += new
                await asyncio.to_thread(self._update_codes)
            return overview

    async def _read_numbering_tag(self, series_sources: int) -> bytes | None:
        tag: bytes | None = await self._database.client.hget(self._database.key("account_marks"), series_sources)
        return tag

    def _update_codes(self) -> None:
        series = {series_source.series for series_source in self._series_sources}
        self._codes = codes(series, self._settings)
        listed = len(self._codes.conditions) * len(self._settings.regions)
        self._small = max(listed, len(series) * 2 ** len(self._settings.strata)) <= MAX_SERIES_TOGETHER

    def _make_room(self, coming: _RecomputedViews) -> None:
        """Drop old figures from the least recently used views, and then whole views, until all fit in memory."""

        def excess() -> int:
            return sum(each.size for each in (coming, *self._cache.values())) - MAX_ASSESSMENTS

        for scope, recomputed in self._cache.items():
            if not self._locks[scope].locked():  # Otherwise a thread may be reading its figures.
                recomputed.drop_old_figures(excess())
        if self._cache:
            coming.drop_old_figures(excess())
        while self._cache and excess() > 0:
            del self._cache[next(iter(self._cache))]
