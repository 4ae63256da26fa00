"""Rebuild an engine's history from the sealed buckets in Redis.

Redis holds no count matrix and no assessments. A worker that takes over a shard and the review app both work them out
again with `RebuiltEngine`, so they see the same history.
"""

from collections.abc import AsyncIterator, Callable

from stream_detect.model.period_bucket import PeriodBucket
from stream_detect.model.series import SeriesSource
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.monitor.counts.backfill import Backfill
from stream_detect.monitor.engine import Engine
from stream_detect.store.database import Database
from stream_detect.store.ledger.period_buckets import StoredBucket, buckets_with_entries, read_buckets
from stream_detect.store.ledger.retention import history_periods
from stream_detect.store.overview import Overview

# By bucket, the conditions whose history was loaded into it because their own buckets were already sealed.
Backfills = dict[int, list[str]]

_BUCKETS_AT_ONCE = 16


class RebuiltEngine(Engine):
    """An `Engine` that is fed from Redis.

    Fill `series_sources` first, and give `count_matrix.confirmed_excess` the stored excess. Then pass each bucket from
    `sealed_buckets` through `prepare` to `close`.

    Args:
        backfills: The late history of the engine's conditions. If it changes in Redis, build a new engine. It may
            include the open bucket, but such an engine must not close that bucket, which may have grown since.
        owns: Says whether the engine watches a condition.
    """

    def __init__(
        self, settings: ResolvedSettings, overview: Overview, backfills: Backfills, owns: Callable[[str], bool]
    ) -> None:
        self.opening = overview.meta_number("opening")
        super().__init__(settings, self.opening, owns)
        self.settings = settings
        self.owns = owns
        self.backfills = backfills
        self.series_sources: list[SeriesSource] = []
        self.count_matrix.forget_through(overview.meta_number("trimmed"))
        self._backfill = Backfill(backfills)
        # The history in the open bucket can grow, so an engine that has read it is valid only while this is the same.
        self.open_history = open_history(overview, backfills)
        self._unread_backfills = list(backfills)

    async def sealed_buckets(self, database: Database, after: int, through: int) -> AsyncIterator[list[StoredBucket]]:
        """Yield, a few at a time, the buckets that the engine must close to get from one period to another.

        The first call must start from `after=0`. Each later call goes on from the last bucket that was closed.
        """
        while self._unread_backfills:
            (bucket,) = await read_buckets(database, [self._unread_backfills.pop(0)])
            self._backfill.collect_history(bucket.decode(), self.series_sources)
        with_entries = sorted({*await buckets_with_entries(database, after, through), *self._backfill.moved})
        periods = self.periods_through(with_entries, after, through)
        for begin in range(0, len(periods), _BUCKETS_AT_ONCE):
            yield await read_buckets(database, periods[begin : begin + _BUCKETS_AT_ONCE])

    def prepare(self, bucket: StoredBucket) -> PeriodBucket:
        """Return the bucket as the engine must close it, with late history moved to the periods it belongs to."""
        self.forget_old_history(bucket.period)
        return self._backfill.rearrange(bucket.decode(), self.series_sources)

    def without_history(self, bucket: StoredBucket) -> PeriodBucket:
        """Return an open bucket without the late history, which the engine has already read."""
        return self._backfill.without_history(bucket.decode(), self.series_sources)

    def forget_old_history(self, period: int) -> None:
        """Drop the counts that are older than `stream.history_years` when this period closes."""
        self.count_matrix.forget_through(period - 1 - history_periods(self.settings))


def open_history(overview: Overview, backfills: Backfills) -> tuple[int, int] | None:
    """Return the open period and the version of its history, or None if the backfills hold none of it."""
    period = overview.sealed + 1
    return (period, overview.meta_number("history_version")) if period in backfills else None


async def read_history_ends(database: Database) -> dict[str, int]:
    """Return, for each condition, the last period that was loaded as history and so raises no alarm."""
    stored = await database.client.hgetall(database.key("history"))
    return {condition.decode(): int(period) for condition, period in stored.items()}


async def read_history_version(database: Database) -> int:
    """Return a number that rises whenever history is counted for periods that are already sealed."""
    return int(await database.client.hget(database.key("meta"), "history_version") or 0)


async def read_backfills(database: Database, after: int, through: int, owns: Callable[[str], bool]) -> Backfills:
    """Return the late history in the buckets between two periods, for the conditions that `owns` accepts."""
    backfills: Backfills = {}
    for member in sorted(await database.client.smembers(database.key("backfills"))):
        bucket, condition = member.decode().split(" ", 1)
        if after < int(bucket) <= through and owns(condition):
            backfills.setdefault(int(bucket), []).append(condition)
    return backfills
