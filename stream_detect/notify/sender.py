"""Sending the messages in one route's queue through the route's channel."""

import asyncio
import datetime as dt
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from stream_detect.model.responses.message import Message
from stream_detect.notify.channels.alertmanager import Alertmanager
from stream_detect.notify.channels.base import Channel, SkippedError, UndeliveredError
from stream_detect.notify.metrics import ForwarderMetrics
from stream_detect.notify.queue import DeliveryQueue
from stream_detect.notify.state import Delivery

log = logging.getLogger(__name__)

Clock = Callable[[], dt.datetime]

_IDLE_SECONDS = 0.2
_GRACE_SECONDS = 4  # When the forwarder is stopped, an attempt that is under way has this long to finish.
_RENEW_ALERTS_EVERY = dt.timedelta(minutes=1)


class RouteSender:
    """Sends the messages of one route. Each route has a sender of its own, so a dead receiver delays no other."""

    def __init__(
        self, route: str, channel: Channel, queue: DeliveryQueue, metrics: ForwarderMetrics, clock: Clock
    ) -> None:
        self._route = route
        self._channel = channel
        self._queue = queue
        self._metrics = metrics
        self._clock = clock
        self._last_failure = ""  # A cause that repeats is logged only once.
        self._next_renewal = clock()

    def enqueue(self, message: Message) -> None:
        """Add a message to the route's queue. `run` saves it before the first attempt to send it."""
        if dropped := self._queue.add(message, self._clock()):
            self._metrics.deliveries.labels(self._route, "failed").inc()
            log.error("Route %s: too many messages wait, so %s is dropped.", self._route, _describe(dropped))

    def update_metrics(self) -> None:
        self._metrics.record_queue(self._route, len(self._queue), self._queue.oldest_age(self._clock()))

    async def run(self, save: Callable[[], Awaitable[None]], open_messages: Callable[[str], list[Message]]) -> None:
        """Send messages as they become due, until the task is cancelled.

        Args:
            save: Writes the state to Redis. It raises LeaseLostError if this forwarder may no longer send.
            open_messages: Returns a current message for each open thread of the route that it is given.
        """
        while True:
            if delivery := self._queue.next_due(self._clock()):
                await save()
                await _finish_before_stopping(self._attempt(delivery, save))
            else:
                await self._renew_alerts(open_messages)
                await asyncio.sleep(_IDLE_SECONDS)

    async def _attempt(self, delivery: Delivery, save: Callable[[], Awaitable[None]]) -> None:
        try:
            await self._channel.send(delivery.message, self._clock())
        except SkippedError as error:
            outcome = self._queue.record_skip(delivery)
            log.info("Route %s: skipped %s: %s.", self._route, _describe(delivery), error)
        except UndeliveredError as error:
            outcome = self._queue.record_failure(delivery, error.retry_after, self._clock())
            if outcome == "failed":
                log.error("Route %s: gave up on %s: %s.", self._route, _describe(delivery), error)
            elif str(error) != self._last_failure:
                log.warning("Route %s: %s. Its messages are kept, and tried again.", self._route, error)
            self._last_failure = str(error)
        else:
            outcome, self._last_failure = self._queue.record_success(delivery), ""
            log.info("Route %s: sent %s.", self._route, _describe(delivery))
        await save()
        self._metrics.deliveries.labels(self._route, outcome).inc()
        self.update_metrics()

    async def _renew_alerts(self, open_messages: Callable[[str], list[Message]]) -> None:
        """Repeat the open alerts to Alertmanager, which forgets them when it restarts."""
        now = self._clock()
        if isinstance(self._channel, Alertmanager) and not self._queue and now >= self._next_renewal:
            self._next_renewal = now + _RENEW_ALERTS_EVERY
            if messages := open_messages(self._route):
                try:
                    await self._channel.send_all(messages, now)
                except UndeliveredError as error:
                    self._metrics.deliveries.labels(self._route, "retried").inc()
                    log.warning("Route %s: its alerts could not be renewed: %s.", self._route, error)


async def _finish_before_stopping(attempt: Awaitable[None]) -> None:
    """Run an attempt, and give it a few seconds more after a cancellation, since an interrupted one is sent again."""
    task = asyncio.ensure_future(attempt)
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        with suppress(Exception):
            await asyncio.wait_for(task, _GRACE_SECONDS)
        raise


def _describe(delivery: Delivery) -> str:
    return f"the {delivery.message.kind.replace('_', '-')} message {delivery.message.id} ({delivery.message.thread})"
