"""Reading episodes, mutes, rankings and dropped sources, and storing what people do."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import Action, Episode, Mute
from stream_detect.model.errors import InputError
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.ranking import Ranking
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.tracker import apply_action
from stream_detect.monitor.ranking import joined
from stream_detect.store.commits import Commit
from stream_detect.store.database import SHARDS, Database
from stream_detect.store.overview import read_overview
from stream_detect.store.shards import shard_of

MAX_MUTES = 10_000  # on one shard, lifted and lapsed ones too

_EPISODES_AT_ONCE = 1000


class StoredEpisodes(NamedTuple):
    """One shard's. If anything changed while it was read, a commit with this edition is refused."""

    edition: str
    records: list[EpisodeRecord]  # the open ones
    mutes: list[Mute]
    early_alarms: dict[str, dict[str, Any]]  # by id, those that no close has settled


async def read_shard_episodes(database: Database, shard: int) -> StoredEpisodes:
    pipeline = database.client.pipeline(transaction=False)
    pipeline.hget(database.key("editions"), shard)
    pipeline.smembers(database.key(f"open_episodes:{shard}"))
    pipeline.lrange(database.key(f"mutes:{shard}"), 0, -1)
    pipeline.hgetall(database.key(f"early:{shard}"))
    edition, ids, mutes, early = await pipeline.execute()
    return StoredEpisodes(
        (edition or b"").decode(),
        await read_episode_records(database, sorted(ids)),
        [msgspec.json.decode(mute, type=Mute) for mute in mutes],
        {name.decode(): msgspec.json.decode(alarm) for name, alarm in sorted(early.items())},
    )


async def read_episode_versions(database: Database) -> list[str]:
    """By shard. Each changes whenever one of the shard's episodes or mutes does."""
    editions = await database.client.hmget(database.key("editions"), range(SHARDS))
    return [(edition or b"").decode() for edition in editions]


async def read_episode_records(database: Database, ids: Sequence[str | bytes]) -> list[EpisodeRecord]:
    """Those of the episodes that exist."""
    found = []
    for begin in range(0, len(ids), _EPISODES_AT_ONCE):
        found += await database.client.hmget(database.key("episodes"), ids[begin : begin + _EPISODES_AT_ONCE])
    return [msgspec.json.decode(record, type=EpisodeRecord) for record in found if record]


async def read_past_episode_records(database: Database, limit: int, skip: int = 0) -> list[EpisodeRecord]:
    """Resolved episodes, the latest first."""
    ids = await database.client.zrevrange(database.key("past_episodes"), skip, skip + limit - 1)
    return await read_episode_records(database, ids)


async def read_ranking(database: Database) -> Ranking:
    """Of the last close."""
    stored = await database.client.hvals(database.key("rankings"))
    return joined(msgspec.json.decode(ranking, type=Ranking) for ranking in stored)


async def read_dropped_sources(database: Database) -> list[FeedEvent]:
    """Those whose volume was low at the last close, the largest first."""
    stored = await database.client.hget(database.key("sources"), "dropped")
    return msgspec.json.decode(stored or b"[]", type=list[FeedEvent])


async def record_action(database: Database, episode_id: str, action: Action, calendar: Calendar) -> Episode | None:
    """The episode as it then stands, or None if there is no such episode. A worker publishes the event."""
    while True:
        editions = await read_episode_versions(database)
        if not (found := await read_episode_records(database, [episode_id])):
            return None
        shard = shard_of(found[0].condition)
        period = max((await read_overview(database)).closes[shard].period, found[0].summary.last)
        event = apply_action(found[0], action, period, calendar)
        commit = Commit(shard, editions[shard])
        commit.episodes(found, [event])
        if await commit.make(database) == "done":
            return event.episode


async def record_mute(database: Database, mute: Mute) -> None:
    """Its `strata` must be the configured ones, in their order."""
    shard = shard_of(mute.condition)
    if await database.client.llen(database.key(f"mutes:{shard}")) >= MAX_MUTES:
        raise InputError(f"the limit of {MAX_MUTES:,} mutes is reached")
    while True:
        commit = Commit(shard, (await read_episode_versions(database))[shard])
        commit.mute(mute)
        if await commit.make(database) == "done":
            return
