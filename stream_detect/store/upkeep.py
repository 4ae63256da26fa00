"""Keeping Redis bounded: fold sealed pages, drop the oldest counts and episodes, forget old ids.

Every horizon is measured from the last period that all shards have closed, never from the clock.
"""

import asyncio

import numpy as np

from stream_detect.model.setup import Setup
from stream_detect.store.database import Database
from stream_detect.store.episodes import read_dossiers
from stream_detect.store.overview import Overview, read_overview
from stream_detect.store.pages import fold, pages_with_entries, read_pages

# Ids outlive the horizon by this much, so that a correction which moves a date across it still finds its report.
_ID_GRACE_DAYS = 366


def history_periods(setup: Setup) -> int:
    return int(setup.settings.stream.history_years * 365.25) // setup.calendar.period_days


async def keep_up(database: Database, setup: Setup) -> None:
    """Do all that is due. It can stop at any point, and stops by itself if another worker takes it over."""
    token = (await database.claim("upkeep")).token
    overview = await read_overview(database)
    for step in (_fold_pages, _trim_pages, _forget_episodes, _forget_ids):
        await step(database, token, overview, setup)


async def _fold_pages(database: Database, token: str, overview: Overview, _: Setup) -> None:
    for period in await pages_with_entries(database, overview.mark("folded"), overview.assessed):
        page = (await read_pages(database, [period]))[0].open()
        folded = [await asyncio.to_thread(fold, entries) for entries in (page.entries, page.delays)]
        if not await database.write("fold", token, "folded", period, *folded):
            return


async def _trim_pages(database: Database, token: str, overview: Overview, setup: Setup) -> None:
    """Of the pages past the horizon, keep only where each account first appears: that orders the series."""
    through = overview.assessed - history_periods(setup)
    if not await pages_with_entries(database, overview.mark("trimmed"), through):
        return
    seen = np.zeros(overview.accounts, dtype=bool)
    for period in await pages_with_entries(database, 0, through):
        entries = (await read_pages(database, [period]))[0].open().entries
        first = entries[~seen[entries["account"]]]
        first["period"], first["count"], first["missing"] = period, 0, 0
        seen[first["account"]] = True
        if period > overview.mark("trimmed") and not await database.write(
            "fold", token, "trimmed", period, fold(first), b""
        ):
            return


async def _forget_episodes(database: Database, _: str, overview: Overview, setup: Setup) -> None:
    """Those that resolved before the oldest counts, unless a person has acted on them."""
    client, past = database.client, database.key("past_episodes")
    old = await read_dossiers(database, await client.zrangebyscore(past, 0, overview.assessed - history_periods(setup)))
    if ids := [dossier.id for dossier in old if not dossier.actions]:
        await client.pipeline(transaction=True).hdel(database.key("episodes"), *ids).zrem(past, *ids).execute()


async def _forget_ids(database: Database, token: str, overview: Overview, setup: Setup) -> None:
    stream, period_days = setup.settings.stream, setup.calendar.period_days
    horizon = overview.assessed - stream.id_horizon_days // period_days - 1
    through = horizon - _ID_GRACE_DAYS // period_days
    if overview.ids <= stream.keep_ids or through <= overview.mark("forgotten") or through < overview.mark("opening"):
        return
    cursor = await database.write("forget", token, through, horizon, 0)
    while cursor not in (None, b"0"):
        cursor = await database.write("forget", token, through, horizon, cursor)
