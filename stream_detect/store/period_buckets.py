"""Reading the ledger. A page is a list of raw entries until it is sealed and *folded*: summed and compressed."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_detect.model.period_bucket import LEDGER_ENTRY, PeriodBucket, summed_entries
from stream_detect.model.series import SeriesSource
from stream_detect.store.database import Database

_SERIES_SOURCES_AT_ONCE = 10_000


@dataclass(frozen=True)
class StoredBucket:
    period: int
    raw: list[bytes]
    folded: bytes | None
    closed_by_clock: bool
    raw_delays: Sequence[bytes] = ()
    folded_delays: bytes | None = None

    def open(self) -> PeriodBucket:
        delays = _entries(self.raw_delays, self.folded_delays)
        return PeriodBucket(self.period, _entries(self.raw, self.folded), self.closed_by_clock, delays)


def _entries(raw: Sequence[bytes], folded: bytes | None) -> NDArray[np.void]:
    if folded is None:
        return np.frombuffer(b"".join(raw), dtype=LEDGER_ENTRY)
    planes = np.frombuffer(zlib.decompress(folded), dtype=np.uint8).reshape(LEDGER_ENTRY.itemsize, -1)
    return np.ascontiguousarray(planes.T).view(LEDGER_ENTRY).ravel()


def fold(entries: NDArray[np.void]) -> bytes:
    if not len(entries):
        return b""
    # The first bytes of all entries, then the second, and so on: most of these planes are nearly constant.
    return zlib.compress(summed_entries(entries).view(np.uint8).reshape(-1, LEDGER_ENTRY.itemsize).T.tobytes(), 1)


async def buckets_with_entries(database: Database, after: int = 0, through: int | None = None) -> list[int]:
    last = "+inf" if through is None else through
    return [int(bucket) for bucket in await database.client.zrangebyscore(database.key("pages"), after + 1, last)]


async def read_buckets(database: Database, periods: Sequence[int]) -> list[StoredBucket]:
    """Sealed pages only. Each is read raw first, so one that is folded meanwhile is found in its new place."""
    pipeline = database.client.pipeline(transaction=False)
    for period in periods:
        pipeline.lrange(database.key(f"page:{period}"), 0, -1)
        pipeline.hget(database.key("folded"), period)
        pipeline.sismember(database.key("closed_by_clock"), period)
        pipeline.lrange(database.key(f"delays:{period}"), 0, -1)
        pipeline.hget(database.key("folded_delays"), period)
    replies = iter(await pipeline.execute())
    return [
        StoredBucket(period, next(replies), next(replies), bool(next(replies)), next(replies), next(replies))
        for period in periods
    ]


class OpenBucket:
    """Follows a page while it is still written to."""

    def __init__(self, period: int) -> None:
        self.period = period
        self.pieces = 0  # read so far
        self._delay_pieces = 0
        self._last: list[bytes] = []

    async def read_on(self, database: Database) -> tuple[PeriodBucket, int] | None:
        """What was added, and the number of accounts. None if the page is no longer the one that was read."""
        pipeline = database.client.pipeline(transaction=True)
        pipeline.lrange(database.key(f"page:{self.period}"), self.pieces - len(self._last), -1)
        pipeline.lrange(database.key(f"delays:{self.period}"), self._delay_pieces, -1)
        pieces, delays, series_sources = await pipeline.llen(database.key("accounts")).execute()
        if pieces[: len(self._last)] != self._last:
            return None
        new, self._last = pieces[len(self._last) :], pieces[-1:]
        self.pieces, self._delay_pieces = self.pieces + len(new), self._delay_pieces + len(delays)
        return StoredBucket(self.period, new, None, False, delays).open(), series_sources


async def first_open_bucket(database: Database) -> tuple[int, int]:
    """Its period, and the number of pieces in which it has been written."""
    period = int(await database.client.hget(database.key("meta"), "sealed") or 0) + 1
    return period, await database.client.llen(database.key(f"page:{period}"))


async def read_series_sources(database: Database, numbers: range) -> list[SeriesSource]:
    series_sources = []
    for begin in numbers[::_SERIES_SOURCES_AT_ONCE]:
        last = min(begin + _SERIES_SOURCES_AT_ONCE, numbers.stop) - 1
        names = await database.client.lrange(database.key("accounts"), begin, last)
        series_sources += msgspec.json.decode(b"[%s]" % b",".join(names), type=list[SeriesSource])
    return series_sources
