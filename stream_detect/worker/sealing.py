"""Seal period buckets, which is the first stage of closing a period.

A sealed bucket takes no more reports, and `assess_agent` then assesses it. The watermark, the clock or an operator
decides when to seal.
"""

from stream_detect.model.calendar import Calendar
from stream_detect.model.period_bucket import PeriodClosed
from stream_detect.monitor.counts.date_outliers import opening_bucket
from stream_detect.store.database import Database
from stream_detect.store.history import read_history_ends
from stream_detect.store.ledger.counts import seal_buckets
from stream_detect.store.ledger.period_buckets import buckets_with_entries
from stream_detect.store.overview import Overview
from stream_detect.worker.watermark import WatermarkReading


async def seal_due(
    database: Database, calendar: Calendar, overview: Overview, reading: WatermarkReading
) -> list[PeriodClosed]:
    """Seal the buckets that the watermark or the clock has passed.

    Return a notice for the owner of each shard, or none if nothing was sealed. The reading must have been made from
    this overview.
    """
    through = reading.closable(calendar)
    opening = await _opening(database, calendar, overview, complete_through=through)
    if reading.silent_on is not None and (opening_if_complete := await _opening(database, calendar, overview, None)):
        by_clock = reading.closable_by_clock(max(overview.sealed + 1, through + 1, opening_if_complete), calendar)
        if by_clock is not None:
            if not overview.meta_number("live"):
                # No feed has begun, so none has fallen silent. The periods since the history are still to be sent.
                by_clock = min(by_clock, max((await read_history_ends(database)).values(), default=by_clock))
            return await _seal(
                database, calendar, overview, opening_if_complete, max(by_clock, through), clock_from=through + 1
            )
    return await _seal(database, calendar, overview, opening, through, clock_from=through + 1)


async def seal_by_hand(database: Database, calendar: Calendar, overview: Overview, through: int) -> list[PeriodClosed]:
    """Seal up to `through`, on the caller's word that no more reports are due. Return notices as `seal_due` does."""
    return await _seal(
        database, calendar, overview, await _opening(database, calendar, overview, None), through, through + 1
    )


async def _opening(
    database: Database, calendar: Calendar, overview: Overview, complete_through: int | None
) -> int | None:
    """Return the first period of the monitor's history, or None if it is not yet known.

    `complete_through` is the last period whose reports have all come. None means that all reports have come.
    """
    if overview.sealed:
        return overview.meta_number("opening")
    buckets = await buckets_with_entries(database)
    return opening_bucket(buckets, calendar, complete_through) if calendar.start is None else min(buckets, default=None)


async def _seal(
    database: Database, calendar: Calendar, overview: Overview, opening: int | None, through: int, clock_from: int
) -> list[PeriodClosed]:
    if opening is None or through < opening or through <= overview.sealed:
        return []
    if await seal_buckets(database, through=through, opening=opening, clock_from=clock_from, offsets=overview.offsets):
        label, date = calendar.label(through), calendar.first_date(through)
        return [PeriodClosed(label, date, shard) for shard in overview.sharding.shards]
    return []
