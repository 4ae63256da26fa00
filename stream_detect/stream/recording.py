"""What closes and early alarms write to a shard: its episodes, and the messages for each topic."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from stream_detect.model.episode import EpisodeEvent
from stream_detect.model.setup import Setup
from stream_detect.model.topics import ALARMS, FEED_EVENTS
from stream_detect.monitor.episodes.book import Book
from stream_detect.store.commits import Commit
from stream_detect.store.database import Database
from stream_detect.store.episodes import StoredBook, read_book
from stream_detect.stream.shard_monitor import Closed


class Recorded(NamedTuple):
    events: list[EpisodeEvent]
    early_alarms: list[dict[str, Any]]


Draft = Callable[[Commit, Book, StoredBook], Recorded]


async def record(database: Database, setup: Setup, shard: int, token: str, draft: Draft) -> Recorded | None:
    """Commit what `draft` writes. It is called again if a person acted meanwhile. None if the claim is lost."""
    while True:
        stored = await read_book(database, shard)
        commit, book = Commit(shard, stored.edition, token), Book(setup, stored.dossiers, stored.mutes)
        recorded = await asyncio.to_thread(draft, commit, book, stored)
        commit.episodes(book.changed.values(), recorded.events)
        outcome = await commit.make(database) if commit else "done"
        if outcome != "outdated":
            return recorded if outcome == "done" else None


def draft_closes(closes: Sequence[Closed], commit: Commit, book: Book, stored: StoredBook) -> Recorded:
    events = []
    for closed in closes:
        for alarm in closed.alarms:
            commit.publish(ALARMS, alarm["id"], alarm)
        for event in closed.feed_events:
            commit.publish(FEED_EVENTS, event.id, event)
        events += book.close(closed.findings)
    return Recorded(events, [])
