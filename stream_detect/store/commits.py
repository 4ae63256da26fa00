"""Store a shard's changes together with the messages that announce them, so that a crash cannot separate the two.

The messages wait in the shard's *outbox* in Redis until Kafka has acknowledged them.
"""

import secrets
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, cast

import msgspec

from stream_detect.model.episode import EpisodeEvent, Mute
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.findings.ranking import Ranking
from stream_detect.model.responses.verdicts import VerdictHistory
from stream_detect.model.topic_names import ALARMS, EPISODES
from stream_detect.monitor.episodes.record import EpisodeRecord
from stream_detect.store.database import FORMAT, Database
from stream_detect.store.overview import LastClose

CommitOutcome = Literal["done", "lost", "outdated"]

_MESSAGES_AT_ONCE = 2000


class OutboxMessage(NamedTuple):
    """A message that waits in a shard's outbox."""

    entry_id: bytes  # Redis gives this id to the entry of the outbox.
    topic: str
    key: bytes
    value: bytes


class Commit:
    """A list of writes to one shard, which `execute` makes all at once or not at all.

    Args:
        episodes_version: The version of the shard's episodes when the caller read them.
        token: The token of a worker's claim on the shard. A person's action needs none.
        closed: If this period is given, the commit is refused unless it is still the shard's last close.
    """

    def __init__(self, shard: int, episodes_version: str, token: str = "", closed: int | None = None) -> None:
        self._shard = shard
        self._checks = shard, token, episodes_version, "" if closed is None else closed
        self._writes: list[Any] = []

    def store_close(self, close: LastClose, states: Mapping[str, bytes]) -> None:
        """Store how far the shard has closed, and each detector's state by its fingerprint."""
        self._add("HSET", "closes", self._shard, msgspec.json.encode(close))
        self._add("DEL", f"state:{self._shard}")
        for fingerprint, state in states.items():
            self._add("HSET", f"state:{self._shard}", fingerprint, state)

    def store_ranking(self, ranking: Ranking) -> None:
        self._add("HSET", "rankings", self._shard, msgspec.json.encode(ranking))

    def store_dropped_sources(self, events: Sequence[FeedEvent]) -> None:
        self._add("HSET", "sources", "dropped", msgspec.json.encode(events))

    def store_episodes(self, changed: Collection[EpisodeRecord], events: Iterable[EpisodeEvent]) -> None:
        """Store the episodes that have changed, and publish the events about them."""
        if changed:
            self._new_episodes_version()
        for record in changed:
            self._add("HSET", "episodes", record.id, msgspec.json.encode(record))
            self._add("SREM" if record.resolved else "SADD", f"open_episodes:{self._shard}", record.id)
            if record.resolved:
                self._add("ZADD", "past_episodes", record.resolved, record.id)
        for event in events:
            self.publish(EPISODES, event.episode.id, event)

    def store_verdicts(self, changed: Collection[VerdictHistory]) -> None:
        """Store the verdict histories that have changed. An older format has none, so this marks the monitor too."""
        if changed:
            self._new_episodes_version()
            self.require_current_format()
        for history in changed:
            self._add("HSET", f"verdicts:{self._shard}", history.episode, msgspec.json.encode(history))

    def require_current_format(self) -> None:
        """Keep older releases away from the monitor, because this commit stores something that they would misread."""
        self._add("HSET", "meta", "format", FORMAT)

    def store_mute(self, mute: Mute) -> None:
        self._new_episodes_version()
        self._add("RPUSH", f"mutes:{self._shard}", msgspec.json.encode(mute))

    def store_early_alarm(self, alarm: Mapping[str, Any]) -> None:
        self._add("HSET", f"early:{self._shard}", alarm["id"], msgspec.json.encode(alarm))

    def remove_early_alarm(self, alarm_id: str) -> None:
        self._add("HDEL", f"early:{self._shard}", alarm_id)

    def publish(self, topic: str, key: str, record: object) -> None:
        """Put a message into the outbox."""
        # The field "id" holds the topic and the key, or the key alone for the topic `alarms`.
        address = key if topic == ALARMS else f"{topic} {key}"
        self._add("XADD", f"outbox:{self._shard}", "*", "id", address, "alarm", msgspec.json.encode(record))

    async def execute(self, database: Database) -> CommitOutcome:
        """Make the writes and return "done", or write nothing and return the reason.

        "lost" means that another worker has claimed the shard. "outdated" means that the episodes, verdicts or mutes
        have changed since they were read, so the caller must read them again.
        """
        if not self._writes:
            return "done"
        outcome = await database.write("commit", *self._checks, *self._writes)
        return cast(CommitOutcome, outcome.decode())

    def _new_episodes_version(self) -> None:
        self._add("HSET", "editions", self._shard, secrets.token_hex(8))

    def _add(self, command: str, key: str, *arguments: object) -> None:
        self._writes += [len(arguments), command, key, *arguments]


async def read_outbox(database: Database, shard: int) -> list[OutboxMessage]:
    """Return the oldest messages that Kafka has not acknowledged."""
    waiting = []
    for entry_id, fields in await database.client.xrange(database.key(f"outbox:{shard}"), count=_MESSAGES_AT_ONCE):
        topic, _, key = fields[b"id"].rpartition(b" ")
        waiting.append(OutboxMessage(entry_id, topic.decode() or ALARMS, key, fields[b"alarm"]))
    return waiting


async def clear_outbox(database: Database, shard: int, delivered: Sequence[OutboxMessage]) -> None:
    """Remove messages from the outbox once Kafka has acknowledged them."""
    await database.run("clear_outbox", shard, *(item.entry_id for item in delivered))
