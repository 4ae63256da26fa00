"""Read episodes, verdicts, mutes, rankings and dropped sources from Redis, and store what people do to episodes."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import msgspec

from stream_detect.model.calendar import Calendar
from stream_detect.model.episode import Action, Episode, Mute
from stream_detect.model.errors import InputError, OutdatedError
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.findings.ranking import Ranking
from stream_detect.model.responses.verdicts import VerdictHistory
from stream_detect.model.settings.monitor import MAX_SHARDS
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.monitor.episodes.tracker import apply_action
from stream_detect.monitor.episodes.verdicts import VerdictTracker
from stream_detect.monitor.ranking import merge_rankings
from stream_detect.store.commits import Commit
from stream_detect.store.database import Database
from stream_detect.store.membership import check_workers_are_upgraded
from stream_detect.store.overview import read_overview
from stream_detect.store.shards import read_by_shard, read_sharding

MAX_MUTES = 10_000  # The limit is for one shard, and counts lifted and lapsed mutes too.

_EPISODES_AT_ONCE = 1000


class StoredEpisodes(NamedTuple):
    """One shard's open episodes, its mutes, and by id the early alarms that no close has settled.

    If the episodes or mutes changed while they were read, a commit with this `episodes_version` is refused.
    """

    episodes_version: str
    records: list[EpisodeRecord]
    mutes: list[Mute]
    early_alarms: dict[str, dict[str, Any]]


async def read_shard_episodes(database: Database, shard: int) -> StoredEpisodes:
    pipeline = database.client.pipeline(transaction=False)
    pipeline.hget(database.key("editions"), shard)
    pipeline.smembers(database.key(f"open_episodes:{shard}"))
    pipeline.lrange(database.key(f"mutes:{shard}"), 0, -1)
    pipeline.hgetall(database.key(f"early:{shard}"))
    episodes_version, ids, mutes, early = await pipeline.execute()
    return StoredEpisodes(
        (episodes_version or b"").decode(),
        await read_episode_records(database, sorted(ids)),
        [msgspec.json.decode(mute, type=Mute) for mute in mutes],
        {name.decode(): msgspec.json.decode(alarm) for name, alarm in sorted(early.items())},
    )


async def read_open_episode_ids(database: Database, shard: int) -> set[str]:
    return {each.decode() for each in await database.client.smembers(database.key(f"open_episodes:{shard}"))}


async def read_episode_versions(database: Database) -> list[str]:
    """Return a version for each shard, which changes whenever one of its episodes, verdicts or mutes does.

    A change of the sharding changes them all. So a writer must read the versions before it reads the sharding.
    """
    versions = await database.client.hmget(database.key("editions"), range(MAX_SHARDS))
    return [(episodes_version or b"").decode() for episodes_version in versions]


async def read_episode_records(database: Database, ids: Sequence[str | bytes]) -> list[EpisodeRecord]:
    """Return the episodes with these ids, leaving out any that do not exist."""
    found = []
    for begin in range(0, len(ids), _EPISODES_AT_ONCE):
        found += await database.client.hmget(database.key("episodes"), ids[begin : begin + _EPISODES_AT_ONCE])
    return [msgspec.json.decode(record, type=EpisodeRecord) for record in found if record]


async def read_past_episode_records(database: Database, limit: int, skip: int = 0) -> list[EpisodeRecord]:
    """Return resolved episodes, the latest first."""
    ids = await database.client.zrevrange(database.key("past_episodes"), skip, skip + limit - 1)
    return await read_episode_records(database, ids)


async def read_verdicts(database: Database, shards: Iterable[int]) -> list[VerdictHistory]:
    """Return the verdict histories of all episodes in these shards, including the resolved ones."""
    stored = [each for shard in shards for each in await database.client.hvals(database.key(f"verdicts:{shard}"))]
    return [msgspec.json.decode(history, type=VerdictHistory) for history in stored]


async def read_verdicts_of(database: Database, conditions: Collection[str] | None = None) -> list[VerdictHistory]:
    """Return the verdict histories of these conditions, or by default of all."""
    shards = await read_by_shard(database, lambda server, shard: read_verdicts(server, [shard]), conditions)
    return [each for shard in shards for each in shard if conditions is None or each.condition in conditions]


async def read_verdict_history(database: Database, record: EpisodeRecord) -> VerdictHistory | None:
    (stored,) = await read_by_shard(
        database,
        lambda server, shard: server.client.hget(server.key(f"verdicts:{shard}"), record.id),
        [record.condition],
    )
    return msgspec.json.decode(stored, type=VerdictHistory) if stored else None


async def read_episodes_resolved_in(database: Database, periods: range) -> list[EpisodeRecord]:
    """Return the episodes of all shards that resolved in these periods."""
    ids = await database.client.zrangebyscore(database.key("past_episodes"), periods.start, periods.stop - 1)
    return await read_episode_records(database, ids)


async def read_ranking(database: Database) -> Ranking:
    """Return the totals and the highest scores of the last close, over all shards."""
    stored = await database.client.hvals(database.key("rankings"))
    return merge_rankings(msgspec.json.decode(ranking, type=Ranking) for ranking in stored)


async def read_dropped_sources(database: Database) -> list[FeedEvent]:
    """Return the sources whose volume was low at the last close, the largest first."""
    stored = await database.client.hget(database.key("sources"), "dropped")
    return msgspec.json.decode(stored or b"[]", type=list[FeedEvent])


async def record_action(
    database: Database, episode_id: str, action: Action, calendar: Calendar, revision: int | None = None
) -> Episode | None:
    """Apply a person's action to an episode, and return the episode, or None if it does not exist.

    The event goes into the outbox, from which a worker publishes it. A verdict takes effect at the next close.

    Raises:
        OutdatedError: `revision` is given, as the one that the person saw, and the episode now has another.
    """
    while True:
        versions = await read_episode_versions(database)
        if not (found := await read_episode_records(database, [episode_id])):
            return None
        record, overview = found[0], await read_overview(database)
        shard = overview.sharding.shard_of(record.condition)
        if revision not in (None, record.revision):
            raise OutdatedError(f"episode {record.id} has changed: its revision is {record.revision}, not {revision}")
        closed = overview.closes[shard].period
        event = apply_action(record, action, max(closed, record.summary.last), calendar)
        commit = Commit(shard, versions[shard], closed=closed)
        commit.store_episodes(found, [event])
        if action.kind != "acknowledged":
            check_workers_are_upgraded(overview)
            commit.require_current_format()
        if action.kind != "acknowledged" and action.kind != "note":
            verdicts = VerdictTracker(filter(None, [await read_verdict_history(database, record)]))
            verdicts.add_verdict(record, action.kind, action.at, closed + 1)
            commit.store_verdicts(verdicts.changed.values())
        if await commit.execute(database) == "done":
            return event.episode


async def record_mute(database: Database, mute: Mute) -> None:
    """Store a mute. Its `strata` must be the configured ones, in the configured order."""
    while True:
        versions = await read_episode_versions(database)
        shard = (await read_sharding(database)).shard_of(mute.condition)
        if await database.client.llen(database.key(f"mutes:{shard}")) >= MAX_MUTES:
            raise InputError(f"the limit of {MAX_MUTES:,} mutes is reached")
        commit = Commit(shard, versions[shard])
        commit.store_mute(mute)
        if await commit.execute(database) == "done":
            return
