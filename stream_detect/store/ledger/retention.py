"""Keep Redis's memory bounded: compress sealed buckets, and drop the oldest counts, episodes and report ids.

Every horizon is measured from the last period that all shards have closed, never from the clock.
"""

import asyncio

import numpy as np

from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.store.database import Database
from stream_detect.store.episodes import read_episode_records
from stream_detect.store.ledger.period_buckets import buckets_with_entries, compress_entries, read_buckets
from stream_detect.store.overview import Overview, read_overview

# Ids outlive the horizon by this much, so that a correction which moves a date across it still finds its report.
_ID_GRACE_DAYS = 366
_DAYS_BETWEEN_SEARCHES = 91  # A search for old ids has to read every id, so it runs only this often.
# Redis answers nothing else during a step of the search. A close or an early alarm makes dozens of requests in a row,
# and without a pause between the steps, each of them would wait for a whole step.
_SECONDS_BETWEEN_STEPS = 0.02


def history_periods(settings: ResolvedSettings) -> int:
    """Return `stream.history_years` as a number of periods."""
    return int(settings.stream.history_years * 365.25) // settings.calendar.period_days


async def apply_retention(database: Database, settings: ResolvedSettings) -> None:
    """Do all the work that is due. It is safe to stop at any point, and it stops if another worker takes it over."""
    token = (await database.claim("upkeep")).token
    overview = await read_overview(database)
    expired = overview.assessed - history_periods(settings)
    await _compress_buckets(database, token, overview)
    await _trim_buckets(database, token, overview, expired)
    await _forget_episodes(database, expired)
    await _forget_ids(database, token, overview, settings)


async def _compress_buckets(database: Database, token: str, overview: Overview) -> None:
    for period in await buckets_with_entries(database, overview.meta_number("folded"), overview.assessed):
        bucket = (await read_buckets(database, [period]))[0].decode()
        compressed = [
            await asyncio.to_thread(compress_entries, entries) for entries in (bucket.stored_entries, bucket.delays)
        ]
        if not await database.write("replace_bucket", token, "folded", period, *compressed):
            return


async def _trim_buckets(database: Database, token: str, overview: Overview, through: int) -> None:
    """Empty the buckets up to a period, but keep each series source's first appearance, which orders the series."""
    trimmed = overview.meta_number("trimmed")
    if not await buckets_with_entries(database, trimmed, through):
        return
    seen = np.zeros(overview.series_sources, dtype=bool)
    for period in await buckets_with_entries(database, 0, through):
        entries = (await read_buckets(database, [period]))[0].decode().entries
        first = entries[~seen[entries["series_source"]]]
        first["period"], first["count"], first["missing"] = period, 0, 0
        seen[first["series_source"]] = True
        if period > trimmed and not await database.write(
            "replace_bucket", token, "trimmed", period, compress_entries(first), b""
        ):
            return


async def _forget_episodes(database: Database, through: int) -> None:
    """Delete the episodes that had resolved by a period, unless a person has acted on them."""
    resolved = await database.client.zrangebyscore(database.key("past_episodes"), 0, through)
    old = await read_episode_records(database, resolved)
    if ids := [record.id for record in old if not record.actions]:
        await database.write("forget_episodes", *ids)


async def _forget_ids(database: Database, token: str, overview: Overview, settings: ResolvedSettings) -> None:
    """Forget old report ids once there are more than `stream.keep_ids`."""
    stream, period_days = settings.stream, settings.calendar.period_days
    horizon = overview.assessed - stream.id_horizon_days // period_days - 1
    through = horizon - _ID_GRACE_DAYS // period_days
    if (
        overview.ids <= stream.keep_ids
        or through < overview.meta_number("forgotten") + _DAYS_BETWEEN_SEARCHES // period_days
        or through < overview.meta_number("opening")
    ):
        return
    cursor = b"0"
    while (cursor := await database.write("forget_ids", token, through, horizon, cursor)) not in (None, b"0"):
        await asyncio.sleep(_SECONDS_BETWEEN_STEPS)
