"""What the forwarder remembers. The records are stored, so their fields are part of the stored format."""

import datetime as dt
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

import msgspec
from msgspec import Struct

from stream_detect.model.episode import Episode, Severity
from stream_detect.model.feed_event import FeedEvent
from stream_detect.model.message import Message

Record = TypeVar("Record")

_KEEP_ENDED = dt.timedelta(days=60)  # to know a repeated event
_KEEP_SILENT = dt.timedelta(days=1000)  # in case its end was lost
MAX_ENDED = 20_000


class Thread(Struct):
    """A page that a route was sent, and the updates to it."""

    id: str
    began: dt.datetime
    severity: Severity | None = None
    ended: bool = False
    early: Literal["page", "update"] | None = None  # what first told of an early alarm that no close has settled


class Followed(Struct, omit_defaults=True):
    """An episode as it last stood, and by route, what was done about it."""

    episode: Episode
    touched: dt.datetime
    told: dict[str, Thread] = {}
    waiting: dict[str, dt.datetime] = {}  # since when a second contact has waited for an acknowledgement
    listed: dict[str, dt.date] = {}  # the last period for which a digest had it
    summarised: dict[str, int] = {}  # the number of the summary that has it

    @property
    def ended(self) -> bool:
        return self.episode.status == "resolved"


class Source(Struct):
    """A source's last event, and when its drop was first heard of."""

    event: FeedEvent
    touched: dt.datetime
    began: dt.datetime
    told: bool

    @property
    def ended(self) -> bool:
        return self.event.change != "dropped"


class Summary(Struct):
    """The episodes of past periods that one route has yet to hear of."""

    touched: dt.datetime
    number: int = 0
    count: int = 0
    largest: dict[str, Episode] = {}
    last_sent: dt.datetime | None = None


class Delivery(Struct, omit_defaults=True):
    route: str
    number: int  # orders the route's messages
    message: Message
    queued: dt.datetime
    attempts: int = 0
    failing_since: dt.datetime | None = None
    retry_after: dt.datetime | None = None  # as the receiver asked


class Shelf(dict[str, Record]):
    """Records of one kind. `put` one again after changing it, so that it is stored."""

    def __init__(self, name: str, kind: type[Record], stored: Mapping[str, bytes]) -> None:
        self._prefix = prefix = f"{name}:"
        self._touched: set[str] = set()
        ours = {field.removeprefix(prefix): value for field, value in stored.items() if field.startswith(prefix)}
        self._hashes = {key: hash(value) for key, value in ours.items()}  # of what is stored
        super().__init__({key: msgspec.json.decode(ours[key], type=kind) for key in sorted(ours)})

    def put(self, key: str, record: Record) -> None:
        self[key] = record
        self._touched.add(key)

    def remove(self, key: str) -> None:
        del self[key]
        self._touched.add(key)

    def take_changes(self) -> dict[str, bytes]:
        changes = {}
        while self._touched:
            key = self._touched.pop()
            value = msgspec.json.encode(self[key]) if key in self else b""
            if self._hashes.pop(key, None) != hash(value):
                changes[self._prefix + key] = value
            if value:
                self._hashes[key] = hash(value)
        return changes


class Memory:
    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self.episodes = Shelf("episode", Followed, stored)
        self.sources = Shelf("source", Source, stored)
        self.summaries = Shelf("summary", Summary, stored)  # by route
        self.deliveries = Shelf("delivery", Delivery, stored)  # by the message's id
        self.offsets = Shelf("offset", int, stored)  # by the topic's id and the partition
        self.digests = Shelf("digest", int, stored)  # by route: the period of its last one

    def take_changes(self) -> dict[str, bytes]:
        """Since the last call, by field. An empty value deletes the field."""
        shelves: list[Shelf[Any]] = list(vars(self).values())
        return {field: value for shelf in shelves for field, value in shelf.take_changes().items()}

    def forget(self, now: dt.datetime) -> None:
        shelves: list[Shelf[Any]] = [self.episodes, self.sources]
        for shelf in shelves:
            ended = sorted((record.touched, key) for key, record in shelf.items() if record.ended)
            spent = {key for touched, key in ended if now - touched > _KEEP_ENDED}
            spent.update(key for _, key in ended[:-MAX_ENDED])
            spent.update(key for key, record in shelf.items() if now - record.touched > _KEEP_SILENT)
            for key in spent:
                shelf.remove(key)
