"""Read the ledger, which has one bucket of entries for each period.

A bucket is a list of chunks, one for each batch that wrote to it. Once it is sealed and assessed, it is summed and
compressed. The Redis keys call a bucket a "page", and a compressed one "folded".
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket, sum_entries
from stream_detect.model.series import SeriesSource
from stream_detect.store.database import Database

_SERIES_SOURCES_AT_ONCE = 10_000
# A close reads each entry many times. So a bucket of this size, which mostly holds single cases, is summed first.
_LARGE_BUCKET_ENTRIES = 200_000


class BucketChangedError(Exception):
    """The open bucket no longer holds what was read from it, because Redis has gone back to an older snapshot."""


@dataclass(frozen=True)
class StoredBucket:
    """A bucket's bytes as they came from Redis. Decoding is a step of its own, so that it can run in a thread."""

    period: int
    raw: list[bytes]
    compressed: bytes | None
    closed_by_clock: bool
    raw_delays: Sequence[bytes] = ()
    compressed_delays: bytes | None = None

    def decode(self) -> PeriodBucket:
        delays = _entries(self.raw_delays, self.compressed_delays)
        entries = _entries(self.raw, self.compressed)
        return PeriodBucket.from_stored(self.period, entries, delays, closed_by_clock=self.closed_by_clock)


def _entries(raw: Sequence[bytes], compressed: bytes | None) -> NDArray[np.void]:
    if compressed is None:
        entries = np.frombuffer(b"".join(raw), dtype=LEDGER_ENTRY)
        return sum_entries(entries) if len(entries) >= _LARGE_BUCKET_ENTRIES else entries
    planes = np.frombuffer(zlib.decompress(compressed), dtype=np.uint8).reshape(LEDGER_ENTRY.itemsize, -1)
    return np.ascontiguousarray(planes.T).view(LEDGER_ENTRY).ravel()


def compress_entries(entries: NDArray[np.void]) -> bytes:
    """Sum the entries by series source and period, and compress them."""
    if not len(entries):
        return b""
    # Store the first bytes of all entries, then the second bytes, and so on. Most of these planes are nearly constant.
    return zlib.compress(sum_entries(entries).view(np.uint8).reshape(-1, LEDGER_ENTRY.itemsize).T.tobytes(), 1)


async def buckets_with_entries(database: Database, after: int = 0, through: int | None = None) -> list[int]:
    """Return, in order, the periods between `after` and `through` whose buckets are not empty."""
    last = "+inf" if through is None else through
    return [int(bucket) for bucket in await database.client.zrangebyscore(database.key("pages"), after + 1, last)]


async def read_buckets(database: Database, periods: Sequence[int]) -> list[StoredBucket]:
    """Return the buckets of one or more periods, which must be sealed.

    The raw entries are read first, so a bucket that is compressed meanwhile is still found in its new place.
    """
    pipeline = database.client.pipeline(transaction=False)
    for period in periods:
        pipeline.lrange(database.key(f"page:{period}"), 0, -1)
        pipeline.lrange(database.key(f"delays:{period}"), 0, -1)
        pipeline.sismember(database.key("closed_by_clock"), period)
    pipeline.hmget(database.key("folded"), periods).hmget(database.key("folded_delays"), periods)
    *replies, compressed, compressed_delays = await pipeline.execute()
    raw, raw_delays, by_clock = replies[::3], replies[1::3], map(bool, replies[2::3])
    return list(map(StoredBucket, periods, raw, compressed, by_clock, raw_delays, compressed_delays))


class OpenBucketReader:
    """Reads the first open bucket bit by bit, while reports are still being counted into it."""

    def __init__(self, period: int) -> None:
        self.period = period
        self.chunks_read = 0
        self._delay_chunks_read = 0
        self._last: list[bytes] = []  # The last chunk is read again, to check that it is still there.

    async def read_new_entries(self, database: Database) -> tuple[PeriodBucket, int]:
        """Return the entries that were added since the last call, and how many series sources Redis now has."""
        pipeline = database.client.pipeline(transaction=True)
        pipeline.lrange(database.key(f"page:{self.period}"), self.chunks_read - len(self._last), -1)
        pipeline.lrange(database.key(f"delays:{self.period}"), self._delay_chunks_read, -1)
        chunks, delays, series_sources = await pipeline.llen(database.key("accounts")).execute()
        if chunks[: len(self._last)] != self._last:
            raise BucketChangedError
        new, self._last = chunks[len(self._last) :], chunks[-1:]
        self.chunks_read += len(new)
        self._delay_chunks_read += len(delays)
        return StoredBucket(self.period, new, None, False, delays).decode(), series_sources


async def first_open_bucket(database: Database) -> tuple[int, int]:
    """Return the period of the first bucket that is not sealed, and its number of chunks."""
    period = int(await database.client.hget(database.key("meta"), "sealed") or 0) + 1
    return period, await database.client.llen(database.key(f"page:{period}"))


async def read_series_sources(database: Database, numbers: range) -> list[SeriesSource]:
    """Return the series sources with these numbers. An entry names its series and its source by such a number."""
    series_sources = []
    for begin in numbers[::_SERIES_SOURCES_AT_ONCE]:
        last = min(begin + _SERIES_SOURCES_AT_ONCE, numbers.stop) - 1
        names = await database.client.lrange(database.key("accounts"), begin, last)
        series_sources += msgspec.json.decode(b"[%s]" % b",".join(names), type=list[SeriesSource])
    return series_sources
