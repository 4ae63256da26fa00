"""A forwarder's work for as long as it holds the lease: the stages, put together."""

import asyncio
import datetime as dt
import logging
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass
from functools import partial

from stream_detect.model.episode import Episode
from stream_detect.model.settings.resolved import ResolvedSettings
from stream_detect.model.topic_names import EPISODES, FEED_EVENTS
from stream_detect.notify.addresses import Addresses
from stream_detect.notify.event_consumer import Reader
from stream_detect.notify.metrics import ForwarderMetrics
from stream_detect.notify.queue import Queue
from stream_detect.notify.router import OutgoingMessage, Router
from stream_detect.notify.sender import Clock, Courier
from stream_detect.notify.state import Memory
from stream_detect.runtime.outages import Retrier
from stream_detect.runtime.tasks import until_one_ends
from stream_detect.store.database import Database
from stream_detect.store.deliveries import Lease
from stream_detect.store.episodes import read_episode_records, read_episode_versions
from stream_detect.store.overview import read_overview

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.25
_TIDY_SECONDS = 10.0
_REST = 4  # times as long as a review of all open episodes took
_CATCH_UP_SECONDS = 30.0  # how long second contacts wait, after a start, for acknowledgements that are on the topic


@dataclass(frozen=True)
class Servers:
    reader: Reader
    database: Database
    lease: Lease
    retrier: Retrier


class Shift:
    """Each stage changes the memory in one go, and `_save` stores all changes at once, offsets with messages."""

    def __init__(
        self,
        settings: ResolvedSettings,
        addresses: Addresses,
        servers: Servers,
        memory: Memory,
        metrics: ForwarderMetrics,
        clock: Clock,
    ) -> None:
        self._settings = settings
        self._servers = servers
        self._memory = memory
        self._clock = clock
        self._router = Router(settings, addresses.review_url, memory)
        self._give_up = dt.timedelta(hours=settings.forward.give_up_hours)
        self._couriers = {
            route: Courier(route, channel, Queue(route, memory.deliveries, self._give_up), metrics, clock)
            for route, channel in addresses.channels.items()
        }
        self._saving = asyncio.Lock()
        self._unsaved: dict[str, bytes] = {}
        self._caught_up = asyncio.Event()
        self._reviewed: list[str] = []
        self._next_review = clock()

    async def run(self) -> None:
        """Until it is cancelled, or raises LeaseLostError."""
        for route in sorted({each.route for each in self._memory.deliveries.values()} - self._couriers.keys()):
            log.warning("Messages wait for the route %s, which is no longer in the settings.", route)
        await until_one_ends(
            self._repeat(self._read, _LOOK_SECONDS),
            self._repeat(self._heartbeat, _LOOK_SECONDS),
            self._repeat(self._tidy, _TIDY_SECONDS),
            self._keep_time(),
            *(
                courier.run(self._save, partial(self._router.standing, name))
                for name, courier in self._couriers.items()
            ),
        )

    async def _repeat(self, job: Callable[[], Awaitable[None]], seconds: float) -> None:
        while True:
            await self._servers.retrier.call(job)
            await asyncio.sleep(seconds)

    async def _read(self) -> None:
        router, database = self._router, self._servers.database
        editions, overview = await read_episode_versions(database), await read_overview(database)
        for topic, take in ((EPISODES, router.take), (FEED_EVENTS, router.take_feed_events)):
            async with aclosing(self._servers.reader.unread(topic, self._memory.offsets)) as batches:
                async for batch in batches:
                    self._post(take(batch.events, self._clock()))
                    self._memory.offsets.put(batch.place, batch.offset)
                    await self._save()
        self._caught_up.set()
        # If the outboxes were empty, every event of those editions and periods has now been taken.
        if not any(overview.outbox) and await self._review(editions) and overview.assessed:
            self._post(router.digests(overview.assessed, self._clock()))
        self._post(router.summaries(self._clock()))

    async def _review(self, editions: list[str]) -> bool:
        """Whether the desk has seen the open episodes as they stood in these editions."""
        if editions != self._reviewed and self._clock() >= self._next_review:
            began, database = self._clock(), self._servers.database
            stored = await self._stored([name for name, each in self._memory.episodes.items() if not each.ended])
            if await read_episode_versions(database) == editions:
                self._post(self._router.review(stored, self._clock()))
                self._reviewed = editions
            self._next_review = self._clock() + _REST * (self._clock() - began)
        return editions == self._reviewed

    async def _keep_time(self) -> None:
        """Second contacts are called even while Kafka is away."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._caught_up.wait(), _CATCH_UP_SECONDS)
        await self._repeat(self._call_second_contacts, _LOOK_SECONDS)

    async def _call_second_contacts(self) -> None:
        if overdue := self._router.overdue(self._clock()):
            # An acknowledgement is in Redis before a worker has published it.
            answered = {episode.id for episode in await self._stored(overdue) if episode.status != "open"}
            self._post(self._router.call_second_contacts([n for n in overdue if n not in answered], self._clock()))

    async def _stored(self, ids: Sequence[str]) -> list[Episode]:
        return [
            record.episode(self._settings.calendar)
            for record in await read_episode_records(self._servers.database, ids)
        ]

    def _post(self, letters: Iterable[OutgoingMessage]) -> None:
        for route, message in letters:
            self._couriers[route].accept(message)

    async def _heartbeat(self) -> None:
        for courier in self._couriers.values():
            courier.report()
        await self._save()

    async def _tidy(self) -> None:
        now = self._clock()
        self._memory.forget(now)
        for name, delivery in list(self._memory.deliveries.items()):
            if delivery.route not in self._couriers and now - delivery.queued > self._give_up:
                self._memory.deliveries.remove(name)

    async def _save(self) -> None:
        async with self._saving:
            # Changes are kept until they are known to be stored, in case this call is cancelled.
            self._unsaved |= self._memory.take_changes()
            await self._servers.retrier.call(lambda: self._servers.lease.write(self._unsaved))
            self._unsaved = {}
