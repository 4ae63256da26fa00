"""Write the bulletin of a running monitor, from what the review app would show at this moment."""

import asyncio
from functools import partial

from stream_detect.store.episodes import read_past_episode_records, read_shard_episodes
from stream_detect.store.shards import read_by_shard
from stream_detect.web.bulletin.content import MAX_EPISODES, BulletinContent
from stream_detect.web.service import ReviewService
from stream_detect.web.views.monitor import NotFoundError

DEFAULT_TITLE = "Surveillance bulletin"


async def live_bulletin(service: ReviewService, suppress_below: int | None, title: str = DEFAULT_TITLE) -> str:
    """Return the whole file. Raise NotFoundError if no period has closed yet."""
    database, recomputer = service.investigation.database, service.investigation.recomputer
    situation, codes = await service.situation(), await service.codes()
    if situation.period is None:
        raise NotFoundError("no period has closed yet, so there is nothing to put in a bulletin")
    shards = await read_by_shard(database, read_shard_episodes)
    records = [record for shard in shards for record in shard.records]
    records += await read_past_episode_records(database, 4 * MAX_EPISODES)
    listed = {record.id: record for record in records if record.paged or not record.merged_into}
    outlines = await service.investigation.outlines()
    content = BulletinContent(service.settings, situation, list(listed.values()), codes, outlines, suppress_below)
    if await recomputer.is_small():
        await recomputer.query_views(None, content.add_views)
    else:
        for condition in content.conditions:
            await recomputer.query_views(condition, partial(content.add_views, condition=condition))
    return await asyncio.to_thread(content.html, title)
