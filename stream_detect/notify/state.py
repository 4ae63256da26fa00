"""The forwarder's state, which is kept in one Redis hash so that another forwarder can take over at any moment.

The records are stored as JSON, so their stored field names must not change. `field(name=...)` gives the stored name
wherever it differs from the name in Python.
"""

import datetime as dt
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

import msgspec
from msgspec import Struct, field

from stream_detect.model.episode import Episode, Severity
from stream_detect.model.findings.feed_event import FeedEvent
from stream_detect.model.responses.message import Message

Record = TypeVar("Record")

_KEEP_ENDED = dt.timedelta(days=60)  # An ended record is kept so that a repeated event is recognised.
_KEEP_UNCHANGED = dt.timedelta(days=1000)  # Any record goes at last, in case the event that ended it was lost.
MAX_ENDED = 20_000


class MessageThread(Struct):
    """A page that was sent to one route, together with the updates that follow it.

    Attributes:
        severity: The episode's severity at the time of the page.
        early_alarm_in: The kind of message that first told of an early alarm, until a close confirms or withdraws it.
        resumed: Whether the thread has gone on after a verdict had ended it.
    """

    id: str
    began: dt.datetime
    severity: Severity | None = None
    ended: bool = False
    early_alarm_in: Literal["page", "update"] | None = field(name="early", default=None)
    resumed: bool = False

    @property
    def has_incident(self) -> bool:
        """Whether the thread's incident or alert is still open, on a service that keeps those."""
        return not (self.ended or self.resumed)


class RoutedEpisode(Struct, omit_defaults=True):
    """The latest version of an episode, and what each route has been told about it. Route names are the keys.

    Attributes:
        updated: When the forwarder last saw the episode change.
        threads: The thread of each route that has been paged.
        dismissed_threads: The threads that the verdict "false alarm" has ended, for as long as that verdict stands.
        waiting_since: When each second contact began to wait for somebody to acknowledge the episode.
        last_digest: The first day of the last period whose digest listed the episode.
        summary_numbers: The number of the summary of past periods that counts the episode.
    """

    episode: Episode
    updated: dt.datetime = field(name="touched")
    threads: dict[str, MessageThread] = field(name="told", default_factory=dict)
    dismissed_threads: dict[str, MessageThread] = field(name="dismissed", default_factory=dict)
    waiting_since: dict[str, dt.datetime] = field(name="waiting", default_factory=dict)
    last_digest: dict[str, dt.date] = field(name="listed", default_factory=dict)
    summary_numbers: dict[str, int] = field(name="summarised", default_factory=dict)

    @property
    def ended(self) -> bool:
        return self.episode.status == "resolved"


class RoutedFeedEvent(Struct):
    """The latest data-quality event of one source.

    Attributes:
        updated: When the forwarder read the event.
        began: When the forwarder first heard of the drop that the event belongs to.
        sent: Whether the event was passed on. An old event is not.
    """

    event: FeedEvent
    updated: dt.datetime = field(name="touched")
    began: dt.datetime
    sent: bool = field(name="told")

    @property
    def ended(self) -> bool:
        return self.event.change != "dropped"


class PendingSummary(Struct):
    """The episodes of past periods that one route will get in its next summary.

    Attributes:
        updated: When one of the episodes last changed.
        number: How many summaries the route has had before this one.
        count: How many episodes there are in all.
        largest: The episodes that the message will name, by id.
    """

    updated: dt.datetime = field(name="touched")
    number: int = 0
    count: int = 0
    largest: dict[str, Episode] = {}
    last_sent: dt.datetime | None = None


class Delivery(Struct, omit_defaults=True):
    """A message that waits in a route's queue.

    Attributes:
        number: Its position in the order of the route's messages.
        retry_after: The time before which the receiver has asked not to be sent anything.
    """

    route: str
    number: int
    message: Message
    queued: dt.datetime
    attempts: int = 0
    failing_since: dt.datetime | None = None
    retry_after: dt.datetime | None = None


class StoredRecords(dict[str, Record]):
    """A dict of records of one type, which tracks the changes that must be written to Redis.

    It cannot see a change inside a record, so `put` the record again after you change it.

    Args:
        prefix: The start of the names of these records' fields in the Redis hash.
        stored: All fields of the hash.
    """

    def __init__(self, prefix: str, record_type: type[Record], stored: Mapping[str, bytes]) -> None:
        self._prefix = prefix
        self._changed_keys: set[str] = set()
        values = {name.removeprefix(prefix): value for name, value in stored.items() if name.startswith(prefix)}
        self._stored_hashes = {key: hash(value) for key, value in values.items()}
        super().__init__({key: msgspec.json.decode(values[key], type=record_type) for key in sorted(values)})

    def put(self, key: str, record: Record) -> None:
        self[key] = record
        self._changed_keys.add(key)

    def remove(self, key: str) -> None:
        del self[key]
        self._changed_keys.add(key)

    def take_changes(self) -> dict[str, bytes]:
        """Return the fields whose value differs from the stored one, and regard them as stored from now on."""
        changes = {}
        while self._changed_keys:
            key = self._changed_keys.pop()
            value = msgspec.json.encode(self[key]) if key in self else b""
            if self._stored_hashes.pop(key, None) != hash(value):
                changes[self._prefix + key] = value
            if value:
                self._stored_hashes[key] = hash(value)
        return changes


class ForwarderState:
    """The whole state of the forwarder, decoded from the fields of its Redis hash.

    Attributes:
        episodes: What has been sent about each episode, by the episode's id.
        sources: The latest data-quality event, by the source's name.
        summaries: The next summary of past periods, by route.
        deliveries: The messages that wait to be sent, by the message's id.
        offsets: The next Kafka offset to read, by `TOPIC_ID:PARTITION`.
        digests: The last period for which a digest was made, by route.
    """

    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self.episodes = StoredRecords("episode:", RoutedEpisode, stored)
        self.sources = StoredRecords("source:", RoutedFeedEvent, stored)
        self.summaries = StoredRecords("summary:", PendingSummary, stored)
        self.deliveries = StoredRecords("delivery:", Delivery, stored)
        self.offsets = StoredRecords("offset:", int, stored)
        self.digests = StoredRecords("digest:", int, stored)

    def take_changes(self) -> dict[str, bytes]:
        """Return the fields of the hash that have changed since the last call. An empty value deletes its field."""
        return {name: value for records in vars(self).values() for name, value in records.take_changes().items()}

    def remove_expired(self, now: dt.datetime) -> None:
        """Remove the old records of episodes and sources, so that the state does not grow without limit."""
        expiring: list[StoredRecords[Any]] = [self.episodes, self.sources]
        for records in expiring:
            ended = sorted((record.updated, key) for key, record in records.items() if record.ended)
            surplus = {key for _, key in ended[:-MAX_ENDED]}
            for key, record in list(records.items()):
                if key in surplus or now - record.updated > (_KEEP_ENDED if record.ended else _KEEP_UNCHANGED):
                    records.remove(key)
