"""Writes to one shard that happen together or not at all, with the messages that announce them."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import msgspec

from stream_detect.model.episode import EpisodeEvent, Mute
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.ranking import Ranking
from stream_detect.model.topic_names import ALARMS, EPISODES
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.store.database import Database
from stream_detect.store.overview import Close

_MESSAGES_AT_ONCE = 2000


class Outgoing(NamedTuple):
    place: bytes  # in the outbox
    topic: str
    key: bytes
    value: bytes


class Commit:
    """`edition` is that of the shard's episodes when they were read. A worker gives its claim's `token`."""

    def __init__(self, shard: int, edition: str, token: str = "") -> None:
        self._shard = shard
        self._checks = shard, token, edition
        self._writes: list[Any] = []

    def __bool__(self) -> bool:
        return bool(self._writes)

    def close(self, close: Close, states: Mapping[str, bytes]) -> None:
        self._add("HSET", "closes", self._shard, msgspec.json.encode(close))
        self._add("DEL", f"state:{self._shard}")
        for fingerprint, state in states.items():
            self._add("HSET", f"state:{self._shard}", fingerprint, state)

    def ranking(self, ranking: Ranking) -> None:
        self._add("HSET", "rankings", self._shard, msgspec.json.encode(ranking))

    def dropped_sources(self, events: Sequence[FeedEvent]) -> None:
        self._add("HSET", "sources", "dropped", msgspec.json.encode(events))

    def episodes(self, changed: Iterable[EpisodeRecord], events: Iterable[EpisodeEvent]) -> None:
        if records := list(changed):
            self._new_edition()
        for record in records:
            self._add("HSET", "episodes", record.id, msgspec.json.encode(record))
            self._add("SREM" if record.resolved else "SADD", f"open_episodes:{self._shard}", record.id)
            if record.resolved:
                self._add("ZADD", "past_episodes", record.resolved, record.id)
        for event in events:
            self.publish(EPISODES, event.episode.id, event)

    def mute(self, mute: Mute) -> None:
        self._new_edition()
        self._add("RPUSH", f"mutes:{self._shard}", msgspec.json.encode(mute))

    def early_alarms(self, raised: Iterable[Mapping[str, Any]], settled: Iterable[str] = ()) -> None:
        for alarm in raised:
            self._add("HSET", f"early:{self._shard}", alarm["id"], msgspec.json.encode(alarm))
        for alarm_id in settled:
            self._add("HDEL", f"early:{self._shard}", alarm_id)

    def publish(self, topic: str, key: str, record: object) -> None:
        address = key if topic == ALARMS else f"{topic} {key}"
        self._add("XADD", f"outbox:{self._shard}", "*", "id", address, "alarm", msgspec.json.encode(record))

    async def make(self, database: Database) -> Literal["done", "lost", "outdated"]:
        """`lost`: another worker has the shard. `outdated`: read the episodes again. Neither writes anything."""
        outcome = await database.write("commit", *self._checks, *self._writes)
        return "done" if outcome == b"done" else "lost" if outcome == b"lost" else "outdated"

    def _new_edition(self) -> None:
        self._add("HSET", "editions", self._shard, secrets.token_hex(8))

    def _add(self, command: str, key: str, *arguments: object) -> None:
        self._writes += [len(arguments), command, key, *arguments]


async def read_outbox(database: Database, shard: int) -> list[Outgoing]:
    """The oldest messages that the broker has not acknowledged."""
    waiting = []
    for place, fields in await database.client.xrange(database.key(f"outbox:{shard}"), count=_MESSAGES_AT_ONCE):
        topic, _, key = fields[b"id"].rpartition(b" ")
        waiting.append(Outgoing(place, topic.decode() or ALARMS, key, fields[b"alarm"]))
    return waiting


async def clear_outbox(database: Database, shard: int, delivered: Sequence[Outgoing]) -> None:
    await database.client.xdel(database.key(f"outbox:{shard}"), *(item.place for item in delivered))
