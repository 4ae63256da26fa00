"""Works through one route's queue."""

import asyncio
import datetime as dt
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from stream_detect.model.message import Message
from stream_detect.notify.channels.alertmanager import Alertmanager
from stream_detect.notify.channels.base import Channel, UndeliveredError
from stream_detect.notify.metrics import ForwarderMetrics
from stream_detect.notify.queue import Queue
from stream_detect.notify.state import Delivery

log = logging.getLogger(__name__)

Clock = Callable[[], dt.datetime]

_IDLE_SECONDS = 0.2
_GRACE_SECONDS = 4  # for an attempt that is under way when the forwarder is stopped
_REFRESH = dt.timedelta(minutes=1)


class Courier:
    def __init__(self, route: str, channel: Channel, queue: Queue, metrics: ForwarderMetrics, clock: Clock) -> None:
        self._route = route
        self._channel = channel
        self._queue = queue
        self._metrics = metrics
        self._clock = clock
        self._trouble = ""
        self._refreshed = clock() - _REFRESH

    def accept(self, message: Message) -> None:
        if dropped := self._queue.add(message, self._clock()):
            self._metrics.deliveries.labels(self._route, "failed").inc()
            log.error("Route %s: too many messages wait, so %s is dropped.", self._route, _named(dropped))

    def report(self) -> None:
        self._metrics.record_queue(self._route, len(self._queue), self._queue.oldest_age(self._clock()))

    async def run(self, save: Callable[[], Awaitable[None]], standing: Callable[[], list[Message]]) -> None:
        """Until it is cancelled. `save` stores the memory, and raises if this forwarder may no longer act."""
        while True:
            if delivery := self._queue.next(self._clock()):
                await save()
                await _gracefully(self._attempt(delivery, save))
            else:
                await self._refresh(standing)
                await asyncio.sleep(_IDLE_SECONDS)

    async def _attempt(self, delivery: Delivery, save: Callable[[], Awaitable[None]]) -> None:
        try:
            await self._channel.send(delivery.message, self._clock())
        except UndeliveredError as error:
            outcome = self._queue.fail(delivery, error.retry_after, self._clock())
            if outcome == "failed":
                log.error("Route %s: gave up on %s: %s.", self._route, _named(delivery), error)
            elif str(error) != self._trouble:
                log.warning("Route %s: %s. Its messages are kept, and tried again.", self._route, error)
            self._trouble = str(error)
        else:
            outcome, self._trouble = self._queue.succeed(delivery), ""
            log.info("Route %s: sent %s.", self._route, _named(delivery))
        await save()
        self._metrics.deliveries.labels(self._route, outcome).inc()
        self.report()

    async def _refresh(self, standing: Callable[[], list[Message]]) -> None:
        """Alertmanager forgets its alerts when it restarts, and expects to be told them again and again."""
        now = self._clock()
        if isinstance(self._channel, Alertmanager) and not self._queue and now - self._refreshed >= _REFRESH:
            self._refreshed = now
            if messages := standing():
                try:
                    await self._channel.send_all(messages, now)
                except UndeliveredError as error:
                    self._metrics.deliveries.labels(self._route, "retried").inc()
                    log.warning("Route %s: its alerts could not be renewed: %s.", self._route, error)


async def _gracefully(attempt: Awaitable[None]) -> None:
    """To break an attempt off is to repeat its message later."""
    task = asyncio.ensure_future(attempt)
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        with suppress(Exception):
            await asyncio.wait_for(task, _GRACE_SECONDS)
        raise


def _named(delivery: Delivery) -> str:
    return f"the {delivery.message.kind.replace('_', '-')} message {delivery.message.id} ({delivery.message.thread})"
