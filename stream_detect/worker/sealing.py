"""Sealing pages, by the watermark, by the clock or by hand."""

from stream_detect.model.calendar import Calendar
from stream_detect.model.period_bucket import PeriodClosed
from stream_detect.monitor.counts.date_outliers import opening_bucket
from stream_detect.store.counts import seal_buckets
from stream_detect.store.database import SHARDS, Database
from stream_detect.store.overview import Overview
from stream_detect.store.period_buckets import buckets_with_entries
from stream_detect.store.shards import read_history_marks
from stream_detect.worker.watermark import Reading


async def seal_due(database: Database, calendar: Calendar, overview: Overview, reading: Reading) -> int | None:
    """Seal what the reading allows, which must come from this overview. Returns the last page, if any was sealed."""
    through = reading.closable(calendar)
    opening = await _opening(database, calendar, overview, complete_through=through)
    if reading.silent_on is not None and (at_rest := await _opening(database, calendar, overview, None)):
        by_clock = reading.closable_by_clock(max(overview.sealed + 1, through + 1, at_rest), calendar)
        if by_clock is not None:
            if not overview.mark("live"):
                # No feed has begun, so none has fallen silent. The periods since the history are still to be sent.
                by_clock = min(by_clock, max((await read_history_marks(database)).values(), default=by_clock))
            return await _seal(database, overview, at_rest, max(by_clock, through), clock_from=through + 1)
    return await _seal(database, overview, opening, through, clock_from=through + 1)


async def seal_by_hand(database: Database, calendar: Calendar, overview: Overview, through: int) -> int | None:
    """The caller vouches that no more reports are due for these pages."""
    return await _seal(database, overview, await _opening(database, calendar, overview, None), through, through + 1)


def notices(period: int, calendar: Calendar) -> list[PeriodClosed]:
    return [PeriodClosed(calendar.label(period), calendar.first_date(period), shard) for shard in range(SHARDS)]


async def _opening(
    database: Database, calendar: Calendar, overview: Overview, complete_through: int | None
) -> int | None:
    if overview.sealed:
        return overview.mark("opening")
    buckets = await buckets_with_entries(database)
    return opening_bucket(buckets, calendar, complete_through) if calendar.start is None else min(buckets, default=None)


async def _seal(
    database: Database, overview: Overview, opening: int | None, through: int, clock_from: int
) -> int | None:
    if opening is None or through < opening or through <= overview.sealed:
        return None
    done = await seal_buckets(
        database, through=through, opening=opening, clock_from=clock_from, offsets=overview.offsets
    )
    return through if done else None
