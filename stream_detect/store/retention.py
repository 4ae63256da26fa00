"""Keeping Redis bounded: fold sealed pages, drop the oldest counts and episodes, forget old ids.

Every horizon is measured from the last period that all shards have closed, never from the clock.
"""

import asyncio

import numpy as np

from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.store.database import Database
from stream_detect.store.episodes import read_episode_records
from stream_detect.store.overview import Overview, read_overview
from stream_detect.store.period_buckets import buckets_with_entries, fold, read_buckets

# Ids outlive the horizon by this much, so that a correction which moves a date across it still finds its report.
_ID_GRACE_DAYS = 366


def history_periods(settings: ResolvedSettings) -> int:
    return int(settings.stream.history_years * 365.25) // settings.calendar.period_days


async def apply_retention(database: Database, settings: ResolvedSettings) -> None:
    """Do all that is due. It can stop at any point, and stops by itself if another worker takes it over."""
    token = (await database.claim("upkeep")).token
    overview = await read_overview(database)
    for step in (_compress_buckets, _trim_buckets, _forget_episodes, _forget_ids):
        await step(database, token, overview, settings)


async def _compress_buckets(database: Database, token: str, overview: Overview, _: ResolvedSettings) -> None:
    for period in await buckets_with_entries(database, overview.mark("folded"), overview.assessed):
        bucket = (await read_buckets(database, [period]))[0].open()
        folded = [await asyncio.to_thread(fold, entries) for entries in (bucket.entries, bucket.delays)]
        if not await database.write("fold", token, "folded", period, *folded):
            return


async def _trim_buckets(database: Database, token: str, overview: Overview, settings: ResolvedSettings) -> None:
    """Of the pages past the horizon, keep only where each account first appears: that orders the series."""
    through = overview.assessed - history_periods(settings)
    if not await buckets_with_entries(database, overview.mark("trimmed"), through):
        return
    seen = np.zeros(overview.series_sources, dtype=bool)
    for period in await buckets_with_entries(database, 0, through):
        entries = (await read_buckets(database, [period]))[0].open().entries
        first = entries[~seen[entries["series_source"]]]
        first["period"], first["count"], first["missing"] = period, 0, 0
        seen[first["series_source"]] = True
        if period > overview.mark("trimmed") and not await database.write(
            "fold", token, "trimmed", period, fold(first), b""
        ):
            return


async def _forget_episodes(database: Database, _: str, overview: Overview, settings: ResolvedSettings) -> None:
    """Those that resolved before the oldest counts, unless a person has acted on them."""
    client, past = database.client, database.key("past_episodes")
    old = await read_episode_records(
        database, await client.zrangebyscore(past, 0, overview.assessed - history_periods(settings))
    )
    if ids := [record.id for record in old if not record.actions]:
        await client.pipeline(transaction=True).hdel(database.key("episodes"), *ids).zrem(past, *ids).execute()


async def _forget_ids(database: Database, token: str, overview: Overview, settings: ResolvedSettings) -> None:
    stream, period_days = settings.stream, settings.calendar.period_days
    horizon = overview.assessed - stream.id_horizon_days // period_days - 1
    through = horizon - _ID_GRACE_DAYS // period_days
    if overview.ids <= stream.keep_ids or through <= overview.mark("forgotten") or through < overview.mark("opening"):
        return
    cursor = await database.write("forget", token, through, horizon, 0)
    while cursor not in (None, b"0"):
        cursor = await database.write("forget", token, through, horizon, cursor)
