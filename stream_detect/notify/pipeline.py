"""The loops that a forwarder runs while it holds the lease. They connect Kafka, the router, the senders and Redis."""

import asyncio
import datetime as dt
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple

from stream_detect.model.episode import Episode
from stream_detect.model.responses.message import Message
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import EPISODES, FEED_EVENTS
from stream_detect.notify.addresses import Addresses
from stream_detect.notify.event_consumer import EventConsumer
from stream_detect.notify.metrics import ForwarderMetrics
from stream_detect.notify.queue import DeliveryQueue
from stream_detect.notify.router import Router
from stream_detect.notify.sender import Clock, RouteSender
from stream_detect.notify.state import ForwarderState
from stream_detect.runtime.outages import Retrier
from stream_detect.runtime.tasks import until_one_ends
from stream_detect.store.database import Database
from stream_detect.store.deliveries import Lease
from stream_detect.store.episodes import read_episode_records, read_episode_versions
from stream_detect.store.overview import read_overview

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25
_EXPIRE_SECONDS = 10.0
# After it has read all open episodes from Redis, the forwarder waits this many times as long as the reading took.
_REREAD_PAUSE_FACTOR = 4
# After a start, second contacts wait at most this long for acknowledgements that are still unread on the topic.
_CATCH_UP_SECONDS = 30.0


class ForwarderClients(NamedTuple):
    """The clients and the metrics. A pipeline ends with its lease, but these last as long as the process."""

    consumer: EventConsumer
    database: Database
    lease: Lease
    retrier: Retrier
    metrics: ForwarderMetrics


class ForwarderPipeline:
    """Reads events, routes them and sends their messages, for as long as this forwarder holds the lease.

    No step awaits anything in the middle of a change to the state, and `_save` writes all changes in one script. So an
    offset is always stored together with the messages that its events caused.
    """

    def __init__(
        self,
        settings: ResolvedSettings,
        addresses: Addresses,
        clients: ForwarderClients,
        state: ForwarderState,
        clock: Clock,
    ) -> None:
        self._calendar = settings.calendar
        self._consumer, self._database, self._lease, self._retrier, metrics = clients
        self._state = state
        self._clock = clock
        self._router = Router(settings, addresses.review_url, state, self._enqueue)
        self._give_up_after = give_up_after = dt.timedelta(hours=settings.forward.give_up_hours)
        self._senders = {
            route: RouteSender(route, channel, DeliveryQueue(route, state.deliveries, give_up_after), metrics, clock)
            for route, channel in addresses.channels.items()
        }
        self._save_lock = asyncio.Lock()
        self._unsaved: dict[str, bytes] = {}
        self._caught_up = asyncio.Event()
        self._routed_versions: list[str] = []
        self._next_reread = clock()

    async def run(self) -> None:
        """Run until the task is cancelled. Raise LeaseLostError if another forwarder takes over."""
        for route in sorted({each.route for each in self._state.deliveries.values()} - self._senders.keys()):
            log.warning("Messages wait for the route %s, which is no longer in the settings.", route)
        await until_one_ends(
            self._repeat(self._read_and_route, _POLL_SECONDS),
            self._repeat(self._heartbeat, _POLL_SECONDS),
            self._repeat(self._remove_expired, _EXPIRE_SECONDS),
            self._watch_unacknowledged(),
            *(sender.run(self._save, self._router.open_messages) for sender in self._senders.values()),
        )

    async def _repeat(self, job: Callable[[], Awaitable[None]], pause_seconds: float) -> None:
        while True:
            await self._retrier.call(job)
            await asyncio.sleep(pause_seconds)

    async def _read_and_route(self) -> None:
        """Route the new events, then the changes that had no event, and then send the digests and summaries."""
        router = self._router
        versions, overview = await read_episode_versions(self._database), await read_overview(self._database)
        for topic, handle in ((EPISODES, router.handle_events), (FEED_EVENTS, router.handle_feed_events)):
            async with aclosing(self._consumer.read_new(topic, self._state.offsets)) as batches:
                async for batch in batches:
                    handle(batch.events, self._clock())
                    self._state.offsets.put(batch.offset_key, batch.next_offset)
                    await self._save()
        self._caught_up.set()
        # If the workers' outboxes were empty above, then every event up to those versions has now been handled.
        if not any(overview.outbox) and await self._route_stored_episodes(versions) and overview.assessed:
            router.send_digests(overview.assessed, self._clock())
        router.send_summaries(self._clock())

    async def _route_stored_episodes(self, versions: list[str]) -> bool:
        """Route the open episodes in Redis if they have changed, and return whether these versions have been routed.

        Args:
            versions: The version of each shard's episodes, from before the topics were read.
        """
        if versions != self._routed_versions and self._clock() >= self._next_reread:
            began = self._clock()
            stored = await self._read_episodes([key for key, each in self._state.episodes.items() if not each.ended])
            if await read_episode_versions(self._database) == versions:
                self._router.handle_stored_episodes(stored, self._clock())
                self._routed_versions = versions
            self._next_reread = self._clock() + _REREAD_PAUSE_FACTOR * (self._clock() - began)
        return versions == self._routed_versions

    async def _watch_unacknowledged(self) -> None:
        """Page second contacts when they are due. This is a loop of its own, so that it goes on while Kafka is down."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._caught_up.wait(), _CATCH_UP_SECONDS)
        await self._repeat(self._page_second_contacts, _POLL_SECONDS)

    async def _page_second_contacts(self) -> None:
        if overdue := self._router.overdue_episodes(self._clock()):
            # An acknowledgement is in Redis before a worker has published its event.
            answered = {episode.id for episode in await self._read_episodes(overdue) if episode.status != "open"}
            self._router.page_second_contacts([each for each in overdue if each not in answered], self._clock())

    async def _read_episodes(self, episode_ids: Sequence[str]) -> list[Episode]:
        return [record.episode(self._calendar) for record in await read_episode_records(self._database, episode_ids)]

    def _enqueue(self, route: str, message: Message) -> None:
        self._senders[route].enqueue(message)

    async def _heartbeat(self) -> None:
        """Update the queues' metrics, and renew the lease by saving."""
        for sender in self._senders.values():
            sender.update_metrics()
        await self._save()

    async def _remove_expired(self) -> None:
        """Remove old records, and the old messages of routes that are no longer in the settings."""
        now = self._clock()
        self._state.remove_expired(now)
        for message_id, delivery in list(self._state.deliveries.items()):
            if delivery.route not in self._senders and now - delivery.queued > self._give_up_after:
                self._state.deliveries.remove(message_id)

    async def _save(self) -> None:
        async with self._save_lock:
            # Changes are kept until they are known to be stored, in case this call is cancelled.
            self._unsaved |= self._state.take_changes()
            await self._retrier.call(lambda: self._lease.write(self._unsaved))
            self._unsaved = {}
