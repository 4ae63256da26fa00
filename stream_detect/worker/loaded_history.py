"""Put history that was loaded into a running monitor to use before the next close.

Such history lies in the open bucket, which a shard's engine reads only when it is sealed. Until then, a second engine
that watches only the loaded conditions gives their early alarms. Nothing of it is stored, so no close depends on it.
"""

import asyncio
import logging
import time

from stream_detect.model.responses.verdicts import all_excess
from stream_detect.store.database import Database
from stream_detect.store.episodes import read_verdicts_of
from stream_detect.store.history import RebuiltEngine, read_backfills, read_history_version
from stream_detect.store.ledger.period_buckets import StoredBucket, read_series_sources
from stream_detect.store.overview import read_overview

log = logging.getLogger(__name__)

# Half a history would give false alarms. A load is taken to be complete once none of it has come for the shorter time
# and no message waits on Kafka, or else for the longer time.
_QUIET_SECONDS, _QUIET_SECONDS_WITH_LAG = 5.0, 30.0


class LoadedHistory:
    """Builds an engine for the conditions of a shard that have history in the bucket of the open `period`."""

    def __init__(self, shard_engine: RebuiltEngine, period: int) -> None:
        self._shard_engine = shard_engine
        self._period = period
        self._version: int | None = None
        self._changed_at: float | None = None  # It is None once `_engine` is up to date.
        self._engine: RebuiltEngine | None = None

    async def current_engine(self, database: Database) -> RebuiltEngine | None:
        """Return the engine, closed up to the open period, or None if there is no such history or more is coming."""
        if (version := await read_history_version(database)) != self._version:
            self._version, self._changed_at, self._engine = version, time.monotonic(), None
        if self._changed_at is None or (quiet := time.monotonic() - self._changed_at) < _QUIET_SECONDS:
            return self._engine
        if quiet >= _QUIET_SECONDS_WITH_LAG or not (await read_overview(database)).lag:
            self._engine, self._changed_at = await self._build(database), None
        return self._engine

    async def _build(self, database: Database) -> RebuiltEngine | None:
        period, settings = self._period, self._shard_engine.settings
        if not (loaded := await read_backfills(database, period - 1, period, self._shard_engine.owns)):
            return None
        conditions, overview = set(loaded[period]), await read_overview(database)
        backfills = await read_backfills(database, overview.meta_number("trimmed"), period, conditions.__contains__)
        engine = RebuiltEngine(settings, overview, backfills, conditions.__contains__)
        engine.series_sources += await read_series_sources(database, range(overview.series_sources))
        engine.count_matrix.confirmed_excess.replace(all_excess(await read_verdicts_of(database, conditions)))

        def close(buckets: list[StoredBucket]) -> None:
            for bucket in buckets:
                engine.close(engine.prepare(bucket), engine.series_sources, engine.scans)

        async for buckets in engine.sealed_buckets(database, 0, period - 1):
            await asyncio.to_thread(close, buckets)
        log.info("The history that was loaded for %d conditions has taken effect.", len(conditions))
        return engine
